"""The z update: the boundary values that are nearest to all the regions' points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from messages.penalty import WIRE_PER_MODEL_UNIT
from messages.rounds import Array


class Pull(NamedTuple):
    """1/2 |z[rows] - point|^2, in a metric for each step."""

    rows: NDArray[np.intp]
    metric: Array
    point: Array


class Plane(NamedTuple):
    """max(0, normal . (z[rows] - point)), in each step."""

    rows: NDArray[np.intp]
    normal: Array
    point: Array


def fit(near: Array, pulls: Sequence[Pull]) -> Array:
    """The z with the least sum of the pulls. A pull joins only one region's rows, so the system is sparse."""
    if not near.size:
        return near
    matrix, force = _normal_equations(near, pulls)
    factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return np.asarray(near + factors.solve(force).reshape(-1, len(near)).T)


def _normal_equations(near: Array, pulls: Sequence[Pull]) -> tuple[Any, Array]:
    """For the move from `near`, step after step."""
    count = len(near)
    force, rows, columns, entries = np.zeros_like(near), [], [], []
    for pull in pulls:
        force[pull.rows] += np.einsum("tij,jt->it", pull.metric, pull.point - near[pull.rows])
        step, row, column = np.nonzero(pull.metric)
        rows.append(step * count + pull.rows[row])
        columns.append(step * count + pull.rows[column])
        entries.append(pull.metric[step, row, column])
    places = np.concatenate(rows), np.concatenate(columns)
    matrix = sparse.csc_array((np.concatenate(entries), places), shape=(near.size, near.size))
    return matrix, force.T.ravel()


def fit_behind(near: Array, pulls: Sequence[Pull], planes: Sequence[Plane]) -> Array:
    """As `fit`, with a charge for passing each plane. The charge is linear, so the steeper of two planes wins."""
    if not any(plane.normal.any() for plane in planes):
        return fit(near, pulls)
    matrix, force = _normal_equations(near, pulls)
    count, blocks, rooms, charges = len(near), [], [], []
    for plane in planes:
        steepness = np.abs(plane.normal).max(axis=0, initial=0.0)
        steps = np.flatnonzero(steepness)
        unit = plane.normal[:, steps] / steepness[steps]
        places = np.tile(np.arange(len(steps)), len(plane.rows)), (plane.rows[:, None] + count * steps).ravel()
        blocks.append(sparse.coo_array((unit.ravel(), places), shape=(len(steps), near.size)))
        rooms.append((unit * (plane.point - near[plane.rows])[:, steps]).sum(axis=0))
        charges.append(steepness[steps])
    normals = sparse.vstack(blocks)
    passed = sparse.eye_array(normals.shape[0])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    # In kW, so that the solver's absolute tolerances are far below what counts as agreement.
    found = clarabel.DefaultSolver(
        sparse.block_diag([sparse.triu(matrix), 0 * passed], format="csc"),
        WIRE_PER_MODEL_UNIT * np.concatenate([-force, *charges]),
        sparse.block_array([[normals, -passed], [None, -passed]], format="csc"),
        WIRE_PER_MODEL_UNIT * np.concatenate([*rooms, np.zeros(normals.shape[0])]),
        [clarabel.NonnegativeConeT(2 * normals.shape[0])],
        settings,
    ).solve()
    if "Solved" not in str(found.status):
        return fit(near, pulls)
    return np.asarray(near + np.reshape(found.x[: near.size], (-1, count)).T / WIRE_PER_MODEL_UNIT)
