"""Run a closed loop, set the baselines beside it, and write the run folder."""

import asyncio
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from edge_agent.case import Case
from edge_agent.casefiles import write_case
from edge_agent.schedule_file import write_schedule
from messages.rounds import Status
from mries_common.errors import ExitCode, InputError
from mries_common.files.atomic import unsynced, write_atomically
from sim.collect.writing import traffic_summary
from sim.launch.display import progress_display
from sim.participants import require_whole
from sim.replay.closed.operation import Operated, operate
from sim.replay.closed.period import Period, period_of
from sim.replay.closed.record import Judged, judge
from sim.replay.options import Days, ReplayOptions
from sim.runs import RunResult, Summary, check_destination
from sim.runs.closed_loop import ClosedLoop, CostBaselines
from sim.runs.folder import CASE_COPY, RUN_FOLDER, SCHEDULE, SUMMARY
from sim.runs.summary import VerificationSummary
from sim.runs.totals import totals_of


def checked_period(case: Case, days: Days, options: ReplayOptions) -> Period:
    require_whole(case)
    period = period_of(case, *days)
    options.check_absences([region.name for region in case.regions], period.span.steps)
    return period


def replay_closed_loop(case: Case, days: Days, out: Path, options: ReplayOptions, show_progress: bool) -> Summary:
    started, period = time.monotonic(), checked_period(case, days, options)
    check_destination(out)
    with progress_display(show_progress) as progress:
        with TemporaryDirectory(prefix="mries-") as scratch, unsynced(Path(scratch)):
            operated = asyncio.run(operate(period, Path(scratch), options, progress))
        progress.say("verifying, and writing the report")
        judged = judge(period.case, operated.record.schedule)
        summary = summarize(period, options, operated, judged, time.monotonic() - started)
        write_folder(period.case, judged, summary, out)
    return summary


def summarize(period: Period, options: ReplayOptions, operated: Operated, judged: Judged, seconds: float) -> Summary:
    case, found = period.case, judged.verification
    if found.cost is None:
        raise InputError(f"What the plant did cannot be priced. {found.faults[0]}.")
    status: Status = "not_converged" if found.faults else "feasible"
    reason = "The plant broke a limit." if found.faults else "The plant kept every limit."
    result = RunResult(
        method="staged",
        broker=operated.broker,
        status=status,
        reason=reason,
        seconds=seconds,
        link_use=operated.link_use,
    )
    return Summary(
        case=case.name,
        method="staged",
        broker=operated.broker,
        status=status,
        reason=reason,
        exit_code=ExitCode.NO_AGREEMENT if found.faults else ExitCode.OK,
        currency=case.currency,
        cost=found.cost,
        totals=totals_of(judged.served, found.schedule),
        lower_bound=None,
        no_bound_reason="a closed loop is compared with its baselines",
        gap=None,
        rounds=sum(plan.rounds for plan in operated.replans),
        max_mismatch_kw=operated.max_mismatch_kw,
        seconds=seconds,
        traffic=traffic_summary(case, result, found.schedule),
        regions={},
        verification=VerificationSummary(passed=not found.faults, faults=found.faults, checks=found.checks),
        privacy=None,
        replans=tuple(operated.replans),
        closed_loop=ClosedLoop(
            seed=options.seed,
            timezone=period.zone.key,
            days=case.steps * case.step_hours / 24,
            baselines=CostBaselines(),
            unserved_kwh=judged.unserved_kwh,
            steps_without_set_points=operated.record.steps_without_set_points,
            unmet=judged.unmet,
            starts=operated.starts,
            refused_inputs=operated.refusals,
        ),
    )


def write_folder(case: Case, judged: Judged, summary: Summary, out: Path) -> None:
    with RUN_FOLDER.replacing(out) as draft:
        write_case(case, draft / CASE_COPY)
        write_schedule(judged.verification.schedule, draft / SCHEDULE)
        write_atomically(draft / SUMMARY, summary.model_dump_json(indent=2) + "\n")
