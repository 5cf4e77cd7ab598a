"""Cone programs, solved by Clarabel."""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sparse

from edge_agent.solving.objective import Objective
from edge_agent.solving.presolve import Reduced, reduce
from edge_agent.solving.program import Rows
from messages.rounds import Array

FEASIBLE_MW = 2e-6


class SolveError(Exception):
    """The solver gave no usable point."""


class InfeasibleError(SolveError):
    """The solver proved that there is no point."""


@dataclass(frozen=True)
class ConeSolution:
    x: Array
    duals: Array
    duality_gap: float
    accurate: bool


class ConeSolver:
    """Keeps the presolved matrices for as long as the same columns stay fixed."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._fixed = np.zeros(0)
        self._reduced: Reduced | None = None

    def solve(self, objective: Objective, fixed: Array, near: Array, *, careful: bool = False) -> ConeSolution:
        """Solve for the step from `near`, so that a stiff penalty does not drown the cost in large constants."""
        if not np.array_equal(fixed, self._fixed, equal_nan=True):
            self._fixed, self._reduced = fixed.copy(), reduce(self._rows, fixed)
        reduced = self._reduced
        if reduced is None:
            raise InfeasibleError("the fixed decisions contradict a limit")
        rows, start = reduced.rows, near[reduced.kept_columns]
        if not len(start):
            return ConeSolution(reduced.fixed, np.zeros(len(self._rows.rhs)), 0.0, accurate=True)
        forms = objective.forms[:, reduced.kept_columns]
        problem = (
            sparse.triu(forms.T @ forms.multiply(objective.weights[:, None]), format="csc"),
            objective.gradient(reduced.expand(start))[reduced.kept_columns],
            rows.matrix.tocsc(),
            rows.rhs - rows.matrix @ start,
            [
                clarabel.ZeroConeT(rows.equalities),
                clarabel.NonnegativeConeT(rows.inequalities),
                *map(clarabel.SecondOrderConeT, rows.cone_sizes),
            ],
        )
        for refine in (True,) if careful else (False, True):
            result = clarabel.DefaultSolver(*problem, _settings(refine)).solve()
            status = str(result.status)
            x = start + np.array(result.x)
            if status in ("Solved", "AlmostSolved") and _violation(rows, x) < FEASIBLE_MW:
                duals = np.zeros(len(self._rows.rhs))
                duals[reduced.kept_rows] = result.z
                gap = abs(result.obj_val - result.obj_val_dual)
                return ConeSolution(reduced.expand(x), duals, gap, accurate=status == "Solved")
        raise (InfeasibleError if "PrimalInfeasible" in status else SolveError)(f"Clarabel ended with {status}")


def _settings(refine: bool) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.iterative_refinement_enable = refine
    if not refine:
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-6
        settings.tol_feas = 1e-7
    return settings


def _violation(rows: Rows, x: Array) -> float:
    excess = (rows.matrix @ x - rows.rhs)[: rows.linear]
    excess[: rows.equalities] = np.abs(excess[: rows.equalities])
    return float(excess.max(initial=0.0))
