"""Calls of Clarabel, the interior-point solver: a quick one that reuses its set-up, and a thorough one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import clarabel
import numpy as np

from messages.rounds import Array

# Clarabel's tolerances are partly absolute, and out of its reach where a penalty is much stiffer than this.
STIFFEST = 2.0**11


class SolverCrashError(Exception):
    """Clarabel panicked."""


class Problem(NamedTuple):
    """Minimize x curvature x / 2 + gradient x, with rhs - matrix x in the cones. The matrices are CSC."""

    curvature: Any
    """The upper triangle."""
    gradient: Array
    matrix: Any
    rhs: Array
    equalities: int
    inequalities: int
    cone_sizes: list[int]


class Result(NamedTuple):
    status: str
    x: Array
    duals: Array
    gap: float


class QuickSolver:
    """With neither scaling nor refinement. The model is in MW and typical prices, and seldom needs them.

    Without scaling, an updated solver gives the very digits of a new one, so a restarted agent answers the same.
    """

    def __init__(self) -> None:
        self._solver: Any = None
        self._shape: tuple[object, ...] = ()

    def solve(self, problem: Problem, careful: bool) -> Result:
        curvature, gradient, matrix, rhs, *cones = problem
        patterns = (index.tobytes() for part in (curvature, matrix) for index in (part.indptr, part.indices))
        shape = (careful, *cones, *patterns)
        solver, self._solver = self._solver if shape == self._shape else None, None
        with _no_panic():
            if solver is None:
                settings = _settings()
                settings.equilibrate_enable = settings.iterative_refinement_enable = settings.presolve_enable = False
                if not careful:
                    settings.tol_gap_abs = settings.tol_gap_rel = 1e-6
                    settings.tol_feas = 1e-7
                solver = _new_solver(problem, settings)
            else:
                solver.update(P=curvature.data.tolist(), q=gradient.tolist(), A=matrix.data.tolist(), b=rhs.tolist())
            result = _result(solver.solve())
        self._solver, self._shape = solver, shape
        return result

    def release(self) -> None:
        self._solver = None


def solve_thoroughly(problem: Problem) -> Result:
    unit = max(problem.curvature.data.max(initial=0.0) / STIFFEST, 1.0)
    scaled = problem._replace(curvature=problem.curvature / unit, gradient=problem.gradient / unit)
    with _no_panic():
        return _result(_new_solver(scaled, _settings()).solve(), unit)


def _result(found: Any, unit: float = 1.0) -> Result:
    gap = abs(found.obj_val - found.obj_val_dual)
    return Result(str(found.status), np.array(found.x), unit * np.array(found.z), unit * gap)


def _settings() -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1
    settings.direct_solve_method = "qdldl"
    return settings


def _new_solver(problem: Problem, settings: Any) -> Any:
    cones = [
        clarabel.ZeroConeT(problem.equalities),
        clarabel.NonnegativeConeT(problem.inequalities),
        *map(clarabel.SecondOrderConeT, problem.cone_sizes),
    ]
    return clarabel.DefaultSolver(*problem[:4], cones, settings)


@contextmanager
def _no_panic() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in Rust arrives as a BaseException of a class that cannot be imported.
        if type(error).__name__ != "PanicException":
            raise
        raise SolverCrashError(str(error)) from error
