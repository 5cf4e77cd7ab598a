"""Cut connections, restarts, and the commit."""

import asyncio
import json
import random

import pytest

from cloud_broker.events import Started
from cloud_broker.record import round_path
from edge_agent.outputs import load_output
from messages.mqtt.link import Packet
from mries_common.errors import ExitCode, InputError
from sim.brokers import open_broker
from tests.services.site import REGIONS, Proxy, Site, run, small_case, stop, until


def starts(site):
    return [event for event in site.events if isinstance(event, Started)]


@pytest.mark.parametrize("kind", ["auto", "embedded"])
def test_connections_that_keep_breaking_do_not_alter_the_result(tmp_path, kind, assert_undisturbed, monkeypatch):
    # A link that keeps breaking waits ever longer to reconnect, which test_other_brokers.py shows.
    monkeypatch.setattr("messages.mqtt.link._FORGIVEN_AFTER_S", 0.01)
    chance = random.Random(1)

    async def scenario():
        async with Proxy(broker.port, cut_if=lambda data: chance.random() < 0.05) as proxy:
            agents = [site.agent(name, url=proxy.url) for name in REGIONS]
            _, *codes = await asyncio.gather(site.cloud(url=proxy.url), *agents)
        return codes, proxy.connections

    with open_broker(kind) as broker:
        site = Site(tmp_path, broker.url)
        codes, connections = run(scenario())
    assert codes == [0, 0] and connections > 5 and len(starts(site)) == 1
    assert_undisturbed(site)


def test_every_participant_resumes_from_its_checkpoint(site, assert_undisturbed):
    async def scenario():
        agents = [site.agent(name) for name in REGIONS]
        await site.stop_cloud_after(2)
        await stop(*agents)
        return await site.whole_run()

    record, codes = run(scenario())
    assert codes == [0, 0]
    assert [(start.run, start.rounds_done) for start in starts(site)] == [(record.run, 0), (record.run, 2)]
    assert [round.round for round in record.rounds] == list(range(1, record.verdict.rounds + 1))
    assert_undisturbed(site)


def damage_checkpoint(site):
    (site.out("south") / "checkpoint.npz").write_bytes(b"PK half a file")


def change_region(site):
    site.write(small_case(south_heat=350.0), only=["south"])


def change_prices(site):
    site.write(small_case(prices=(0.2, 0.1, 0.3)))


def change_method(site):
    stored = json.loads((path := round_path(site.out("cloud"), 1)).read_text())
    path.write_text(json.dumps(stored | {"next_orders": "of another release"}))


def lose_transcript(site):
    round_path(site.out("cloud"), 1).unlink()


@pytest.mark.parametrize(
    ("disturb", "words"),
    [
        (damage_checkpoint, "south has lost its checkpoint"),
        (change_region, "south has lost its checkpoint, changed its folder"),
        (change_prices, "the folder, the method or the round limit has changed"),
        (change_method, "other orders in round 2"),
        (lose_transcript, "checkpoint"),
    ],
)
def test_a_run_that_cannot_go_on_starts_anew_and_says_so(site, disturb, words):
    async def scenario():
        agents = [site.agent(name) for name in REGIONS]
        await site.stop_cloud_after(2)
        await stop(*agents)
        disturb(site)
        return await site.whole_run()

    record, codes = run(scenario())
    assert codes == [0, 0] and record.run != starts(site)[0].run
    assert "starting a new run" in site.said and words in site.said
    assert {load_output(site.out(name)).run for name in REGIONS} == {record.run}


async def commit_without_south(site, broker):
    """South's connection breaks as the commit reaches it, and the aggregator exits before it is back."""
    close = site.topics.down("south").encode() + b"\x01\x0a"
    async with Proxy(broker.port, cut_if=lambda data: close in data) as proxy:
        south = site.agent("south", url=proxy.url)
        record, _ = await asyncio.gather(site.cloud(wait_s=2), site.agent("north"))
        await stop(south)
    assert (record.exit_code, record.unconfirmed) == (ExitCode.OK, ("south",))
    assert not (site.out("south") / "schedule.csv").exists()
    return record


def test_a_board_that_missed_the_commit_gets_it_from_the_broker(site, broker, assert_undisturbed):
    async def scenario():
        await commit_without_south(site, broker)
        change_region(site)
        return await site.agent("south")

    assert run(scenario()) == ExitCode.OK
    assert_undisturbed(site)


def test_the_next_aggregator_repeats_a_commit_that_the_broker_forgot(site, broker, undisturbed):
    async def scenario():
        await commit_without_south(site, broker)
        async with site.listener(lambda packet: None) as link:
            link.send(Packet(site.topics.down("south"), b"", retained=True, qos=1))
        return await site.whole_run(max_rounds=1)

    _, codes = run(scenario())
    assert codes == [ExitCode.NO_AGREEMENT] * 2
    schedules = {(place.out("south") / "schedule.csv").read_text() for place in (site, undisturbed)}
    assert len(schedules) == 1


def test_the_service_serves_run_after_run_and_keeps_its_last_good_schedule(site, monkeypatch, caplog):
    schedule = site.out("south") / "schedule.csv"

    async def scenario():
        agents = [site.agent(name, once_wait_s=None) for name in REGIONS]
        assert (await site.cloud()).exit_code == ExitCode.OK
        first = schedule.read_text()

        change_region(site)
        assert (await site.cloud()).exit_code == ExitCode.OK
        second = schedule.read_text()
        assert second != first

        (site.root / "south" / "case.toml").write_text("private = ?\n")
        refused = await site.cloud()
        assert refused.exit_code == ExitCode.BAD_INPUT and "south cannot read its folder" in refused.verdict.reason
        assert "private" in caplog.text and "private" not in site.said

        site.write(small_case(south_heat=2080.0), only=["south"])
        infeasible = await site.cloud()
        output = load_output(site.out("south"))
        assert (infeasible.exit_code, output.status, output.schedule) == (ExitCode.INFEASIBLE, "infeasible", None)
        assert "880 kW" in output.shortfall and output.shortfall in caplog.text and "880 kW" not in site.said
        assert schedule.read_text() == second and not any(agent.done() for agent in agents)
        await stop(*agents)

    run(scenario())


def test_a_region_that_stays_away_is_named_and_may_try_again(site):
    async def scenario():
        north, south = site.agent("north"), site.agent("south")
        await site.stop_cloud_after(2)
        await stop(south)
        failed, code = await asyncio.gather(site.cloud(wait_s=1.5), north)
        assert failed.exit_code == code == ExitCode.UNREACHABLE and "region south has" in failed.verdict.reason
        assert not (site.out("north") / "schedule.csv").exists()
        south = site.agent("south")
        await until((site.out("south") / "output.json").exists)
        return await asyncio.gather(south, site.agent("north"), site.cloud())

    assert run(scenario())[:2] == [0, 0]


def test_two_programs_cannot_share_an_output_folder(site):
    async def scenario():
        first = site.agent("north")
        await until((site.out("north") / "checkpoint.npz").exists)
        with pytest.raises(InputError, match="in use"):
            await site.agent("north")
        await asyncio.gather(first, site.agent("south"), site.cloud(max_rounds=1))

    run(scenario())
