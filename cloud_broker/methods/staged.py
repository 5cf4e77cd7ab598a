"""The aggregator's side of the `staged` method: relax; then decide, polish and settle for as long as that pays."""

from collections.abc import Mapping
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from cloud_broker.methods.bound import raise_lower_bound
from cloud_broker.methods.consensus import Consensus, Side
from cloud_broker.methods.convergence import Progress
from cloud_broker.methods.diagnosis import diagnose, diagnose_pipe
from cloud_broker.methods.directions import Directions
from cloud_broker.methods.exchange import Exchange, Replies, Rounds
from cloud_broker.methods.recipe import Recipe
from cloud_broker.methods.settling import settle
from cloud_broker.methods.warm_start import WarmStart
from cloud_broker.methods.weights import Weights, crowd, first_exponent, size_exponent, survey_exponents
from cloud_broker.results import Verdict
from messages.penalty import WIRE_PER_MODEL_UNIT
from messages.rounds import Task
from messages.system import System, price_scale

# Typical of a heat pump and a boiler. They only set where the heat multipliers start.
HEAT_PER_ELECTRICITY, HEAT_PER_GAS = 3.0, 0.8
OVER_RELAXATION = 1.3
POLISH_BETWEEN_DECISIONS = 2
TRIES_BEFORE_DIAGNOSIS, MOST_TRIES = 2, 8
CHOICES_FOR_VETOES, ROUNDS_TO_SETTLE = 3, 12
IMPROVING_ROUNDS, CAREFUL_CHOICES = 16, 3
# As a share of the cost: a gap to the bound that needs no closing, and a gain that does not pay for another cycle.
GOOD_ENOUGH, LITTLE_GAIN = 4e-4, 1e-3
LOOSE_BOUND = 0.05
# Stages may take this share longer for each doubling of the regions.
LONGER_IN_A_CROWD = 0.25


class Effort(NamedTuple):
    """On the way to the first schedule: the most rounds of each stage, and the shares of the cost left at stake."""

    relax_rounds: int
    polish_rounds: int
    relaxed: float
    polished: float
    bits_saved: int


FIRST_PLAN = Effort(14, 5, 4e-4, 8e-5, 0)
# A plan that starts from the last one is soon replaced itself, so it ends with its first schedule.
NEXT_PLAN = Effort(3, 2, 2.5e-3, 2.5e-3, 2)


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
        exchange.bits_saved = self._effort.bits_saved
        self._stuck = np.zeros(consensus.steps)
        self._relaxed_state: WarmStart | None = None

    def warm_start(self) -> WarmStart | None:
        limits = {"pipe_minimums": tuple(self._directions.least.tolist()), "pipe_maximum": self._directions.most}
        return self._relaxed_state and self._relaxed_state.model_copy(update=limits)

    def run(self) -> Rounds[Verdict]:
        exchange = self._exchange
        relaxed = yield from self._relax()
        if not self._start:
            yield from raise_lower_bound(exchange, self._system)
        self._weights.restart_heat()
        self._directions.choose(self._stuck)
        for tries in count(1):
            yield from self._cycle(self._effort.polish_rounds if tries == 1 else FIRST_PLAN.polish_rounds)
            if exchange.best:
                break
            if tries == TRIES_BEFORE_DIAGNOSIS:
                fresh = partial(first_consensus, self._system, self._recipe)
                yield from diagnose(exchange, fresh)
                yield from diagnose_pipe(exchange, fresh, self._directions)
            if tries == MOST_TRIES:
                return exchange.verdict(f"{MOST_TRIES} choices of the binaries did not settle")
        if self._recipe.improvement and not self._start:
            yield from self._improve(relaxed)
        return exchange.verdict("all regions agree")

    def _improve(self, relaxed: Progress) -> Rounds[None]:
        """At least two longer cycles, every other one with new pipe directions, until one gains little."""
        exchange, enough = self._exchange, GOOD_ENOUGH * relaxed.size
        assert exchange.best
        for number in count(1):
            if (before := exchange.best.cost) - (exchange.lower_bound or -np.inf) <= enough:
                return
            self._stuck[:] = 0
            if number % 2 == 0:
                yield from self._redirect()
            yield from self._cycle(IMPROVING_ROUNDS)
            if self._stuck.any():
                yield from self._cycle(self._effort.polish_rounds)
            if number > 1 and before - exchange.best.cost < LITTLE_GAIN * relaxed.size:
                break
        if exchange.lower_bound is not None and exchange.best.cost - exchange.lower_bound > LOOSE_BOUND * relaxed.size:
            # With so wide a gap, the other direction of a pipe that idles is worth one try.
            self._stuck[:] = 0
            if self._directions.turn_idle():
                yield from self._cycle(3 * IMPROVING_ROUNDS)
            # The first bound came from multipliers that had little time to converge.
            yield from self._converge("relax", self._effort.polished, 2 * self._effort.relax_rounds)
            yield from raise_lower_bound(exchange, self._system)

    def _cycle(self, polish_rounds: int) -> Rounds[None]:
        """One try for a schedule. Steps that will not settle get new directions and binaries in the next."""
        if self._stuck.any():
            yield from self._redirect()
            self._directions.release(self._stuck > 2)
        yield from self._decide()
        rounds_left = self._exchange.max_rounds - self._exchange.rounds - ROUNDS_TO_SETTLE
        polished = yield from self._converge("polish", self._effort.polished, polish_rounds, max(rounds_left, 3))
        self._directions.learn_minimums()
        if self._recipe.averaging:
            polished.average()
        self._stuck = (self._stuck + 1) * (yield from settle(self._exchange, self._recipe.planes))

    def _redirect(self) -> Rounds[None]:
        """Choose directions from the flows that hubs with whole binaries would like.

        The relaxation's flows mislead where it runs many CHPs at part load, or loses heat in a store.
        """
        if not self._directions.any_pipes:
            return
        yield from self._decide(directed=False)
        yield from self._converge("polish", self._effort.relaxed, self._effort.polish_rounds)
        self._directions.choose(self._stuck)

    def _decide(self, *, directed: bool = True) -> Rounds[None]:
        """Let the regions choose their binaries again and again, held ever closer to z in steps where they waver.

        Unless `directed`, the cut pipes' binaries stay continuous.
        """
        consensus, directions = self._consensus, self._directions
        doublings = 2 * self._stuck
        # Many regions that all choose at the same prices overshoot together.
        choices = (CAREFUL_CHOICES if self._exchange.best or self._stuck.any() else 1) + round(crowd(consensus))
        choices = choices if directed and self._recipe.repeated_decisions else 1
        for number in range(1, choices + CHOICES_FOR_VETOES + 1):
            self._weights.stiffen(doublings)
            orders = {name: self._decision(side, directed, number < choices) for name, side in consensus.sides.items()}
            replies = yield from self._round("decide", orders)
            if directed:
                directions.learn_minimums()
            # A pipe that one region has turned cannot settle until its neighbour follows.
            wavering = directions.heed_vetoes() if directed else np.zeros(consensus.steps, dtype=bool)
            if number < choices:
                wavering |= replies.totals[1:] > 0.5
            if not wavering.any() and replies.total is not None:
                break
            doublings = doublings + wavering
            for _ in range(POLISH_BETWEEN_DECISIONS if number < choices else 0):
                yield from self._round("polish")
        self._weights.stiffen(self._stuck)

    def _decision(self, side: Side, directed: bool, counted: bool = False) -> dict[str, Any]:
        """If `counted`, the regions add up, for each step, how many of them changed a binary."""
        return {
            "reopen": 1.0 * ((self._stuck > 0) | ~self._stuck.any())[None, :],
            "direction": self._directions.wishes_of(side) if directed else [],
            "totals": 1 + self._consensus.steps * counted,
        }

    def _relax(self) -> Rounds[Progress]:
        consensus, start = self._consensus, self._start
        size = start.size if start else (yield from self._survey())
        self._weights = Weights(consensus, self._power_price, size, self._recipe.self_scaling)
        if start:
            start.restore(consensus, self._scale)
            self._directions.least = np.array(start.pipe_minimums)
            self._directions.most = start.pipe_maximum
            self._exchange.no_bound_reason = "a plan that starts from the last one computes no bound"
        else:
            prices = consensus.prices()
            consensus.update()
            consensus.set_prices(prices)
        relaxed = yield from self._converge("relax", self._effort.relaxed, self._effort.relax_rounds)
        self._relaxed_state = WarmStart.of(consensus, self._scale, size, max(round(24 / self._system.step_hours), 1))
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
        self._directions.learn_maximum()
        self._weights.rebalance(relaxation, learn=task != "decide")
        return replies

    def _converge(
        self, task: Task, tolerance: float, usual_rounds: int, most_rounds: float = np.inf
    ) -> Rounds[Progress]:
        progress = Progress(self._consensus, self._currency_per_unit)
        for _ in range(round(min(usual_rounds * (1 + LONGER_IN_A_CROWD * crowd(self._consensus)), most_rounds))):
            progress.record((yield from self._round(task)).total)
            if progress.at_stake() <= tolerance:
                break
        return progress
