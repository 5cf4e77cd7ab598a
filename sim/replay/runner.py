"""Replay a case: let the services plan every step, carry out their set points, and write the run folder."""

import asyncio
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

from edge_agent.billing.site import settle_schedule
from edge_agent.case import Case
from edge_agent.casefiles import require_one_horizon
from edge_agent.shortfall import Unmet
from edge_agent.solving.cone import SolveError
from edge_agent.statement import NO_BILLS
from edge_agent.verify import verify
from messages.rounds import Array
from messages.timeline import moment_at
from mries_common.errors import MriesError
from mries_common.pages.words import count, listed, size
from sim.collect.writing import write_run
from sim.launch.display import Progress, progress_display
from sim.launch.distributed import run_distributed, write_folders
from sim.measure.planner import central_planner_bytes
from sim.participants import require_whole
from sim.replay.closed.period import span_of
from sim.replay.deployment import deploy
from sim.replay.forecasts import Forecasts
from sim.replay.logbook import Logbook
from sim.replay.options import ReplayOptions
from sim.replay.plant import ObedientPlant
from sim.replay.served import served_by
from sim.runs import RunResult, Summary, check_destination
from sim.runs.replay import Foresight, Replan, Replay

_MOMENT = timedelta(seconds=1)
"""After a step has begun. By then the boards have planned alone if they had to, and published their set points."""


def replay_case(case: Case, out: Path, options: ReplayOptions, show_progress: bool = False) -> Summary:
    """A step for which some board has no set points ends the replay. That is a result, not an error."""
    started = time.monotonic()
    require_whole(case)
    require_one_horizon(case)
    options.check_absences([region.name for region in case.regions], case.steps)
    check_destination(out)
    horizon = min(max(case.steps_in(options.horizon_hours), 1), case.steps)
    errors = Forecasts(case, options.forecast_error, options.seed)
    forecasts = [errors.made_at(step, min(horizon, case.steps - step)) for step in range(case.steps)]
    with progress_display(show_progress) as progress, TemporaryDirectory(prefix="mries-") as folder:
        scratch = Path(folder)
        result = asyncio.run(_play(case, scratch / "loop", options, horizon, forecasts, progress))
        progress.say("solving the whole case once, with perfect foresight")
        whole = _run_whole(case, scratch / "foresight", options)
        progress.say("verifying, and writing the report")
        done, served, unmet = result.schedule, case, tuple[Unmet, ...]()
        if done:
            served, done, unmet = served_by(case, done, [plan.committed and not plan.absent for plan in result.replans])
        replay = Replay(
            horizon_hours=horizon * case.step_hours,
            forecast_error=options.forecast_error,
            seed=options.seed,
            foresight=_foresight(case, whole),
            central_planner_bytes=central_planner_bytes(case, forecasts, horizon, done) if done else None,
            unmet=unmet,
            unserved_kwh=sum(item.kwh for item in unmet if item.kind == "load"),
        )
        result = replace(_judged_by(whole, replace(result, schedule=done), unmet), replay=replay)
        return write_run(case, replace(result, seconds=time.monotonic() - started), out, served)


def _run_whole(case: Case, scratch: Path, options: ReplayOptions) -> RunResult:
    """A long case may be too much for one run, as for its memory. The replay is worth keeping all the same."""
    try:
        return run_distributed(case, scratch, options.run, Progress(lambda text: None))
    except MriesError as error:
        reason = str(error).partition("\n")[0]
        return RunResult(
            method="staged", broker="", status="not_converged", reason=reason, no_bound_reason=reason, seconds=0.0
        )


def _judged_by(whole: RunResult, replayed: RunResult, unmet: Sequence[Unmet]) -> RunResult:
    """What one run over the whole case proves holds for any schedule that meets all of it."""
    if unmet:
        reason = f"{replayed.reason} Not everything was met. {'. '.join(map(str, unmet))}."
        return replace(replayed, reason=reason, no_bound_reason="not everything was met")
    if whole.status == "infeasible" and replayed.schedule is None:
        infeasible = replace(replayed, status="infeasible", reason=whole.reason, schedule=None)
        return replace(infeasible, shortfalls=whole.shortfalls, regions=whole.regions)
    return replace(replayed, lower_bound=whole.lower_bound, no_bound_reason=whole.no_bound_reason)


async def _play(
    case: Case,
    scratch: Path,
    options: ReplayOptions,
    horizon: int,
    forecasts: Sequence[Mapping[str, Array]],
    progress: Progress,
) -> RunResult:
    span = span_of(case)
    starts, half_step = list(map(moment_at, span.starts.tolist())), timedelta(minutes=span.step_minutes / 2)
    timed = case.model_copy(update={"times": tuple(start.isoformat(timespec="minutes") for start in starts)})
    logbook, stranded = Logbook(case, span, scratch), []
    write_folders(timed, scratch, options.run)
    async with deploy(timed, span, scratch, options) as deployment:
        clock, plant = deployment.clock, ObedientPlant(case, deployment.sites)
        await plant.send_forecasts(starts[:horizon], forecasts[0])
        pace = ["--every", span.step_minutes, "--horizon-hours", horizon * span.step_minutes / 60]
        await deployment.start_aggregator(pace, logbook.note_plan)
        progress.say(f"started the aggregator and {count(len(case.regions), 'agent')}; broker: {deployment.broker}")
        while not logbook.has_plans:
            await clock.run_until(clock.now() + _MOMENT)
        for step, start in enumerate(starts):
            if step:
                # The aggregator plans for a step in the last third of the one before.
                await clock.run_until(start - half_step)
                await deployment.cut_off(options.absent_at(step))
                await plant.send_forecasts(starts[step : step + horizon], forecasts[step])
            await clock.run_until(start + _MOMENT)
            decisions = await plant.begin_step(start)
            logbook.note_step(step, options.absent_at(step), decisions.values())
            progress.say(_progress_line(logbook.replans[-1], case.steps))
            if stranded := [name for name, own in decisions.items() if own is None]:
                break
    result = RunResult(
        method="staged",
        broker=deployment.broker,
        status="feasible",
        reason="Each step was carried out as the plan in force said.",
        seconds=0.0,
        record=logbook.record(),
        plans=logbook.transcripts,
        regions=logbook.outputs,
        replans=logbook.replans,
    )
    if not stranded and logbook.has_penalized_prices:
        return replace(result, schedule=logbook.carried_out(), reason=f"{result.reason} {NO_BILLS}")
    if not stranded:
        return replace(result, schedule=logbook.carried_out(), statements=logbook.statements())
    failed = logbook.replans[-1]
    cause = "Its link was cut for longer than its last plan reached." if failed.committed else failed.reason
    reason = f"The replay ended at step {failed.step} ({failed.time}), with no plan for {listed(stranded)}. {cause}"
    return replace(result, status="not_converged", reason=reason)


def _progress_line(plan: Replan, steps: int) -> str:
    notes = f"  absent: {', '.join(plan.absent)}" if plan.absent else ""
    notes += "" if plan.committed else f"  failed: {plan.reason}"
    effort = f"{plan.rounds:>3} rounds {size(plan.edge_bytes):>8} {plan.seconds:5.1f} s"
    return f"plan {plan.step + 1:>{len(str(steps))}} of {steps}  {plan.time[:16].replace('T', ' ')} {effort}{notes}"


def _foresight(case: Case, whole: RunResult) -> Foresight:
    verification = verify(case, whole.schedule) if whole.schedule else None
    if verification is None or verification.cost is None or verification.faults:
        reason = "Its schedule fails verification." if verification else whole.reason
        return Foresight(cost=None, reason=reason, bills={})
    try:
        bills = {name: own.bill for name, own in settle_schedule(case, verification.schedule).accounts.items()}
    except SolveError:
        bills = {}
    return Foresight(cost=verification.cost.total, reason=whole.reason, bills=bills)
