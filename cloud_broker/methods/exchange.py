"""One round, as the methods see it. A method is a generator that yields orders and is sent the answers."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cloud_broker.methods.connection import Connection
from cloud_broker.methods.consensus import Consensus
from cloud_broker.methods.tolerance import Operation, tolerance_of
from cloud_broker.results import Verdict
from messages.penalty import WIRE_PER_MODEL_UNIT
from messages.resolution import quantize
from messages.rounds import Answer, Array, Order, Task

AGREED_KW = 0.1
# Squared voltage and pressure, in thousandths: 0.00005 pu, and 0.0002 bar in 4.
AGREED_PERMILLE = 0.1


@dataclass(frozen=True)
class Ask:
    stage: str
    orders: dict[str, Order]


@dataclass(frozen=True)
class Replies:
    answers: Mapping[str, Answer]
    totals: Array

    @property
    def total(self) -> float | None:
        """The first of the sums, unless a region had nothing to add to it."""
        complete = all(answer.outcome in ("solved", "inexact") for answer in self.answers.values())
        return float(self.totals[0]) if complete else None

    @property
    def all_solved(self) -> bool:
        return all(answer.outcome == "solved" for answer in self.answers.values())


T = TypeVar("T")
Rounds = Generator[Ask, Replies, T]


class FinishedError(Exception):
    """Raised to end a method at once, from whatever stage it is in."""

    def __init__(self, verdict: Verdict) -> None:
        super().__init__(verdict.reason)
        self.verdict = verdict


@dataclass(frozen=True)
class Agreed:
    """A round in which all solutions were exact and all boundaries matched."""

    round: int
    cost: float
    mismatch_kw: float


@dataclass
class Exchange:
    consensus: Consensus
    max_rounds: int
    operation: Operation | None = None
    bits_saved: int = 0
    """On each target, where bytes matter more than the last digits of the cost."""
    leniency: float = 1.0
    """How many times the tolerance the sides may stay apart."""
    rounds: int = 0
    mismatch_kw: float = 0.0
    """Of the latest answers."""
    best: Agreed | None = None
    lower_bound: float | None = None
    no_bound_reason: str = "this method computes no bound"
    failures: dict[str, int] = field(default_factory=dict)
    first_answers: Mapping[str, Answer] = field(default_factory=dict)
    """They hold each region's traits."""

    @property
    def best_cost(self) -> float:
        return self.best.cost if self.best else np.inf

    @property
    def is_agreed(self) -> bool:
        """Whether the last round gave the best schedule so far."""
        return self.best is not None and self.best.round == self.rounds

    def switch_to(self, consensus: Consensus) -> Consensus:
        consensus.use_slopes(self.consensus.slopes)
        self.consensus = consensus
        return consensus

    def ask(self, stage: str, task: Task, parts: Mapping[str, Mapping[str, Any]]) -> Rounds[Replies]:
        if self.rounds == self.max_rounds:
            raise FinishedError(self.verdict(f"the limit of {self.max_rounds} rounds was reached"))
        best_round = self.best.round if self.best else 0
        common = {"task": task, "best_round": best_round, "totals": 1, "finest": self.consensus.finest}
        orders = {name: Order.model_validate({**common, **part}) for name, part in parts.items()}
        replies = yield Ask(stage, orders)
        self.rounds += 1
        if self.rounds == 1:
            self.first_answers = replies.answers
            self.consensus.use_slopes({name: a.slopes for name, a in replies.answers.items() if a.slopes is not None})
            offers = [Connection.of(answer) for answer in replies.answers.values() if answer.grid_limits is not None]
            self.consensus.connection = offers[0] if offers else None
            if self.consensus.gate and not offers:
                raise FinishedError(self.verdict(f"{self.consensus.gate} no longer describes the grid connection"))
            tolerance = self.operation and tolerance_of(self.consensus.channels, replies.answers, self.operation)
            self.consensus.tolerance, self.consensus.finest = tolerance, tolerance.finest if tolerance else 0
        self._stop_if_hopeless(replies)
        return replies

    def solve(self, stage: str, task: Task, extras: Mapping[str, Mapping[str, Any]] | None = None) -> Rounds[Replies]:
        """Have all regions solve for the present z and lambda. One that fails keeps its last values."""
        consensus = self.consensus
        parts = {}
        for name, side in consensus.sides.items():
            target, stiffness = consensus.target(side, task, self.bits_saved), side.exponents
            part = {"target": target, "stiffness": stiffness}
            if name == consensus.gate:
                part = {"target": target[:-1], "stiffness": stiffness[:-2]}
                part |= {"grid_target": target[-1:], "grid_stiffness": stiffness[-2:]}
            parts[name] = part | dict((extras or {}).get(name, {}))
        replies = yield from self.ask(stage, task, parts)
        consensus.receive(replies.answers)
        self.mismatch_kw = consensus.largest_kw(consensus.mismatch())
        return replies

    def bound(
        self, stage: str, task: Task, prices: Array, currents: Mapping[str, Array] | None = None
    ) -> Rounds[float | None]:
        """The sum of the regions' minima at these prices. Rounding keeps the two sides' prices exactly opposite."""
        rounded = quantize(WIRE_PER_MODEL_UNIT * prices, bits=9)
        parts = {
            name: {"prices": (side.signs * rounded[side.rows])[: len(self.consensus.shared_rows(side))] + 0.0}
            for name, side in self.consensus.sides.items()
        }
        for name, at_outlets in (currents or {}).items():
            parts[name]["currents"] = at_outlets
        replies = yield from self.ask(stage, task, parts)
        return replies.total if replies.all_solved else None

    def apart(self, rows: NDArray[np.bool_] | None = None) -> Array:
        """For each step, the largest mismatch (in these rows) as a multiple of what counts as agreement."""
        consensus = self.consensus
        exact = np.where(consensus.is_flow, AGREED_KW, AGREED_PERMILLE)[:, None]
        loose = self.leniency * consensus.tolerance.allowed(*consensus.z.shape) if consensus.tolerance else 0 * exact
        allowed = np.maximum(exact, loose) / WIRE_PER_MODEL_UNIT
        shares = consensus.mismatch() / allowed * (1 if rows is None else rows[:, None])
        # Mismatches add up along a feeder. In an exact schedule their sum may be three times as large.
        room = np.where(loose > 3 * exact, 1, 3)
        sums = [shares[block].sum(axis=0) / room[block].min(axis=0) for block in consensus.blocks]
        return np.asarray(np.abs(np.vstack([shares, *sums])).max(axis=0, initial=0.0))

    def keep_if_agreed(self, replies: Replies) -> bool:
        if not replies.all_solved or replies.total is None or self.apart().max() > 1:
            return False
        if self.best is None or replies.total < self.best.cost:
            self.best = Agreed(self.rounds, replies.total, self.mismatch_kw)
        return True

    def _stop_if_hopeless(self, replies: Replies) -> None:
        short = [(name, answer.step or 0) for name, answer in replies.answers.items() if answer.outcome == "infeasible"]
        if short and self.best:
            raise FinishedError(self.verdict("all regions agree"))
        if short:
            raise FinishedError(self.infeasible(short, "whatever its neighbours do"))
        for name, answer in replies.answers.items():
            self.failures[name] = self.failures.get(name, 0) + 1 if answer.outcome == "failed" else 0
            if self.failures[name] >= 8:
                raise FinishedError(
                    self.verdict(f"the solver of region {name} failed {self.failures[name]} times running")
                )

    def infeasible(self, short: list[tuple[str, int]], circumstance: str) -> Verdict:
        places = "; ".join(f"region {name} cannot meet its limits at step {step}" for name, step in short)
        return Verdict(
            status="infeasible",
            reason=f"{places}, {circumstance}",
            rounds=self.rounds,
            no_bound_reason="there is no schedule",
            short_regions=tuple(short),
        )

    def verdict(self, why_stopped: str) -> Verdict:
        common: dict[str, Any] = {"rounds": self.rounds, "lower_bound": self.lower_bound}
        common["no_bound_reason"] = self.no_bound_reason if self.lower_bound is None else None
        if self.best:
            return Verdict(
                status="feasible",
                reason=why_stopped,
                best_round=self.best.round,
                cost=self.best.cost,
                max_mismatch_kw=self.best.mismatch_kw,
                **common,
            )
        stalls = self.consensus.stalls()
        reason = f"no agreement: {why_stopped}"
        if stalls:
            worst = stalls[0]
            reason += f"; at {worst.boundary}, {worst.quantity} is {worst.mismatch:.3g} apart in step {worst.step}"
        mismatch_kw = self.consensus.largest_kw(self.consensus.mismatch())
        return Verdict(status="not_converged", reason=reason, max_mismatch_kw=mismatch_kw, stalls=stalls, **common)
