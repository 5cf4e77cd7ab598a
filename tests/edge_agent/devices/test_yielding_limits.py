"""Limits that give way because of the state that a device starts in, worked by hand."""

import numpy as np
import pytest

from edge_agent.billing import statement_of
from edge_agent.case import Prices
from edge_agent.casefiles import load_whole_case, write_case
from edge_agent.rolling.plant import Plant, starting_from, yielding_limits
from edge_agent.schedule import Key, Schedule
from edge_agent.statement import NO_BILLS
from edge_agent.verify import verify
from sim.central import solve_central
from sim.collect.writing import write_run
from sim.runs import RunResult
from tests.builders import HEAT, case_of, line
from tests.edge_agent.physics.solved import HEATER, kw, money, pipe, region, scheduled, solve
from tests.edge_agent.physics.test_units import site
from tests.edge_agent.rolling.own import own_plan

METHODS = pytest.mark.parametrize("method", ["central", "staged"])
FALLING = (0.4, 0.3, 0.2, 0.1)
STORE = {"name": "store", "carrier": "electricity", "capacity_kwh": 300, "initial_kwh": 10, "max_power_kw": 50}
STORE |= {"charge_efficiency": [0.8], "discharge_efficiency": [1], "min_kwh": 100}
RUNNING = {"min_up_hours": 4, "initial_input_kw": 900, "initial_state_hours": 1, "availability": "ready"}


def stored(profiles=None, parts=None, **changes):
    hub = region(loads={"electricity": 20.0}, storages=[STORE | changes])
    return case_of(FALLING, profiles, regions=[hub], **parts or {})


def warnings_of(case, folder):
    write_case(case, folder / "case")
    return " ".join(map(str, load_whole_case(folder / "case").warnings))


def faults_of(case, kind, name, **decisions):
    series = {Key("only", kind, name, quantity): np.array(values, float) for quantity, values in decisions.items()}
    return " ".join(map(str, verify(case, Schedule(case.times, series)).faults))


def planned_from(case, last=False, **plant):
    case = starting_from(case, Plant(**plant), last=last)
    series = own_plan(case).schedule.series
    return {key.quantity: tuple(values) for key, values in series.items()}, " ".join(yielding_limits(case))


@METHODS
@pytest.mark.parametrize("peak_per_kw", [0, 150])
def test_a_store_below_its_reserve_recharges_at_once_whatever_the_prices(method, peak_per_kw):
    case = stored().model_copy(update={"prices": Prices(electricity="price", peak_per_kw=peak_per_kw)})
    cost, series = scheduled(case, method)
    assert series["store", "charge_kw"] == kw(50, 50, 12.5, 0)
    assert cost == money(20 + 20 + 15 + 2.5 + 70 * peak_per_kw)


def test_the_haste_is_no_part_of_the_lower_bound():
    assert solve(stored()).cost == money(57.5)


@METHODS
def test_a_store_gets_only_what_the_connection_leaves(method):
    power = {"base_kv": 10, "source": "1", "max_import_kw": "limit"}
    _, series = scheduled(stored(profiles={"limit": (20, 30, 45, 45)}, parts={"power": power}), method)
    assert series["store", "charge_kw"] == kw(0, 10, 25, 25)


@METHODS
def test_a_tank_gets_only_the_heat_that_a_neighbour_can_spare(method):
    plant = region("plant", "1", heat_node="a", converters=[HEATER | {"max_input_kw": 150}])
    flats = region("flats", "2", heat_node="b", loads={"heat": 100.0}, storages=[STORE | {"carrier": "heat"}])
    parts = {"heat": HEAT, "heat_pipes": [pipe("a", "b")], "power_lines": [line("1", "2")]}
    _, series = scheduled(case_of(FALLING, regions=[plant, flats], **parts), method)
    assert series["store", "charge_kw"] == pytest.approx((30, 30, 30, 22.5), abs=0.5)


@pytest.mark.parametrize(("limit_kw", "has_bills"), [(30, False), (100, True)])
def test_a_run_has_no_marginal_bills_if_a_scarce_carrier_has_put_the_penalty_into_its_prices(
    tmp_path, limit_kw, has_bills
):
    case = stored(parts={"power": {"base_kv": 10, "source": "1", "max_import_kw": limit_kw}})
    found = solve_central(case, 60)
    statements = {"only": statement_of(case, found.schedule, found.prices["only"])}
    ended = {"method": "central", "broker": "none", "status": "feasible", "reason": "done", "seconds": 0.0}
    summary = write_run(case, RunResult(schedule=found.schedule, statements=statements, **ended), tmp_path / "run")
    assert summary.cost and (NO_BILLS not in summary.reason) == has_bills
    own = summary.regions["only"]
    assert own.bill == money(summary.cost.total) and (own.marginal_bill is not None) == has_bills


def test_a_case_warns_of_a_store_below_its_reserve(tmp_path):
    words = "it starts at 10 kWh, below its reserve of 100, and it will be at least 50 kWh short at step 0"
    assert words in warnings_of(stored(), tmp_path)


def test_verification_refuses_to_run_such_a_store_further_down():
    faults = faults_of(stored(), "storage", "store", charge_kw=(0, 50, 50, 50), discharge_kw=(5, 0, 0, 0))
    assert "level is 5 kWh, below its limit of 10 kWh at step 0" in faults


@pytest.mark.parametrize("last", [False, True])
def test_a_plan_recharges_from_a_reading_below_the_reserve(last):
    series, warnings = planned_from(stored(initial_kwh=100), last, level_kwh={"store": 40})
    assert (series["charge_kw"], series["discharge_kw"]) == (kw(50, 25, 0, 0), kw(0, 0, 0, 0))
    assert "min_kwh of storage store: it starts at 40 kWh, below its reserve of 100" in warnings


def test_a_plan_charges_in_full_for_a_level_that_is_out_of_reach():
    cars = stored(profiles={"due": (0, 0, 250, 0)}, min_kwh="due", initial_kwh=200, max_discharge_kw=0)
    series, warnings = planned_from(cars, level_kwh={"store": 30})
    assert series["level_kwh"] == kw(70, 110, 150, 150)
    assert "at least 100 kWh short at step 2" in warnings
    assert not planned_from(cars, level_kwh={"store": 150})[1]


@METHODS
@pytest.mark.parametrize(
    ("ready", "inputs"),
    [((0, 1, 1, 1), (0, 0, 0, 0)), ((1, 0.4, 1, 1), (500, 0, 0, 0)), ((1, 1, 1, 0), (500, 500, 500, 0))],
)
def test_being_unavailable_ends_a_minimum_running_time(method, ready, inputs):
    _, series = scheduled(site((0.05,) * 4, profiles={"ready": ready}, **RUNNING), method)
    assert series["engine", "input_kw"] == kw(*inputs)


def test_a_unit_that_had_to_stop_keeps_its_minimum_time_off(tmp_path):
    case = site((0.2,) * 4, profiles={"ready": (0, 1, 1, 1)}, min_down_hours=2, **RUNNING)
    assert solve(case).series("engine", "input_kw") == kw(0, 0, 1000, 1000)
    assert "min_up_hours: it is unavailable at step 0" in warnings_of(case, tmp_path)


def test_verification_excuses_an_early_stop_only_at_the_outage():
    case = site((0.05,) * 3, profiles={"ready": (1, 0, 1)}, **RUNNING)
    assert "stops before its min_up_hours" in faults_of(case, "converter", "engine", input_kw=(0, 0, 0))


def test_a_plan_stops_a_unit_that_has_just_started_and_is_out_of_service():
    case = site((0.2,) * 3, min_up_hours=4, availability=0.0)
    series, warnings = planned_from(case, input_kw={"engine": 800}, state_hours={"engine": 1})
    assert series["input_kw"] == (0, 0, 0)
    assert "min_up_hours of converter engine" in warnings


def test_being_unavailable_beats_a_ramp(tmp_path):
    changes = {"min_input_kw": 0, "ramp_kw_per_hour": 100, "initial_input_kw": 900, "availability": "ready"}
    case = site((0.05,) * 3, profiles={"ready": (1, 0.3, 1)}, **changes)
    assert solve(case).series("engine", "input_kw") == kw(800, 300, 200)
    assert "ramp_kw_per_hour: its availability makes it turn down faster" in warnings_of(case, tmp_path)
    assert "change of input" in faults_of(case, "converter", "engine", input_kw=(800, 100, 100))
