"""What the central baseline says is true of the schedule that it returns."""

import pytest

from benchmarks.sites import campus
from edge_agent.verify import verify
from sim.central import solve_central
from tests.builders import two_hubs


def test_a_repair_that_costs_money_shows_in_the_gap_and_the_reason():
    # A subsidy pays for output that can go nowhere, so the relaxation burns it in the lines.
    case = two_hubs(generators=[{"name": "wind", "bus": "4", "max_kw": 1500, "cost_per_kwh": -0.2}])
    result = solve_central(case, 30)
    checked = verify(case, result.schedule)
    assert not checked.faults
    cost = checked.cost.total
    assert result.gap == pytest.approx((cost - result.lower_bound) / abs(cost), rel=1e-3)
    assert result.gap > 0.01
    assert "optimal" not in result.reason
    assert f"to {cost:,.2f} EUR, at a gap of {100 * result.gap:.3g} %" in result.reason


def test_a_tight_solution_is_not_called_repaired():
    result = solve_central(two_hubs(), 30)
    assert result.gap <= 1e-4
    assert "relaxation" not in result.reason


def test_a_negative_price_leaves_a_close_bound():
    case = two_hubs(prices=(0.09, -0.03, 0.11))
    result = solve_central(case, 30)
    cost = verify(case, result.schedule).cost.total
    assert 0.98 * cost < result.lower_bound < cost
    assert "optimal" not in result.reason


def test_lines_too_short_to_lose_anything_do_not_keep_scip_from_a_schedule():
    # PyPSA, with no lines at all, finds 4800.555.
    assert solve_central(campus(seed=4, step_hours=2.0), 120).lower_bound == pytest.approx(4800.56, abs=0.5)
