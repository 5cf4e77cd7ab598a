"""The aggregator's side of the `staged` method: relax, decide, polish, settle."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from cloud_broker.methods.consensus import Consensus
from cloud_broker.methods.diagnosis import diagnose
from cloud_broker.methods.directions import Directions
from cloud_broker.methods.exchange import Exchange, Replies, Rounds
from cloud_broker.methods.recipe import Recipe
from cloud_broker.methods.settling import settle
from cloud_broker.methods.weights import MOST_BELOW_START, Weights, first_exponent
from cloud_broker.results import Verdict
from messages.penalty import FLOWS, WIRE_PER_MODEL_UNIT
from messages.rounds import Array, Task
from messages.system import NO_BOUND_BELOW_ZERO, System, price_scale

OVER_RELAXATION = 1.5
# Typical of a heat pump and a boiler. They only set where the heat multipliers start.
HEAT_PER_ELECTRICITY, HEAT_PER_GAS = 3.0, 0.8
# Shares of the cost that may still be at stake when a stage ends.
RELAXED_ENOUGH, POLISHED_ENOUGH = 5e-4, 1e-4
MOST_RELAX_ROUNDS, MOST_POLISH_ROUNDS, MOST_DECISIONS = 60, 30, 8
POLISH_BETWEEN_DECISIONS = 2
# A multiplier of this many typical prices suggests that no schedule exists.
SUSPICIOUS_PRICE = 100.0
STUCK = 20.0
GOOD_ENOUGH = 5e-4
LAST_ATTEMPT_ROUND = 100
DIVE_FROM = 4
COOL = 1


def first_consensus(system: System, recipe: Recipe) -> Consensus:
    return Consensus(system, "staged", partial(first_exponent, recipe))


class Staged:
    def __init__(self, system: System, exchange: Exchange, recipe: Recipe) -> None:
        self._system, self._exchange, self._recipe = system, exchange, recipe
        self._consensus = consensus = exchange.consensus
        scale = price_scale(system.electricity_price, system.gas_price)
        self._power_price, self._gas_price = np.array([system.electricity_price, system.gas_price]) / scale
        self._currency_per_unit = scale * WIRE_PER_MODEL_UNIT * system.step_hours
        self._directions = Directions(consensus, self._power_price < 0, recipe.circulation)
        decided = np.array([[channel.quantity in ("p_kw", "flow_kw")] for channel in consensus.channels]).reshape(-1, 1)
        self._relaxation = np.where(decided & recipe.over_relaxation, OVER_RELAXATION, 1.0)
        self._estimates: list[float] = []
        self._diagnosed = False

    def run(self) -> Rounds[Verdict]:
        exchange = self._exchange
        yield from self._survey()
        yield from self._converge("relax", RELAXED_ENOUGH, MOST_RELAX_ROUNDS)
        relaxed_cost = self._estimates[-1] if self._estimates else -np.inf
        yield from self._bound()
        self._weights.restart_heat()
        if self._directions.any_pipes:
            yield from exchange.solve("decide", "decide", self._decision_orders(np.ones(self._consensus.steps)))
            self._directions.choose()
        while True:
            yield from self._attempt()
            if exchange.best is None:
                continue
            if exchange.best.cost - relaxed_cost <= GOOD_ENOUGH * abs(exchange.best.cost):
                return exchange.verdict("all regions agree")
            if exchange.rounds >= LAST_ATTEMPT_ROUND or not self._recipe.more_attempts or self._unchanged:
                return exchange.verdict("all regions agree")

    def _survey(self) -> Rounds[None]:
        """The first round: what each region would take at the public prices and a guessed price of heat."""
        consensus = self._consensus
        guess = np.minimum(self._power_price / HEAT_PER_ELECTRICITY, self._gas_price / HEAT_PER_GAS)
        prices = np.outer(consensus.is_heat & self._recipe.price_guess, guess)
        consensus.set_prices(prices)
        usual = {name: side.exponents for name, side in consensus.sides.items()}
        for side in consensus.sides.values():
            side.exponents = side.exponents - 6 * side.where(lambda f: f.network != "heat" and f.quantity in FLOWS)
            side.exponents += (
                side.where(lambda f: f.quantity in ("p_kw", "q_kvar") and not f.is_joint) * 9 * (self._power_price < 0)
            )
        yield from self._exchange.solve("relax", "relax")
        for name, side in consensus.sides.items():
            side.exponents = usual[name]
        self._weights = Weights(consensus, self._power_price, self._recipe.self_scaling)
        consensus.update()
        consensus.set_prices(prices)

    def _round(self, task: Task, extras: Mapping[str, Mapping[str, Any]] | None = None) -> Rounds[Replies]:
        """One round of ADMM."""
        consensus = self._consensus
        replies = yield from self._exchange.solve(task, task, extras)
        relaxation = np.ones_like(self._relaxation) if task == "decide" else self._relaxation
        consensus.update(relaxation)
        self._weights.rebalance(relaxation)
        if replies.total is not None:
            unmatched = float((consensus.prices() * consensus.mismatch()).sum())
            self._estimates.append(replies.total + self._currency_per_unit * unmatched)
        return replies

    def _converge(self, task: Task, tolerance: float, most_rounds: int) -> Rounds[None]:
        consensus, self._estimates = self._consensus, []
        for _ in range(most_rounds):
            yield from self._round(task)
            if self._at_stake() <= tolerance:
                return
            if np.abs(consensus.prices()[consensus.is_flow]).max(initial=0.0) > SUSPICIOUS_PRICE:
                if task == "polish":
                    return
                yield from self._diagnose_once()

    def _at_stake(self) -> float:
        """Roughly the share of the cost that stopping now would lose: by imbalance, or by a fall still under way."""
        consensus = self._consensus
        if not len(consensus.z):
            return 0.0 if self._estimates else np.inf
        if len(self._estimates) < 3:
            return np.inf
        mismatch, heat = consensus.mismatch(), consensus.is_heat
        heat_imbalance = np.abs(mismatch[heat].sum(axis=0)).sum()
        priced = consensus.prices() * mismatch
        congestion = sum(np.abs(priced[block].sum(axis=0)).sum() for block in consensus.blocks if not heat[block[0]])
        imbalance = self._currency_per_unit * max(0.1 * heat_imbalance, 0.3 * congestion)
        return float(max(imbalance, 5 * np.ptp(self._estimates[-3:])) / max(abs(self._estimates[-1]), 1e-9))

    def _diagnose_once(self) -> Rounds[None]:
        if not self._diagnosed:
            self._diagnosed = True
            yield from diagnose(self._exchange, partial(first_consensus, self._system, self._recipe))

    def _bound(self) -> Rounds[None]:
        exchange = self._exchange
        if self._power_price.min() < 0:
            exchange.no_bound_reason = NO_BOUND_BELOW_ZERO
            return
        exchange.lower_bound = yield from exchange.bound("bound", "bound", self._consensus.prices())
        exchange.no_bound_reason = "a region could not prove a minimum at the agreed boundary prices"

    def _decision_orders(self, reopen: Array) -> dict[str, dict[str, Any]]:
        return {
            name: {"reopen": 1.0 * reopen[None, :], "direction": self._directions.wishes_of(side)}
            for name, side in self._consensus.sides.items()
        }

    def _decide(self, reopen: Array, firmness: Array, cooling: Array) -> Rounds[None]:
        """Let the regions choose their binaries again and again, held ever closer to z in steps where they waver."""
        self._unchanged = True
        for _ in range(MOST_DECISIONS if self._recipe.repeated_decisions else 1):
            self._weights.stiffen(firmness, cooling, np.maximum(firmness - DIVE_FROM, 0))
            replies = yield from self._round("decide", self._decision_orders(reopen))
            wavering = self._directions.heed_vetoes() | (replies.totals[1:] > 0.5)
            if not wavering.any() and replies.total is not None:
                break
            self._unchanged = False
            firmness = firmness + wavering
            for _ in range(POLISH_BETWEEN_DECISIONS):
                yield from self._round("polish")
        self._weights.stiffen(cooling, cooling, cooling / 2)

    def _attempt(self) -> Rounds[None]:
        """Decide, polish and settle. Steps that will not settle get stiffer weights, and then new binaries."""
        exchange, steps = self._exchange, self._consensus.steps
        cooling, times_stuck = np.zeros(steps), np.zeros(steps)
        yield from self._decide(np.ones(steps), np.full(steps, float(DIVE_FROM)), cooling)
        if self._unchanged and exchange.best:
            return
        for failures in range(1, 7):
            yield from self._converge("polish", POLISHED_ENOUGH, MOST_POLISH_ROUNDS)
            if (yield from settle(exchange, self._recipe.sweep, insist=failures > 2)):
                return
            apart, heat_apart = exchange.unsettled
            cooling += COOL * (apart > 1)
            self._weights.stiffen(cooling, cooling, cooling / 2)
            stuck = (heat_apart > (STUCK if failures == 1 else 1)) | (apart > (10 * STUCK if failures < 3 else 1))
            if failures == 3 and exchange.best is None:
                yield from self._diagnose_once()
            if stuck.any():
                times_stuck += stuck
                self._directions.release(stuck & (times_stuck > 1))
                yield from self._decide(stuck, DIVE_FROM + 2 + cooling, cooling)
