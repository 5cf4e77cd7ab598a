"""The aggregator's side of the `staged` method: relax; then decide, polish and settle for as long as that pays."""

from collections.abc import Collection, Mapping
from functools import partial
from itertools import count
from random import Random
from typing import Any, NamedTuple

import numpy as np

from cloud_broker.methods.blending import blend
from cloud_broker.methods.bound import raise_lower_bound
from cloud_broker.methods.consensus import Consensus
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
MOST_TURNS, ROUNDS_BETWEEN_TURNS = 10, 2
TRIES_BEFORE_DIAGNOSIS, MOST_TRIES = 2, 8
CHOICES_FOR_VETOES, ROUNDS_TO_SETTLE = 3, 12
MORE_RELAX_ROUNDS, LONG_RELAX_ROUNDS, LONG_POLISH_ROUNDS, MOST_REPAIRS = 8, 20, 14, 2
# As a share of the cost: a gap to the bound that needs no closing, and a gain that does not pay for another cycle.
NEGLIGIBLE = 1e-3
# A gap this many times wider gets a last bound, if the one before took more than half of it away.
WIDE_GAP = 50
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
        exchange.no_bound_reason = (
            "a plan that starts from the last one computes no bound"
            if self._start
            else "the run ended before its bound"
        )
        self._stuck = np.zeros(consensus.steps)
        self._relaxed_state: WarmStart | None = None

    def warm_start(self) -> WarmStart | None:
        return self._relaxed_state

    def run(self) -> Rounds[Verdict]:
        exchange, effort = self._exchange, self._effort
        yield from self._begin()
        relaxed = yield from self._relax(effort.relaxed, effort.relax_rounds)
        # A few regions can all choose at once. Many that did so at the same prices would overshoot together.
        turns = 1 if self._start else min(max(len(self._consensus.sides) // USUAL_REGIONS, 1), MOST_TURNS)
        yield from self._decide(turns)
        yield from self._finish(effort.polish_rounds)
        for tries in range(1, MOST_TRIES):
            if exchange.best:
                break
            if tries == TRIES_BEFORE_DIAGNOSIS:
                fresh = partial(first_consensus, self._system, self._recipe)
                yield from diagnose(exchange, fresh)
                yield from diagnose_pipe(exchange, fresh, self._directions)
            yield from self._repair()
            yield from self._finish(FIRST_PLAN.polish_rounds)
        if not exchange.best:
            return exchange.verdict(f"{MOST_TRIES} choices of the binaries did not settle")
        negligible = NEGLIGIBLE * relaxed.size
        if self._recipe.improvement and not self._start and exchange.gap > negligible:
            # So many regions took turns from the start, and their luck evens out. Only polishing still pays.
            yield from self._finish(LONG_POLISH_ROUNDS) if turns == MOST_TURNS else self._improve(negligible)
        return exchange.verdict("all regions agree")

    def _improve(self, negligible: float) -> Rounds[None]:
        """Longer cycles, until the gap to the bound or a cycle's gain is negligible. The first begins afresh."""
        exchange, turns = self._exchange, min(len(self._consensus.sides), MOST_TURNS)
        gap_closed = yield from self._relax_further(MORE_RELAX_ROUNDS)
        lost_in_settling = 0.0
        for cycle in count(1):
            if exchange.gap <= negligible or self._stuck.max() > MOST_REPAIRS:
                break
            before = exchange.best_cost
            if self._stuck.any():
                yield from self._repair()
            elif lost_in_settling < negligible / 2:
                yield from self._decide(turns, cycle, meanwhile="relax" if cycle == 1 else "polish")
            lost_in_settling = yield from self._finish(LONG_POLISH_ROUNDS)
            if cycle > 1 and not self._stuck.any() and before - exchange.best_cost < negligible:
                break
        if WIDE_GAP * negligible < exchange.gap < gap_closed:
            yield from self._relax_further(LONG_RELAX_ROUNDS)

    def _relax_further(self, rounds: int) -> Rounds[float]:
        """Take up the relaxation where it was left. Returns by how much the bound rose."""
        before = self._exchange.gap
        self._consensus.go_back_to(self._relaxation)
        self._weights.forget_last_round()
        yield from self._relax(self._effort.polished, rounds)
        return before - self._exchange.gap

    def _begin(self) -> Rounds[None]:
        consensus, start = self._consensus, self._start
        size = start.size if start else (yield from self._survey())
        self._weights = Weights(consensus, self._power_price, size, self._recipe.self_scaling)
        if start:
            start.restore(consensus, self._scale)
        else:
            prices = consensus.prices()
            consensus.update()
            consensus.set_prices(prices)

    def _relax(self, tolerance: float, rounds: int) -> Rounds[Progress]:
        consensus, steps_per_day = self._consensus, max(round(24 / self._system.step_hours), 1)
        consensus.limits, self._stuck = [], np.zeros(consensus.steps)
        self._weights.stiffen(self._stuck)
        relaxed = yield from self._converge("relax", tolerance, rounds)
        self._relaxation = consensus.state()
        self._relaxed_state = WarmStart.of(consensus, self._scale, self._weights.size, steps_per_day)
        if not self._start:
            yield from raise_lower_bound(self._exchange, self._system)
        return relaxed

    def _decide(self, turns: int, seed: int = 0, meanwhile: Task = "relax") -> Rounds[None]:
        """Groups of regions choose their binaries in turn, and those that still wait make room for their choices."""
        consensus, turns = self._consensus, turns if self._recipe.turns else 1
        consensus.limits = []
        waiting = Random(seed).sample(list(consensus.sides), len(consensus.sides))
        if turns == 1:
            self._weights.restart_heat()
        for turns_left in range(turns, 1, -1):
            size = len(waiting) // turns_left
            deciding = {name: {"task": "decide", "reopen": np.ones((1, consensus.steps))} for name in waiting[:size]}
            others = {name: {"task": meanwhile} for name in waiting[size:]}
            with self._weights.softened(deciding, len(waiting)):
                yield from self._exchange.solve("decide", "polish", deciding | others)
            consensus.follow(deciding)
            for _ in range(ROUNDS_BETWEEN_TURNS):
                yield from self._round("polish", others)
            waiting = list(others)
        traits, paid_to_pump = self._exchange.first_answers, self._power_price < 0
        self._directions = Directions(consensus, traits, paid_to_pump, self._recipe.circulation)
        self._directions.choose(self._stuck, hubs_are_whole=turns > 1)
        yield from self._direct(waiting)

    def _direct(self, deciding: Collection[str]) -> Rounds[None]:
        """Give the pipes their directions. These regions also choose their binaries: all, or those of stuck steps."""
        consensus, directions = self._consensus, self._directions
        doublings, steps = 2 * self._stuck, (self._stuck > 0) | ~self._stuck.any()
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
        consensus.limits = directions.planes() if self._recipe.pipe_limits else []

    def _finish(self, polish_rounds: int) -> Rounds[float]:
        """Try for a schedule with the binaries that are held. Returns what settling added to the cost."""
        exchange = self._exchange
        # The way to the first schedule is the same under any limit. A later cycle hurries, to end in time.
        rounds_left = exchange.max_rounds - exchange.rounds - ROUNDS_TO_SETTLE if exchange.best else np.inf
        polished = yield from self._converge("polish", self._effort.polished, polish_rounds, max(rounds_left, 3))
        if self._recipe.steepness:
            self._weights.learn_steepness(self._relaxation)
        if self._recipe.blending:
            blend(self._consensus, polished.answers)
        cost, apart = yield from settle(exchange, self._recipe.planes)
        self._stuck = (self._stuck + 1) * apart
        return cost - polished.estimate

    def _repair(self) -> Rounds[None]:
        """Give the steps that did not settle new binaries, and directions from the flows that whole hubs would like."""
        consensus = self._consensus
        consensus.limits = []
        if self._directions.any_pipes:
            self._weights.stiffen(2 * self._stuck)
            reopened = {"reopen": 1.0 * (self._stuck[None, :] > 0)}
            yield from self._round("decide", dict.fromkeys(consensus.sides, reopened))
            self._weights.stiffen(self._stuck)
            yield from self._converge("polish", self._effort.relaxed, self._effort.polish_rounds)
            self._directions.choose(self._stuck, hubs_are_whole=True)
        self._directions.release(self._stuck > 2)
        yield from self._direct(consensus.sides)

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
