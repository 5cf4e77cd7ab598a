"""The penalty's weights in `staged`: where they start, and how they scale themselves.

Weights are powers of two, in typical prices per MW, so that they cost few bits to send.
"""

import numpy as np

from cloud_broker.methods.consensus import Consensus, Side
from cloud_broker.methods.recipe import Recipe
from messages.penalty import FLOWS, NO_WEIGHT, Form, is_decided
from messages.rounds import Array

# For each value alone, for a joint form, and for a joint form in the region that holds the source.
# A source gives any flow at the public price, and holds its voltage or pressure.
EXPONENTS = {
    ("power", "p_kw"): (-5, -3, -9),
    ("power", "q_kvar"): (-2, 3, -9),
    ("power", "voltage_sq_permille"): (-3, 1, 4),
    ("gas", "flow_kw"): (-8, -6, -9),
    ("gas", "pressure_sq_permille"): (-3, -2, -1),
    ("heat", "flow_kw"): (-6, -2, -2),
}
MOST_BELOW_START, HIGHEST = 4, 16
# A residual that keeps its sign and this share of its size is drifting, not converging.
DRIFT = 0.8
NEGLIGIBLE = 1e-5
# A weight is at least its multiplier times 2 to this power, up to a cap that keeps noise from feeding on itself.
PRICED_ALONE, PRICED_NET, PRICED_POTENTIAL = -2, 1, 3
PRICED_FLOW_CAP, PRICED_POTENTIAL_CAP = 3, 9
USUAL_REGIONS = 4


def first_exponent(recipe: Recipe, form: Form) -> float:
    alone, joint, at_source = EXPONENTS[form.network, form.quantity]
    if not (recipe.heat_loss_multiplier if form.network == "heat" else recipe.joint_penalties):
        return NO_WEIGHT if form.is_joint else (alone + joint) // 2 + 1
    return alone if not form.is_joint else at_source if form.at_source else joint


def survey_exponents(side: Side, prices: Array) -> Array:
    """Before any flow is known, z is zero, and should hardly pull on power and gas."""
    loose = side.exponents - 6 * side.where(lambda form: form.network != "heat" and form.quantity in FLOWS)
    passing = side.where(lambda form: form.quantity in ("p_kw", "q_kvar") and not form.is_joint)
    return np.maximum(loose, np.where(passing, _concavity(prices), -np.inf))


def _concavity(prices: Array) -> Array:
    """Below zero, losses earn money, so a region's cost is concave in its flows. The penalty must outweigh that."""
    return np.asarray(np.round(np.log2(np.maximum(-prices, 1e-30))) - 2)


class Weights:
    def __init__(self, consensus: Consensus, prices: Array, adaptive: bool) -> None:
        """Fit the weights to the number of regions, and to the size of the flows that they have just asked for."""
        self._consensus, self._adaptive = consensus, adaptive
        self._size = _size_exponent(consensus) if adaptive else 0
        self._start: dict[str, Array] = {}
        self._least: dict[str, Array] = {}
        for name, side in consensus.sides.items():
            start = side.exponents + self._shift(side)
            in_lines = side.where(lambda f: f.quantity in ("p_kw", "q_kvar") and not (f.is_joint and f.at_source))
            needed = np.where(in_lines, _concavity(prices) - self._size, -np.inf)
            self._least[name] = np.maximum(start - MOST_BELOW_START * side.where(is_decided), needed)
            side.exponents = self._start[name] = np.maximum(start, needed)
        self._floor = dict(self._least)
        self._priced: dict[str, Array] = {}
        self._residuals: dict[str, tuple[Array, Array]] = {}

    def _shift(self, side: Side) -> Array:
        """With N regions, N changes each pass through up to N boundaries, so each must resist N^2 times less."""
        crowding = round(2 * np.log2(max(len(self._consensus.sides) / USUAL_REGIONS, 1.0))) * self._adaptive
        flow, alone = side.where(lambda form: form.quantity in FLOWS), side.where(lambda form: not form.is_joint)
        return np.asarray(np.where(flow, -self._size - crowding * alone, self._size), dtype=np.float64)

    def rebalance(self, relaxation: Array) -> None:
        """Double a weight whose mismatch drifts on, and halve one that holds back a steady movement."""
        if not self._adaptive:
            return
        consensus = self._consensus
        movement = consensus.movement / relaxation
        middle = consensus.z - consensus.movement + movement
        rounding = np.zeros((len(consensus.z), 1))
        for side in consensus.sides.values():
            rounding[side.rows] += side.rounding
        for name, side in consensus.sides.items():
            primal = side.form_matrix @ (side.values - middle[side.rows])
            dual = side.form_matrix @ movement[side.rows]
            last_primal, last_dual = self._residuals.get(name, (0 * primal, 0 * dual))
            self._residuals[name] = primal, dual
            noise = NEGLIGIBLE + np.abs(side.form_matrix) @ rounding[side.rows]
            change = 1.0 * _drifts(primal, last_primal, np.abs(dual) + noise)
            change -= _drifts(dual, last_dual, np.abs(primal) + noise)
            floor = self._floor[name] if self._priced else np.maximum(self._floor[name], self._priced_floor(side))
            side.exponents = np.minimum(np.maximum(side.exponents + change, floor), HIGHEST)

    def _priced_floor(self, side: Side) -> Array:
        """A large power or gas multiplier means a limit that binds, and needs a weight to match."""
        largest = np.array([np.abs(side.multipliers[form.coefficients != 0]).max(axis=0) for form in side.forms])
        flow, joint = side.where(lambda form: form.quantity in FLOWS), side.where(lambda form: form.is_joint)
        floor = np.floor(np.log2(np.maximum(largest.reshape(side.exponents.shape), 1e-30)))
        floor += np.where(flow, np.where(joint, PRICED_NET, PRICED_ALONE), PRICED_POTENTIAL)
        floor = np.minimum(floor, np.where(flow, PRICED_FLOW_CAP, PRICED_POTENTIAL_CAP)) + self._shift(side)
        exempt = side.where(lambda form: form.network == "heat") | (side.where(lambda f: f.at_source) & joint & flow)
        return np.where(exempt | (not self._adaptive), -np.inf, floor)

    def end_relaxation(self) -> None:
        """Binaries make the multipliers jump, so fix the floors that follow them. Heat starts afresh."""
        for name, side in self._consensus.sides.items():
            side.exponents = np.where(side.where(lambda f: f.network == "heat"), self._start[name], side.exponents)
            self._priced[name] = self._priced_floor(side)

    def stiffen(self, cooling: Array, deciding: Array | None = None) -> None:
        """Raise each step's floor by `cooling` doublings. While binaries are decided, raise what they move further."""
        for name, side in self._consensus.sides.items():
            floor = np.maximum(self._least[name], self._priced[name]) + cooling
            if deciding is not None:
                net_heat = side.where(lambda form: form.network == "heat" and form.is_joint)
                floor = np.maximum(floor, np.where(net_heat, self._start[name], self._priced[name]) + deciding)
            self._floor[name] = floor
            side.exponents = np.maximum(side.exponents, floor)


def _drifts(residual: Array, last: Array, rival: Array) -> Array:
    size = np.abs(residual)
    return np.asarray((size > rival) & (residual * last > 0) & (size > DRIFT * np.abs(last)))


def _size_exponent(consensus: Consensus) -> int:
    """How many doublings a typical region's largest net import is from the megawatt that EXPONENTS suit."""

    def largest_import(side: Side) -> float:
        own = side.where(lambda form: form.is_joint and is_decided(form) and not form.at_source)[:, 0]
        return float(np.abs(side.form_matrix[own] @ side.values).max(initial=0.0))

    sizes = [size for side in consensus.sides.values() if (size := largest_import(side)) > 1e-4]
    # Whole factors of four, towards zero: the weights adapt by that much in two rounds.
    return 2 * int(np.log2(np.median(sizes)) / 2) if sizes else 0
