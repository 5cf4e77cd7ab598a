"""What goes over the wire, and how it is counted."""

import asyncio
import re
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from cloud_broker.record import load_transcript
from cloud_broker.service.switchboard import Switchboard
from edge_agent.casefiles import load_case
from edge_agent.outputs import RunNote
from edge_agent.solving.region import RegionSolver
from messages import envelopes as e
from messages.alarms import Alarm
from messages.encoding.codec import codec_of, decode, encode
from messages.encoding.masking import unmask_sum
from messages.mqtt.link import Packet
from messages.rounds import Answer, Order
from messages.system import channels
from mries.deploy.observer import Observer
from sim.examples import EXAMPLE
from sim.partition import partition
from tests.builders import two_hubs
from tests.services.enrolled import seal
from tests.services.looping import LoopSite
from tests.services.site import DEADLINE_S, REGIONS, Proxy, Site, run, small_case, stop, until

PINGRESP = b"\xd0\x00"
PROTOCOL = Path(__file__).parents[2] / "docs/reference/protocol.md"


@pytest.fixture(scope="module")
def overheard(tmp_path_factory, broker):
    """A run with all three networks, each side behind a counting proxy, and every packet of it."""
    site, packets = Site(tmp_path_factory.mktemp("overheard"), broker.url, two_hubs()), []

    async def scenario():
        async with site.listener(packets.append), Proxy(broker.port) as edge, Proxy(broker.port) as cloud:
            agents = [site.agent(name, url=edge.url, keepalive_s=1) for name in REGIONS]
            record, *_ = await asyncio.gather(site.cloud(url=cloud.url), *agents)
            await until(lambda: sum(packet.payload[:2] == b"\x01\x0b" for packet in packets) >= 2)
        return record, edge.bytes, cloud.bytes

    return site, packets, *run(scenario())


@pytest.mark.usefixtures("mosquitto")
def test_the_ledger_agrees_with_a_byte_counting_proxy(overheard):
    _, _, record, edge_bytes, cloud_bytes = overheard
    assert record.traffic.edge_bytes == pytest.approx(edge_bytes, rel=0.01)
    assert record.traffic.wire_bytes == pytest.approx(edge_bytes + cloud_bytes, rel=0.01)


def test_the_ledger_has_each_order_and_answer_on_both_connections(overheard):
    site, packets, record, *_ = overheard
    rounds = range(1, record.verdict.rounds + 1)
    entries = [entry for entry in record.traffic.entries if entry.kind in ("order", "answer")]
    assert sorted((x.region, x.connection, x.direction, x.round, x.messages) for x in entries) == [
        (region, connection, direction, round, 1)
        for region in REGIONS
        for connection in ("cloud", "edge")
        for direction in ("down", "up")
        for round in rounds
    ]
    first = next(p for p in packets if p.topic == site.topics.up("south") and p.payload[:2] == b"\x01\x0e")
    entered = {x.bytes for x in entries if (x.region, x.kind, x.round) == ("south", "answer", 1)}
    assert entered == {len(first.payload) + len(first.topic) + 4}


def fields_of(content, prefix=""):
    for name, value in content.items():
        yield from fields_of(value, f"{name}.") if isinstance(value, dict) else [prefix + name]


def documented_fields():
    """From the rows `| kind | sender | fields | meaning |` of the page's table of messages."""
    rows = re.findall(r"^\| `(\w+)` \| (agent|aggregator|both) \|([^|]*)\|", PROTOCOL.read_text(), re.MULTILINE)
    return {kind: (sender, {"version", "kind", *re.findall(r"`([\w.]+)`", cell)}) for kind, sender, cell in rows}


def test_a_whole_runs_traffic_holds_only_the_documented_fields(overheard):
    site, packets, record, *_ = overheard
    documented, observer, system = documented_fields(), Observer(), partition(two_hubs()).system
    rows = {site.topics.up(name): len(channels(system.boundaries_of(name), "staged")) for name in REGIONS}
    answers = 0
    for packet in packets:
        message = observer.read(packet)
        sender, allowed = documented[message.kind]
        assert sender in ("both", "agent" if packet.topic in rows else "aggregator")
        assert set(fields_of(message.model_dump(exclude_none=True))) <= allowed
        if isinstance(message, e.AnswerMessage):
            assert message.answer.values.shape in ((rows[packet.topic], 3), (0, 0))
            answers += 1
    assert answers == 2 * record.verdict.rounds
    assert set(documented) == {kind.model_fields["kind"].default for kind in e.Message.__args__}


def test_only_the_sum_of_the_regions_costs_can_be_read(overheard):
    site, _, record, *_ = overheard
    masked = [x.masked for x in load_transcript(site.out("cloud")) if x.round == record.verdict.best_round]
    assert unmask_sum(masked)[0] == pytest.approx(record.verdict.cost)
    assert all(abs(unmask_sum([own])[0]) > 1e3 * record.verdict.cost for own in masked)


def test_the_bundled_case_stays_within_its_traffic_budget(tmp_path, broker):
    site = Site(tmp_path, broker.url, load_case(EXAMPLE))
    record, _ = run(site.whole_run(time_limit_s=DEADLINE_S))
    rounds_in_json = sum(
        len(encode(message, "json"))
        for x in load_transcript(site.out("cloud"))
        for message in (
            e.OrderMessage(run=record.run, round=x.round, order=x.order),
            e.AnswerMessage(run=record.run, round=x.round, answer=x.answer, masked=x.masked),
        )
    )
    assert record.verdict.status == "feasible"
    assert record.traffic.edge_bytes <= min(200_000, rounds_in_json / 10)


def test_agents_follow_the_json_codec_to_the_same_result(site, assert_undisturbed):
    packets = []

    async def scenario():
        async with site.listener(packets.append):
            await site.whole_run(codec="json")

    run(scenario())
    assert {codec_of(packet.payload) for packet in packets} == {"json"}
    assert_undisturbed(site)


def junk(run_id, round, upward):
    """Messages that fit the round that is open, or nearly so."""
    if upward:

        def wrap(values, run=run_id, round=round):
            return e.AnswerMessage(run=run, round=round, answer=Answer(outcome="solved", values=values))
    else:

        def wrap(values, run=run_id, round=round):
            return e.OrderMessage(run=run, round=round, order=Order(task="relax", target=values))

    ones = np.ones((3, 3))
    messages = [wrap(ones, run="f" * 12), wrap(ones, round=round + 5), wrap(np.ones((2, 7))), e.Hello(version=9)]
    # This one has a plausible shape, so only the method or the solver can tell that it does not fit.
    messages += [wrap([])] * (round == 3)
    not_finite = encode(wrap(ones), "json").replace(b"1.0", b"NaN")
    return [b"", b"\x01\x00junk", b"\x05\x00", not_finite, *(encode(message, "binary") for message in messages)]


def test_junk_and_replays_are_counted_and_never_alter_the_result(site, assert_undisturbed, monkeypatch):
    seen, send = [], Switchboard.send

    def send_after_junk(board, peer, message, kind=None):
        """Through the aggregator's own connection, so that the junk arrives ahead of the real messages."""
        if isinstance(message, e.OrderMessage) and peer.name == "south" and message.round in (2, 3, 4) and not kind:
            first_time = message.round not in struck
            struck.add(message.round)
            for upward, topic in ((True, site.topics.up("south")), (False, site.topics.down("south"))):
                replays = [packet.payload for packet in seen if packet.topic == topic] * (message.round == 4)
                for payload in (junk(message.run, message.round, upward) + replays) * first_time:
                    board._link.send(Packet(topic, payload))
            board._link.send(Packet(site.topics.up("nobody"), encode(e.Hello(), "json")))
        return send(board, peer, message, kind)

    async def scenario():
        async with site.listener(seen.append):
            return await site.whole_run()

    struck = set()
    monkeypatch.setattr(Switchboard, "send", send_after_junk)
    record, codes = run(scenario())
    assert codes == [0, 0] and "new run" not in site.said
    assert_undisturbed(site)
    reasons = {"malformed", "other_version", "other_run", "gap", "wrong_shape", "stale"}
    assert set(record.dropped) >= reasons | {"wrong_topic", "repeated"}
    assert set(RunNote.model_validate_json((site.out("south") / "output.json").read_text()).dropped) >= reasons


def test_a_restarted_board_never_joins_an_ended_run_whose_masks_it_has_used(site):
    packets = []

    def heard(kind):
        said = [packet for packet in packets if packet.topic.endswith("south")]
        return [(packet, message) for packet in said if isinstance(message := decode(packet.payload), kind)]

    async def scenario():
        async with site.listener(packets.append) as link:
            await site.whole_run(codec="json")
            await until(lambda: heard(e.Closed))
            invitation, _ = heard(e.Invite)[-1]
            packets.clear()
            agent = site.agent("south")
            await until(lambda: heard(e.Hello))
            link.send(invitation)
            await until(lambda: heard(e.Ready))
            await stop(agent)

    run(scenario())
    assert [ready.state for _, ready in heard(e.Ready)] == ["lost"]


def test_a_slow_solve_keeps_its_connection_and_nothing_is_resent(site, broker, monkeypatch, assert_undisturbed):
    answer = RegionSolver.answer

    def slow_answer(solver, round, order):
        time.sleep(3.5 * (round == 2))
        return answer(solver, round, order)

    async def scenario():
        async with Proxy(broker.port) as proxy:
            agents = [site.agent(name, url=proxy.url, keepalive_s=2) for name in REGIONS]
            record, *_ = await asyncio.gather(site.cloud(wait_s=2), *agents)
        return record, proxy.connections

    monkeypatch.setattr(RegionSolver, "answer", slow_answer)
    record, connections = run(scenario())
    # A heartbeat that crosses the closing message rightly has that repeated, so only the slow round counts.
    kinds = {entry.kind for entry in record.traffic.entries if entry.round == 2}
    assert connections == 2 and "heartbeat" in kinds and "repeat" not in kinds
    assert "round 2 waits; solving: north, south" in site.said
    assert_undisturbed(site)


@pytest.mark.usefixtures("mosquitto")
def test_a_sealed_loops_count_agrees_with_a_proxy_through_keepalives_memos_and_a_reconnection(tmp_path, broker):
    site = seal(LoopSite(tmp_path, broker.url, small_case(), horizon=2))

    async def scenario():
        async with Proxy(broker.port) as cloud, Proxy(broker.port) as edge:
            site.url = cloud.url
            async with site.new_planner() as planner:
                site.url, site.endpoint = edge.url, partial(site.endpoint, keepalive_s=1)
                async with site.boards_up():
                    await site.step(planner, 0)
                    edge.cut_if = lambda data: data == PINGRESP and edge.connections == 2
                    await until(lambda: edge.connections > 2)
                    site.boards["south"].alarms.set(Alarm.DISK, "the disk is full")
                    while not (all(planner.status().online.values()) and planner.status().alarms["south"]):
                        await planner.listen(0.02)
                    await site.step(planner, 1)
                    return planner.status(), edge.bytes, cloud.bytes

    status, edge_bytes, cloud_bytes = run(scenario())
    assert status.total_edge_bytes == pytest.approx(edge_bytes, rel=0.01)
    assert status.total_wire_bytes == pytest.approx(edge_bytes + cloud_bytes, rel=0.01)
