"""Move an estimate of a hub's loads to the nearest loads that its devices and its draws allow.

Those loads form a convex set, and the true ones are in it. The nearest point of such a set is never further from the
truth than the estimate was. So this step needs no training data, and more knowledge can only lower its squared error.
"""

import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from edge_agent.case import Carrier, Case, Profile, Region
from edge_agent.devices.lever import Situation
from edge_agent.solving.interior import Problem, solve_thoroughly
from messages.rounds import Array
from sim.measure.regression import Known

log = logging.getLogger("mries")

# As shares of the hub's size: how far a balance may be off, and the least move that is more than the solver's noise.
_SLACK, _LEAST_MOVE = 1e-3, 2e-3


class Equipment(NamedTuple):
    """In each step, the devices take `idle_kw` and any share of each stretch. Levels and minimum times are ignored."""

    idle_kw: Array
    """By carrier and step."""
    stretches_kw: Array
    """By stretch, carrier and step: the straight parts of the devices' curves. Negative when a device gives."""


class Draws(NamedTuple):
    """Between which limits a hub's draw lay, in some ways of meeting its loads. By way, carrier and step."""

    least_kw: Array
    most_kw: Array

    def joined(self, other: "Draws") -> "Draws":
        return Draws(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def extremes(self) -> "Draws":
        """Steps are independent, so each keeps the ways with the highest and the lowest draw of each carrier."""
        if not len(self.least_kw):
            return self
        tightest = np.concatenate([self.least_kw, -self.most_kw], axis=1)
        is_telling = (tightest.max(axis=0) > tightest.min(axis=0)).any(axis=1)
        ways = tightest.argmax(axis=0)[is_telling if is_telling.any() else slice(1)]
        return Draws(*(np.take_along_axis(limits, ways[:, None], axis=0) for limits in self))


def equipment_of(case: Case, region: Region, carriers: Sequence[Carrier]) -> Equipment:
    def corners_kw(step: int) -> list[Array]:
        def value(profile: Profile) -> float:
            return case.profiles[profile][step] if isinstance(profile, str) else profile

        now = Situation(value, case.step_hours, case.step_hours, {}, {}, {}, value, {}, None, {}, False, True)
        levers = [device.lever(now) for device in region.devices]
        return [np.array([own.takes_kw.get(c, [0.0] * len(own.corners_kw)) for c in carriers]).T for own in levers]

    curves = [np.stack(steps, axis=-1) for steps in zip(*map(corners_kw, range(case.steps)), strict=True)]
    nothing = np.zeros((1, len(carriers), case.steps))
    stretches_kw = np.concatenate([nothing[:0], *map(_stretches, curves)])
    return Equipment(sum((curve[0] for curve in curves), nothing[0]), stretches_kw)


def _stretches(corners_kw: Array) -> Array:
    """A straight curve needs only one."""
    pieces, whole = np.diff(corners_kw, axis=0), corners_kw[-1:] - corners_kw[:1]
    lengths = np.abs(pieces).sum(axis=1, keepdims=True)
    return whole if np.allclose(pieces * lengths.sum(axis=0), whole * lengths) else pieces


def nearest_loads(estimate_kw: Array, loads: Mapping[int, Known], equipment: Equipment, draws: Draws) -> Array:
    """Minimize |move|^2 so that in each way, least <= estimate + move + what the devices take <= most.

    The estimate goes by carrier and step, and only its rows in `loads` move. In the first steps and in the rest, each
    has its known mean, and at most its known deviation.
    """
    size_kw, ways, steps = np.abs(estimate_kw).max(initial=0.0), len(draws.least_kw), estimate_kw.shape[1]
    if not size_kw or not ways:
        return estimate_kw
    moves, shares = len(loads) * steps, len(equipment.stretches_kw) * steps
    unknowns = sparse.eye_array(moves + ways * shares, format="csr")
    moved = np.concatenate([row * steps + np.arange(steps) for row in loads])
    stretch, carrier, step = np.nonzero(equipment.stretches_kw)
    places = np.concatenate([moved, carrier * steps + step]) + estimate_kw.size * np.arange(ways)[:, None]
    columns = [np.append(np.arange(moves), moves + way * shares + stretch * steps + step) for way in range(ways)]
    weights = np.tile(np.append(np.ones(moves), equipment.stretches_kw[stretch, carrier, step] / size_kw), ways)
    drawn = sparse.csr_array(
        (weights, (places.ravel(), np.ravel(columns))), (ways * estimate_kw.size, unknowns.shape[0])
    )
    least, most = (((limit_kw - estimate_kw - equipment.idle_kw) / size_kw).ravel() for limit_kw in draws)
    limits = [(drawn, most + _SLACK), (-drawn, _SLACK - least)]
    limits += [(unknowns[moves:], np.ones(ways * shares)), (-unknowns[moves:], np.zeros(ways * shares))]
    means, balls = [], []
    for number, (row, known) in enumerate(loads.items()):
        for part, mean_kw, deviation_kw in known.parts(steps):
            own, off = unknowns[number * steps + part], (estimate_kw[row, part] - mean_kw) / size_kw
            radius = (deviation_kw / size_kw + _SLACK) * np.sqrt(len(part))
            means.append((sparse.csr_array(np.ones((1, len(part)))) @ own, -off.sum(keepdims=True)))
            balls += [(0 * own[:1], np.array([radius])), (-own, off)]
    rhs = np.concatenate([values for _, values in (*means, *limits, *balls)])
    matrix = sparse.vstack([rows for rows, _ in (*means, *limits, *balls)], format="csr")[is_set := np.isfinite(rhs)]
    sizes = [1 + len(off) for _, off in balls[1::2]]
    counts = len(means), matrix.shape[0] - len(means) - sum(sizes), sizes
    curvature = (unknowns[:moves].T @ unknowns[:moves]).tocsc()
    found = solve_thoroughly(Problem(curvature, np.zeros(unknowns.shape[0]), matrix.tocsc(), rhs[is_set], *counts))
    if found.status not in ("Solved", "AlmostSolved"):
        log.warning("No loads fit a hub's meters and messages, so the privacy figures may be too low.")
        return estimate_kw
    nearest_kw = estimate_kw.copy()
    if np.abs(found.x[:moves]).max() > _LEAST_MOVE:
        nearest_kw.flat[moved] += size_kw * found.x[:moves]
    return nearest_kw
