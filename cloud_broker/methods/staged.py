"""The aggregator's side of the `staged` method: relax, decide, polish, settle."""

from dataclasses import dataclass

import numpy as np

from cloud_broker.methods.consensus import Consensus
from cloud_broker.methods.directions import HeatGraph
from cloud_broker.methods.exchange import Exchange, Replies, Rounds
from cloud_broker.results import Verdict
from messages.penalty import Form
from messages.rounds import Array, Task
from messages.system import NO_BOUND_BELOW_ZERO, System, price_scale

EXPONENTS = {
    ("power", "p_kw"): (-5, -4, -12),
    ("power", "q_kvar"): (-5, 1, -12),
    ("power", "voltage_sq_permille"): (-3, -1, 3),
    ("gas", "flow_kw"): (-12, -8, -14),
    ("gas", "pressure_sq_permille"): (-10, -8, -6),
    ("heat", "flow_kw"): (-6, -4, 0),
}


@dataclass(frozen=True)
class Recipe:
    relaxation: float = 1.5
    ratio: float = 3
    low: int = -3
    high: int = 12
    relax_rounds: int = 16
    dive: int = 4
    dive_from: int = -4
    polish_rounds: int = 10
    imbalance: float = 3
    boost: int = 2
    boost0: int = 4


DEFAULT_RECIPE = Recipe()


def _exponent(form: Form) -> float:
    return EXPONENTS[form.network, form.quantity][0 if not form.is_joint else 2 if form.at_source else 1]


def first_consensus(system: System, recipe: Recipe) -> Consensus:
    consensus = Consensus(system, "staged", _exponent)
    scale = price_scale(system.electricity_price, system.gas_price)
    guess = np.minimum(np.array(system.electricity_price) / 3, np.array(system.gas_price) / 0.8) / scale
    consensus.set_prices(np.outer(consensus.is_heat, guess))
    return consensus


class Staged:
    def __init__(self, system: System, exchange: Exchange, recipe: Recipe) -> None:
        self.system, self.exchange, self.recipe = system, exchange, recipe
        self.consensus = c = exchange.consensus
        self.base = {name: side.exponents.copy() for name, side in c.sides.items()}
        self.heat_rows = np.flatnonzero(c.is_heat)
        self.graph = HeatGraph([c.channels[row].boundary for row in self.heat_rows])
        self.is_pipe = np.array([ch.boundary.network == "heat" and not ch.boundary.lossless for ch in c.channels], bool)
        self.wishes = np.zeros_like(c.z)

    def rebalance(self, up: float = 1, down: float = 1, high: int | None = None, floor: float = 1e-5) -> None:
        c, r = self.consensus, self.recipe
        for name, side in c.sides.items():
            dual = np.abs(side.form_matrix @ c.movement[side.rows]) / self.alpha
            mean = (c.z - c.movement * (1 - 1 / self.alpha))[side.rows]
            primal = np.abs(side.form_matrix @ (side.values - mean))
            change = up * (primal > r.ratio * dual + floor) - down * (dual > r.ratio * primal + floor)
            side.exponents = np.clip(
                side.exponents + change, self.base[name] + r.low, self.base[name] + (high or r.high)
            )

    def step(self, stage: str, task: Task, alpha: float, extras=None, total=False) -> Rounds[Replies]:
        replies = yield from self.exchange.solve(stage, task, extras, total)
        self.alpha = alpha
        self.consensus.update(alpha)
        return replies

    def decide(self, reopen: Array) -> Rounds[Replies]:
        c = self.consensus
        extras = {
            name: {"reopen": reopen[None, :], "direction": self.wishes[side.rows[self.is_pipe[side.rows]]]}
            for name, side in c.sides.items()
        }
        return (yield from self.exchange.solve("decide", "decide", extras))

    def vetoes(self) -> bool:
        c = self.consensus
        vetoed = np.zeros_like(c.z, dtype=bool)
        for side in c.sides.values():
            vetoed[side.rows] |= side.values * self.wishes[side.rows] < -1e-3
        self.wishes = np.where(vetoed, -self.wishes - np.sign(self.wishes), self.wishes)
        return bool(vetoed.any())

    def run(self) -> Rounds[Verdict]:
        ex, c, r = self.exchange, self.consensus, self.recipe
        prices = c.prices()
        for side in c.sides.values():
            side.exponents = (
                side.exponents - 6 * side.where(lambda f: f.network != "heat" and "_sq" not in f.quantity)[:, None]
            )
        yield from ex.solve("relax", "relax")
        for name, side in c.sides.items():
            side.exponents = self.base[name]
        c.update()
        c.set_prices(prices)
        for k in range(r.relax_rounds):
            yield from self.step("relax", "relax", r.relaxation)
            self.rebalance()
        if min(self.system.electricity_price) < 0:
            ex.no_bound_reason = NO_BOUND_BELOW_ZERO
        else:
            ex.lower_bound = yield from ex.bound("bound", "bound", c.prices())
        everywhere = np.ones(c.steps)
        for name, side in c.sides.items():
            side.exponents = self.base[name]
        if self.is_pipe.any():
            yield from self.decide(everywhere)
            least = np.full(len(c.z), np.inf)
            for side in c.sides.values():
                least[side.rows] = np.minimum(least[side.rows], np.abs(side.values).min(axis=1))
            least = np.where(self.is_pipe, least, 0)[self.heat_rows]
            for t in range(c.steps):
                c.z[self.heat_rows, t] = self.graph.nearest_flows(
                    c.z[self.heat_rows, t], least, least + 1e6, r.imbalance
                )
            self.wishes = np.sign(c.z) * self.is_pipe[:, None]
        for k in range(r.dive):
            for side in c.sides.values():
                heat = side.where(lambda f: f.network == "heat" and f.is_joint)[:, None]
                side.exponents = np.where(heat, np.maximum(side.exponents, r.dive_from + k), side.exponents)
            yield from self.decide(everywhere)
            self.alpha = 1
            c.update()
            self.rebalance()
            self.vetoes()
        while True:
            for k in range(r.polish_rounds):
                yield from self.step("polish", "polish", r.relaxation)
                self.rebalance()
            saved = c.prices(), {name: side.exponents for name, side in c.sides.items()}
            for side in c.sides.values():
                side.exponents = side.exponents + r.boost0
            for k in range(10):
                replies = yield from ex.solve("settle", "settle", total=True)
                if ex.keep_if_agreed(replies):
                    return ex.verdict("all regions agree")
                for side in c.sides.values():
                    miss = np.abs(side.form_matrix @ (side.values - c.z[side.rows]))
                    side.exponents = np.minimum(
                        side.exponents + 1 + r.boost * (miss > 0.3 * miss.max(axis=0, initial=0)), 16
                    )
                self.alpha = 1
                c.update()
                c.set_prices(saved[0])
            stuck = ex.apart() > 3
            for name, side in c.sides.items():
                side.exponents = saved[1][name]
            for k in range(2):
                yield from self.decide(stuck * 1.0)
                c.update()
                self.vetoes()
