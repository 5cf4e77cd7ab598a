"""The layer between a compiled program and the solvers."""

import numpy as np
import pytest
import scipy.sparse as sparse

from edge_agent.case import ONE_BUS, Case
from edge_agent.casefiles import load_case
from edge_agent.solving import cone, interior
from edge_agent.solving.cone import ConeSolver, InfeasibleError
from edge_agent.solving.integer import solve_integer
from edge_agent.solving.objective import Objective, picking, summing
from edge_agent.solving.program import Program, Rows
from sim.examples import EXAMPLE
from tests.builders import two_hubs


@pytest.fixture(scope="module")
def program():
    return Program(two_hubs())


def pulled(program, weight):
    draws = program.stacked(program.model.draws).ravel()
    return Objective.of(program.cost).pulling(picking(draws, program.size), np.full(len(draws), weight), 0 * draws)


@pytest.mark.parametrize("careful", [False, True])
def test_a_reused_solver_gives_the_very_digits_of_a_new_one(program, careful, monkeypatch):
    made, new_solver = [], interior._new_solver
    monkeypatch.setattr(interior, "_new_solver", lambda *given: made.append(1) or new_solver(*given))
    used = ConeSolver(program.rows)
    near = used.solve(pulled(program, 50.0), program.free(), np.zeros(program.size), careful=careful).x
    again = used.solve(pulled(program, 0.5), program.free(), near, careful=careful)
    assert len(made) == 1
    fresh = ConeSolver(program.rows).solve(pulled(program, 0.5), program.free(), near, careful=careful)
    assert np.array_equal(again.x, fresh.x) and np.array_equal(again.duals, fresh.duals)
    assert not np.allclose(again.x, near)


def test_the_thorough_solve_stands_in_for_a_quick_one_that_crashes(program, monkeypatch):
    def least():
        found = ConeSolver(program.rows).solve(objective, program.free(), np.zeros(program.size), careful=True)
        return objective.value(found.x)

    def crash(*given):
        raise interior.SolverCrashError

    objective = pulled(program, 0.5)
    quick = least()
    monkeypatch.setattr(cone.QuickSolver, "solve", crash)
    assert least() == pytest.approx(quick, rel=1e-7)


def test_the_curvature_is_the_upper_triangle_of_the_second_derivative():
    forms = summing([([0, 1], 1.0), ([3, 2], [-2.0, 4.0]), ([1, 3], 0.5)], 4)
    dense = np.array([[1, 0.5, 0, -2], [0, 1, 4, 0.5]])
    assert np.array_equal(forms.toarray(), dense)
    weights, columns = np.array([2.0, 3.0]), np.array([0, 1, 3])
    found = Objective.of(np.zeros(4)).pulling(forms, weights, np.zeros(2)).curvature(columns)
    assert np.array_equal(found.toarray(), np.triu(dense[:, columns].T * weights @ dense[:, columns]))


def test_both_integer_solvers_find_the_same_optimum_of_a_hub():
    case = load_case(EXAMPLE)
    region = case.regions[0].model_copy(update={"bus": ONE_BUS, "gas_node": None, "heat_node": None})
    kept = {name: getattr(case, name) for name in ("name", "step_hours", "prices", "times", "profiles")}
    hub = Program(Case(regions=(region,), **kept))
    problem = hub.rows, Objective.of(hub.cost), hub.free(), hub.switches, {"limits/gap": 0.0}
    by_highs, by_scip = solve_integer(*problem, quick=True), solve_integer(*problem)
    assert by_highs.status == by_scip.status == "optimal"
    assert [hub.cost @ by_highs.x, by_highs.bound] == pytest.approx([hub.cost @ by_scip.x] * 2, rel=1e-7)


@pytest.mark.parametrize("quick", [False, True])
def test_a_balance_that_no_whole_binaries_meet_is_infeasible(quick):
    rows = Rows(sparse.csr_array([[1.0, 1.0]]), np.array([0.5]), 1, 0, [])
    with pytest.raises(InfeasibleError):
        solve_integer(rows, Objective.of(np.ones(2)), np.full(2, np.nan), np.arange(2), {}, quick)
