"""Close the last kilowatts: freeze the multipliers, pin the regions to z, and move z to what all of them can do.

A region that misses its pin has shown the face of a limit: the miss, in the pin's metric, is the normal of a plane
that it cannot pass. Each z keeps behind the planes seen so far, so the others make up what that region cannot.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cloud_broker.methods.consensus import Side
from cloud_broker.methods.exchange import Exchange, Rounds
from cloud_broker.methods.fitting import Plane, Pull, fit
from cloud_broker.methods.weights import Table, crowd, looked_up, size_exponent, sized
from messages.penalty import FLOWS, WIRE_PER_MODEL_UNIT, is_own_import
from messages.rounds import QUANTUM, Array

# Heat is pinned harder than power and gas, since no source can make up for it.
PINS: Table = {
    ("power", "p_kw"): (9, 11, 11),
    ("power", "q_kvar"): (13, 15, 9),
    ("power", "voltage_sq_permille"): (18, 19, 19),
    ("gas", "flow_kw"): (9, 11, 11),
    ("gas", "pressure_sq_permille"): (9, 11, 11),
    ("heat", "flow_kw"): (13, 15, 15),
}
# The metric in which z is fitted. What physics fixes (reactive balances and voltage drops) outweighs the hubs' net
# imports, and those outweigh what only passes through. On a tree, that is a backward and a forward sweep in one step.
CONSENSUS_WEIGHTS: Table = {
    ("power", "p_kw"): (-6, 2, -8),
    ("power", "q_kvar"): (-6, 18, -8),
    ("power", "voltage_sq_permille"): (-6, 21, 21),
    ("gas", "flow_kw"): (-6, 2, -8),
    ("gas", "pressure_sq_permille"): (-4, 9, 9),
    ("heat", "flow_kw"): (-4, 0, 0),
}
# Pins double in each round, up to this, so that no price still moves a region off z.
HARDEST_FLOW, HARDEST = 19, 22
MISSED = 1e-5
# A plane's charge is this many times the force of the miss, up to a slope that physics still outweighs.
PLANE_GAIN, STEEPEST = 8.0, 64.0
# Typical of a feeder. It puts the slopes of planes in voltage on the scale of those in power.
VOLTAGE_PER_MW = 1 / 32
FADING = 0.7
# It gives up when this many rounds have brought the sides no nearer, unless they are within a few tolerances.
PATIENCE, NEARLY = 5, 20
MOST_ROUNDS = 24
# What is left after this many rounds is a limit and no rounding. Up to this many tolerances, the plant makes it up.
LENIENT_AFTER, LENIENCY = 2, 2.0


def settle(exchange: Exchange, patience: int = PATIENCE) -> Rounds[tuple[float, NDArray[np.bool_]]]:
    """Returns the last cost, and the steps that did not agree. Leaves z, multipliers and weights as they were."""
    consensus = exchange.consensus
    sides, size = list(consensus.sides.values()), size_exponent(consensus)
    usual = consensus.state()
    metrics = [replace(side, exponents=_exponents(CONSENSUS_WEIGHTS, side, size)).metric() for side in sides]
    planes: list[Plane] = []
    agreed, history, noise = False, [], max(MISSED, QUANTUM * 2**consensus.finest / WIRE_PER_MODEL_UNIT)
    for number in range(round(MOST_ROUNDS * (1 + crowd(consensus) / 8))):
        pulls = [Pull(side.rows, metric, side.values) for side, metric in zip(sides, metrics, strict=True)]
        consensus.move_to(fit(consensus.z, pulls, consensus.limits + consensus.grid_planes() + planes))
        for name, side in consensus.sides.items():
            hardest = np.where(side.where(lambda form: form.quantity in FLOWS), HARDEST_FLOW, HARDEST)
            # Agreement is judged in kW, whatever the size of the flows.
            pins = _exponents(PINS, side, max(size, -3)) + max(size, -3)
            side.exponents = np.minimum(np.maximum(pins, usual[1][name].exponents + 4) + number, hardest)
        replies = yield from exchange.solve("settle", "settle")
        if consensus.tolerance and number >= LENIENT_AFTER:
            exchange.leniency = LENIENCY
        agreed, apart = exchange.keep_if_agreed(replies), exchange.apart()
        # Stores pass a miss from step to step, so the worst step alone would hide the progress.
        history.append(apart.sum())
        stalled = len(history) > patience and min(history[-patience:]) >= 0.8 * min(history[:-patience])
        if agreed or (stalled and (consensus.is_loose or apart.max() > NEARLY)):
            break
        # Stores move a region's limits from round to round, so planes fade.
        planes += [_plane(side, consensus.z, size, noise) for side in sides]
        planes = [plane._replace(normal=FADING * plane.normal) for plane in planes]
    consensus.go_back_to(usual)
    stuck = np.zeros(consensus.steps, dtype=bool) if agreed else (apart > 1) | (apart.max() <= 1)
    return float(replies.totals[0]), stuck


def _exponents(table: Table, side: Side, size: int) -> Array:
    return np.outer([looked_up(table, form) for form in side.forms], np.ones(side.values.shape[1])) + sized(side, size)


def _plane(side: Side, z: Array, size: int, noise: float) -> Plane:
    """A miss of up to `noise` is only rounding."""
    miss = z[side.rows] - side.values
    normal = PLANE_GAIN * side.weighted(miss) * (np.abs(miss).max(axis=0, initial=0.0) > noise)
    # The first forms are the shared rows, one by one. A row beyond them is the site's import, which is no voltage.
    is_voltage = side.where(lambda form: form.quantity == "voltage_sq_permille" and not form.is_joint)[: len(miss)]
    in_power = np.where(is_voltage, VOLTAGE_PER_MW / 2.0**size, 1.0)
    # A store that is at its limit spreads a miss evenly over the steps that it links. Only their sum is limited.
    own = side.form_matrix[side.where(is_own_import)[:, 0]] @ miss
    joined = np.append(False, (np.abs(np.diff(own)) < 0.2 * (np.abs(own[:, 1:]) - 3 * noise)).any(axis=0))
    steepest = np.maximum.reduceat((np.abs(normal) * in_power).max(axis=0, initial=0.0), np.flatnonzero(~joined))
    return Plane(side.rows, normal / np.maximum(steepest[np.cumsum(~joined) - 1] / STEEPEST, 1), side.values, joined)
