"""The aggregator's side of the `staged` method: relax; then decide, polish and settle for as long as that pays."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cloud_broker.methods.bound import raise_lower_bound
from cloud_broker.methods.consensus import Consensus
from cloud_broker.methods.convergence import Progress
from cloud_broker.methods.diagnosis import diagnose, diagnose_pipe
from cloud_broker.methods.directions import Directions
from cloud_broker.methods.exchange import Exchange, Replies, Rounds
from cloud_broker.methods.recipe import Recipe
from cloud_broker.methods.settling import settle
from cloud_broker.methods.warm_start import WarmStart
from cloud_broker.methods.weights import Weights, first_exponent, size_exponent, survey_exponents
from cloud_broker.results import Verdict
from messages.penalty import WIRE_PER_MODEL_UNIT
from messages.rounds import Task
from messages.system import System, price_scale

# Typical of a heat pump and a boiler. They only set where the heat multipliers start.
HEAT_PER_ELECTRICITY, HEAT_PER_GAS = 3.0, 0.8
OVER_RELAXATION = 1.3
POLISH_BETWEEN_DECISIONS = 2
# Cycles that end with no schedule: after these many the case is diagnosed, and after these many given up.
FAILURES_TO_DIAGNOSE, MOST_FAILURES = 2, 10


class Effort(NamedTuple):
    """The most rounds of each stage, and the shares of the cost that may be left at stake."""

    relax_rounds: int
    decisions: int
    polish_rounds: int
    relaxed: float
    polished: float
    good_enough: float
    """No further cycle starts once the schedule is this near to the relaxation, or two cycles gained only half this."""


FIRST_PLAN = Effort(16, 3, 6, 4e-4, 8e-5, 4e-4)
# A plan that starts from the last one is soon replaced itself.
NEXT_PLAN = Effort(5, 1, 6, 2.5e-3, 2.5e-3, np.inf)


def first_consensus(system: System, recipe: Recipe) -> Consensus:
    return Consensus(system, "staged", partial(first_exponent, recipe))


class Staged:
    def __init__(self, system: System, exchange: Exchange, recipe: Recipe, start: WarmStart | None = None) -> None:
        self._system, self._exchange, self._recipe = system, exchange, recipe
        self._consensus = consensus = exchange.consensus
        self._scale = price_scale(system.electricity_price, system.gas_price)
        self._power_price, self._gas_price = np.array([system.electricity_price, system.gas_price]) / self._scale
        self._currency_per_unit = self._scale * WIRE_PER_MODEL_UNIT * system.step_hours
        self._directions = Directions(consensus, self._power_price < 0, recipe.circulation)
        self._start = start if start and start.fits(consensus) else None
        self._effort = NEXT_PLAN if self._start else FIRST_PLAN
        self._stuck, self._failures = np.zeros(consensus.steps), 0
        self.warm_start: WarmStart | None = None

    def run(self) -> Rounds[Verdict]:
        exchange, effort = self._exchange, self._effort
        relaxed = yield from self._relax()
        if not self._start:
            yield from raise_lower_bound(exchange, self._system)
        self._weights.restart_heat()
        if self._directions.any_pipes:
            yield from exchange.solve("decide", "decide", self._decision_orders())
            self._directions.learn_minimums()
            self._directions.choose()
        costs: list[float] = []
        while True:
            yield from self._cycle()
            if not exchange.best:
                if self._failures == FAILURES_TO_DIAGNOSE:
                    yield from self._diagnose()
                if self._failures == MOST_FAILURES:
                    return exchange.verdict(f"{MOST_FAILURES} choices of the binaries did not settle")
                continue
            costs.append(exchange.best.cost)
            enough = effort.good_enough * relaxed.size
            near = costs[-1] - relaxed.estimate + relaxed.at_stake() * relaxed.size / 4 <= enough
            if near or not self._recipe.improvement or (len(costs) > 2 and costs[-3] - costs[-1] < enough / 2):
                return exchange.verdict("all regions agree")

    def _cycle(self) -> Rounds[None]:
        """One try for a schedule. Steps that will not settle are decided again, closer to z each time."""
        exchange, effort = self._exchange, self._effort
        yield from self._decide()
        polished = yield from self._converge(
            "polish", effort.polished, effort.polish_rounds * (1 + bool(exchange.best))
        )
        if self._recipe.averaging:
            polished.average()
        if (yield from settle(exchange, self._recipe.planes)):
            self._stuck[:] = 0
        else:
            self._failures += 1
            self._stuck += exchange.apart() > 1
            self._directions.release((exchange.apart() > 1) & (self._stuck > 1))

    def _diagnose(self) -> Rounds[None]:
        fresh = partial(first_consensus, self._system, self._recipe)
        yield from diagnose(self._exchange, fresh)
        yield from diagnose_pipe(self._exchange, fresh, self._directions)

    def _relax(self) -> Rounds[Progress]:
        consensus, start = self._consensus, self._start
        size = start.size if start else (yield from self._survey())
        self._weights = Weights(consensus, self._power_price, size, self._recipe.self_scaling)
        if start:
            start.restore(consensus, self._scale)
            self._exchange.no_bound_reason = "a plan that starts from the last one computes no bound"
        else:
            prices = consensus.prices()
            consensus.update()
            consensus.set_prices(prices)
        relaxed = yield from self._converge("relax", self._effort.relaxed, self._effort.relax_rounds)
        self.warm_start = WarmStart.of(consensus, self._scale, size, max(round(24 / self._system.step_hours), 1))
        return relaxed

    def _survey(self) -> Rounds[int]:
        """The first round: what each region would take at the public prices and a guessed price of heat."""
        consensus = self._consensus
        guess = np.minimum(self._power_price / HEAT_PER_ELECTRICITY, self._gas_price / HEAT_PER_GAS)
        consensus.set_prices(np.outer(consensus.is_heat & self._recipe.price_guess, guess))
        usual = {name: side.exponents for name, side in consensus.sides.items()}
        for side in consensus.sides.values():
            side.exponents = survey_exponents(side, self._power_price)
        yield from self._exchange.solve("relax", "relax")
        for name, side in consensus.sides.items():
            side.exponents = usual[name]
        return size_exponent(consensus)

    def _round(self, task: Task, extras: Mapping[str, Mapping[str, Any]] | None = None) -> Rounds[Replies]:
        """One round of ADMM."""
        replies = yield from self._exchange.solve(task, task, extras)
        relaxation = OVER_RELAXATION if task != "decide" and self._recipe.over_relaxation else 1.0
        self._consensus.update(relaxation)
        self._weights.rebalance(relaxation, learn=task != "decide")
        return replies

    def _converge(self, task: Task, tolerance: float, most_rounds: int) -> Rounds[Progress]:
        progress = Progress(self._consensus, self._currency_per_unit)
        for _ in range(most_rounds):
            progress.record((yield from self._round(task)).total)
            if progress.at_stake() <= tolerance:
                break
        return progress

    def _decision_orders(self) -> dict[str, dict[str, Any]]:
        reopen = 1.0 * (self._stuck > 0) if self._stuck.any() else np.ones_like(self._stuck)
        return {
            name: {"reopen": reopen[None, :], "direction": self._directions.wishes_of(side)}
            for name, side in self._consensus.sides.items()
        }

    def _decide(self) -> Rounds[None]:
        """Let the regions choose their binaries again and again, held ever closer to z in steps where they waver."""
        doublings = 2 * self._stuck
        for choice in range(self._effort.decisions if self._recipe.repeated_decisions else 1):
            for _ in range(POLISH_BETWEEN_DECISIONS if choice else 0):
                yield from self._round("polish")
            self._weights.stiffen(doublings)
            replies = yield from self._round("decide", self._decision_orders())
            wavering = (replies.totals[1:] > 0.5) | self._directions.heed_vetoes()
            if not wavering.any() and replies.total is not None:
                break
            doublings = doublings + wavering
        self._weights.stiffen(self._stuck)
