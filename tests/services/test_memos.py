"""Messages that belong to no run."""

from cloud_broker.service.memos import Memos
from cloud_broker.service.presence import Presence
from cloud_broker.status.health import judge
from edge_agent.service.agent import Agent
from edge_agent.service.session import Session
from messages import envelopes as e
from messages.alarms import Alarm
from messages.encoding.codec import decode
from messages.memos import Subject
from messages.mqtt.topics import Topics
from mries_common.clock import Clock
from tests.services.looping import LoopSite
from tests.services.site import run, small_case


class Recorder(list):
    clock, send = Clock(), list.append


def test_memos_pass_both_ways_between_plans_and_during_one(tmp_path, broker, monkeypatch):
    site, got, returned = LoopSite(tmp_path, broker.url, small_case(), horizon=2), [], []
    check_round = Session.check_round

    def with_a_memo(session, round):
        if round == 2:
            site.boards["south"].memos.send(Subject.METER_REPORT, b"during")
        check_round(session, round)

    async def scenario():
        async with site.new_planner() as planner, site.boards_up():
            south = site.boards["south"].memos
            assert not south.send(Subject.METER_REPORT, b"too early")
            south.on_contact.append(lambda: south.send(Subject.METER_REPORT, b"\0before"))
            south.readers[Subject.STATEMENT] = returned.append

            def echo(region, body):
                got.append((region, body))
                planner.memos.send(region, Subject.STATEMENT, body)

            planner.memos.readers[Subject.METER_REPORT] = echo
            while not returned:
                await planner.listen(0.02)
            monkeypatch.setattr(Session, "check_round", with_a_memo)
            return await site.step(planner, 0)

    assert run(scenario()).committed
    assert set(got) == {("south", b"\0before"), ("south", b"during")}
    assert set(returned) == {b"\0before", b"during"}


def test_a_released_agent_is_sent_no_memo_even_after_a_newer_one_had_its_place():
    memos = Memos(sent := Recorder(), Topics(), "binary")
    memos.hear("south", e.Hello())
    assert [decode(packet.payload).subject for packet in sent] == [Subject.WELCOME]
    memos.hear("south", decode(b'{"version":1,"kind":"hello","loop":true}'))
    memos.reconnected()
    assert not memos.send("south", Subject.STATEMENT, b"")
    assert len(sent) == 1


def test_a_boards_alarms_and_requests_reach_an_aggregator_that_starts_later_and_decide_its_health(tmp_path, broker):
    site = LoopSite(tmp_path, broker.url, small_case(), horizon=2)

    async def scenario():
        async with site.boards_up():
            south = site.boards["south"]
            south.alarms.set(Alarm.TRIPPED, "the boiler has tripped", "boiler")
            async with site.new_planner() as planner:
                record = await site.step(planner, 0)
                before = judge(planner.status(), site.clock.now(), 3600)
                south.alarms.set(Alarm.TRIPPED, None, "boiler")
                for listener in south.on_request:
                    listener("band")
                while not planner.wanted or planner.status().alarms["south"]:
                    await planner.listen(0.02)
                assert planner.wanted == {"band"}
                assert judge(planner.status(), site.clock.now(), 3600).state == "ok"
            async with site.new_planner() as planner:
                assert planner.status().history == (record,)
            return before

    assert run(scenario()) == ("degraded", ("south reports: a device has tripped.",))


def test_a_board_is_sent_only_new_prices_unless_it_has_lost_the_old_ones(tmp_path, broker, monkeypatch):
    site, invites = LoopSite(tmp_path, broker.url, small_case(), horizon=3), []
    on_invite = Agent._on_invite

    def noting(agent, invite):
        invites.append((agent._board.region, invite.kept, invite.horizon.steps))
        on_invite(agent, invite)

    async def scenario():
        async with site.boards_up(), site.new_planner() as planner:
            await site.step(planner, 0)
            site.boards["south"].plan = None
            monkeypatch.setattr(Agent, "_on_invite", noting)
            return await site.step(planner, 1)

    record = run(scenario())
    assert (record.committed, record.absent) == (True, ())
    assert [each[1:] for each in invites if each[0] == "south"][:2] == [(1, 1), (None, 2)]
    assert {each[1:] for each in invites if each[0] == "north"} == {(1, 1)}
    assert site.boards["north"].plan.basis.horizon == site.boards["south"].plan.basis.horizon


def test_a_board_that_died_while_the_aggregator_was_cut_off_is_not_taken_for_online():
    presence = Presence(lambda event: None, Memos(Recorder(), Topics(), "binary"), Clock(), lambda trigger: None)
    for name in ("dead", "alive", "back"):
        presence.hear(name, e.Hello())
    presence.hear("back", e.Gone())
    presence.reconnected()
    for name in filter(presence.memos.reaches, ("alive", "back")):
        presence.hear(name, e.Memo(subject=Subject.ALARMS, body=b""))
    assert list(map(presence.is_online, ("dead", "alive", "back"))) == [False, True, True]
