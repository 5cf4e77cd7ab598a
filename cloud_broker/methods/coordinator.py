"""Step a method round by round, for a caller that does the I/O."""

from collections.abc import Mapping

from cloud_broker.methods import published, staged
from cloud_broker.methods.exchange import Exchange, FinishedError, Replies, Rounds
from cloud_broker.methods.tolerance import Operation
from cloud_broker.methods.warm_start import WarmStart
from cloud_broker.results import RoundStats, Verdict
from messages.rounds import Answer, Array
from messages.system import DistributedMethod, System

DEFAULT_MAX_ROUNDS: dict[DistributedMethod, int] = {"staged": 600, "nested": 300, "consensus": 300}


class Coordinator:
    """Deterministic: given the same answers it gives the same orders, so a transcript restores it."""

    def __init__(
        self,
        system: System,
        method: DistributedMethod,
        max_rounds: int | None = None,
        start: WarmStart | None = None,
        operation: Operation | None = None,
    ) -> None:
        """Only `staged` uses `operation` or a `start`, and only a start that is of this system and horizon."""
        limit = DEFAULT_MAX_ROUNDS[method] if max_rounds is None else max_rounds
        if limit < 1:
            raise ValueError("a run needs at least one round")
        self._rounds: Rounds[Verdict]
        self._staged: staged.Staged | None = None
        if method == "staged":
            self._exchange = Exchange(staged.first_consensus(system), limit, operation)
            self._staged = staged.Staged(system, self._exchange, start)
            self._rounds = self._staged.run()
        else:
            self._exchange = Exchange(published.first_consensus(system, method), limit)
            self._rounds = published.run(self._exchange, method)
        ask = next(self._rounds)
        self.round, self.stage, self.orders = 1, ask.stage, ask.orders
        self.verdict: Verdict | None = None

    def advance(self, answers: Mapping[str, Answer], totals: Array) -> RoundStats:
        self._check(answers)
        number, stage = self.round, self.stage
        replies = Replies(answers, totals)
        task = next(iter(self.orders.values())).task
        try:
            ask = self._rounds.send(replies)
            self.round, self.stage, self.orders = number + 1, ask.stage, ask.orders
        except StopIteration as stop:
            self.verdict = stop.value
        except FinishedError as finished:
            self.verdict = finished.verdict
        consensus = self._exchange.consensus
        return RoundStats(
            round=number,
            stage=stage,
            mismatch_kw=self._exchange.mismatch_kw,
            movement_kw=consensus.largest_kw(consensus.movement),
            cost=None if task in ("bound", "prove", "diagnose") else replies.total,
        )

    def warm_start(self) -> WarmStart | None:
        """For the next plan. None until the relaxation has ended."""
        return self._staged.warm_start if self._staged else None

    def stop(self, reason: str) -> Verdict:
        """End the run before its next round, with the best schedule that has been agreed, if there is one."""
        self.verdict = self.verdict or self._exchange.verdict(reason)
        return self.verdict

    def _check(self, answers: Mapping[str, Answer]) -> None:
        if answers.keys() != self.orders.keys():
            raise ValueError("a round needs one answer from each region")
        for region, answer in answers.items():
            order = self.orders[region]
            has_values = answer.outcome in ("solved", "inexact") and order.task not in ("bound", "prove")
            expected = order.target.shape if has_values else (0, 0)
            if answer.values.shape != expected:
                raise ValueError(f"{region} sent values of shape {answer.values.shape} in place of {expected}")
