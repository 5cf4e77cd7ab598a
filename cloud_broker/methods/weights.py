"""The penalty's weights in `staged`: where they start, and how they scale themselves.

Weights are powers of two, in typical prices per MW, so that they cost few bits to send.
"""

import numpy as np

from cloud_broker.methods.consensus import Consensus, Side
from cloud_broker.methods.recipe import Recipe
from messages.penalty import FLOWS, NO_WEIGHT, Form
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
CROWD = 2
CONG = 0.12
PJ, PA, PV = 1, -2, 3
# A residual that keeps its sign and this share of its size is drifting, not converging.
DRIFT = 0.85
NEGLIGIBLE = 1e-5


def first_exponent(recipe: Recipe, form: Form) -> float:
    alone, joint, at_source = EXPONENTS[form.network, form.quantity]
    if not (recipe.heat_loss_multiplier if form.network == "heat" else recipe.joint_penalties):
        return NO_WEIGHT if form.is_joint else (alone + joint) // 2 + 1
    return alone if not form.is_joint else at_source if form.at_source else joint


def is_net_heat(form: Form) -> bool:
    return form.network == "heat" and form.is_joint


def _is_decided(form: Form) -> bool:
    """Hubs choose these flows. Reactive power, voltages and pressures only follow."""
    return form.quantity in ("p_kw", "flow_kw")


class Weights:
    def __init__(self, consensus: Consensus, prices: Array, adaptive: bool) -> None:
        """Fit the weights to the size of the flows that the regions have just asked for."""
        self._consensus, self._adaptive = consensus, adaptive
        self.size_exponent = _size_exponent(consensus) if adaptive else 0
        self._start, self._least = {}, {}
        # Below zero, losses earn money, so a region's cost is concave in its flows. The penalty must outweigh that.
        concavity = np.round(np.log2(np.maximum(-prices, 1e-30))) - 2 - self.size_exponent
        for name, side in consensus.sides.items():
            start = side.exponents + np.where(side.where(lambda f: f.quantity in FLOWS), -1, 1) * self.size_exponent
            start = start - self._crowding(side)
            through_lines = side.where(lambda f: f.quantity in ("p_kw", "q_kvar") and not (f.is_joint and f.at_source))
            needed = np.where(through_lines, concavity, -np.inf)
            self._least[name] = np.maximum(start - MOST_BELOW_START * side.where(_is_decided), needed)
            side.exponents = self._start[name] = np.maximum(start, needed)
        self._floor = dict(self._least)
        self._priced: dict[str, Array] = {}
        self._residuals: dict[str, tuple[Array, Array]] = {}

    def _crowding(self, side: Side) -> Array:
        """A change in one region passes through ever more boundaries as the system grows, so each must resist less."""
        doublings = np.log2(max(len(self._consensus.sides) / 4, 1.0))
        passing = side.where(lambda form: not form.is_joint and form.quantity in FLOWS)
        return np.asarray(np.round(doublings * CROWD) * passing * self._adaptive)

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
        """A large multiplier means a limit that binds, and needs a weight to match."""
        largest = np.array([np.abs(side.multipliers[form.coefficients != 0]).max(axis=0) for form in side.forms])
        flow, joint = side.where(lambda f: f.quantity in FLOWS), side.where(lambda f: f.is_joint)
        offset = np.where(flow, np.where(joint, PJ, PA) - self.size_exponent, PV) - self._crowding(side)
        floor = np.floor(np.log2(np.maximum(largest.reshape(side.exponents.shape), 1e-30))) + offset
        floor[largest.reshape(floor.shape) < np.where(flow, CONG, 3 * CONG)] = -np.inf
        floor = np.minimum(floor, np.where(flow, 3 - self.size_exponent, 9 + self.size_exponent))
        return np.where(side.where(lambda f: f.network != "heat" and not (f.is_joint and f.at_source and f.quantity in FLOWS)), floor, -np.inf)

    def restart_heat(self) -> None:
        """Forget what the relaxation taught about heat, before binaries change its nature."""
        for name, side in self._consensus.sides.items():
            side.exponents = np.where(side.where(lambda f: f.network == "heat"), self._start[name], side.exponents)
            self._priced[name] = self._priced_floor(side)

    def stiffen(self, net_heat: Array | float, others: Array | float, priced: Array | float) -> None:
        """Keep the weights of each step at least this many doublings above their lowest."""
        for name, side in self._consensus.sides.items():
            self._floor[name] = self._least[name] + np.where(side.where(is_net_heat), net_heat, others)
            self._floor[name] = np.maximum(self._floor[name], self._priced[name] + priced)
            side.exponents = np.maximum(side.exponents, self._floor[name])


def _drifts(residual: Array, last: Array, rival: Array) -> Array:
    size = np.abs(residual)
    return np.asarray((size > rival) & (residual * last > 0) & (size > DRIFT * np.abs(last)))


def _size_exponent(consensus: Consensus) -> int:
    """How many doublings a typical region's largest net import is from the megawatt that EXPONENTS suit."""

    def largest_import(side: Side) -> float:
        own = side.where(lambda form: form.is_joint and _is_decided(form) and not form.at_source)[:, 0]
        return float(np.abs(side.form_matrix[own] @ side.values).max(initial=0.0))

    sizes = [size for side in consensus.sides.values() if (size := largest_import(side)) > 1e-4]
    # Whole factors of four, towards zero: the weights adapt by that much in two rounds.
    return 2 * int(np.log2(np.median(sizes)) / 2) if sizes else 0
