"""One run from its next round to its record: rounds, then prepare, then close."""

import math
from collections.abc import Mapping
from functools import partial

from cloud_broker.events import Finished, Notice, RoundDone, Started
from cloud_broker.page import write_report
from cloud_broker.record import CloudRecord, Exchange, RoundRecord, StoredRound
from cloud_broker.results import Verdict
from cloud_broker.service.billing import settle_prepared
from cloud_broker.service.journal import Ending, Journal, Replay, advance, orders_digest
from cloud_broker.service.peer import Reply, Request
from cloud_broker.service.settings import Settings
from cloud_broker.service.switchboard import Halt, Switchboard
from messages import envelopes as e
from messages.limits import MAX_TEXT
from messages.mqtt.link import Link
from messages.mqtt.meter import DISCONNECT_BYTES, Meter
from mries_common.errors import ExitCode
from mries_common.programs.process import peak_rss_mb

_EXIT_CODES = {"feasible": ExitCode.OK, "infeasible": ExitCode.INFEASIBLE, "not_converged": ExitCode.NO_AGREEMENT}
_ATTEMPTS_PER_ROUND = 3
_HOLD_UP_SHARE = 0.4
"""Of a plan's time. A solver that hangs still sends heartbeats, and must not cost the others every plan."""
_SHORT = "A load or a reserve cannot be met"


class _Late(Halt):
    """The time is up."""


def _without_costs(verdict: Verdict, short: list[str]) -> Verdict:
    """The regions' total holds the penalty for what is short, and so does its bound."""
    changes = {
        "reason": f"{verdict.reason.removesuffix('.')}. {_SHORT} in {', '.join(short)}.",
        "cost": None,
        "lower_bound": None,
        "no_bound_reason": "it would include the penalty for what is short",
    }
    return verdict.model_copy(update=changes)


class Run:
    def __init__(
        self, settings: Settings, link: Link, journal: Journal, replay: Replay, deadline: float, grace_s: float
    ) -> None:
        """The rounds end at `deadline`. Preparing the best schedule may take `grace_s` longer."""
        self._settings, self._link, self._journal = settings, link, journal
        self._clock, self._deadline, self._grace_s = link.clock, deadline, grace_s
        self.missing: frozenset[str] = frozenset()
        """The regions on which the run failed."""
        self.close: e.Close | None = None
        self._coordinator, self._records = replay.coordinator, replay.records
        self._switchboard = Switchboard(settings, link, journal, replay)
        self._id = journal.state.run
        self._round_began = self._clock.stopwatch()
        settings.report(Started(run=self._id, rounds_done=len(self._records)))

    async def carry_out(self) -> CloudRecord:
        """Raises CannotResume if a region is out of step, and UnreachableError if the broker stays away."""
        if (ending := self._journal.state.ending) is None:
            try:
                ending = await self._agree()
            except Halt as halt:
                return await self.abandon(halt)
            self._journal.end(ending)
        return await self._close(ending)

    async def abandon(self, halt: Halt) -> CloudRecord:
        self.missing = halt.missing
        verdict = Verdict(status="not_converged", reason=str(halt), rounds=len(self._records))
        self._journal.end(ending := Ending(verdict=verdict, exit_code=halt.exit_code))
        return await self._close(ending)

    async def _agree(self) -> Ending:
        while (verdict := self._coordinator.verdict) is None:
            try:
                await self._play_round()
            except _Late:
                stopped = self._coordinator.stop(f"the time limit of {self._settings.time_limit_s:.4g} s was reached")
                if stopped.status != "feasible":
                    raise
        if verdict.status == "feasible":
            prepare = e.Prepare(run=self._id, best_round=verdict.best_round)
            asked = dict.fromkeys(self._switchboard.peers, prepare)
            replies = await self._ask_all(asked, self._deadline + self._grace_s)
            if short := [name for name in asked if isinstance(reply := replies[name], e.Prepared) and reply.is_short]:
                verdict = _without_costs(verdict, short)
            if self._settings.contract:
                await settle_prepared(self._settings, self._switchboard, self._id, self._deadline + self._grace_s)
            if self._settings.loop:
                self._settings.loop.remember(verdict, self._coordinator.warm_start())
        self.missing = frozenset(name for name, _ in verdict.short_regions)
        return Ending(verdict=verdict, exit_code=_EXIT_CODES[verdict.status])

    async def _ask_all(self, requests: Mapping[str, Request], deadline: float, round: int = 0) -> dict[str, Reply]:
        limit_s = self._settings.time_limit_s
        patience_s = _HOLD_UP_SHARE * limit_s if self._settings.loop and round else math.inf
        replies = await self._switchboard.ask(requests, deadline, round, patience_s)
        if late := [region for region in requests if region not in replies]:
            if self._clock.monotonic() < deadline:
                reason = f"{', '.join(late)} held round {round} up for {patience_s:.3g} s."
                raise _Late(reason, ExitCode.NO_AGREEMENT, late)
            if self._link.down_since is not None:
                if self._link.has_failed and not self._settings.loop:
                    raise self._link.unreachable(math.ceil(self._clock.monotonic() - self._link.down_since))
                late = ["the broker" if self._link.has_failed else "the broker's first reply"]
            raise _Late(
                f"The time limit of {limit_s:.4g} s ran out after {len(self._records)} rounds, "
                f"while waiting for {', '.join(late)}.",
                ExitCode.NO_AGREEMENT,
            )
        return replies

    async def _play_round(self) -> None:
        round = self._coordinator.round
        orders = {
            region: e.OrderMessage(run=self._id, round=round, order=self._coordinator.orders[region])
            for region in self._switchboard.peers
        }
        for _ in range(_ATTEMPTS_PER_ROUND):
            replies = await self._ask_all(orders, self._deadline, round)
            exchanges = tuple(self._exchange(region, replies.get(region)) for region in self._settings.system.regions)
            try:
                await self._clock.in_thread(partial(self._advance, exchanges))
            except ValueError as error:
                problem = error
                await self._forget_answers()
                continue
            ledger = self._switchboard.ledger
            self._settings.report(
                RoundDone(record=self._records[-1], wire_bytes=ledger.wire_bytes, edge_bytes=ledger.edge_bytes)
            )
            return
        raise Halt(f"The answers of round {round} do not fit its orders: {problem}", ExitCode.NO_AGREEMENT)

    def _exchange(self, region: str, reply: Reply | None) -> Exchange:
        round, order = self._coordinator.round, self._coordinator.orders[region]
        if isinstance(reply, e.AnswerMessage):
            return Exchange(round=round, region=region, order=order, answer=reply.answer, masked=reply.masked)
        answer = self._settings.stand_ins[region].answer(round, order)
        return Exchange(round=round, region=region, order=order, answer=answer, assumed=True)

    def _advance(self, exchanges: tuple[Exchange, ...]) -> None:
        """An agent keeps only its last answer, so a round is on disk before the next one starts."""
        stats = advance(self._coordinator, exchanges)
        entries = self._switchboard.ledger.turn_page()
        began, self._round_began = self._round_began, self._clock.stopwatch()
        record = RoundRecord(
            **stats.model_dump(),
            wire_bytes=sum(entry.bytes for entry in entries),
            edge_bytes=sum(entry.bytes for entry in entries if entry.connection == "edge"),
            seconds=self._round_began - began,
        )
        stored = StoredRound(
            run=self._id,
            record=record,
            exchanges=exchanges,
            entries=entries,
            dropped=self._switchboard.dropped,
            next_orders=orders_digest(self._coordinator.orders),
        )
        self._journal.add_round(stored)
        self._records.append(record)

    async def _forget_answers(self) -> None:
        """The method does not say whose answer it refused, so every region is asked for its stored one again."""
        self._switchboard.dropped["wrong_shape"] += 1
        self._coordinator = (await self._clock.in_thread(self._journal.replay)).coordinator
        for peer in self._switchboard.peers.values():
            peer.rewind()

    async def _close(self, ending: Ending) -> CloudRecord:
        settings, switchboard = self._settings, self._switchboard
        committed, reason = ending.exit_code == ExitCode.OK, ending.verdict.reason
        self.close = close = e.Close(
            run=self._id,
            exit_code=ending.exit_code,
            committed=self._journal.state.committed,
            reason=(_SHORT if _SHORT in reason else "") if committed else reason[:MAX_TEXT],
        )
        # After a failure no schedule is at stake, so only those who are there are waited for, and not for long.
        awaited = [peer.name for peer in switchboard.peers.values() if committed or switchboard.is_there(peer)]
        for name in switchboard.peers.keys() - set(awaited):
            switchboard.send(switchboard.peers[name], close)
        patience_s = settings.closing_s if committed else settings.heartbeat_s
        confirmed = await switchboard.ask(dict.fromkeys(awaited, close), self._clock.monotonic() + patience_s)
        await self._link.flush(settings.heartbeat_s)
        meter = self._link.meter
        goodbye_bytes = 0 if settings.loop else DISCONNECT_BYTES
        switchboard.ledger.balance_cloud(Meter(meter.sent_bytes + goodbye_bytes, meter.received_bytes))
        meter.sent_bytes = meter.received_bytes = 0
        unconfirmed = tuple(name for name in switchboard.peers if name not in confirmed)
        # The commit stands. But it is no success if no board is known to have it, or if one will not hear of it.
        is_lost = committed and bool(unconfirmed) and not (confirmed and self._link.retains)
        exit_code = ExitCode.UNREACHABLE if is_lost else ending.exit_code
        record = CloudRecord(
            run=self._id,
            case=settings.system.name,
            method=settings.method,
            codec=settings.codec,
            verdict=ending.verdict,
            exit_code=exit_code,
            rounds=tuple(self._records),
            traffic=switchboard.ledger.traffic(),
            dropped=switchboard.dropped,
            unconfirmed=unconfirmed,
            absent=tuple(settings.stand_ins),
            seconds=sum(round.seconds for round in self._records) + self._clock.stopwatch() - self._round_began,
            peak_rss_mb=peak_rss_mb(),
        )
        write_report(settings.system, record, settings.out)
        self._journal.add_record(record)
        late = ", ".join(unconfirmed)
        if is_lost:
            reason = f"The regions agreed, but {late} did not confirm the commit. Check the broker's log and theirs."
        elif committed and late:
            settings.report(Notice(text=f"not yet confirmed by {late}: a region commits when it reconnects"))
        settings.report(Finished(exit_code=exit_code, reason=reason))
        return record
