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
    z = fit(near, pulls)
    if not planes or not near.size:
        return z
    count, (matrix, _) = len(near), _normal_equations(near, pulls)
    beyond = np.array([(plane.normal * (z[plane.rows] - plane.point)).sum(axis=0) for plane in planes])
    places = np.repeat(np.arange(len(planes)), [len(p.rows) for p in planes]), np.concatenate([p.rows for p in planes])
    entries = np.vstack([plane.normal for plane in planes])
    steepness = np.array([np.abs(plane.normal).max(axis=0, initial=0.0) for plane in planes])
    for step in np.flatnonzero((beyond > 0).any(axis=0)):
        own, there = slice(step * count, (step + 1) * count), steepness[:, step] > 0
        normals = sparse.csr_array((entries[:, step], places), shape=(len(planes), count))[there]
        slopes = steepness[there, step]
        z[:, step] += _retreat(
            matrix[own, own], normals.multiply(1 / slopes[:, None]), beyond[there, step] / slopes, slopes
        )
    return z


def _retreat(metric: Any, normals: Any, beyond: Array, slopes: Array) -> Array:
    """The move d with the least 1/2 |d|^2 in the metric, plus slopes . max(0, beyond + normals d)."""
    passed = sparse.eye_array(len(slopes))
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.direct_solve_method = False, 1, "qdldl"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    count = metric.shape[0]
    # In kW, so that the solver's absolute tolerances are far below what counts as agreement.
    found = clarabel.DefaultSolver(
        sparse.block_diag([sparse.triu(metric), 0 * passed], format="csc"),
        WIRE_PER_MODEL_UNIT * np.concatenate([np.zeros(count), slopes]),
        sparse.block_array([[normals, -passed], [None, -passed]], format="csc"),
        WIRE_PER_MODEL_UNIT * np.concatenate([-beyond, np.zeros(len(slopes))]),
        [clarabel.NonnegativeConeT(2 * len(slopes))],
        settings,
    ).solve()
    return np.array(found.x[:count]) / WIRE_PER_MODEL_UNIT if "Solved" in str(found.status) else np.zeros(count)
