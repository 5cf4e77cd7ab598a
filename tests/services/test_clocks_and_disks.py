"""Real boards and a real aggregator, of which one has a wrong clock or a disk that fails."""

import errno
import os
from datetime import timedelta

import pytest

from edge_agent.control.controller import Controller
from edge_agent.equipment import Command, Point, Sample
from edge_agent.rolling.board import Board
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


async def restart(site, name, clock):
    await site.cut(name)
    site.boards[name].close()
    site.boards[name] = Board(site.root / name, site.out(name), clock)
    site.connect(name)


@pytest.mark.parametrize("hours", [2, -2])
def test_a_board_with_a_wrong_clock_hands_its_devices_back_and_both_ends_say_so(site, hours):
    async def scenario():
        async with site.boards_up(), site.new_planner() as planner:
            await site.step(planner, 0)
            await restart(site, "south", clock := SetClock(site.moment(hours)))
            south, agreed = site.boards["south"], site.boards["south"].plan
            record = await planner.plan(site.moment(0), 3, 60)
            assert (record.committed, record.absent, south.plan) == (True, ("south",), agreed)
            assert follows(south) == {"own_controller"} and Alarm.DOUBTFUL_CLOCK in south.alarms.active
            assert "south has a clock that differs" in site.said
            clock.time = site.moment(0)
            assert (await planner.plan(site.moment(0), 3, 60)).absent == ()
            assert follows(south) == {"joint_plan"} and not south.alarms.active

    run(scenario())


@pytest.mark.parametrize("hours", [6, -48])
def test_boards_refuse_an_aggregator_with_a_wrong_clock_and_keep_what_they_have(site, hours):
    async def scenario():
        async with site.boards_up():
            async with site.new_planner() as planner:
                await site.step(planner, 0)
            plans, right = {name: board.plan for name, board in site.boards.items()}, site.clock
            site.clock = SetClock(site.moment(hours))
            async with site.new_planner() as planner:
                assert not (await planner.plan(site.moment(hours), 3, 60)).committed
                await until(lambda: all(Alarm.DOUBTFUL_CLOCK in board.alarms.active for board in site.boards.values()))
            for name, board in site.boards.items():
                assert board.plan is plans[name] and follows(board) == {"joint_plan"}
            site.clock = right
            async with site.new_planner() as planner:
                assert (await site.step(planner, 1)).committed
            assert not site.boards["north"].alarms.active

    run(scenario())


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_board_that_cannot_write_restarts_and_takes_part_from_memory(site, monkeypatch, code):
    def refuse(path, *_):
        if path.is_relative_to(site.out("south")):
            raise OSError(code, "The disk says no")

    async def scenario():
        async with site.boards_up(), site.new_planner() as planner:
            await site.step(planner, 0)
            with monkeypatch.context() as patch:
                patch.setattr(atomic, "_keep_owner", refuse)
                patch.setattr("mries_common.programs.process.require_writable", refuse)
                await restart(site, "south", site.clock)
                south = site.boards["south"]
                Controller(south).take_command(Command(device="tank", mode="out_of_service"))
                record = await site.step(planner, 1)
                assert (record.committed, record.absent, south.plan.run) == (True, (), record.run)
                assert Alarm.DISK in south.alarms.active
            await site.step(planner, 2)
            assert Alarm.DISK not in south.alarms.active
            assert Board(site.root / "south", site.out("south"), site.clock).overrides.commands.keys() == {"tank"}

    run(scenario())


def test_a_board_whose_files_are_all_cut_short_goes_on_from_its_readings(site):
    async def scenario():
        async with site.boards_up(), site.new_planner() as planner:
            await site.step(planner, 0)
            await site.cut("south")
            site.boards["south"].close()
            for path in site.out("south").iterdir():
                os.truncate(path, path.stat().st_size // 2)
            site.connect("south", restart=True)
            south = site.boards["south"]
            assert Alarm.DISK in south.alarms.active
            south.take_sample(Sample(site.moment(1) - timedelta(minutes=58), {LEVEL: 123.0}))
            assert (await site.step(planner, 1)).absent == ()
            return south.plan.plants[0].level_kwh["tank"]

    assert run(scenario()) == 123
