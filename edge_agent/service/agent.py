"""How the agent replies to each message. It stores whatever it says before it says it."""

import asyncio
import contextlib
import logging
import signal
from collections.abc import Callable, Coroutine
from concurrent.futures import Executor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Literal, TypeVar

from edge_agent.enrolment.keyring import Keyring, UntrustedKeys
from edge_agent.rolling.board import Board
from edge_agent.rolling.folder import one_region
from edge_agent.service.checkpoint import Checkpoint
from edge_agent.service.region_folder import load_region
from edge_agent.service.session import Session
from edge_agent.service.uplink import Uplink
from messages import envelopes as e
from messages.encoding.codec import codec_of, decode
from messages.encoding.history import History, MissingBase
from messages.encoding.settlement_frames import pack, unpack
from messages.horizon import Horizon
from messages.limits import MAX_TEXT, Dropped
from messages.memos import Subject
from messages.mqtt.link import Packet
from messages.settlement.papers import Paper
from messages.terms import differences
from messages.timeline import moment_at
from mries_common.errors import ExitCode, InputError
from mries_common.programs.process import printable

log = logging.getLogger("mries")

Result = TypeVar("Result")
EndRun = Callable[[str, ExitCode, str], None]


class Agent:
    def __init__(
        self,
        folder: Path,
        board: Board,
        keyring: Keyring,
        checkpoint: Checkpoint,
        uplink: Uplink,
        worker: Executor,
        end: EndRun,
    ) -> None:
        self._folder, self._keyring, self._checkpoint = folder, keyring, checkpoint
        self._board, self._uplink, self._worker, self._end_run = board, uplink, worker, end
        self._clock = uplink.link.clock
        self.invited: str | None = None
        """The open run that the agent was last asked about, even if it had to refuse."""
        self._active: Session | None = None
        self._offer: Session | None = None
        """A new run replaces the active one only with its first order, so a stray invitation does no harm."""
        self._job: asyncio.Task[None] | None = None
        self._is_preparing = False

    @property
    def solving(self) -> bool:
        return self._job is not None and not self._job.done()

    def raise_failure(self) -> None:
        """A job that failed outside the solver ends the program."""
        if self._job and self._job.done():
            job, self._job = self._job, None
            with contextlib.suppress(OSError):  # The aggregator has been told of that.
                job.result()

    def stop(self) -> None:
        """A solve cannot be interrupted, but its result is then thrown away."""
        if self._job:
            self._job.cancel()
        self._job = None

    def read(self, packet: Packet) -> e.Message:
        if packet.topic != self._uplink.down_topic:
            raise Dropped("wrong_topic")
        try:
            message = decode(packet.opened(), self._active.received if self._active else None)
        except MissingBase as header:
            self._session_of(header.run).check_round(header.round)
            self._uplink.send(e.Hello())
            raise
        if packet.retained and not isinstance(message, e.Close):
            raise Dropped("stale")
        if packet.retained and isinstance(message, e.Close) and message.run in self._checkpoint.state.past_runs:
            raise Dropped("other_run")
        if isinstance(message, e.Invite | e.Close) and not packet.retained:
            self._uplink.codec = codec_of(packet.payload)
        return message

    def handle(self, message: e.Message) -> None:
        match message:
            case e.Invite():
                self._on_invite(message)
            case e.OrderMessage():
                self._on_order(message)
            case e.Prepare():
                self._on_prepare(message)
            case e.Billing():
                self._on_billing(message)
            case e.Close():
                self._on_close(message)
            case e.Heartbeat():
                self._session_of(message.run)
            case e.Memo():
                self._board.memos.receive(message, self._uplink.send)
            case e.Probe():
                pass
            case _:
                raise Dropped("wrong_topic")

    def _session_of(self, run: str) -> Session:
        for session in (self._active, self._offer):
            if session and session.run == run:
                self.invited = run
                return session
        raise Dropped("other_run")

    def _on_invite(self, invite: e.Invite) -> None:
        def reply(state: Literal["waiting", "solving", "differs", "lost"], session: Session | None = None) -> None:
            answered, token = (session.answered, session.token) if session else (0, "0" * 16)
            self._uplink.send(
                e.Ready(
                    run=invite.run, poll=invite.poll, state=state, answered=answered, session=token, revision=e.REVISION
                )
            )

        self._checkpoint.disk = self._board.disk if invite.horizon else None
        if invite.horizon:
            self._hear_time(invite, invite.horizon)
        self._commit_if_prepared(invite.committed)
        if invite.horizon and self._checkpoint.state.region in invite.horizon.absent:
            self._uplink.send(e.Hello())
            return
        if invite.run in self._checkpoint.state.past_runs:
            reply("lost")
            raise Dropped("other_run")
        self.invited, self._uplink.heartbeat_s = invite.run, invite.heartbeat_s
        if invite.horizon and invite.now is not None and self._refuses_for_the_time(invite.run):
            return
        session = next((known for known in (self._active, self._offer) if known and known.run == invite.run), None)
        if invite.kept and not session:
            if (horizon := self._whole_horizon(invite, invite.kept)) is None:
                reply("differs")
                return
            invite = invite.model_copy(update={"horizon": horizon})
        try:
            session = session or self._fitting_session(invite)
        except InputError as error:
            log.error("cannot join run %s: %s", invite.run, error)
            self._uplink.send(e.Refusal(run=invite.run, cause="keys" if isinstance(error, UntrustedKeys) else "folder"))
            return
        if session.is_lost:
            log.warning("the inputs or the release have changed since run %s began, so it cannot go on", invite.run)
            reply("lost")
        elif session.digest == invite.digest:
            if session is not self._active:
                self._offer = session
            reply("solving" if self.solving and session is self._active else "waiting", session)
        elif invite.terms is None:
            reply("differs")
        else:
            difference = "; ".join(differences(session.terms, invite.terms))[:MAX_TEXT]
            log.error("cannot join run %s: %s", invite.run, printable(difference))
            self._uplink.send(e.Refusal(run=invite.run, cause="terms", difference=difference))

    def _whole_horizon(self, invite: e.Invite, kept: int) -> Horizon | None:
        plan = self._board.plan
        if not (invite.horizon and plan and plan.run == invite.committed and plan.basis.horizon):
            return None
        return invite.horizon.restored(plan.basis.horizon, kept, plan.step_minutes)

    def _hear_time(self, invite: e.Invite, horizon: Horizon) -> None:
        if invite.now is not None:
            self._board.time_check.hear(datetime.fromtimestamp(invite.now, UTC))
        elif invite.run != self.invited:
            with contextlib.suppress(InputError):  # A broken folder is refused next.
                # A plan begins with the step under way, or with the next.
                start, step = moment_at(horizon.start), timedelta(hours=self._board.case.step_hours)
                self._board.time_check.hear_roughly(start - step, start + step)

    def _refuses_for_the_time(self, run: str) -> bool:
        if differs := (check := self._board.time_check).differs:
            log.error("cannot join run %s, since this board's clock and the aggregator's differ", run)
            # An earlier release knows no such cause.
            self._uplink.send(e.Refusal(run=run, cause="clock" if check.is_exact else "folder"))
        return differs

    def _fitting_session(self, invite: e.Invite) -> Session:
        """While an owner joins or leaves, a plan may ask for the former boundaries or for the folder's."""
        networks = self._board.networks
        if not invite.horizon:
            return self._new_session(invite)
        for layout in networks.layouts():
            with networks.trying(layout):
                session = self._new_session(invite)
            if session.digest == invite.digest:
                networks.propose(invite.run, layout)
                break
        return session

    def _new_session(self, invite: e.Invite) -> Session:
        region = self._checkpoint.state.region
        if invite.horizon:
            case, basis = self._board.case_for(invite.horizon)
            one_region(case, self._folder, region)
        else:
            case = load_region(self._folder, region)
            basis = self._board.one_off_basis(case)
        return Session(invite, case, basis, self._keyring.masks(), self._checkpoint, self._clock)

    def _activate(self, session: Session) -> None:
        if session is not self._active:
            self.stop()
            self._active, self._offer = session, None
            if session.answered or not session.is_plan:
                log.info("%s run %s", "resuming" if session.answered else "joining", session.run)
        elif self.solving:
            raise Dropped("repeated")

    def _on_order(self, message: e.OrderMessage) -> None:
        session = self._session_of(message.run)
        if session.is_plan and self._refuses_for_the_time(session.run):
            return
        if session.progress and message.round == session.answered:
            self._activate(session)
            session.sent = History()
            self._send_answer(session)
            return
        session.check_round(message.round)
        session.check_shapes(message)
        self._activate(session)
        self._start(session, self._answer(session, message))

    async def _answer(self, session: Session, message: e.OrderMessage) -> None:
        solved = await self._in_worker(session, lambda: session.answer(message))
        if solved is None:
            return
        checkpoint, meter = self._checkpoint, self._uplink.link.meter
        checkpoint.snapshot = solved.snapshot
        checkpoint.save(
            progress=solved.progress,
            past_runs=checkpoint.state.past_runs_with(None if session.progress else checkpoint.state.run),
            sent_bytes=meter.sent_bytes,
            received_bytes=meter.received_bytes,
        )
        session.received.add(message)
        self._send_answer(session)

    def _send_answer(self, session: Session) -> None:
        assert session.progress is not None
        self._uplink.send(session.progress.last_answer, session.sent)
        session.sent.add(session.progress.last_answer)

    def _on_prepare(self, message: e.Prepare) -> None:
        session = self._session_of(message.run)
        if message.best_round > session.answered:
            raise Dropped("gap")
        if self.solving and not self._is_preparing and session is self._active:
            self.stop()  # The time is up, and the round under way no longer counts.
        self._activate(session)
        self._start(session, self._prepare(session, message.best_round), is_preparing=True)

    async def _prepare(self, session: Session, best_round: int) -> None:
        if progress := await self._in_worker(session, lambda: session.prepare(best_round)):
            self._checkpoint.save(progress=progress)
            if progress.room:
                self._board.memos.send(Subject.ROOM, bytes.fromhex(progress.room))
            prepared = e.Prepared(run=session.run, is_short=progress.is_short)
            self._uplink.send(prepared if progress.verified else e.Refusal(run=session.run, cause="check"))

    def _on_billing(self, message: e.Billing) -> None:
        session, paper = self._session_of(message.run), unpack(message.paper)
        if not (session.progress and session.progress.prepared):
            raise Dropped("gap")
        self._activate(session)
        self._start(session, self._bill(session, message.stage, paper), is_preparing=True)

    async def _bill(self, session: Session, stage: int, paper: Paper) -> None:
        if answered := await self._in_worker(session, lambda: session.bill(paper)):
            reply, progress = answered
            if progress:
                self._checkpoint.save(progress=progress)
            self._uplink.send(e.Billed(run=session.run, stage=stage, paper=pack(reply)))

    def _start(self, session: Session, work: Coroutine[Any, Any, None], *, is_preparing: bool = False) -> None:
        def on_done(job: asyncio.Task[None]) -> None:
            if not job.cancelled() and isinstance(error := job.exception(), OSError):
                self.refuse_to_write(session.run, error)
                # Its solver may be a round ahead of the checkpoint.
                self._active = None if self._active is session else self._active
            self._uplink.link.wake()

        self._job, self._is_preparing = asyncio.create_task(work), is_preparing
        self._job.add_done_callback(on_done)

    def refuse_to_write(self, run: str | None, error: OSError) -> None:
        log.error("cannot write to %s: %s", self._checkpoint.out, error.strerror or error)
        if run:
            self._uplink.send(e.Refusal(run=run, cause="disk"))

    async def _in_worker(self, session: Session, work: Callable[[], Result]) -> Result | None:
        """The solver runs in another thread, so that keep-alives and heartbeats go on. None if it failed."""
        try:
            return await self._clock.in_thread(work, self._worker)
        except Dropped as dropped:
            self._uplink.dropped[dropped.reason] += 1
            self._uplink.send(e.Hello())
        except asyncio.CancelledError:
            raise
        except KeyboardInterrupt:
            # SCIP takes a Ctrl-C for itself while it solves.
            signal.raise_signal(signal.SIGINT)
        except BaseException:
            # A panic in Clarabel is no Exception. The next run may well succeed, so the service goes on.
            log.exception("the solver failed in run %s", session.run)
            self._uplink.send(e.Refusal(run=session.run, cause="solver"))
        return None

    def _on_close(self, close: e.Close) -> None:
        state = self._checkpoint.state
        if state.farewell and state.farewell.closed.run == close.run:
            self._uplink.send(state.farewell.closed)
            return
        is_commit = close.run == close.committed
        if self._commit_if_prepared(close.committed, close.reason if is_commit else "") and is_commit:
            return
        if close.run not in (self.invited, state.run, self._active.run if self._active else None):
            raise Dropped("other_run")
        if close.exit_code == ExitCode.OK:
            raise Dropped("gap")
        self._end(close.run, close.exit_code, close.reason)

    def _commit_if_prepared(self, committed: str | None, reason: str = "") -> bool:
        state = self._checkpoint.state
        if committed is None or committed != state.run or not (state.progress and state.progress.prepared):
            return False
        self._end(committed, ExitCode.OK, reason)
        return True

    def _end(self, run: str, exit_code: ExitCode, reason: str) -> None:
        if self._active and self._active.run == run:
            self.stop()
            self._active = None
        if self._offer and self._offer.run == run:
            self._offer = None
        if self.invited == run:
            self.invited = None
        self._end_run(run, exit_code, reason)
