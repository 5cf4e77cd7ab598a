"""A hub's own plan inside its bands, worked by hand."""

import asyncio
import math
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from edge_agent.casefiles import write_case
from edge_agent.equipment import BOUNDARY, CONNECTION, LOAD, Point, Sample
from edge_agent.rolling.asking import request_for
from edge_agent.rolling.band import ERROR, EXPORT_BELOW, with_bands
from edge_agent.rolling.board import Board
from edge_agent.rolling.checking import basis_after, checked
from edge_agent.rolling.own_planner import FIRST_READING, LONGEST_SOLVE_S, OwnPlanner
from edge_agent.schedule import Key
from messages.alarms import Alarm
from messages.bands import Grant, Reserve
from messages.horizon import Horizon
from messages.memos import Subject
from messages.timeline import minute_of
from mries_common.virtual_clock import VirtualClock
from sim.central import solve_central
from sim.partition import partition
from tests.builders import HEAT, case_of, line
from tests.edge_agent.physics.solved import kw, pipe, region
from tests.edge_agent.rolling.own import own_plan

BATTERY = {"name": "battery", "carrier": "electricity", "capacity_kwh": 200, "initial_kwh": 100, "final_kwh": 0}
BATTERY |= {"max_power_kw": 50, "charge_efficiency": [1], "discharge_efficiency": [1], "cost_per_kwh": 0.3}
BOILER = {"name": "boiler", "input": "gas", "max_input_kw": 500, "output": {"heat": [1]}}
START, RUN = datetime(2026, 3, 10, tzinfo=UTC), "00000000000a"


def series_of(found):
    return {(key.name, key.quantity): tuple(values) for key, values in found.schedule.series.items()}


def shop(load_kw, **parts):
    hub = region(loads={"electricity": "load"}, storages=[BATTERY])
    return case_of((0.1,) * len(load_kw), {"load": load_kw}, regions=[hub], **parts)


def flats(balanced_by):
    regions = [region("plant", "1", heat_node="a", converters=[BOILER])]
    regions.append(region("flats", "2", heat_node="b", loads={"heat": "heat"}, converters=[BOILER]))
    parts = {
        "heat": HEAT | {"balanced_by": balanced_by},
        "heat_pipes": [pipe("a", "b")],
        "power_lines": [line("1", "2")],
    }
    return partition(case_of((0.1,) * 3, {"heat": (120, 200, 40)}, regions=regions, **parts)).regions["flats"]


def test_an_error_passes_to_the_grid_inside_the_band_and_devices_cover_the_rest():
    series = series_of(own_plan(shop((110, 150, 200)), electricity=(100, 80, 120)))
    assert series["battery", "discharge_kw"] == kw(0, 30, 50)
    assert series["only", "electricity_import_kw"] == kw(110, 120, 150)


def test_a_hub_takes_no_more_than_it_agreed_while_power_is_short():
    series = series_of(own_plan(shop((130, 100)), {"electricity": 0.9}, electricity=(100, 0, 500)))
    assert series["only", "electricity_import_kw"] == kw(100, 100)


def test_a_hub_passes_on_its_heat_error_and_keeps_its_devices_as_planned():
    series = series_of(own_plan(flats("plant"), heat=(70, 0, 300), planned_heat_kw=100))
    assert series["boiler", "input_kw"] == kw(30, 30, 30)


def test_a_boiler_does_not_run_for_less_than_one_error_of_heat():
    found = own_plan(flats("plant"), {"heat": 0.03}, 100, {("heat", ERROR): 20}, heat=(70, 0, 300))
    assert series_of(found)["boiler", "input_kw"] == kw(10, 10, 10)


def test_a_battery_keeps_for_later_what_the_site_would_export():
    case = case_of((0.5, 0.6), regions=[region(loads={"electricity": 30.0}, storages=[BATTERY | {"initial_kwh": 60}])])
    case = case.model_copy(update={"prices": case.prices.model_copy(update={"electricity_export": 0.35})})
    for below_kw, given_kw in ((-100, (10, 50)), (0, (30, 30))):
        found = own_plan(case, more={("electricity", EXPORT_BELOW): below_kw}, electricity=(0, -100, 100))
        assert series_of(found)["battery", "discharge_kw"] == kw(*given_kw)


def test_a_band_that_stands_for_a_shortfall_is_kept_at_the_cost_of_a_load():
    found = own_plan(shop((200,)), {"electricity": 1e4}, electricity=(100, 100, 100))
    assert series_of(found)["only", "electricity_unserved_kw"] == kw(50)


def test_a_substation_draws_what_it_needs_only_if_a_plant_balances_the_network():
    balanced = series_of(own_plan(flats("plant"), {"heat": 0.01}, heat=(100, 70, 130), planned_heat_kw=100))
    assert balanced["flats", "heat_import_kw"] == kw(120, 130, 40)
    assert balanced["boiler", "input_kw"] == kw(0, 70, 0)
    held = own_plan(flats(None), {"heat": 0.01}, heat=(100, 100, 100))
    assert series_of(held)["boiler", "input_kw"] == kw(20, 100, 0)
    assert [(unmet.kind, round(unmet.kwh)) for unmet in held.unmet] == [("surplus", 60)]


@pytest.mark.parametrize(("agreed_kw", "request_"), [((120, 100, 40), None), ((150, 100, 40), "band")])
def test_a_hub_asks_for_a_joint_plan_when_heat_comes_that_it_cannot_take(agreed_kw, request_):
    case, kw = flats(None), np.array(agreed_kw)
    found = own_plan(case, None, None, {("heat", ERROR): 10}, heat=(kw, kw, kw))
    before = SimpleNamespace(basis=SimpleNamespace(first=0), first=0, step_minutes=60, series={})
    assert request_for(case, found, found.schedule.series, before) == request_


class Link:
    is_up = True

    def is_in_a_run(self):
        return False

    def is_connected(self):
        return self.is_up


class Running:
    """A shop that has agreed to draw 100 kW, give or take 40, where the connection takes 160."""

    def __init__(self, tmp_path):
        power = {"base_kv": 10, "source": "1", "max_import_kw": 160}
        write_case(shop((100,) * 8, power=power), tmp_path / "folder")
        self.clock, self.link, self.requests = VirtualClock(START), Link(), []
        self.board = board = Board(tmp_path / "folder", tmp_path / "out", self.clock)
        board.on_request.append(self.requests.append)
        tariff = ((0.1,) * 8, (0.0,) * 8, (), (), ())
        case, basis = board.case_for(Horizon(start=minute_of(START), steps=8, zone="UTC", tariff=tariff, every_steps=4))
        schedule = checked(case, solve_central(case, 60).schedule).schedule
        board.memos.readers[Subject.GRANT](
            Grant(RUN, Reserve(), np.full((2, 8), 40.0), np.zeros((2, 8)), *np.full((2, 2, 8), 99.0)).to_bytes()
        )
        board.adopt(RUN, basis_after(basis, case, schedule, ()), with_bands(case, schedule, {}, {"electricity": 8}, 0))

    def run(self, script):
        async def both():
            task = asyncio.create_task(OwnPlanner(self.board).keep_planning(self.link))
            await script()
            task.cancel()

        with asyncio.Runner(loop_factory=self.clock.new_event_loop) as runner:
            runner.run(both())

    async def read(self, at_s, load_kw, **others_kw):
        await self.clock.sleep(self.clock.seconds_until(START + timedelta(seconds=at_s)))
        values = {Point(kind, "electricity", "kw"): value for kind, value in ({LOAD: load_kw} | others_kw).items()}
        self.board.take_sample(Sample(self.clock.now(), values))
        self.board.news.set()
        await self.clock.sleep(1)

    @property
    def now(self):
        plan = self.board.plan
        step = plan.step_at(self.clock.now())
        return plan.sources[step], pytest.approx(
            plan.series[Key("only", "storage", "battery", "discharge_kw")][step], abs=0.1
        )


def test_a_board_plans_again_on_a_reading_and_keeps_its_band(tmp_path):
    site = Running(tmp_path)
    most_kw = site.board.plan.limits_at(START)["electricity"].most_kw
    assert 133 < most_kw <= 140

    async def script():
        await site.read(5, 100)
        assert site.now == ("agreed", 0)
        await site.read(3602, 170)
        assert (site.now, site.requests) == (("own", 170 - most_kw), [])
        site.link.is_up = False
        await site.read(2 * 3600 + 2, 130)
        assert site.now == ("own", 22), "with no link, it uses only one error"

    site.run(script)


def test_set_points_wait_for_a_step_s_first_reading_but_not_for_long(tmp_path):
    site = Running(tmp_path)

    async def script():
        await site.read(5, 100)
        await site.clock.sleep(3600)
        assert site.board.is_replanning
        await site.clock.sleep(FIRST_READING.total_seconds())
        assert not site.board.is_replanning

    site.run(script)


def test_the_board_at_the_connection_covers_the_others_and_asks_once_it_cannot(tmp_path):
    site = Running(tmp_path)

    async def script():
        await site.read(5, 100, **{BOUNDARY: 100, CONNECTION: 190})
        assert (site.now, site.requests) == (("own", 30), [])
        await site.read(10, 100, **{BOUNDARY: 70, CONNECTION: 200})
        assert (site.now, site.requests) == (("own", 50), ["band"])

    site.run(script)


def test_a_solver_that_hangs_holds_the_set_points_only_briefly_and_raises_an_alarm(tmp_path):
    site = Running(tmp_path)
    site.clock.in_thread = lambda *_: site.clock.sleep(math.inf)

    async def script():
        await site.read(5, 100)
        await site.read(3602, 170)
        assert site.board.is_replanning
        await site.clock.sleep(LONGEST_SOLVE_S + FIRST_READING.total_seconds())
        assert not site.board.is_replanning
        assert "no plan of its own in 240 s" in site.board.alarms.texts[Alarm.INTERNAL_ERROR, "own plan"]

    site.run(script)
