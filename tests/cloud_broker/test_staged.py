"""`staged` from case to verified schedule, against the central solver."""

import re

import numpy as np
import pytest

from cloud_broker.methods.coordinator import Coordinator
from edge_agent.casefiles import validate
from edge_agent.solving.region import RegionSolver
from edge_agent.verify import verify
from messages.rounds import Answer
from sim.central import solve_central
from sim.partition import partition
from tests.builders import BOILER, CHP, HEAT_PUMP, TANK, case_of, gas_pipe, heat_pipe, hub, line, three_hubs, two_hubs
from tests.drive import drive

POWER = {"base_kv": 12.66, "source": "1", "source_voltage_pu": 1.03}
SHAPES = {
    "two hubs": two_hubs,
    "a ring": three_hubs,
    "a leaf that cannot take its pipe's minimum": lambda: two_hubs(
        regions=[hub("north", "2", 1, 5.0, [HEAT_PUMP]), hub("south", "4", 2, "south_heat", [CHP, BOILER])]
    ),
    "hubs on one node of every network": lambda: two_hubs(
        regions=[hub("north", "3", 1, "north_heat", [HEAT_PUMP]), hub("south", "3", 1, 300.0, [CHP], [TANK])],
        heat_pipes=[],
    ),
    "a hub at the source": lambda: two_hubs(
        regions=[hub("north", "1", 1, "north_heat", [HEAT_PUMP]), hub("south", "4", 2, 300.0, [CHP, BOILER])]
    ),
    "one region": lambda: two_hubs(
        regions=[hub("north", "4", 1, "north_heat", [HEAT_PUMP, CHP], [TANK])], heat_pipes=[]
    ),
    "nothing to decide": lambda: case_of(regions=[{"name": "only", "bus": "1", "loads": {"electricity": 100}}]),
    "no gas network": lambda: two_hubs(
        gas=None,
        gas_pipes=[],
        regions=[
            hub("north", "2", 1, "north_heat", [HEAT_PUMP]) | {"gas_node": None},
            hub("south", "4", 2, "south_heat", [HEAT_PUMP], [TANK]) | {"gas_node": None},
        ],
    ),
    "negative prices": lambda: two_hubs(prices=(0.09, -0.03, 0.11)),
    "surplus power and no export": lambda: two_hubs(generators=[{"name": "wind", "bus": "4", "max_kw": 1000}]),
    "a voltage limit that binds": lambda: two_hubs(power=POWER | {"voltage_limits_pu": (1.0245, 1.05)}),
    "a gas pipe that binds": lambda: two_hubs(gas_pipes=[gas_pipe("station", "g1", max_kw=500), gas_pipe("g1", "g2")]),
}


def verified_cost(case, schedule):
    verification = verify(case, schedule)
    assert not verification.faults
    return verification.cost.total


@pytest.mark.parametrize("shape", SHAPES)
def test_the_schedule_is_feasible_near_the_optimum_and_above_its_bound(shape):
    case = SHAPES[shape]()
    validate(case)
    optimum = verified_cost(case, solve_central(case, 30, gap=1e-6).schedule)
    if shape.endswith("binds"):
        assert optimum > 1.001 * verified_cost(two_hubs(), solve_central(two_hubs(), 30).schedule)
    run = drive(case)
    assert run.verdict.status == "feasible", run.verdict.reason
    cost = verified_cost(case, run.schedule)
    assert cost <= optimum * 1.001
    assert run.verdict.cost == pytest.approx(cost, rel=1e-3)
    assert run.verdict.max_mismatch_kw <= 0.1
    assert 0.9 * optimum <= run.verdict.lower_bound <= optimum * (1 + 1e-6)


@pytest.fixture(scope="module")
def run():
    return drive(two_hubs())


def test_the_same_input_gives_the_same_schedule(run):
    again = drive(two_hubs())
    for key, values in run.schedule.series.items():
        np.testing.assert_array_equal(again.schedule.series[key], values)


def test_the_currency_does_not_matter(run):
    case = two_hubs(prices=(0.05 * 128, 0.17 * 128, 0.11 * 128))
    dear = drive(case.model_copy(update={"prices": case.prices.model_copy(update={"gas": 0.04 * 128})}))
    assert dear.verdict.rounds == run.verdict.rounds
    assert dear.verdict.cost == pytest.approx(128 * run.verdict.cost, rel=1e-9)


def test_a_day_that_costs_nothing_does_not_use_up_the_rounds():
    case = two_hubs(prices=(0.0, 0.0, 0.0))
    verdict = drive(case.model_copy(update={"prices": case.prices.model_copy(update={"gas": 0.0})})).verdict
    assert verdict.status == "feasible"
    assert verdict.rounds < 150


def test_a_solver_restored_before_every_round_gives_the_same_answers(run):
    case = partition(two_hubs()).regions["south"]
    solver = RegionSolver(case, "staged")
    for number, (orders, answers) in enumerate(run.rounds, 1):
        snapshot, solver = solver.snapshot(), RegionSolver(case, "staged")
        solver.restore(snapshot)
        answer, _ = solver.answer(number, orders["south"])
        np.testing.assert_array_equal(answer.values, answers["south"].values)


def test_the_round_limit_ends_the_run_and_names_where_it_stalled():
    verdict = drive(two_hubs(), max_rounds=3).verdict
    assert (verdict.status, verdict.rounds, verdict.best_round) == ("not_converged", 3, 0)
    assert verdict.stalls[0].boundary in verdict.reason
    assert verdict.no_bound_reason == "the run ended before its bound"


def test_a_round_limit_does_not_change_the_way_to_the_first_schedule(run):
    first = next((order.best_round for orders, _ in run.rounds for order in orders.values() if order.best_round), 0)
    first = first or run.verdict.best_round
    assert drive(two_hubs(), max_rounds=first).verdict.best_round == first


def test_a_region_whose_solver_keeps_failing_is_named(run):
    coordinator = Coordinator(partition(two_hubs()).system, "staged")
    _, first_answers = run.rounds[0]
    while coordinator.verdict is None:
        coordinator.advance(first_answers | {"south": Answer(outcome="failed")}, np.zeros(1))
    assert coordinator.verdict.status == "not_converged"
    assert "region south failed" in coordinator.verdict.reason


def test_an_answer_of_the_wrong_shape_is_refused(run):
    coordinator = Coordinator(partition(two_hubs()).system, "staged")
    with pytest.raises(ValueError, match="south sent values of shape"):
        coordinator.advance(run.rounds[0][1] | {"south": Answer(outcome="solved", values=[[1.0]])}, np.zeros(1))


def with_north_heat(peak, **changes):
    return two_hubs(profiles={"north_heat": (500, peak, 600), "south_heat": (300, 200, 450)}, **changes)


INFEASIBLE = {
    # The heat pump gives 1200 kW, and the pipe 800 kW less its loss of 20.35 kW.
    "heat": (
        lambda: with_north_heat(2500),
        r"north: heat is short by 520 kW at step 1 \(01:00\); heat_pump and heat pipe h1-h2 are at their limits",
    ),
    "cooling": (
        lambda: two_hubs(
            regions=[
                hub("north", "2", 1, 500.0, [HEAT_PUMP]),
                hub("south", "4", 2, 300.0, [BOILER]) | {"loads": {"heat": 300.0, "cooling": "south_heat"}},
            ]
        ),
        r"south: cooling is short by 450 kW at step 2 \(02:00\); nothing can supply more",
    ),
    # Each could count on the other's pipe, but 1200 + 720 kW do not meet 1900 + 200 + 20.35 kW.
    "heat, only together": (
        lambda: with_north_heat(
            1900,
            regions=[hub("north", "2", 1, "north_heat", [HEAT_PUMP]), hub("south", "4", 2, "south_heat", [BOILER])],
        ),
        r"heat is short by \d+ kW at step 1 ",
    ),
    "voltage, only together": (
        lambda: two_hubs(power=POWER | {"voltage_limits_pu": (1.028, 1.05)}),
        r"th: electricity: the voltage at bus \d is [\d.]+ pu below its limit of 1.028 pu at step",
    ),
    "current": (
        lambda: two_hubs(power_lines=[line("1", "2", max_a=15), line("2", "3"), line("3", "4", length_km=1.5)]),
        r"north: electricity: line 1-2 needs [\d.]+ A more than its limit of 15 A at step",
    ),
    "pressure, only together": (
        lambda: two_hubs(
            gas_pipes=[gas_pipe("station", "g1", weymouth_kw_per_bar=300), gas_pipe("g1", "g2")],
            gas_loads=[{"node": "g2", "kw": 1000}],
        ),
        r"th: gas: the pressure at [\w -]+ is [\d.]+ bar below its minimum of 2.5 bar at step",
    ),
    "gas pipe, only together": (
        lambda: two_hubs(
            gas_pipes=[gas_pipe("station", "g1", max_kw=700), gas_pipe("g1", "g2")],
            gas_loads=[{"node": "g2", "kw": 1000}],
        ),
        r"north: gas: pipe station-g1 needs 300 kW more than its limit of 700 kW at step",
    ),
    "a pipe's minimum": (
        lambda: two_hubs(
            regions=[hub("north", "2", 1, 100.0, []), hub("south", "4", 2, 100.0, [BOILER])],
            heat_pipes=[heat_pipe("h1", "h2", min_kw=300)],
        ),
        r"heat is in surplus by 180 kW at step",
    ),
}


@pytest.mark.parametrize("cause", INFEASIBLE)
def test_central_explains_an_infeasible_case(cause):
    build, pattern = INFEASIBLE[cause]
    result = solve_central(build(), 30)
    assert result.status == "infeasible"
    assert re.search(pattern, result.reason), result.reason


@pytest.mark.parametrize("cause", INFEASIBLE)
def test_a_region_explains_an_infeasible_case_and_the_aggregator_hears_only_where(cause):
    build, pattern = INFEASIBLE[cause]
    run = drive(build())
    assert run.verdict.status == "infeasible", run.verdict.reason
    explanations = [run.solvers[region].shortfall for region, _ in run.verdict.short_regions]
    assert any(re.search(pattern, text) for text in explanations), explanations
    assert not re.search(r"kW|pu\b|bar|heat_pump", run.verdict.model_dump_json(exclude={"max_mismatch_kw"}))


def test_central_names_every_shortage_of_the_worst_step():
    profiles = {"north_heat": (500, 1800, 600), "south_heat": (300, 1900, 450)}
    regions = [hub("north", "2", 1, "north_heat", [HEAT_PUMP]), hub("south", "4", 2, "south_heat", [BOILER])]
    reason = solve_central(two_hubs(profiles=profiles, regions=regions), 30).reason
    shortages = [float(amount) for amount in re.findall(r"heat is short by (\d+) kW at step 1", reason)]
    assert sum(shortages) == pytest.approx(1800 + 1900 + 20.35 - 1200 - 720, abs=1)
