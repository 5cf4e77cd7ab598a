from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sparse

from edge_agent.solving import cone
from edge_agent.solving.interior import Problem, solve_thoroughly
from edge_agent.solving.objective import Objective
from edge_agent.solving.program import Rows


def solve_the_impossible():
    """x + y is at most 1, and at least 2."""
    rows = Rows(sparse.csr_array([[1.0, 1.0], [-1.0, -1.0]]), np.array([1.0, -2.0]), 0, 2, [])
    cone.ConeSolver(rows).solve(Objective.of(np.ones(2)), np.full(2, np.nan), np.zeros(2))


def test_only_a_full_certificate_proves_that_there_is_no_point(monkeypatch):
    with pytest.raises(cone.InfeasibleError):
        solve_the_impossible()
    nearly = SimpleNamespace(status="AlmostPrimalInfeasible", x=[0.0, 0.0])
    monkeypatch.setattr(cone, "solve_thoroughly", lambda *_: nearly)
    with pytest.raises(cone.SolveError, match="AlmostPrimalInfeasible") as caught:
        solve_the_impossible()
    assert not isinstance(caught.value, cone.InfeasibleError)


def test_a_thorough_solve_under_a_stiff_pin_gives_duals_in_the_problems_own_units():
    """x is pinned to 2, and at most 1, so its limit bears the pin's whole force."""
    pin = 2.0**23
    problem = Problem(sparse.csc_array([[pin]]), np.array([-2 * pin]), sparse.csc_array([[1.0]]), np.ones(1), 0, 1, [])
    found = solve_thoroughly(problem)
    assert (found.status, *found.x, *found.duals) == ("Solved", pytest.approx(1), pytest.approx(pin))
