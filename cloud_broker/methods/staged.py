"""The aggregator's side of the `staged` method: relax; then decide, polish and settle for as long as that pays."""

from collections.abc import Collection, Mapping
from functools import partial
from itertools import count
from random import Random
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloud_broker.methods.blending import blend
from cloud_broker.methods.bound import raise_lower_bound
from cloud_broker.methods.consensus import Consensus
from cloud_broker.methods.convergence import Progress
from cloud_broker.methods.diagnosis import diagnose, diagnose_pipe
from cloud_broker.methods.directions import Directions
from cloud_broker.methods.exchange import Exchange, Replies, Rounds
from cloud_broker.methods.settling import PATIENCE, settle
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
TRIES_BEFORE_DIAGNOSIS, MOST_TRIES = 4, 12
# A stage that is still far from its end may take this many rounds more.
EXTRA_ROUNDS = 16
MORE_RELAX_ROUNDS, LONG_POLISH_ROUNDS = 8, 14
# For each attempt with one choice of the binaries: how many tolerances apart polishing may leave the flows.
NEAR = (100, 5, 0)
# Doublings of all weights: in each further round of polishing, in each attempt, and at most.
FIRMER, FIRMER_PER_ATTEMPT, FIRMEST = 2, 6, 12
# Summed over the steps, in typical prices: where room at the connection begins to be scarce, and where it decides all.
SCARCE, VERY_SCARCE = 0.01, 32
# No cycle of improving begins after this round.
LAST_CYCLE_ROUND = 120
# As shares of the cost: a gain that is not worth a cycle, and a narrow and a wide gap to the relaxation.
NEGLIGIBLE, NARROW_GAP, WIDE_GAP = 1e-3, 2.5e-3, 0.05


class Effort(NamedTuple):
    """The usual rounds of each stage, and the shares of the cost left at stake at which it ends early."""

    relax_rounds: int
    polish_rounds: int
    relaxed: float
    polished: float
    bits_saved: int


FIRST_PLAN = Effort(14, 5, 4e-4, 8e-5, 0)
# A plan that starts from the last one is soon replaced itself, so it ends with its first schedule.
NEXT_PLAN = Effort(3, 2, 2.5e-3, 2.5e-3, 2)

# A rough plan's stages, at an effort of 1: their most rounds, and the share of the cost at stake at which they end.
ROUGH_RELAXING, ROUGH_POLISHING = (10, 0.005), (7, 0.003)
# Rounds of polishing once the pipes have directions. Only these are blended: earlier answers match well, but cost more.
LAST_ROUGH_ROUNDS = 2


def first_consensus(system: System) -> Consensus:
    return Consensus(system, "staged", first_exponent)


class Staged:
    def __init__(self, system: System, exchange: Exchange, start: WarmStart | None = None) -> None:
        self._system, self._exchange = system, exchange
        self._consensus = consensus = exchange.consensus
        self._scale = price_scale(system.electricity_price, system.gas_price)
        self._power_price = np.array(system.electricity_price) / self._scale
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
        """For each step, how many choices of the binaries in a row it has failed to settle with."""
        self.warm_start: WarmStart | None = None

    def run(self) -> Rounds[Verdict]:
        exchange, regions = self._exchange, len(self._consensus.sides)
        yield from self._begin()
        relaxed = yield from self._relax(self._effort.relax_rounds, in_a_hurry=True)
        self._directions = Directions(self._consensus, exchange.first_answers, paid_to_pump=self._power_price < 0)
        if self._consensus.finest:
            yield from self._choose_roughly()
            if exchange.best:
                return exchange.verdict("all regions agree")
        # A few regions can all choose at once. Many that did so at the same prices would overshoot together.
        turns = 1 if self._start else min(max(regions // USUAL_REGIONS, 1), MOST_TURNS)
        first_try, self._consensus.finest = int(self._stuck.any()), 0
        for tries in range(first_try, MOST_TRIES):
            if tries == TRIES_BEFORE_DIAGNOSIS or (tries == 0 and relaxed.escalates):
                yield from diagnose(exchange, partial(first_consensus, self._system))
                yield from diagnose_pipe(exchange, partial(first_consensus, self._system), self._directions)
            if tries % 2 and self._is_stuck_locally():
                yield from self._repair()
            else:
                if tries and self._relaxation_is_rough:
                    self._start_again()
                    relaxed = yield from self._relax(MORE_RELAX_ROUNDS, in_a_hurry=False)
                if tries:
                    self._start_again(doublings=min(2 * tries, 5))
                yield from self._decide(turns, tries, restart_heat=turns == 1 and not tries)
            yield from self._finish(self._effort.polish_rounds, relaxed.size)
            if exchange.best:
                if self._is_thorough:
                    yield from self._improve(relaxed, min(max(turns, USUAL_REGIONS), regions))
                return exchange.verdict("all regions agree")
        return exchange.verdict(f"{MOST_TRIES} choices of the binaries did not settle")

    @property
    def _is_thorough(self) -> bool:
        """Whether a bound and a second try at a cheaper schedule are worth their rounds."""
        return not (self._start or self._consensus.is_loose)

    def _has_gone_far_enough(self, progress: Progress, rounds: int, most: int, at_stake: float) -> bool:
        effort = self._exchange.operation.effort if self._exchange.operation else 1.0
        return progress.at_stake() <= at_stake / effort or rounds >= max(effort * self._in_a_crowd(most), 3)

    def _improve(self, relaxed: Progress, turns: int) -> Rounds[None]:
        """Choose again, from a longer relaxation or from the last choice, until cycles stop gaining."""
        exchange, idle_cycles, is_afresh = self._exchange, 0, True
        if exchange.lower_bound is not None and exchange.best_cost - exchange.lower_bound < NEGLIGIBLE * relaxed.size:
            return
        for cycle in count(1):
            if is_afresh:
                self._start_again()
                relaxed = yield from self._relax(MORE_RELAX_ROUNDS, in_a_hurry=False)
            before = exchange.best_cost
            gap = (before - relaxed.estimate) / relaxed.size
            if gap < NEGLIGIBLE:
                return
            if is_afresh:
                yield from self._decide(turns, cycle)
            elif self._is_stuck_locally() and self._stuck.max() == 1:
                yield from self._repair()
            elif self._has_met_a_limit():
                self._start_again()
                yield from self._decide(turns, cycle)
            else:
                self._weights.learn_steepness(self._relaxation, is_limit=False)
                yield from self._decide(turns, cycle, meanwhile="polish")
            yield from self._finish(LONG_POLISH_ROUNDS, relaxed.size)
            is_idle = before - exchange.best_cost < NEGLIGIBLE * relaxed.size
            idle_cycles, is_afresh = idle_cycles + is_idle, is_idle and not is_afresh
            # The wider the gap, the more cycles may go by without a gain.
            if idle_cycles > int(gap > NARROW_GAP) + int(gap > WIDE_GAP) or exchange.rounds > self._in_a_crowd(
                LAST_CYCLE_ROUND
            ):
                return

    def _begin(self) -> Rounds[None]:
        consensus = self._consensus
        size = self._start.size if self._start else (yield from self._survey())
        if self._start and self._start.gate:
            consensus.add_grid(self._start.gate)
        self._weights = Weights(consensus, self._power_price, size)
        if self._start:
            self._start.restore(consensus, self._scale)
        else:
            prices = consensus.prices()
            consensus.update()
            consensus.set_prices(prices)

    def _relax(self, usual_rounds: int, *, in_a_hurry: bool) -> Rounds[Progress]:
        consensus, exchange, effort = self._consensus, self._exchange, self._effort
        progress, usual = Progress(consensus, self._currency_per_unit), self._in_a_crowd(usual_rounds)
        is_far, rough_rounds = False, 0
        for number in count(1):
            progress.record((yield from self._round("relax")).total)
            if consensus.finest:
                rough_rounds = number
                if not self._has_gone_far_enough(progress, number, *ROUGH_RELAXING):
                    continue
                if not (progress.climbs or progress.escalates):
                    break
                consensus.finest = 0
            # Only a scarce connection, scarce heat or a climbing price is worth delaying the first schedule for.
            is_heat_scarce = np.abs(consensus.prices()[consensus.is_heat]).max(initial=0.0) > VERY_SCARCE
            may_go_on = not in_a_hurry or progress.climbs or consensus.scarcity() > SCARCE or is_heat_scarce
            at_stake = progress.at_stake()
            is_far = may_go_on and at_stake > 2 * NARROW_GAP
            if at_stake <= effort.relaxed or number - rough_rounds >= usual + EXTRA_ROUNDS * is_far:
                break
        self._relaxation, self._relaxation_is_rough = consensus.state(), is_far
        # After an upgrade of the agent at the connection, the next plan starts cold, to take the connection over.
        if bool(consensus.gate) == any(answer.grid_limits is not None for answer in exchange.first_answers.values()):
            self.warm_start = WarmStart.of(
                consensus, self._scale, self._weights.size, max(round(24 / self._system.step_hours), 1)
            )
        if self._is_thorough:
            yield from raise_lower_bound(exchange, self._system)
        elif not self._start:
            exchange.no_bound_reason = "a plan from forecasts computes no bound"
        return progress

    def _survey(self) -> Rounds[int]:
        """The first round: what each region would take at the public prices and a guessed price of heat."""
        consensus = self._consensus
        gas_price = np.array(self._system.gas_price) / self._scale
        guess = np.minimum(self._power_price / HEAT_PER_ELECTRICITY, gas_price / HEAT_PER_GAS)
        consensus.set_prices(np.outer(consensus.is_heat, guess))
        usual = {name: side.exponents for name, side in consensus.sides.items()}
        for side in consensus.sides.values():
            side.exponents = survey_exponents(side, self._power_price)
        replies = yield from self._exchange.solve("relax", "relax")
        for name, answer in replies.answers.items():
            consensus.sides[name].exponents = usual[name]
            if answer.grid_import.size:
                consensus.add_grid(name)
                consensus.receive({name: answer})
        return size_exponent(consensus)

    def _start_again(self, doublings: int = 0) -> None:
        """Go back to the relaxation, knowing where prices rose steeply after the last choice.

        Where the connection's limit binds, doubling all prices and weights makes keeping it count for more, and the
        hubs' own costs for less.
        """
        consensus = self._consensus
        self._weights.learn_steepness(self._relaxation, is_limit=self._has_met_a_limit())
        consensus.go_back_to(self._relaxation)
        consensus.limits = []
        self._weights.forget_last_round()
        if SCARCE < consensus.scarcity() < VERY_SCARCE:
            for side in consensus.sides.values():
                side.multipliers, side.exponents = side.multipliers * 2**doublings, side.exponents + doublings

    def _decide(self, turns: int, seed: int, meanwhile: Task = "relax", restart_heat: bool = False) -> Rounds[None]:
        """Groups of regions choose their binaries in turn, and those that still wait make room for their choices."""
        consensus = self._consensus
        consensus.limits = []
        waiting = Random(seed).sample(list(consensus.sides), len(consensus.sides))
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
        self._weights.prepare_choice(waiting, restart_heat=restart_heat)
        self._directions.choose(self._stuck, hubs_are_whole=turns > 1)
        yield from self._direct(waiting, np.ones(consensus.steps, dtype=bool))

    def _has_met_a_limit(self) -> bool:
        return bool(self._stuck.any()) or self._consensus.scarcity() > VERY_SCARCE

    def _is_stuck_locally(self) -> bool:
        return bool(0 < np.count_nonzero(self._stuck) <= self._consensus.steps / 4)

    def _repair(self) -> Rounds[None]:
        """Choose again in the steps that did not settle, at the prices that their mismatch has driven up."""
        consensus, reopened = self._consensus, self._stuck > 0
        consensus.limits = []
        if self._directions.any_pipes:
            yield from self._round("decide", {name: {"reopen": 1.0 * reopened[None, :]} for name in consensus.sides})
            for _ in range(ROUNDS_BETWEEN_TURNS):
                yield from self._round("polish")
            self._directions.choose(self._stuck, hubs_are_whole=True)
        yield from self._direct(consensus.sides, reopened)

    def _direct(self, deciding: Collection[str], steps: NDArray[np.bool_]) -> Rounds[None]:
        """Give the pipes their directions. These regions also choose their binaries in these steps."""
        consensus, directions = self._consensus, self._directions
        for _ in range(4):
            orders = {
                name: {"reopen": 1.0 * (steps[None, :] & (name in deciding)), "direction": directions.wishes(side)}
                for name, side in consensus.sides.items()
            }
            replies = yield from self._round("decide", orders)
            # A pipe that one region has turned cannot settle until its neighbour follows.
            if not directions.heed_vetoes().any() and replies.total is not None:
                break
        consensus.limits = directions.planes()

    def _choose_roughly(self) -> Rounds[None]:
        """Decide, polish and settle once. The pipes get their directions last, when the flows have found their way."""
        consensus, everywhere = self._consensus, np.ones(self._consensus.steps, dtype=bool)
        progress, consensus.limits = Progress(consensus, self._currency_per_unit), []
        self._weights.prepare_choice(consensus.sides, restart_heat=True)
        yield from self._round("decide", {name: {"reopen": 1.0 * everywhere[None, :]} for name in consensus.sides})
        for number in count(1):
            progress.record((yield from self._round("polish")).total)
            if self._has_gone_far_enough(progress, number, *ROUGH_POLISHING):
                break
        if self._directions.any_pipes:
            self._directions.choose(self._stuck, hubs_are_whole=True)
            yield from self._direct((), everywhere)
            for _ in range(LAST_ROUGH_ROUNDS):
                progress.record((yield from self._round("polish")).total)
        blend(consensus, list(progress.answers)[-LAST_ROUGH_ROUNDS:])
        _, apart = yield from settle(self._exchange, patience=2)
        self._stuck = (self._stuck + 1) * apart

    def _finish(self, polish_rounds: int, size: float) -> Rounds[None]:
        """Try for a better schedule with the binaries that are held. If settling fails, polish on.

        So too if settling costs much, once a schedule is in hand.
        """
        exchange, apart = self._exchange, np.zeros(self._consensus.steps, dtype=bool)
        is_first = exchange.best is None
        for attempt, near in enumerate(NEAR):
            to_beat = exchange.best_cost - NEGLIGIBLE * size / 4
            # Settling copes with any mismatch of power, unless the connection leaves the grid no room to make it up.
            is_tight = bool(attempt or self._consensus.scarcity() > SCARCE)
            polished = yield from self._polish(3 if attempt else polish_rounds, near if is_tight else np.inf, to_beat)
            if exchange.is_agreed or polished.escalates or polished.estimate >= to_beat:
                apart = polished.worst_steps() & polished.escalates
                break
            blend(self._consensus, polished.answers)
            cost, apart = yield from settle(exchange, patience=3 if is_tight else PATIENCE)
            if not apart.any() and (is_first or cost - polished.estimate < NEGLIGIBLE * size):
                break
        self._weights.make_firm(0)
        self._stuck = (self._stuck + 1) * apart

    def _polish(self, usual_rounds: int, near: float, to_beat: float) -> Rounds[Progress]:
        """After the usual rounds, go on with ever firmer weights until the flows are `near` agreement.

        Firm weights move the prices fast. So they soon either close the mismatch, or show that nothing can.
        """
        exchange, consensus, weights = self._exchange, self._consensus, self._weights
        usual = self._in_a_crowd(usual_rounds)
        progress = Progress(consensus, self._currency_per_unit)
        firmest = min(weights.firmness + FIRMER_PER_ATTEMPT, FIRMEST)
        for number in range(1, usual + LONG_POLISH_ROUNDS * (1 if near else 3)):
            # Under very firm weights, the rounding of an ordinary round would shake the prices.
            is_exact = weights.firmness >= FIRMER_PER_ATTEMPT
            replies = yield from self._round("settle" if is_exact else "polish")
            progress.record(replies.total, is_exact=is_exact)
            if progress.escalates or (exchange.is_agreed if is_exact else progress.at_stake() <= self._effort.polished):
                break
            if number >= usual:
                is_hopeless = progress.estimate - progress.at_stake() * progress.size > to_beat
                is_near = exchange.apart(consensus.is_flow).max() < near
                # On a tight site the weights are high, so a small mismatch still shakes the prices that bills use.
                is_shaky = near < np.inf and not weights.firmness and number < usual + 2 and not self._start
                if is_hopeless or (is_near and not is_shaky):
                    break
                if not is_near:
                    weights.make_firm(min(weights.firmness + FIRMER, firmest))
        return progress

    def _round(self, task: Task, extras: Mapping[str, Mapping[str, Any]] | None = None) -> Rounds[Replies]:
        """One round of ADMM."""
        replies = yield from self._exchange.solve(task, task, extras)
        if task == "settle":
            self._exchange.keep_if_agreed(replies)
        relaxation = OVER_RELAXATION if task in ("relax", "polish") and not self._weights.firmness else 1.0
        self._consensus.update(relaxation)
        self._weights.rebalance(relaxation, learn=task != "decide")
        return replies

    def _in_a_crowd(self, rounds: int) -> int:
        """Stages take a quarter longer for each doubling of the regions."""
        return round(rounds * (1 + crowd(self._consensus) / 4))
