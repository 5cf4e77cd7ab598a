"""The aggregator between its plans: each plan is a run, over a horizon of its own and among those who are there."""

import contextlib
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Self

from cloud_broker.chronicle import Chronicle
from cloud_broker.events import Notice, Planned
from cloud_broker.folder import PRICES_FILE, SYSTEM_FILE, Site, load_site
from cloud_broker.methods.coordinator import Coordinator
from cloud_broker.methods.stand_in import StandIn
from cloud_broker.methods.tolerance import Operation
from cloud_broker.methods.warm_start import WarmStart
from cloud_broker.plans import LoopStatus, PlanRecord, Trigger
from cloud_broker.record import CloudRecord, load_round
from cloud_broker.results import Verdict
from cloud_broker.service.bands import Bands
from cloud_broker.service.history import add_to_history, load_history
from cloud_broker.service.journal import CannotResume, Journal, last_committed
from cloud_broker.service.members import Layout, Members
from cloud_broker.service.memory import Memory, agreed_in_round, forget_others, load_memory, store_memory
from cloud_broker.service.memos import Memos
from cloud_broker.service.presence import Presence
from cloud_broker.service.run import Run
from cloud_broker.service.settings import Loop, Settings
from cloud_broker.service.switchboard import Halt
from messages import envelopes as e
from messages.encoding.codec import decode, encode
from messages.encoding.history import MissingBase
from messages.horizon import Horizon
from messages.limits import Dropped
from messages.mqtt.credentials import CREDENTIALS_FILE
from messages.mqtt.joining import aggregator_link
from messages.mqtt.link import Connected, Endpoint, Packet, Woken
from messages.system import System
from messages.timeline import Span, minute_of, moment_at
from mries_common.errors import ExitCode, InputError
from mries_common.files.stored import NewerFormatError
from mries_common.programs.process import collect_garbage_now, sole_use

# Shares of a plan's time: that a silent region is given, and that is kept for preparing and committing.
_SILENCE_SHARE, _COMMIT_SHARE = 0.25, 0.15
_TRIAL_SHARE = 0.5
"""Of a plan's time, to try it with an owner that joins or leaves. The rest is for the regions as they were."""
_MOST_RUNS = 6
_NOT_ASSUMABLE = (
    "Nobody gets a plan without {}: a region's part can be assumed only once it has agreed a plan with its present "
    "boundaries. To go on without a region, take it out of the case and split again, with --update if enrolled."
)


@dataclass
class _Attempt:
    """One plan in the making."""

    span: Span
    system: System
    filled_steps: int
    last: bool
    every_steps: int
    seconds: float
    began: float
    trigger: Trigger
    absent: set[str] = field(default_factory=set)
    left_out: dict[str, str] = field(default_factory=dict)
    runs: list[CloudRecord] = field(default_factory=list)
    horizon: Horizon | None = None
    """Of its latest run."""

    @property
    def deadline(self) -> float:
        """Of its rounds."""
        return self.began + (1 - _COMMIT_SHARE) * self.seconds


class Planner:
    """Use as an async context manager. It takes its system from the folder, and not from the settings."""

    def __init__(self, settings: Settings, folder: Path) -> None:
        self._settings, self._folder, self.clock = settings, folder, settings.endpoint.clock
        self._files, self.site = _digest_of(folder), _usable_site(folder)
        self.wanted: set[Trigger] = set()
        """Reasons for a plan that have come up. Only `--operate` heeds them."""
        self.folder_problem = ""
        self._link = aggregator_link(settings.endpoint, self.site.settings.regions)
        self.memos = Memos(self._link, settings.endpoint.credentials.topics, settings.codec)
        self._presence = Presence(settings.report, self.memos, self.clock, self.want)
        self.chronicle = self._presence.chronicle = Chronicle(settings.out, self.clock)
        self.bands = Bands(self.memos)
        self._members = Members(settings, folder, self.site, self._link, self._presence, lambda: self.want("members"))
        self._memory: Memory | None = None
        self._handed_out: Horizon | None = None
        """With the last committed plan."""
        self._starts_cold = False
        self._unconfirmed: dict[str, e.Close] = {}
        self._tally = LoopStatus(case="", currency="", step_minutes=0, online={}, broker_connected=False)

    async def __aenter__(self) -> Self:
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(sole_use(out := self._settings.out))
            with self._unless_damaged():
                self._memory = load_memory(out, last_committed(out))
                self._tally = self._tally.model_copy(update={"standing": self._memory and self._memory.record})
            with self._unless_damaged():
                self._tally = self._tally.model_copy(update={"history": load_history(out)})
            with self._unless_damaged():
                self._members.restore()
                self.site = self._members.in_force.put_into(self.site)
            self._members.seat(self._members.in_force)
            await stack.enter_async_context(self._link)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def status(self) -> LoopStatus:
        site = self.site
        now = {
            "case": site.settings.name,
            "currency": site.settings.currency,
            "step_minutes": site.step_minutes,
            "online": {name: self._presence.is_online(name) for name in site.settings.regions},
            "change_waits_for": self._members.waits,
            "alarms": self._presence.alarms,
            "broker_connected": self._link.down_since is None,
        }
        return self._tally.model_copy(update=now)

    def want(self, trigger: Trigger) -> None:
        self.wanted.add(trigger)
        self._link.wake()

    def reread(self) -> Site:
        """Between plans: follow the folder, with its keys and its regions."""
        site = self.read_folder()
        self._members.look()
        return site

    def read_folder(self) -> Site:
        """A folder that has become unusable is reported once, and the last good one serves on."""
        before, self._files = self._files, _digest_of(self._folder)
        if self._files == before and not self.folder_problem:
            return self.site
        try:
            self.site, self.folder_problem = self._members.take(_usable_site(self._folder)), ""
        except InputError as error:
            if str(error) != self.folder_problem:
                self._settings.report(Notice(text=f"planning with the folder as it was last read: {error}"))
            self.folder_problem = str(error)
        return self.site

    async def listen(self, seconds: float) -> None:
        until = self.clock.monotonic() + seconds
        while not isinstance(event := await self._link.receive(max(until - self.clock.monotonic(), 0.0)), Woken):
            if isinstance(event, Connected):
                self._presence.reconnected()
            else:
                self._hear(event)
            if self.clock.monotonic() > until + self._settings.heartbeat_s:
                return

    async def plan(
        self,
        start: datetime,
        steps: int,
        seconds: float,
        last: bool = False,
        every_steps: int = 1,
        trigger: Trigger = "every",
    ) -> PlanRecord:
        """Commit a plan within `seconds`, or leave the old one standing. `last` ends the stores as their case says."""
        site = self.reread()
        await self.listen(0.0)
        span = Span(minute_of(start), steps, site.step_minutes)
        attempt = _Attempt(span, *site.over(span), last, every_steps, seconds, self.clock.monotonic(), trigger)
        members, latest = self._members, self._tally.latest
        if members.is_worth_a_trial(has_plan=not latest or latest.committed):
            system = members.wanted.put_into(site).over(span)[0]
            trial = replace(attempt, system=system, seconds=_TRIAL_SHARE * seconds, trigger="members", runs=[])
            ending = await self._carry_out(trial)
            if trial.runs[-1].verdict.status == "feasible":
                return self._conclude(trial, *ending)
            members.note_failure(trial.runs[-1].verdict.reason)
            attempt.runs = trial.runs
        return self._conclude(attempt, *await self._carry_out(attempt))

    async def _carry_out(self, attempt: _Attempt) -> tuple[Run, frozenset[str]]:
        """The last run, and the regions that it lacked and could not assume."""
        endpoint, most_runs = self._members.seat(Layout.of(attempt.system)), len(attempt.runs) + _MOST_RUNS
        regions = set(attempt.system.regions)
        assumable = set(self._memory.agreed_in(attempt.system)) if self._memory else set()
        away = set(filter(self._presence.is_away, assumable))
        attempt.absent, attempt.left_out = away if away != regions else set(), {}
        may_give_way = False
        while True:
            run = self._new_run(attempt, endpoint)
            try:
                attempt.runs.append(await run.carry_out())
                missing = run.missing
                again = bool(missing) and missing <= assumable and attempt.absent | missing != regions
                if not (may_give_way or attempt.absent) and _found_no_schedule(attempt.runs[-1], missing):
                    # After such a run the boards let reserves and loads give way, so nobody is absent for being short.
                    may_give_way, again, missing = True, True, frozenset()
            except CannotResume as error:
                attempt.runs.append(await run.abandon(Halt(f"{error}.", ExitCode.NO_AGREEMENT)))
                again, missing = True, frozenset()
            if not again or len(attempt.runs) == most_runs or self.clock.monotonic() >= attempt.deadline:
                return run, run.missing - assumable
            self._settings.report(Notice(text=f"planning again. {attempt.runs[-1].verdict.reason}"))
            attempt.absent |= missing
            attempt.left_out |= dict.fromkeys(missing, attempt.runs[-1].verdict.reason)

    def _new_run(self, attempt: _Attempt, endpoint: Endpoint) -> Run:
        system, span = attempt.system, attempt.span
        agreed = self._memory.agreed if self._memory else {}
        attempt.horizon = horizon = Horizon.of(
            system.tariff,
            start=span.start,
            zone=self.site.zone.key,
            last=attempt.last,
            every_steps=attempt.every_steps,
            absent={name: seat for seat, name in enumerate(system.regions) if name in attempt.absent},
        )
        loop = Loop(
            horizon=horizon,
            stand_ins={
                name: StandIn(system, name, last.over(span), last.slopes, attempt.every_steps, last.steps_in(span))
                for name, last in agreed.items()
                if name in horizon.absent
            },
            presence=self._presence,
            remember=lambda verdict, warm_start: self._remember(attempt, journal.state.run, verdict, warm_start),
            hear_outsider=self._hear,
            shortened=self._shortened(horizon, span.step_minutes),
        )
        settings = replace(
            self._settings,
            system=system,
            endpoint=endpoint,
            loop=loop,
            wait_s=min(self._settings.wait_s, _SILENCE_SHARE * attempt.seconds),
            time_limit_s=attempt.deadline - attempt.began,
        )
        start = self._memory.start_for(span) if self._memory and not self._starts_cold else None
        operation = Operation(attempt.every_steps, system.step_hours, settings.effort)
        journal = Journal(
            settings.out,
            settings.inputs_digest,
            lambda: Coordinator(system, settings.method, settings.max_rounds, start, operation),
        )
        grace_s = _COMMIT_SHARE * attempt.seconds
        return Run(settings, self._link, journal, journal.begin(), attempt.deadline, grace_s)

    def _shortened(self, horizon: Horizon, step_minutes: int) -> dict[str, tuple[Horizon, int]]:
        if not (last := self._handed_out):
            return {}
        informed = (name for name in self.site.settings.regions if name not in last.absent)
        return dict.fromkeys(informed, horizon.shortened(last, step_minutes))

    def _remember(self, attempt: _Attempt, run: str, verdict: Verdict, warm_start: WarmStart | None) -> None:
        system, out, self._handed_out = attempt.system, self._settings.out, attempt.horizon
        agreed = agreed_in_round(system, attempt.span.start, out, verdict.best_round)
        self._memory = Memory(
            record=self._record(attempt, run, verdict),
            warm_start=warm_start,
            agreed=(self._memory.agreed_in(system) if self._memory else {}) | agreed,
        )
        store_memory(out, self._memory)
        for grid in (each.grid for each in agreed.values() if each.grid is not None):
            self.chronicle.note_import(attempt.span, grid)
        self._members.settle(Layout.of(system))
        self.site = self._members.in_force.put_into(self.site)
        self.bands.hand_out(system, run, load_round(out, verdict.best_round).exchanges)
        # These were made of the plan that this one replaces.
        self.wanted -= {"band", "gain", *(["members"] if attempt.trigger == "members" else [])}

    def _record(self, attempt: _Attempt, run: str, verdict: Verdict) -> PlanRecord:
        ended = [record for record in attempt.runs if record.run == run]
        return PlanRecord(
            run=run,
            made_at=self.clock.now(),
            start=moment_at(attempt.span.start).astimezone(self.site.zone),
            steps=attempt.span.steps,
            step_minutes=attempt.span.step_minutes,
            committed=verdict.status == "feasible",
            reason=verdict.reason,
            trigger=attempt.trigger,
            cost=verdict.cost,
            rounds=verdict.rounds + sum(len(record.rounds) for record in attempt.runs if record.run != run),
            edge_bytes=sum(record.traffic.edge_bytes for record in attempt.runs),
            wire_bytes=sum(record.traffic.wire_bytes for record in attempt.runs),
            seconds=self.clock.monotonic() - attempt.began,
            absent=tuple(name for name in attempt.system.regions if name in attempt.absent),
            left_out=attempt.left_out,
            unconfirmed=ended[0].unconfirmed if ended else (),
            filled_steps=attempt.filled_steps,
        )

    def _conclude(self, attempt: _Attempt, run: Run, never_agreed: frozenset[str]) -> PlanRecord:
        ended, tally = attempt.runs[-1], self._tally
        record = self._record(attempt, ended.run, ended.verdict)
        if never_agreed:
            reason = f"{record.reason.removesuffix('.')}. {_NOT_ASSUMABLE.format(', '.join(sorted(never_agreed)))}"
            record = record.model_copy(update={"reason": reason})
        if record.committed:
            forget_others(self._settings.out, record.run)
        # A start that led to no agreement is not tried twice running.
        self._starts_cold = not self._starts_cold and bool(ended.verdict.stalls)
        self._unconfirmed = dict.fromkeys(record.unconfirmed, run.close) if run.close else {}
        due = timedelta(minutes=attempt.every_steps * attempt.span.step_minutes)
        changes = {
            "latest": record,
            "history": add_to_history(self._settings.out, tally.history, record),
            "next_plan_by": moment_at(attempt.span.start) + due if record.committed else None,
            "standing": record if record.committed else tally.standing,
            "plans_committed": tally.plans_committed + record.committed,
            "plans_failed": tally.plans_failed + (not record.committed),
            "total_edge_bytes": tally.total_edge_bytes + record.edge_bytes,
            "total_wire_bytes": tally.total_wire_bytes + record.wire_bytes,
        }
        self._tally = tally.model_copy(update=changes)
        self.chronicle.note_bytes(record.edge_bytes, self.site.zone)
        self._settings.report(Planned(record=record, currency=attempt.system.currency))
        collect_garbage_now()
        return record

    @contextlib.contextmanager
    def _unless_damaged(self) -> Iterator[None]:
        try:
            yield
        except NewerFormatError:
            raise
        except InputError as error:
            self._settings.report(Notice(text=str(error)))

    def _hear(self, packet: Packet) -> None:
        if packet.retained or (region := self._members.by_topic.get(packet.topic)) is None:
            return
        try:
            message: e.Message | None = decode(packet.opened())
        except MissingBase:
            message = None
        except Dropped:
            return
        with contextlib.suppress(Dropped):
            self._presence.hear(region, message)
        if isinstance(message, e.Closed):
            self._unconfirmed.pop(region, None)
        # A broker that retains nothing has not told a returning board of the commit.
        reply = self._unconfirmed.get(region) if isinstance(message, e.Hello | e.Heartbeat) else None
        if answer := message if isinstance(message, e.Probe) else reply:
            self._link.send(Packet(self.memos.topics.down(region), encode(answer, self._settings.codec)))


def _found_no_schedule(record: CloudRecord, missing: frozenset[str]) -> bool:
    """Whether it failed though every region did its part."""
    return record.exit_code == ExitCode.INFEASIBLE or (record.exit_code == ExitCode.NO_AGREEMENT and not missing)


def _digest_of(folder: Path) -> bytes | None:
    """To look for new prices before every step, without parsing a year of old ones."""
    names = (SYSTEM_FILE, PRICES_FILE, CREDENTIALS_FILE)
    try:
        return hashlib.sha256(b"\0".join((folder / name).read_bytes() for name in names)).digest()
    except OSError:
        return None


def _usable_site(folder: Path) -> Site:
    site = load_site(folder)
    site.step_at(0)  # Steps that are not whole minutes are refused here.
    return site
