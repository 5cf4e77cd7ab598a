"""End a run on the board's own disk. Every step is safe to do again after a crash."""

import logging
from collections.abc import Mapping

from edge_agent.outputs import SCHEDULE_FILE, RunNote, write_note
from edge_agent.outputs.folder import OUTPUT_FILE
from edge_agent.rolling.board import Board
from edge_agent.schedule_file import parse_schedule
from edge_agent.service.checkpoint import Checkpoint, Farewell
from edge_agent.statement import NO_BILLS
from messages.envelopes import Closed
from messages.rounds import Status
from mries_common.errors import ExitCode
from mries_common.files.atomic import write_atomically
from mries_common.programs.process import peak_rss_mb, printable

log = logging.getLogger("mries")

_STATUS: dict[ExitCode, Status] = {ExitCode.OK: "feasible", ExitCode.INFEASIBLE: "infeasible"}


def end_run(
    checkpoint: Checkpoint, board: Board, closed: Closed, exit_code: ExitCode, reason: str, dropped: Mapping[str, int]
) -> None:
    """With `ExitCode.OK`, put the prepared schedule in place. Any other end leaves the last good one alone.

    A commit comes with a `reason` only if some region is short. Its penalty has then entered this one's prices too.
    """
    state, run = checkpoint.state, closed.run
    progress = state.progress if state.run == run else None
    schedule_run, statement = state.schedule_run, None
    if exit_code == ExitCode.OK:
        assert progress is not None and progress.prepared is not None
        if not (progress.basis and progress.basis.horizon):
            write_atomically(checkpoint.out / SCHEDULE_FILE, progress.prepared)
        if progress.basis:
            board.adopt(run, progress.basis, parse_schedule(progress.prepared))
        has_no_bill = bool(reason) or progress.is_short
        statement = progress.statement
        if statement and has_no_bill:
            statement = statement.with_marginal_prices_of(None) if statement.periods else None
        schedule_run, reason = run, "All regions agreed on a schedule."
        if progress.basis and progress.basis.horizon and (absent := progress.basis.horizon.absent):
            reason = f"The regions that were there agreed on a schedule. The part of {', '.join(absent)} was assumed."
        reason += f" {NO_BILLS}" * has_no_bill
    failed = progress if exit_code != ExitCode.OK else None
    note = RunNote(
        region=state.region,
        run=run,
        status=_STATUS.get(exit_code, "not_converged"),
        reason=reason,
        verified=progress.verified if progress else None,
        statement=statement,
        shortfall_detail=failed.explanation if failed else None,
        peak_rss_mb=peak_rss_mb(),
        solve_seconds=progress.solve_seconds if progress else 0.0,
        dropped=dict(dropped),
        schedule_run=schedule_run,
    )
    with checkpoint.writing(OUTPUT_FILE):
        write_note(note, checkpoint.out, in_loop=bool(board.plan and board.plan.basis.horizon))
    if progress:
        checkpoint.snapshot = {}
    checkpoint.save(
        progress=None if progress else state.progress,
        past_runs=state.past_runs_with(run),
        farewell=Farewell(closed=closed, exit_code=exit_code),
        schedule_run=schedule_run,
        sent_bytes=0,
        received_bytes=0,
    )
    if exit_code == ExitCode.OK:
        log.info("run %s committed: %s", run, checkpoint.out / SCHEDULE_FILE)
    else:
        log.warning("run %s ended with no new schedule. %s", run, printable(reason))
    if note.shortfall:
        log.warning("%s", printable(note.shortfall))
