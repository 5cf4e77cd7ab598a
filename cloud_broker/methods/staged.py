"""The aggregator's side of the `staged` method: relax, decide, polish, settle."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from cloud_broker.methods.bound import raise_lower_bound
from cloud_broker.methods.consensus import Consensus
from cloud_broker.methods.convergence import Progress
from cloud_broker.methods.diagnosis import diagnose
from cloud_broker.methods.directions import Directions
from cloud_broker.methods.exchange import Exchange, Replies, Rounds
from cloud_broker.methods.recipe import Recipe
from cloud_broker.methods.settling import settle
from cloud_broker.methods.weights import Weights, first_exponent, survey_exponents
from cloud_broker.results import Verdict
from messages.penalty import WIRE_PER_MODEL_UNIT, is_decided
from messages.rounds import Array, Task
from messages.system import System, price_scale

OVER_RELAXATION = 1.5
# Typical of a heat pump and a boiler. They only set where the heat multipliers start.
HEAT_PER_ELECTRICITY, HEAT_PER_GAS = 3.0, 0.8
# Shares of the cost: that may still be at stake when a stage ends, and that settling may add unchallenged.
RELAXED_ENOUGH, POLISHED_ENOUGH, SETTLED_WELL = 4e-4, 8e-5, 2e-4
# Polishing goes on after a schedule is found while this share is at stake, as it is when the cost is near zero.
UNFINISHED = 1e-3
# Another attempt at the binaries follows while the cost is further than this above the relaxation's.
# Each keeps the pipes' directions, chooses them again, or leaves them to the regions.
ATTEMPTS = ((4e-4, "keep"), (1e-3, "choose"), (1e-3, "keep"), (2e-3, "choose"), (2e-2, "leave"))
MOST_RELAX_ROUNDS, MOST_POLISH_ROUNDS, MOST_DECISIONS, MOST_SETTLINGS = 60, 30, 8, 6
POLISH_BETWEEN_DECISIONS = 2
# A multiplier of this many typical prices suggests that no schedule exists.
SUSPICIOUS_PRICE = 100.0
# A mismatch of this many tolerances that settling leaves is blamed on the binaries at once.
STUCK = 20.0
WIDEST_MARGIN = 1e-3
WEAK_BOUND = 1e-3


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
        decided = np.array([is_decided(channel) for channel in consensus.channels], dtype=bool)[:, None]
        self._relaxation = np.where(decided & recipe.over_relaxation, OVER_RELAXATION, 1.0)
        self._diagnosed = False

    def run(self) -> Rounds[Verdict]:
        exchange, everywhere = self._exchange, np.ones(self._consensus.steps)
        yield from self._survey()
        relaxed = yield from self._converge("relax", RELAXED_ENOUGH, MOST_RELAX_ROUNDS)
        yield from raise_lower_bound(exchange, self._system)
        self._weights.end_relaxation()
        if self._directions.any_pipes:
            yield from exchange.solve("decide", "decide", self._decision_orders(everywhere))
            self._directions.learn_minimums()
            self._directions.choose()
        while exchange.best is None:
            yield from self._decide(everywhere, 0 * everywhere)
            yield from self._finish()
        for gap, directions in ATTEMPTS if self._recipe.more_attempts else ():
            if exchange.best.cost - relaxed.estimate <= gap * relaxed.size:
                break
            if redirected := directions == "choose" and self._directions.any_pipes:
                yield from self._redirect()
            if directions == "leave":
                self._directions.release(everywhere > 0)
            if (yield from self._decide(everywhere, 0 * everywhere)) or redirected:
                yield from self._finish()
        if (exchange.lower_bound or -np.inf) < relaxed.estimate - WEAK_BOUND * relaxed.size:
            yield from raise_lower_bound(exchange, self._system)
        return exchange.verdict("all regions agree")

    def _survey(self) -> Rounds[None]:
        """The first round: what each region would take at the public prices and a guessed price of heat."""
        consensus = self._consensus
        guess = np.minimum(self._power_price / HEAT_PER_ELECTRICITY, self._gas_price / HEAT_PER_GAS)
        prices = np.outer(consensus.is_heat & self._recipe.price_guess, guess)
        consensus.set_prices(prices)
        usual = {name: side.exponents for name, side in consensus.sides.items()}
        for side in consensus.sides.values():
            side.exponents = survey_exponents(side, self._power_price)
        yield from self._exchange.solve("relax", "relax")
        for name, side in consensus.sides.items():
            side.exponents = usual[name]
        self._weights = Weights(consensus, self._power_price, self._recipe.self_scaling)
        consensus.update()
        consensus.set_prices(prices)

    def _round(self, task: Task, extras: Mapping[str, Mapping[str, Any]] | None = None) -> Rounds[Replies]:
        """One round of ADMM."""
        replies = yield from self._exchange.solve(task, task, extras)
        relaxation = np.ones_like(self._relaxation) if task == "decide" else self._relaxation
        self._consensus.update(relaxation)
        self._weights.rebalance(relaxation)
        return replies

    def _converge(self, task: Task, tolerance: float, most_rounds: int) -> Rounds[Progress]:
        consensus = self._consensus
        progress = Progress(consensus, self._currency_per_unit)
        for _ in range(most_rounds):
            progress.record((yield from self._round(task)).total)
            if progress.at_stake() <= tolerance:
                break
            if np.abs(consensus.prices()[consensus.is_flow]).max(initial=0.0) > SUSPICIOUS_PRICE:
                if task == "polish":
                    break
                yield from self._diagnose_once()
        return progress

    def _diagnose_once(self) -> Rounds[None]:
        if not self._diagnosed:
            self._diagnosed = True
            yield from diagnose(self._exchange, partial(first_consensus, self._system, self._recipe))

    def _redirect(self) -> Rounds[None]:
        """Choose directions from the flows that hubs with whole binaries would like.

        The relaxation's flows mislead where it runs many CHPs at part load, or loses heat in a store.
        """
        everywhere = np.ones(self._consensus.steps)
        yield from self._decide(everywhere, 0 * everywhere, directed=False)
        yield from self._converge("polish", RELAXED_ENOUGH, MOST_POLISH_ROUNDS)
        self._directions.choose()

    def _decision_orders(self, reopen: Array, directed: bool = True) -> dict[str, dict[str, Any]]:
        return {
            name: {"reopen": reopen[None, :], "direction": self._directions.wishes_of(side) if directed else []}
            for name, side in self._consensus.sides.items()
        }

    def _decide(self, reopen: Array, cooling: Array, *, directed: bool = True) -> Rounds[bool]:
        """Let the regions choose their binaries again and again, held ever closer to z in steps where they waver.

        Unless `directed`, the cut pipes' binaries stay continuous. Returns whether any binary changed.
        """
        waverings = np.zeros(self._consensus.steps)
        for _ in range(MOST_DECISIONS if self._recipe.repeated_decisions else 1):
            self._weights.stiffen(cooling, deciding=waverings + cooling)
            replies = yield from self._round("decide", self._decision_orders(reopen, directed))
            wavering = replies.totals[1:] > 0.5
            if directed:
                wavering |= self._directions.heed_vetoes()
            if not wavering.any() and replies.total is not None:
                break
            waverings += wavering
            for _ in range(POLISH_BETWEEN_DECISIONS):
                yield from self._round("polish")
        self._weights.stiffen(cooling)
        return bool(waverings.any())

    def _finish(self) -> Rounds[None]:
        """Polish and settle. Steps that will not settle get a margin and stiffer weights, and then new binaries."""
        exchange, consensus = self._exchange, self._consensus
        cooling, times_stuck = np.zeros((2, consensus.steps))
        margins, agreements = np.zeros_like(consensus.z), 0
        for number in range(1, MOST_SETTLINGS + 1):
            consensus.set_margins(margins)
            polished = yield from self._converge("polish", POLISHED_ENOUGH / number, MOST_POLISH_ROUNDS)
            unfinished = polished.at_stake() > UNFINISHED
            if self._recipe.averaging:
                polished.average()
            consensus.set_margins(0 * margins)
            if (yield from settle(exchange, self._recipe.sweep)):
                agreements += 1
                assert exchange.best
                settled_well = exchange.best.cost - polished.estimate <= SETTLED_WELL * polished.size
                if not unfinished and (settled_well or agreements > 2):
                    return
                continue
            if exchange.best and number > 2:
                return
            apart, heat_apart = exchange.apart(), exchange.apart(consensus.is_heat)
            margins = margins + self._wider_margins() * (apart > 1)
            cooling += apart > 1
            self._weights.stiffen(cooling)
            stuck = (heat_apart > STUCK) | (apart > (10 * STUCK if number < 3 else 1))
            # If the boundaries match, then some region's own solution is not whole or not exact.
            stuck |= apart.max() <= 1
            if number == 3:
                yield from self._diagnose_once()
            if stuck.any():
                times_stuck += stuck
                self._directions.release(stuck & (times_stuck > 1))
                yield from self._decide(stuck.astype(np.float64), cooling + stuck)

    def _wider_margins(self) -> Array:
        """A power or gas value that will not settle is at a limit, which the next polish must keep clear of.

        The multiplier's sign tells on which side the limit lies.
        """
        consensus = self._consensus
        widths = np.minimum(2 * np.abs(consensus.mismatch()), WIDEST_MARGIN)
        return np.asarray(widths * np.sign(consensus.prices()) * ~consensus.is_heat[:, None])
