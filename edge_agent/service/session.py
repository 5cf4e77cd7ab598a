"""The agent's part in one run: the folder as it was read for it, and the solver built from that."""

import hmac
import logging
from typing import TYPE_CHECKING, NamedTuple

from edge_agent.case import Case
from edge_agent.rolling.band import with_bands
from edge_agent.rolling.checking import basis_after, checked, checked_plan
from edge_agent.rolling.giving_way import giving_way
from edge_agent.rolling.plan import Basis
from edge_agent.rolling.room import errors_told, holding_back, room_in
from edge_agent.schedule import Schedule
from edge_agent.schedule_file import parse_schedule, schedule_text
from edge_agent.service.checkpoint import Checkpoint, Progress
from edge_agent.service.region_folder import terms_of
from messages.bands import Reserve
from messages.encoding.history import History, matrices_of
from messages.encoding.masking import MaskSecrets, mask
from messages.envelopes import AnswerMessage, Invite, OrderMessage
from messages.limits import MAX_TOTALS, Dropped
from messages.rounds import Array
from messages.settlement.papers import Paper
from messages.system import channels
from mries_common.clock import Clock
from mries_common.errors import ExitCode
from mries_common.programs.process import printable

if TYPE_CHECKING:
    from edge_agent.solving.region import RegionSolver

log = logging.getLogger("mries")

_MAX_MISFITS = 3
_LOGGED_FAULTS = 5
_NO_SCHEDULE = (ExitCode.INFEASIBLE, ExitCode.NO_AGREEMENT)


class Solved(NamedTuple):
    progress: Progress
    snapshot: dict[str, Array]


def solver_class() -> "type[RegionSolver]":
    """Importing it takes seconds on a board, so the agent connects first."""
    from edge_agent.solving.region import RegionSolver

    return RegionSolver


class Session:
    """`answer` and `prepare` block, and run one at a time in the solver's thread. They write nothing."""

    def __init__(
        self, invite: Invite, case: Case, basis: Basis, masks: MaskSecrets, checkpoint: Checkpoint, clock: Clock
    ) -> None:
        self.run, self.method, self._clock = invite.run, invite.method, clock
        self.terms = terms_of(case, masks)
        self.digest = self.terms.digest
        absent = sorted(invite.horizon.absent.values()) if invite.horizon else []
        # Not in every plan, since the method can also let a limit give way to settle a poor on/off choice. With a
        # region absent it cannot prove a plan infeasible, and a first run would fail only after hundreds of rounds.
        farewell = checkpoint.state.farewell
        self._gives_way = bool(absent or (invite.horizon and farewell and farewell.exit_code in _NO_SCHEDULE))
        held = holding_back(case, basis.reserve, from_limits=not self._gives_way)
        self._solved_case = giving_way(held, with_surplus=bool(absent)) if self._gives_way else held
        inputs = f"{self.run}|{self.method}|{self._solved_case.model_dump_json()}"
        inputs += f"|{absent}" * bool(absent)
        self.token = hmac.new(checkpoint.state.salt.encode(), inputs.encode(), "sha256").hexdigest()[:16]
        self.received, self.sent = History(), History()
        self.is_plan = invite.horizon is not None
        self._case, self._basis, self._masks, self._checkpoint = case, basis, masks.without(absent), checkpoint
        if absent and self._masks.regions == 1:
            log.warning(
                "all other regions are absent from run %s, so the aggregator can read this one's cost", self.run
            )
        self._shape = (len(channels(self.terms.boundaries, self.method)), case.steps)
        self._solver: RegionSolver | None = None
        self._misfits = 0
        self._is_restorable = True

    @property
    def progress(self) -> Progress | None:
        state = self._checkpoint.state
        return state.progress if state.run == self.run else None

    @property
    def answered(self) -> int:
        return self.progress.last_answer.round if self.progress else 0

    @property
    def is_lost(self) -> bool:
        """Whether the run began with another folder than today's, or with a release whose solver had another state."""
        return self.progress is not None and not (self.progress.session == self.token and self._is_restorable)

    def check_round(self, round: int) -> None:
        if round != self.answered + 1:
            raise Dropped("repeated" if round == self.answered else "stale" if round < self.answered else "gap")

    def check_shapes(self, message: OrderMessage) -> None:
        order = message.order
        widths = {matrix.shape[1] for matrix in matrices_of(message).values() if matrix.size}
        if widths - {self._case.steps} or order.target.shape not in ((0, 0), self._shape) or order.totals > MAX_TOTALS:
            raise Dropped("wrong_shape")

    def answer(self, message: OrderMessage) -> Solved:
        started = self._clock.stopwatch()
        solver = self._built_solver()
        try:
            answer, totals = solver.answer(message.round, message.order)
        except ValueError as error:
            # One such order is a stray. If it keeps coming, the run cannot go on.
            self._solver, self._misfits = None, self._misfits + 1
            if self._misfits > _MAX_MISFITS:
                raise
            raise Dropped("wrong_shape", str(error)) from None
        self._misfits = 0
        if len(totals) != message.order.totals:
            raise ValueError(f"the order asks for {message.order.totals} totals, and the solver gave {len(totals)}")
        if message.round == 1 and self.is_plan and (errors_kw := self._basis.errors_kw):
            answer = answer.model_copy(update={"errors": errors_told(self._case, errors_kw)})
        masked = mask(totals, self._masks, self.run, message.round)
        progress = Progress(
            session=self.token,
            last_answer=AnswerMessage(run=self.run, round=message.round, answer=answer, masked=masked),
            solve_seconds=self._clock.stopwatch() - started + (self.progress.solve_seconds if self.progress else 0.0),
            explanation=solver.explanation,
        )
        return Solved(progress, solver.snapshot())

    def prepare(self, round: int) -> Progress:
        """With that round's schedule in `prepared`, if it passes the exact physics."""
        from edge_agent.billing import statement_of

        solver, progress = self._built_solver(), self.progress
        assert progress is not None
        check = checked_plan if self._gives_way else checked
        text, schedule, faults, unmet = check(self._solved_case, solver.schedule(round))
        for fault in faults[:_LOGGED_FAULTS]:
            log.error("refusing the schedule of run %s: %s", self.run, printable(str(fault)))
        if faults:
            return progress.model_copy(update={"verified": False, "prepared": None})
        is_short = any(item.is_scarce for item in unmet)
        prepared = {
            "verified": True,
            "prepared": text,
            "basis": basis_after(self._basis, self._case, schedule, unmet),
            "statement": None if is_short else statement_of(self._case, schedule, solver.marginal_prices(round)),
            "is_short": is_short,
        }
        if self.is_plan:
            prepared |= self._with_bands(schedule, solver.marginal_prices(round))
        return progress.model_copy(update=prepared)

    def _with_bands(self, schedule: Schedule, prices: dict[str, Array]) -> dict[str, str]:
        errors_kw, reserve = self._basis.errors_kw, self._basis.reserve
        schedule = with_bands(
            self._case, schedule, prices, errors_kw, reserve.connection_kw, may_be_short=self._gives_way
        )
        is_wanted = bool(errors_kw) or reserve != Reserve()
        room = room_in(self.run, self._case, schedule, errors_kw).to_bytes() if is_wanted else b""
        return {"prepared": schedule_text(schedule), "room": room.hex()}

    def bill(self, paper: Paper) -> tuple[Paper, Progress | None]:
        """The reply to a paper on the prepared schedule, and the progress with its bill once that has come."""
        from edge_agent.billing.one_off import reply_to

        progress = self.progress
        assert progress and progress.prepared
        reply, statement = reply_to(paper, self._case, parse_schedule(progress.prepared), self._checkpoint.out)
        if statement is None:
            return reply, None
        return reply, progress.model_copy(update={"statement": statement.with_marginal_prices_of(progress.statement)})

    def _built_solver(self) -> "RegionSolver":
        if self._solver is None:
            solver = solver_class()(self._solved_case, self.method)
            try:
                if self.progress:
                    solver.restore(self._checkpoint.snapshot)
            except ValueError:
                self._is_restorable = False
                raise Dropped("gap") from None
            self._solver = solver
        return self._solver
