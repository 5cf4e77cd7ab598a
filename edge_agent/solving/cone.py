"""Cone programs, solved by Clarabel."""

from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sparse

from edge_agent.solving.objective import Objective
from edge_agent.solving.presolve import Reduced, reduce
from edge_agent.solving.program import Mask, Rows
from messages.rounds import Array

FEASIBLE_MW = 2e-6


class SolveError(Exception):
    """The solver gave no usable point."""


class InfeasibleError(SolveError):
    """The solver proved that there is no point."""


@dataclass(frozen=True)
class Substitution:
    """Cones to leave out, and the rows, each equal to zero, that take their place."""

    dropped: Mask
    matrix: Any


@dataclass(frozen=True)
class ConeSolution:
    x: Array
    duals: Array
    substitute_duals: Array
    doubt: float
    """For a linear objective, how far below this solution the optimum may lie: duality gap plus dual residual."""


class ConeSolver:
    """Keeps the presolved matrices for as long as the same columns stay fixed."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._nothing = Substitution(np.zeros(len(rows.cone_sizes), dtype=bool), rows.matrix[:0])
        self._fixed: Array = np.zeros(0)
        self._dropped = self._nothing.dropped
        self._reduced: Reduced | None = None

    def solve(
        self,
        objective: Objective,
        fixed: Array,
        near: Array,
        swap: Substitution | None = None,
        *,
        careful: bool = False,
    ) -> ConeSolution:
        """Solve for the step from `near`, so that a stiff penalty does not drown the cost in large constants."""
        swap = swap or self._nothing
        if not (np.array_equal(fixed, self._fixed, equal_nan=True) and np.array_equal(swap.dropped, self._dropped)):
            self._fixed, self._dropped = fixed.copy(), swap.dropped
            self._reduced = reduce(self._rows, fixed, swap.dropped)
        if (reduced := self._reduced) is None:
            raise InfeasibleError("the fixed decisions contradict a limit")
        extra, columns = swap.matrix.shape[0], reduced.kept_columns
        if not len(columns):
            duals = reduced.all_duals(self._rows, np.zeros(len(reduced.kept_rows)), objective.gradient(reduced.fixed))
            return ConeSolution(reduced.fixed, duals, np.zeros(extra), 0.0)
        rows, start = reduced.rows, reduced.expand(near[columns])
        forms = objective.forms[:, columns]
        problem = (
            sparse.triu(forms.T @ forms.multiply(objective.weights[:, None]), format="csc"),
            objective.gradient(start)[columns],
            sparse.vstack([swap.matrix[:, columns], rows.matrix], format="csc"),
            np.concatenate([-swap.matrix @ start, rows.rhs - rows.matrix @ start[columns]]),
            [
                clarabel.ZeroConeT(extra + rows.equalities),
                clarabel.NonnegativeConeT(rows.inequalities),
                *map(clarabel.SecondOrderConeT, rows.cone_sizes),
            ],
        )
        for refine in (True,) if careful else (False, True):
            result = _run_clarabel(problem, refine)
            status, x = str(result.status), start[columns] + np.array(result.x)
            if status in ("Solved", "AlmostSolved") and _violation(rows, x) < FEASIBLE_MW * max(
                1.0, np.abs(rows.rhs).max(initial=0.0) / 10
            ):
                z = np.array(result.z)
                gradient = objective.gradient(reduced.expand(x)) + z[:extra] @ swap.matrix
                duals = reduced.all_duals(self._rows, z[extra:], gradient)
                step = np.array(result.x)
                unexplained = problem[1] + problem[2].T @ z
                gap = abs(result.obj_val - result.obj_val_dual) + np.abs(unexplained) @ (1 + np.abs(step))
                return ConeSolution(reduced.expand(x), duals, z[:extra], float(gap))
        raise (InfeasibleError if status == "PrimalInfeasible" else SolveError)(f"Clarabel ended with {status}")


def _run_clarabel(problem: tuple[Any, ...], refine: bool) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    settings.iterative_refinement_enable = refine
    if not refine:
        settings.tol_gap_abs = settings.tol_gap_rel = 1e-6
        settings.tol_feas = 1e-7
    try:
        return clarabel.DefaultSolver(*problem, settings).solve()
    except BaseException as error:
        # A panic in Rust arrives as a BaseException of a class that cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        raise SolveError(f"Clarabel crashed: {error}") from error


def _violation(rows: Rows, x: Array) -> float:
    excess = (rows.matrix @ x - rows.rhs)[: rows.linear]
    excess[: rows.equalities] = np.abs(excess[: rows.equalities])
    return float(excess.max(initial=0.0))
