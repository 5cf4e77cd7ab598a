"""The published methods follow their equations, end in a verified schedule, and say so when they cannot."""

import numpy as np
import pytest

from cloud_broker.methods import published
from cloud_broker.methods.coordinator import Coordinator
from edge_agent.verify import verify
from messages.penalty import form_matrix, forms
from messages.rounds import Answer
from messages.system import channels
from sim.central import solve_central
from sim.partition import partition
from tests.builders import three_hubs, two_hubs
from tests.drive import drive

METHODS = ("consensus", "nested")


@pytest.fixture(scope="module", params=METHODS)
def ring(request):
    # At its default rho, consensus needs over 200 rounds on this small ring, which is too slow for a test.
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(published.RHO_EXPONENT, request.param, -3)
        return request.param, drive(three_hubs(), request.param)


def test_a_ring_ends_in_a_verified_schedule_near_the_optimum(ring):
    _, run = ring
    case = three_hubs()
    checked = verify(case, run.schedule)
    assert not checked.faults
    optimum = verify(case, solve_central(case, 60).schedule).cost.total
    assert checked.cost.total == pytest.approx(optimum, rel=0.013)


def test_the_verdict_tells_the_methods_own_rounds_from_the_finish(ring):
    method, run = ring
    own = [stats for stats in run.stats if stats.stage == method]
    assert f"was met in round {len(own)}" in run.verdict.reason
    assert max(own[-1].mismatch_kw, own[-1].movement_kw) <= published.SMALL_RESIDUAL_KW
    assert run.verdict.rounds == len(run.stats) > len(own)
    assert run.stats[-1].mismatch_kw <= 0.1


def test_no_local_solve_fails(ring):
    _, run = ring
    assert "failed" not in {answer.outcome for _, answers in run.rounds for answer in answers.values()}


@pytest.mark.parametrize("method", METHODS)
def test_the_second_order_is_the_published_penalty(method):
    """After one round from zero, the order's gradient must be that of Eq. 26-28, written out here."""
    system = partition(three_hubs()).system
    coordinator, rng = Coordinator(system, method), np.random.default_rng(0)
    rows = {name: channels(system.boundaries_of(name), method) for name in system.regions}
    said = {name: 1.0 * rng.integers(-300, 300, (len(rows[name]), 3)) for name in rows}
    coordinator.advance({name: Answer(outcome="solved", values=said[name]) for name in rows}, np.zeros(1))

    def heat(name):
        own = [(row, channel.boundary) for row, channel in enumerate(rows[name]) if channel.boundary.network == "heat"]
        return [row for row, _ in own], np.array([[1 if b.downstream == name else -1] for _, b in own])

    residual = sum((heat(name)[1] * said[name][heat(name)[0]]).sum(axis=0) for name in rows)
    rho = 2.0 ** published.RHO_EXPONENT[method]
    for name, order in coordinator.orders.items():
        own, signs = heat(name)
        sides = [[said[n][rows[n].index(rows[name][row])] for n in rows if rows[name][row] in rows[n]] for row in own]
        z, last = np.mean(sides, axis=1), said[name][own]
        x = np.zeros_like(said[name])
        x[own] = rng.integers(-300, 300, last.shape)
        expected = rho * (last - z) + rho * (x[own] - z)
        if method == "nested":
            mu = rho * residual / 3
            expected += signs * (mu + rho * ((signs * (x[own] - last)).sum(axis=0) + residual / 3))
        matrix = form_matrix(forms(name, rows[name]))
        gradient = matrix.T @ (2.0**order.stiffness * (matrix @ (x - order.target)))
        # Targets travel rounded to 2 kW.
        assert gradient[own] == pytest.approx(expected, abs=3 * rho)


@pytest.mark.parametrize("method", METHODS)
def test_pipe_limits_stay_in_the_region(method):
    _, answers = drive(two_hubs(), method, max_rounds=1).rounds[0]
    assert [answer.pipe_limits for answer in answers.values()] == [None, None]


@pytest.mark.parametrize("method", METHODS)
def test_too_few_rounds_are_reported_as_not_converged(method):
    verdict = drive(two_hubs(), method, max_rounds=3).verdict
    assert (verdict.status, verdict.rounds, verdict.cost) == ("not_converged", 3, None)
    assert verdict.stalls


def test_a_schedule_that_needed_a_growing_rho_says_so(monkeypatch):
    monkeypatch.setattr(published, "MOST_FIXED_RHO_ROUNDS", 5)
    run = drive(two_hubs(), "nested")
    assert "was not met in 5 rounds" in run.verdict.reason
    assert not verify(two_hubs(), run.schedule).faults


@pytest.mark.parametrize("method", METHODS)
def test_a_region_that_is_short_alone_ends_the_run_at_once(method):
    verdict = drive(two_hubs(profiles=_heat(5000, 300)), method).verdict
    assert (verdict.status, verdict.rounds, verdict.short_regions) == ("infeasible", 1, (("north", 1),))


@pytest.mark.parametrize("method", METHODS)
def test_regions_that_are_short_only_together_are_found_infeasible(method):
    verdict = drive(two_hubs(profiles=_heat(1900, 1900)), method).verdict
    assert verdict.status == "infeasible"
    assert "with what the other regions can give" in verdict.reason


def _heat(north_peak_kw, south_peak_kw):
    return {"north_heat": (500, north_peak_kw, 600), "south_heat": (300, south_peak_kw, 450)}
