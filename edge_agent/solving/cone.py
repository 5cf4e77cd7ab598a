"""Cone programs, solved by Clarabel."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from edge_agent.solving.interior import Problem, QuickSolver, Result, SolverCrashError, solve_thoroughly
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
        self._quick = QuickSolver()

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
        matrix = sparse.vstack([swap.matrix[:, columns], rows.matrix], format="csr") if extra else rows.matrix
        problem = Problem(
            objective.curvature(columns),
            objective.gradient(start)[columns],
            matrix.tocsc(),
            np.concatenate([-(swap.matrix @ start), rows.rhs - rows.matrix @ start[columns]]),
            extra + rows.equalities,
            rows.inequalities,
            rows.cone_sizes,
        )
        result = self._usable_result(problem, rows, careful)
        step, z = result.x, result.duals
        x = reduced.expand(start[columns] + step)
        gradient = objective.gradient(x) + (z[:extra] @ swap.matrix if extra else 0.0)
        unexplained = problem.gradient + z @ matrix
        gap = result.gap + np.abs(unexplained) @ (1 + np.abs(step))
        return ConeSolution(x, reduced.all_duals(self._rows, z[extra:], gradient), z[:extra], float(gap))

    def _usable_result(self, problem: Problem, rows: Rows, careful: bool) -> Result:
        allowed = FEASIBLE_MW * max(1.0, np.abs(rows.rhs).max(initial=0.0) / 10)

        def is_feasible(result: Result) -> bool:
            return _violation(problem, result.x, problem.equalities - rows.equalities) < allowed

        with suppress(SolverCrashError):
            result = self._quick.solve(problem, careful)
            if result.status == "Solved" and is_feasible(result):
                return result
        self._quick.release()
        try:
            result = solve_thoroughly(problem)
        except SolverCrashError as error:
            raise SolveError(f"Clarabel crashed: {error}") from error
        if result.status in ("Solved", "AlmostSolved") and is_feasible(result):
            return result
        failure = InfeasibleError if result.status == "PrimalInfeasible" else SolveError
        raise failure(f"Clarabel ended with {result.status}")


def _violation(problem: Problem, step: Array, tangents: int) -> float:
    """Of the program's own linear rows, which follow the tangents."""
    excess = problem.matrix @ step - problem.rhs
    excess[: problem.equalities] = np.abs(excess[: problem.equalities])
    return float(excess[tangents : problem.equalities + problem.inequalities].max(initial=0.0))
