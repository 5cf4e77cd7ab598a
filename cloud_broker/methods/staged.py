"""The aggregator's side of the `staged` method: relax; then decide, polish and settle for as long as that pays."""

from collections.abc import Collection, Mapping
from functools import partial
from itertools import count
from random import Random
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
from cloud_broker.methods.weights import USUAL_REGIONS, Weights, crowd, first_exponent, size_exponent, survey_exponents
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
PLAN, RELAX_MORE, BETWEEN_TURNS, MOST_TURNS, LEAST_CYCLES = 'R', 8, 2, 10, 2
ALL_SOFT, LIMITS = False, True
IMBALANCE_PRICE, WHOLE_IMBALANCE_PRICE = 3.0, 20.0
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
        self._start = start if start and start.fits(consensus) else None
        self._effort = NEXT_PLAN if self._start else FIRST_PLAN
        exchange.bits_saved = self._effort.bits_saved
        self._stuck = np.zeros(consensus.steps)
        self._relaxed_state: WarmStart | None = None

    def warm_start(self) -> WarmStart | None:
        return self._relaxed_state

    def run(self) -> Rounds[Verdict]:
        exchange = self._exchange
        relaxed = yield from self._relax()
        self._directions = Directions(self._consensus, exchange.first_answers, self._power_price < 0, self._recipe.circulation)
        if not self._start:
            yield from raise_lower_bound(exchange, self._system)
        self._saved = self._save()
        self._weights.restart_heat()
        turns = min(len(self._consensus.sides) // USUAL_REGIONS, MOST_TURNS) if not self._start else 1
        yield from self._decide(max(turns, 1), 0)
        yield from self._finish(self._effort.polish_rounds)
        for tries in count(1):
            if exchange.best:
                break
            if tries == TRIES_BEFORE_DIAGNOSIS:
                fresh = partial(first_consensus, self._system, self._recipe)
                yield from diagnose(exchange, fresh)
                yield from diagnose_pipe(exchange, fresh, self._directions)
            if tries == MOST_TRIES:
                return exchange.verdict(f"{MOST_TRIES} choices of the binaries did not settle")
            yield from self._repair()
        if self._recipe.improvement and not self._start:
            yield from self._improve(relaxed)
        return exchange.verdict("all regions agree")

    def _save(self):
        c = self._consensus
        return c.z, [(s.exponents, s.multipliers, s.values) for s in c.sides.values()]

    def _restore(self):
        c = self._consensus
        c.z = self._saved[0]
        for s, t in zip(c.sides.values(), self._saved[1]):
            s.exponents, s.multipliers, s.values = t
        self._weights._last = {}

    def _improve(self, relaxed: Progress) -> Rounds[None]:
        exchange, enough = self._exchange, GOOD_ENOUGH * relaxed.size
        assert exchange.best
        for number in count(1):
            if (before := exchange.best.cost) - (exchange.lower_bound or -np.inf) <= enough:
                return
            self._stuck[:] = 0
            self._weights.stiffen(self._stuck)
            kind = PLAN[(number - 1) % len(PLAN)]
            if kind == "P":
                yield from self._finish(IMPROVING_ROUNDS)
            elif kind == "A":
                yield from self._direct(self._consensus.sides)
                yield from self._finish(IMPROVING_ROUNDS)
            else:
                self._consensus.limits = []
                if kind == "R":
                    self._restore()
                    yield from self._converge("relax", self._effort.polished, RELAX_MORE)
                    self._saved = self._save()
                    yield from raise_lower_bound(exchange, self._system)
                    if exchange.best.cost - (exchange.lower_bound or -np.inf) <= enough:
                        return
                self._undecided_task = "relax" if kind in "RD" else "polish"
                yield from self._decide(min(len(self._consensus.sides), MOST_TURNS), number)
                yield from self._finish(IMPROVING_ROUNDS)
            if self._stuck.any():
                yield from self._repair()
            if number >= LEAST_CYCLES and before - exchange.best.cost < LITTLE_GAIN * relaxed.size:
                break

    _undecided_task = "relax"

    def _decide(self, turns: int, seed: int) -> Rounds[None]:
        consensus = self._consensus
        undecided = Random(seed).sample(list(consensus.sides), len(consensus.sides))
        for turns_left in range(turns, 0 if ALL_SOFT and turns > 1 else 1, -1):
            group, undecided = undecided[: len(undecided) // turns_left], undecided[len(undecided) // turns_left :]
            relaxing = {name: {"task": self._undecided_task} for name in undecided}
            after = {name: self._weights.soften(name, len(undecided) + len(group)) for name in group}
            deciding = {name: {"task": "decide", "reopen": np.ones((1, consensus.steps))} for name in group}
            yield from self._exchange.solve("decide", "polish", relaxing | deciding)
            for name, exponents in after.items():
                consensus.sides[name].exponents = exponents
            consensus.follow(group)
            for _ in range(BETWEEN_TURNS):
                yield from self._round("polish", relaxing)
        self._directions.choose(self._stuck, IMBALANCE_PRICE if turns == 1 else WHOLE_IMBALANCE_PRICE)
        yield from self._direct(undecided)

    def _direct(self, deciding: Collection[str]) -> Rounds[None]:
        consensus, directions = self._consensus, self._directions
        doublings, steps = 2 * self._stuck, (self._stuck > 0) | ~self._stuck.any()
        consensus.limits = []
        for _ in range(1 + CHOICES_FOR_VETOES):
            self._weights.stiffen(doublings)
            orders = {
                name: {"reopen": 1.0 * (steps[None, :] & (name in deciding)), "direction": directions.wishes_of(side)}
                for name, side in consensus.sides.items()
            }
            replies = yield from self._round("decide", orders)
            # A pipe that one region has turned cannot settle until its neighbour follows.
            turned = directions.heed_vetoes()
            if not turned.any() and replies.total is not None:
                break
            doublings = doublings + turned
        self._weights.stiffen(self._stuck)
        consensus.limits = directions.planes() if LIMITS else []

    def _finish(self, polish_rounds: int) -> Rounds[None]:
        rounds_left = self._exchange.max_rounds - self._exchange.rounds - ROUNDS_TO_SETTLE
        polished = yield from self._converge("polish", self._effort.polished, polish_rounds, max(rounds_left, 3))
        if self._recipe.averaging:
            polished.average()
        self._stuck = (self._stuck + 1) * (yield from settle(self._exchange, self._recipe.planes))

    def _repair(self) -> Rounds[None]:
        """Steps that will not settle get new directions and binaries."""
        consensus = self._consensus
        if self._directions.any_pipes:
            consensus.limits = []
            self._weights.stiffen(2 * self._stuck)
            yield from self._round("decide", {n: {"reopen": 1.0 * (self._stuck[None, :] > 0)} for n in consensus.sides})
            self._weights.stiffen(self._stuck)
            yield from self._converge("polish", self._effort.relaxed, self._effort.polish_rounds)
            self._directions.choose(self._stuck, IMBALANCE_PRICE)
        self._directions.release(self._stuck > 2)
        yield from self._direct(consensus.sides)
        yield from self._finish(FIRST_PLAN.polish_rounds)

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
