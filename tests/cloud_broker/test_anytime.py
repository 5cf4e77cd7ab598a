"""An early schedule where limits bind, a stop at any round, and a start from the last plan."""

import numpy as np
import pytest

from cloud_broker.methods.coordinator import Coordinator
from cloud_broker.methods.warm_start import WarmStart
from edge_agent.solving.region import RegionSolver
from edge_agent.verify import verify
from sim.central import solve_central
from sim.partition import partition
from sim.synthetic import synthetic_case
from tests.builders import CHP, HEAT_PUMP, heat_pipe, hub, line, three_hubs, two_hubs
from tests.drive import drive


def congested(lowest_pu):
    """At a negative price every heat pump wants to run, and the far end of the feeder cannot carry that."""
    power = {"base_kv": 12.66, "source": "1", "source_voltage_pu": 1.03, "voltage_limits_pu": (lowest_pu, 1.05)}
    return three_hubs(prices=(-0.05, -0.1, 0.02), power=power)


# The last limit is all but infeasible, and its first cycle does not settle.
@pytest.mark.parametrize(("lowest_pu", "rounds"), [(1.018, 45), (1.02, 45), (1.0225, 100)])
def test_a_binding_voltage_limit_settles_early_and_the_round_limit_keeps_that_schedule(lowest_pu, rounds):
    case = congested(lowest_pu)
    run = drive(case, max_rounds=rounds)
    checked = verify(case, run.schedule)
    assert not checked.faults
    voltages = [values.min() for key, values in checked.schedule.series.items() if key.quantity == "voltage_pu"]
    assert min(voltages) == pytest.approx(lowest_pu, abs=2e-4)


def test_slopes_are_twice_the_impedance_that_a_flow_shares_with_the_way_to_the_outlet():
    lines = [line(start, end, r_ohm=2.0, x_ohm=1.0) for start, end in ("12", "23", "34")]
    regions = [hub("north", "1", 1, 100.0, [HEAT_PUMP]), hub("south", "4", 2, 100.0, [HEAT_PUMP])]
    cut = partition(two_hubs(power_lines=lines, regions=regions))
    order = Coordinator(cut.system, "staged").orders["north"]
    answer, _ = RegionSolver(cut.regions["north"], "staged").answer(1, order)
    # North holds line 1-2 and half of 2-3.
    assert answer.slopes.ravel() == pytest.approx(2 * np.array([3.0, 1.5]) / 12.66**2, rel=0.02)


def test_a_stored_start_gives_a_schedule_as_cheap_in_fewer_rounds():
    coordinators = []
    cold = drive(three_hubs(), on_round=lambda coordinator, *_: coordinators.append(coordinator))
    start = WarmStart.model_validate_json(coordinators[-1].warm_start().model_dump_json())
    warm = drive(three_hubs(), start=start.shifted(0, 3))
    first_schedule = next(stats.round for stats in cold.stats if stats.stage == "settle")
    assert warm.verdict.rounds < first_schedule
    assert warm.verdict.cost == pytest.approx(cold.verdict.cost, rel=5e-3)


@pytest.mark.parametrize(("steps_per_day", "expected"), [(3, (2, 3, 1, 2)), (24, (2, 3, 3, 3))])
def test_new_steps_start_from_the_same_time_of_day_or_else_from_the_last_step(steps_per_day, expected):
    rows = ((0, 1, 2, 3),)
    start = WarmStart(
        channels=("a",), z=rows, prices=rows, exponents={}, slopes={}, size=0, steps_per_day=steps_per_day
    )
    assert start.shifted(2, 4).z == (expected,)


def test_a_pipe_whose_minimum_neither_end_can_take_is_infeasible_and_named():
    regions = [hub("north", "2", 1, 10.0, [HEAT_PUMP]), hub("south", "4", 2, 10.0, [HEAT_PUMP])]
    run = drive(two_hubs(regions=regions, heat_pipes=[heat_pipe("h1", "h2", min_kw=80)]))
    assert run.verdict.status == "infeasible"
    assert run.verdict.rounds < 100
    explanation = run.solvers[run.verdict.short_regions[0][0]].explanation
    assert "min_kw" in explanation.text
    assert "in_service" in explanation.remedy


def test_a_lone_hub_that_may_not_export_runs_its_chp_only_as_far_as_that_pays():
    unit = CHP | {"min_input_kw": 450}
    region = hub("north", "1", 1, 300.0, [unit, HEAT_PUMP])
    case = two_hubs(prices=(0.3, 0.1, 0.3), regions=[region], heat_pipes=[], power_lines=[], power_loads=[])
    optimum = verify(case, solve_central(case, 30, gap=1e-6).schedule).cost.total
    assert verify(case, drive(case).schedule).cost.total == pytest.approx(optimum, rel=1e-3)


def test_many_regions_choose_their_binaries_in_turns_and_end_near_the_bound():
    case = synthetic_case(8, seed=1)
    run = drive(case, max_rounds=45)
    choosing = [
        {name for name, order in orders.items() if order.task == "decide" and order.reopen.any()}
        for orders, _ in run.rounds
    ]
    first, second = [names for names in choosing if names][:2]
    assert (len(first), len(second), len(first | second)) == (4, 4, 8)
    checked = verify(case, run.schedule)
    assert not checked.faults
    assert run.verdict.lower_bound <= checked.cost.total <= 1.002 * run.verdict.lower_bound
