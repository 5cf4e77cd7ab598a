"""Real boards and a real aggregator, with a wrong clock, a disk that fails, commands or a grid operator's limit."""

import errno
import os

import pytest

from edge_agent.control.controller import Controller
from edge_agent.equipment import Command, Point, Sample
from edge_agent.metering.points import LIMIT
from edge_agent.rolling.board import Board
from edge_agent.schedule import Key
from messages.alarms import Alarm
from mries_common.files import atomic
from sim.brokers import open_broker
from tests.builders import HEAT_PUMP, TANK, case_of, line
from tests.services.looping import LoopSite, SetClock
from tests.services.site import run, until

LEVEL = Point("storage", "tank", "level_kwh")


@pytest.fixture(scope="module")
def broker():
    with open_broker("auto") as broker:
        yield broker


@pytest.fixture
def site(tmp_path, broker):
    hub = {"loads": {"heat": 300.0}, "converters": [HEAT_PUMP], "storages": [TANK]}
    regions = [{"name": "north", "bus": "2", **hub}, {"name": "south", "bus": "3", **hub}]
    case = case_of(prices=(0.05, 0.17, 0.11, 0.2), regions=regions, power_lines=[line("1", "2"), line("2", "3")])
    return LoopSite(tmp_path, broker.url, case, horizon=3)


def follows(board):
    (station := Controller(board)).decide()
    return {point.follows for point in station.set_points.devices.values()}


async def plan(site, step, start=None):
    """With an aggregator that has just started, and so waits for every board."""
    async with site.new_planner() as planner:
        return await planner.plan(start, 3, 60) if start else await site.step(planner, step)


async def restart(site, name, clock, meanwhile=lambda: None):
    await site.cut(name)
    meanwhile()
    board = site.boards[name] = Board(site.root / name, site.out(name), clock)
    site.connect(name)
    return board


def test_a_board_with_a_wrong_clock_hands_its_devices_back_and_both_ends_say_so(site):
    async def scenario():
        async with site.boards_up():
            await plan(site, 0)
            south = await restart(site, "south", clock := SetClock(site.moment(2)))
            agreed, record = south.plan, await plan(site, 0, site.moment(0))
            assert (record.committed, record.absent, south.plan) == (True, ("south",), agreed)
            assert follows(south) == {"own_controller"} and Alarm.DOUBTFUL_CLOCK in south.alarms.active
            assert "south has a clock that differs" in site.said
            clock.time = site.moment(0)
            assert (await plan(site, 0)).absent == ()
            assert follows(south) == {"joint_plan"} and not south.alarms.active

    run(scenario())


def test_boards_refuse_an_aggregator_with_a_wrong_clock_and_keep_what_they_have(site):
    async def scenario():
        async with site.boards_up():
            await plan(site, 0)
            plans, right = {name: board.plan for name, board in site.boards.items()}, site.clock
            for hours in (6, -48):
                site.clock = SetClock(site.moment(hours))
                assert not (await plan(site, 0, site.clock.time)).committed
                await until(lambda: all(Alarm.DOUBTFUL_CLOCK in board.alarms.active for board in site.boards.values()))
                for name, board in site.boards.items():
                    assert board.plan is plans[name] and follows(board) == {"joint_plan"}
            site.clock = right
            assert (await plan(site, 1)).committed and not site.boards["north"].alarms.active

    run(scenario())


def test_a_board_that_cannot_write_restarts_and_takes_part_from_memory(site, monkeypatch):
    def refuse(path, *_):
        if path.is_relative_to(site.out("south")):
            raise OSError(errno.ENOSPC, "No space left on device")

    async def scenario():
        async with site.boards_up():
            await plan(site, 0)
            with monkeypatch.context() as patch:
                patch.setattr(atomic, "_keep_owner", refuse)
                patch.setattr("mries_common.programs.process.require_writable", refuse)
                south = await restart(site, "south", site.clock)
                Controller(south).take_command(Command(device="tank", mode="out_of_service"))
                record = await plan(site, 1)
                assert (record.committed, record.absent, south.plan.run) == (True, (), record.run)
                assert Alarm.DISK in south.alarms.active
            await plan(site, 2)
            assert Alarm.DISK not in south.alarms.active
            assert Board(site.root / "south", site.out("south"), site.clock).overrides.commands.keys() == {"tank"}

    run(scenario())


def test_a_board_whose_files_are_all_cut_short_goes_on_from_its_readings(site):
    def cut_short():
        for path in site.out("south").iterdir():
            os.truncate(path, path.stat().st_size // 2)

    async def scenario():
        async with site.boards_up():
            await plan(site, 0)
            south = await restart(site, "south", site.clock, cut_short)
            assert Alarm.DISK in south.alarms.active
            south.take_sample(Sample(site.moment(0), {LEVEL: 123.0}))
            assert (await plan(site, 1)).absent == ()
            return south.plan.plants[0].level_kwh["tank"]

    assert run(scenario()) == 123


def test_a_joint_plan_follows_the_commands_and_the_grid_operators_limit(site):
    async def scenario():
        async with site.boards_up():
            north, south = (Controller(site.boards[name]) for name in ("north", "south"))
            north.take_sample(Sample(site.moment(0), {LIMIT: 260.0}))
            south.take_command(Command(device="tank", mode="manual", kw=60, until=site.moment(2)))
            assert (await plan(site, 0, site.moment(0))).committed
            return north.board.plan.series | south.board.plan.series

    series = run(scenario())
    assert series[Key("south", "storage", "tank", "charge_kw")][:2] == pytest.approx([60, 60], abs=0.1)
    assert series[Key("north", "power_source", "1", "import_kw")].max() == pytest.approx(260, abs=1)
