"""The penalty's weights in `staged`: where they start, and how they scale themselves.

Weights are powers of two, in typical prices per MW, so that they cost few bits to send.
"""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from cloud_broker.methods.consensus import Consensus, Side, State
from messages.penalty import FLOWS, Form, is_decided, is_own_import
from messages.rounds import Array

Table = Mapping[tuple[str, str], tuple[int, int, int]]
"""Exponents for each value alone, for a joint form, and for a joint form in the region that holds the source."""

# A source gives any flow at the public price, and holds its voltage or pressure. A megawatt moves a voltage by a few
# hundredths, so voltages weigh that much more, squared.
EXPONENTS: Table = {
    ("power", "p_kw"): (-7, -2, -8),
    ("power", "q_kvar"): (-2, 3, -9),
    ("power", "voltage_sq_permille"): (2, 6, 6),
    ("gas", "flow_kw"): (-10, -6, -9),
    ("gas", "pressure_sq_permille"): (-3, -2, -1),
    ("heat", "flow_kw"): (-7, -2, -2),
}
# How far a net import's weight may move from its start. Wider ranges converge more slowly. The others resist nothing
# until a limit binds, so they only rise, and further.
MOST_BELOW, MOST_ABOVE, MOST_FAR_ABOVE = 5, 5, 12
# An own import may also rise this far above its multiplier, so that a price of any size is reached in a few rounds.
MOST_ABOVE_PRICE = 7
# Both for a rough plan. Firm weights close the last kW soon, but slow the prices down, and it needs those more.
ROUGHLY_ABOVE = 2, 3
# The solvers lose their accuracy beyond this.
HEAVIEST = 22
# Shares of a push that a region follows: at a limit, and with a device at the margin. More comes from other forms.
RIGID, YIELDING = 0.2, (0.8, 1.3)
# A mismatch, or a movement of z, that keeps its sign and this share of its size is not converging.
DRIFT = 0.8
# What a form's multiplier can be with no limit binding, and the doublings from any excess to the form's least weight.
SCARCITY = {"p_kw": (0.0, 1), "gas": (0.0, 4), "heat": (0.6, 1), "voltage": (0.05, 8), "drop": (0.05, 10)}
NEGLIGIBLE = 1e-5
# Of a typical region's flows.
NOTABLE_MOVE = 0.03
USUAL_REGIONS = 4


def looked_up(table: Table, form: Form) -> int:
    return table[form.network, form.quantity][form.is_joint * (1 + form.at_source)]


def sized(side: Side, size: int) -> Array:
    """The shift of exponents for flows of 2^size MW, on networks that are built for them."""
    return np.where(side.where(lambda form: form.quantity in FLOWS), -size, size).astype(np.float64)


def crowd(consensus: Consensus) -> float:
    """How often the usual number of regions has doubled."""
    return float(np.log2(max(len(consensus.sides) / USUAL_REGIONS, 1.0)))


def first_exponent(form: Form) -> float:
    return looked_up(EXPONENTS, form)


def survey_exponents(side: Side, prices: Array) -> Array:
    """Before any flow is known, z is zero, and should hardly pull on power and gas."""
    loose = side.exponents - 6 * side.where(lambda form: form.network != "heat")
    passing = side.where(lambda form: form.quantity in ("p_kw", "q_kvar") and not form.is_joint)
    return np.maximum(loose, np.where(passing, _concavity(prices), -np.inf))


def _concavity(prices: Array) -> Array:
    """Below zero, losses earn money, so a region's cost is concave in its flows. The penalty must outweigh that."""
    return np.asarray(np.round(np.log2(np.maximum(-prices, 1e-30))) - 2)


class _Last(NamedTuple):
    """One region's last round, along each form."""

    value: Array
    push: Array
    """By how much its target then moved."""
    mismatch: Array
    z_moved: Array


class Weights:
    def __init__(self, consensus: Consensus, prices: Array, size: int) -> None:
        """Fit the weights to the number of regions, and to the size of their flows."""
        self._consensus, self.size, self.firmness = consensus, size, 0
        # With N regions, N changes each pass through up to N boundaries, so each must resist much less.
        self._relief = relief = round(crowd(consensus))
        self._start: dict[str, Array] = {}
        self._least: dict[str, Array] = {}
        self._concave: dict[str, Array] = {}
        for name, side in consensus.sides.items():
            passing = side.where(lambda form: form.quantity in FLOWS and not form.is_joint)
            start = side.exponents + sized(side, size) - relief * passing
            in_lines = side.where(lambda f: f.quantity in ("p_kw", "q_kvar") and not (f.is_joint and f.at_source))
            needed = self._concave[name] = np.where(in_lines, _concavity(prices) - size, -np.inf)
            self._least[name] = np.maximum(start - MOST_BELOW * side.where(_is_net_import), needed)
            side.exponents = self._start[name] = np.maximum(start, needed)
        self._steep: dict[str, Array] = {}
        self._last: dict[str, _Last] = {}

    def rebalance(self, relaxation: float = 1.0, *, learn: bool = True) -> None:
        """Double a weight where a region is at a limit, and halve it where the region yields freely."""
        consensus = self._consensus
        above, above_price = ROUGHLY_ABOVE if consensus.finest else (MOST_ABOVE, MOST_ABOVE_PRICE)
        for name, side in consensus.sides.items():
            value, z, moved = (
                side.form_matrix @ matrix
                for matrix in (side.values, consensus.z[side.rows], consensus.movement[side.rows])
            )
            now = _Last(value, 2 * moved - relaxation * (value - z + moved), value - z, moved)
            if learn and name in self._last:
                is_own = side.where(is_own_import)
                most = self._start[name] + self.firmness + np.where(is_own, above, MOST_FAR_ABOVE)
                most = np.maximum(
                    most,
                    np.where(is_own, _log2(_form_prices(side, side.multipliers)) + above_price - self.size, most),
                )
                changed = side.exponents + _change(side, self._last[name], now)
                least = np.maximum(self._least[name] + self.firmness, self._scarce_flow(side))
                least = np.maximum(least, np.minimum(_scarce_voltage(side) - self._relief, MOST_FAR_ABOVE + self.size))
                side.exponents = np.minimum(np.maximum(np.minimum(changed, most), least), HEAVIEST)
            self._last[name] = now

    def _scarce_flow(self, side: Side) -> Array:
        """The least weight of a region's own imports. One far below the multiplier lets units swing on and off."""
        usual, doublings = np.array([SCARCITY.get(f.network, SCARCITY["p_kw"]) for f in side.forms]).reshape(-1, 2).T
        scarcity = np.maximum(np.abs(_form_prices(side, side.multipliers)) - usual[:, None], 0.0)
        return np.where(side.where(is_own_import), _log2(scarcity) + doublings[:, None] - self.size, -np.inf)

    def make_firm(self, doublings: int) -> None:
        """Hold all weights, and the ranges in which they move, this many doublings above the usual."""
        for side in self._consensus.sides.values():
            side.exponents = side.exponents + doublings - self.firmness
        self.firmness = doublings

    @contextmanager
    def softened(self, names: Collection[str], undecided: int) -> Iterator[None]:
        """Let these regions choose almost at the prices alone, and then hold them to their choice.

        The more regions are `undecided`, the more cheaply they make room for it.
        """
        sides, softer = self._consensus.sides, round(np.log2(max(undecided / USUAL_REGIONS, 1.0)))
        usual = {name: sides[name].exponents for name in names}
        for name in names:
            soft = np.maximum(self._start[name] - softer, self._concave[name])
            soft = np.maximum(soft, self._scarce_flow(sides[name]) + 1)
            exponents = np.where(sides[name].where(is_own_import), np.minimum(usual[name], soft), usual[name])
            sides[name].exponents = np.maximum(exponents, self._steep.get(name, -np.inf))
        yield
        for name in names:
            firm = np.where(sides[name].where(is_own_import), self._start[name] + MOST_ABOVE, -np.inf)
            sides[name].exponents = np.maximum(usual[name], firm)
            self._last.pop(name, None)

    def forget_last_round(self) -> None:
        self._last.clear()

    def learn_steepness(self, relaxation: State, *, is_limit: bool) -> None:
        """Where whole binaries moved a net import and its price with it, the next choice reckons with that slope.

        If they met a limit, the price has risen though the import could hardly move.
        """
        consensus, (z, relaxed), notable = self._consensus, relaxation, NOTABLE_MOVE * 2.0**self.size
        for name, side in consensus.sides.items():
            moved = side.form_matrix @ (consensus.z - z)[side.rows]
            rise = _form_prices(side, side.multipliers - relaxed[name].multipliers)
            told = np.abs(rise) > 0.1 if is_limit else (np.abs(moved) > notable) & (rise * moved > 0)
            # More than the slope, since a price that jumps at a limit costs more than one that rises evenly.
            steep = _log2(3 * rise / np.maximum(np.abs(moved), notable))
            # Stores spread a change of power over many steps, so the others resist it far less than one step shows.
            steep -= 4 * is_limit * side.where(lambda form: form.network == "power")
            steep = np.where(side.where(_is_net_import) & told, np.minimum(steep, HEAVIEST - 6), -np.inf)
            self._steep[name] = np.maximum(self._steep.get(name, -np.inf), steep)

    def prepare_choice(self, names: Collection[str], *, restart_heat: bool) -> None:
        """Binaries make the multipliers of heat jump, so what its weights have learnt may no longer hold."""
        for name in names:
            side = self._consensus.sides[name]
            fresh = np.maximum(self._start[name], self._scarce_flow(side) + 1)
            exponents = np.where(side.where(lambda f: restart_heat and f.network == "heat"), fresh, side.exponents)
            side.exponents = np.maximum(exponents, self._steep.get(name, -np.inf))


def _log2(prices: Array) -> Array:
    return np.asarray(np.floor(np.log2(np.abs(prices) + 1e-30)))


def _form_prices(side: Side, multipliers: Array) -> Array:
    return np.asarray(side.form_matrix @ multipliers / np.abs(side.form_matrix).sum(axis=1, keepdims=True))


def _scarce_voltage(side: Side) -> Array:
    """A weight far below a voltage's multiplier lets the region at the limit ask for more than the feeder gives.

    A region's multipliers of voltage cancel, unless the limit binds inside it. Its drops pass them on.
    """
    is_voltage = side.where(lambda form: form.quantity == "voltage_sq_permille")
    prices = side.multipliers[(is_voltage & ~side.where(lambda form: form.is_joint))[: len(side.rows), 0]]
    inside = np.abs(prices.sum(axis=0)) * side.where(lambda form: not form.at_source)
    is_drop = side.where(lambda form: form.is_joint)
    price = np.where(is_drop, np.abs(prices).max(axis=0, initial=0.0), inside)
    usual, doublings = np.where(is_drop, SCARCITY["drop"], SCARCITY["voltage"]).T[:, :, None]
    least = _log2(np.maximum(price - usual, 0.0)) + doublings
    return np.where(is_voltage, least, -np.inf)


def _is_net_import(form: Form) -> bool:
    return form.is_joint and is_decided(form)


def _change(side: Side, last: _Last, now: _Last) -> Array:
    noise = NEGLIGIBLE + np.abs(side.form_matrix) @ side.rounding
    heard = np.abs(last.push) > 2 * noise
    followed = (now.value - last.value) / np.where(heard, last.push, 1.0)
    lags = np.abs(now.mismatch + now.z_moved) > RIGID * np.abs(last.push)
    rigid = heard & lags & (np.abs(followed) < RIGID) & side.where(_is_net_import)
    drifts = (np.abs(now.mismatch) > np.abs(now.z_moved) + 10 * noise) & (
        now.mismatch * last.mismatch > DRIFT * last.mismatch**2
    )
    yields = heard & (followed > YIELDING[0]) & (followed < YIELDING[1])
    crawls = (np.abs(now.z_moved) > 2 * np.abs(now.mismatch) + 10 * noise) & (
        now.z_moved * last.z_moved > DRIFT * last.z_moved**2
    )
    return np.where(rigid | drifts, 1.0, -1.0 * (yields | crawls))


def size_exponent(consensus: Consensus) -> int:
    """How many doublings a typical region's largest net import is from the megawatt that EXPONENTS suit."""

    def largest_import(side: Side) -> float:
        own = side.where(is_own_import)[:, 0]
        return float(np.abs(side.form_matrix[own] @ side.values).max(initial=0.0))

    sizes = [size for side in consensus.sides.values() if (size := largest_import(side)) > 1e-4]
    return int(np.log2(np.median(sizes))) if sizes else 0
