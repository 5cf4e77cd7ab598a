"""Plan after plan, over a real broker."""

import json
import signal
import threading
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from cloud_broker.events import Planned, parse_event
from cloud_broker.methods import staged
from cloud_broker.service.run import Run
from edge_agent.outputs import load_output
from edge_agent.rolling.board import Board
from edge_agent.rolling.inputs import Forecast
from edge_agent.schedule import Key, Schedule
from edge_agent.service.agent import Agent
from edge_agent.service.checkpoint import load_checkpoint
from edge_agent.service.session import Session
from edge_agent.solving.region import RegionSolver
from edge_agent.verify import verify
from mries_common.errors import ExitCode
from sim.brokers.mosquitto import free_port
from tests.builders import BOILER, CHP, HEAT_PUMP, TANK, hub, two_hubs
from tests.services.looping import LoopSite
from tests.services.site import DEADLINE_S, run, small_case, stop
from tests.services.test_programs import start

STEPS = 6
LONG_AGO = small_case(times=[f"2020-03-10T0{hour}:00" for hour in range(3)])
UNIT = CHP | {"segments": 1, "min_input_kw": 400, "min_up_hours": 3, "min_down_hours": 2}


def plant(chp=CHP):
    """Every other hour pays the CHP well."""
    return two_hubs(
        prices=(0.3, 0.02) * (STEPS // 2),
        profiles={"north_heat": (500, 700, 600, 550, 650, 500), "south_heat": (300, 200, 450, 400, 250, 300)},
        regions=[
            hub("north", "2", 1, "north_heat", [HEAT_PUMP]),
            hub("south", "4", 2, "south_heat", [chp, BOILER], [TANK]),
        ],
    )


async def until_heard(planner, region, online):
    while planner.status().online[region] != online:
        await planner.listen(0.02)


def test_what_is_carried_out_keeps_minimum_times_and_levels_through_restarts_of_everyone(tmp_path, broker):
    site = LoopSite(tmp_path, broker.url, plant(UNIT), horizon=3)

    async def scenario():
        records = []
        for steps in (range(2), range(2, STEPS)):
            site.boards.clear()
            async with site.boards_up(), site.new_planner() as planner:
                assert not records or planner.status().standing.run == records[-1].run
                records += [await site.step(planner, step) for step in steps]
        return records

    cold, *warm = records = run(scenario())
    assert all(record.committed and not record.absent for record in records)
    assert max(record.rounds for record in warm[:2]) < cold.rounds, "also the first plan after the restart"
    assert verify(site.case, site.schedule).faults == ()
    is_on = site.schedule.series["south", "converter", "chp", "input_kw"] > 0
    assert is_on[:3].all(), "the cheap second hour is no reason to stop"
    assert len(list(site.out("cloud").glob("plan-*.json"))) == 1
    assert all(load_output(site.out(name)).verified for name in site.regions)
    output = json.loads((site.out("south") / "output.json").read_text())
    assert output["bill"] == output["marginal_bill"] > 0, "programs written for earlier releases read a number here"


@pytest.mark.parametrize("absent", ["north", "south"], ids=["with the source", "at the far end"])
def test_the_others_plan_around_an_absent_region_which_keeps_to_its_exchange_and_rejoins(tmp_path, broker, absent):
    site = LoopSite(tmp_path, broker.url, plant(), horizon=4)

    async def scenario():
        async with site.boards_up(), site.new_planner() as planner:
            first = await site.step(planner, 0)
            await site.cut(absent)
            await until_heard(planner, absent, online=False)
            for name, board in site.boards.items():
                board.take_forecast(Forecast(times=(site.moment(1),), profiles={f"{name}_heat": (333.0,)}))
            away = [await site.step(planner, step) for step in (1, 2)]
            assumed = {name: board.plan.assumed for name, board in site.boards.items()}
            site.connect(absent)
            await until_heard(planner, absent, online=True)
            return [first, *away, *[await site.step(planner, step) for step in range(3, STEPS)]], assumed

    records, assumed = run(scenario())
    assert [record.absent for record in records if record.committed] == [(), (absent,), (absent,), (), (), ()]
    assert assumed == {name: () if name == absent else (absent,) for name in site.regions}
    assert site.boards[absent].plan.sources == ("agreed", "alone", "alone", "agreed", "agreed", "agreed")
    loads = {name: (values[0], 333.0, *values[2:]) for name, values in site.case.profiles.items() if name != "price"}
    assert verify(site.case.model_copy(update={"profiles": site.case.profiles | loads}), site.schedule).faults == ()


def test_new_prices_reach_the_boards_and_a_broken_file_leaves_the_old_ones(tmp_path, broker):
    site = LoopSite(tmp_path, broker.url, small_case(), horizon=2)
    path = tmp_path / "cloud/prices.csv"

    async def scenario():
        async with site.boards_up(), site.new_planner() as planner:
            records = []
            for text in (path.read_text(), "time,electricity,gas\n2026-03-10T00:00,0.22,0.04", "time,electricity\n"):
                path.write_text(text)
                records.append(await site.step(planner, 0))
            return records

    old, new, broken = run(scenario())
    assert new.cost == pytest.approx(2 * old.cost, rel=1e-3) == broken.cost
    assert (old.filled_steps, new.filled_steps) == (0, 1) and "as it was last read" in site.said


def test_a_region_that_never_agreed_cannot_be_assumed(tmp_path, broker):
    site = LoopSite(tmp_path, broker.url, small_case(), horizon=2)

    async def scenario():
        async with site.boards_up("north"), site.new_planner(wait_s=0.5) as planner:
            return await site.step(planner, 0)

    record = run(scenario())
    assert not record.committed and site.boards["north"].plan is None
    assert "Nobody gets a plan without south:" in record.reason


def test_a_solver_that_hangs_is_planned_around(tmp_path, broker, monkeypatch):
    site, released = LoopSite(tmp_path, broker.url, small_case(), horizon=2), threading.Event()
    answer = Session.answer

    def hanging(session, message):
        return released.wait(DEADLINE_S) if session._case.regions[0].name == "south" else answer(session, message)

    async def scenario():
        async with site.boards_up(), site.new_planner() as planner:
            await site.step(planner, 0)
            monkeypatch.setattr(Session, "answer", hanging)
            monkeypatch.setattr("cloud_broker.service.run._HOLD_UP_SHARE", 1e-3)
            return await site.step(planner, 1)

    try:
        record = run(scenario())
    finally:
        released.set()
    assert (record.committed, record.absent) == (True, ("south",)) and "south held round 1 up" in site.said


def test_at_the_deadline_the_best_schedule_so_far_is_committed_even_in_mid_round(site, monkeypatch):
    play, prepare, answer, told = Run._play_round, Agent._on_prepare, RegionSolver.answer, threading.Event()

    async def play_out_of_time(self):
        if any(order.best_round for order in self._coordinator.orders.values()):
            self._deadline = time.monotonic() + 0.2
        await play(self)

    def slow(solver, round, order):
        if order.best_round:
            told.wait(DEADLINE_S)
        return answer(solver, round, order)

    monkeypatch.setattr(staged, "NEGLIGIBLE", -np.inf)
    monkeypatch.setattr(Run, "_play_round", play_out_of_time)
    monkeypatch.setattr(RegionSolver, "answer", slow)
    monkeypatch.setattr(Agent, "_on_prepare", lambda agent, message: (prepare(agent, message), told.set()))
    record, codes = run(site.whole_run())
    assert [record.exit_code, *codes] == [0, 0, 0] and "time limit" in record.verdict.reason
    assert all(load_output(site.out(name)).verified for name in site.regions)


def test_a_checkpoint_whose_solver_state_no_longer_fits_starts_a_new_run(site):
    async def scenario():
        agents = [site.agent(name) for name in site.regions]
        await site.stop_cloud_after(2)
        await stop(*agents)
        checkpoint = load_checkpoint(site.out("south"))
        checkpoint.snapshot = {"of_another_release": np.zeros(1)}
        checkpoint.save()
        return await site.whole_run()

    record, codes = run(scenario())
    assert [record.exit_code, *codes] == [0, 0, 0] and "starting a new run" in site.said


def test_a_board_whose_schedule_was_tampered_with_refuses_to_prepare_and_nobody_commits(site, monkeypatch, caplog):
    honest = RegionSolver.schedule

    def tampered(solver, round):
        schedule, key = honest(solver, round), Key("south", "converter", "heat_pump", "input_kw")
        changes = {key: schedule.series[key] + np.array([0, 5, 0])} if key in schedule.series else {}
        return Schedule(schedule.times, schedule.series | changes)

    monkeypatch.setattr(RegionSolver, "schedule", tampered)
    record, codes = run(site.whole_run())
    assert [record.exit_code, *codes] == [ExitCode.NO_AGREEMENT] * 3
    assert "south found that its schedule breaks a limit" in record.verdict.reason and "at step 1" in caplog.text
    assert load_output(site.out("south")).verified is False
    assert not list(site.root.glob("out/*/schedule.csv")) + list(site.root.glob("out/*/plan.json"))


def test_the_programs_plan_the_present_again_and_again_from_folders_of_a_day_long_past(tmp_path, broker):
    site = LoopSite(tmp_path, broker.url, LONG_AGO, horizon=3)

    def program(module, name, *more):
        return start(stack, module, site.root / name, "--broker", site.url, "--out", site.out(name), *more)

    with ExitStack() as stack:
        agents = [program("edge_agent.cli", name) for name in site.regions]
        flags = ("--every", 0.01, "--horizon-hours", 3, "--status", free_port(), "--progress-json")
        cloud, plans = program("cloud_broker.cli", "cloud", *flags), []
        while len(plans) < 3:
            if isinstance(event := parse_event(cloud.stdout.readline()), Planned):
                plans.append(event.record)
        for process in (cloud, *agents):
            process.send_signal(signal.SIGTERM)
        assert [process.wait(DEADLINE_S) for process in (cloud, *agents)] == [143] * 3
    assert all(plan.committed and plan.filled_steps == 3 for plan in plans)
    assert plans[0].start <= plans[0].made_at and plans[1].start > plans[1].made_at
    board = Board(site.root / "north", site.out("north"))
    assert board.plan.start == plans[0].start and board.plan.end > datetime.now(UTC) + timedelta(hours=2)


def test_a_one_off_run_of_a_past_day_says_so_at_both_ends(tmp_path, broker):
    site = LoopSite(tmp_path, broker.url, LONG_AGO, horizon=3)
    with ExitStack() as stack:
        programs = [
            start(stack, module, tmp_path / name, "--broker", site.url, "--out", site.out(name), *more)
            for module, name, more in [("cloud_broker.cli", "cloud", ())]
            + [("edge_agent.cli", name, ["--once"]) for name in site.regions]
        ]
        said = ["".join(program.communicate(timeout=DEADLINE_S)) for program in programs]
    assert all("in the past: it ended at 2020-03-10T03:00" in words for words in said)
    assert "The agreed schedule costs" in said[0] and (site.out("cloud") / "report.html").exists()
