"""The z update: the boundary values that are nearest to all the regions' points."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cloud_broker.methods.quadratic import least_quadratic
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


def fit(near: Array, pulls: Sequence[Pull], planes: Sequence[Plane] = ()) -> Array:
    """The z with the least sum of the pulls and planes. A pull joins only one region's rows, so the system is sparse.

    A plane's charge is linear, so the steeper of two planes wins.
    """
    if not near.size:
        return near
    matrix, force = _normal_equations(near, pulls)
    factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    z = near + factors.solve(force).reshape(-1, len(near)).T
    return np.asarray(z + _retreat(z, matrix, planes) if planes else z)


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


def _retreat(z: Array, metric: Any, planes: Sequence[Plane]) -> Array:
    """The move from the best z for the pulls alone, in the steps where that passes a plane."""
    count, steps = z.shape
    beyond = np.array([(plane.normal * (z[plane.rows] - plane.point)).sum(axis=0) for plane in planes])
    slopes = np.array([np.abs(plane.normal).max(axis=0, initial=0.0) for plane in planes])
    matters = (slopes > 0) & (beyond > 0).any(axis=0)
    move = np.zeros(z.size)
    if matters.any():
        owners = np.repeat(np.arange(len(planes)), [len(plane.rows) for plane in planes])[:, None]
        rows, each_step = np.concatenate([plane.rows for plane in planes])[:, None], np.arange(steps)
        entries = np.vstack([plane.normal for plane in planes])
        places = (owners * steps + each_step).ravel(), (each_step * count + rows).ravel()
        normals = sparse.csr_array((entries.ravel(), places), shape=(beyond.size, z.size))[matters.ravel()]
        _, parts = connected_components(metric, directed=False)
        moved = np.flatnonzero(np.isin(parts, parts[normals.indices]))
        normals = normals[:, moved].multiply(1 / slopes[matters][:, None])
        move[moved] = _least_move(metric[moved][:, moved], normals, beyond[matters] / slopes[matters], slopes[matters])
    return move.reshape(steps, count).T


def _least_move(metric: Any, normals: Any, beyond: Array, slopes: Array) -> Array:
    """The move d with the least 1/2 |d|^2 in the metric, plus slopes . max(0, beyond + normals d)."""
    count, passed = metric.shape[0], sparse.eye_array(len(slopes))
    # In kW, so that the solver's absolute tolerances are far below what counts as agreement.
    found = least_quadratic(
        sparse.block_diag([metric, 0 * passed]),
        WIRE_PER_MODEL_UNIT * np.concatenate([np.zeros(count), slopes]),
        sparse.block_array([[normals, -passed], [None, -passed]]),
        WIRE_PER_MODEL_UNIT * np.concatenate([-beyond, np.zeros(len(slopes))]),
        tolerance=1e-10,
    )
    return np.zeros(count) if found is None else found[:count] / WIRE_PER_MODEL_UNIT
