"""Run a closed loop, set the baselines beside it, and write the run folder."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from edge_agent.case import Case
from edge_agent.casefiles import write_case
from edge_agent.schedule_file import write_schedule
from mries_common.files.atomic import unsynced, write_atomically
from sim.children import Children, python_module
from sim.launch.display import progress_display
from sim.participants import require_whole
from sim.plant.record import Judged, judge
from sim.replay.closed.operation import Operated, operate
from sim.replay.closed.period import Period, period_of
from sim.replay.closed.summing_up import summarize, with_baselines
from sim.replay.options import Days, ReplayOptions
from sim.report.closed_loop import closed_loop_page
from sim.runs import Run, Summary, check_destination
from sim.runs.closed_loop import Yardstick
from sim.runs.folder import CASE_COPY, REPORT, RUN_FOLDER, SCHEDULE, SUMMARY

_YARDSTICKS = ("foresight", "rules")


def checked_period(case: Case, days: Days, options: ReplayOptions) -> Period:
    require_whole(case)
    period = period_of(case, *days)
    options.check_absences([region.name for region in case.regions], period.span.steps)
    return period


def replay_closed_loop(case: Case, days: Days, out: Path, options: ReplayOptions, show_progress: bool) -> Summary:
    started, period = time.monotonic(), checked_period(case, days, options)
    check_destination(out)
    with progress_display(show_progress) as progress:
        with (
            TemporaryDirectory(prefix="mries-") as folder,
            unsynced(scratch := Path(folder)),
            _yardsticks_meanwhile(period.case, scratch / "baselines") as yardsticks,
        ):
            operated = _in_own_loop(operate(period, scratch / "services", options, progress))
            judged = judge(period.case, operated.record.schedule, operated.starts)
            summary = summarize(period, options, operated, judged)
            progress.say("working out the baselines and the bills")
            summary = with_baselines(summary, judged, yardsticks)
        progress.say("writing the report")
        summary = summary.model_copy(update={"seconds": time.monotonic() - started})
        write_folder(period.case, judged, summary, out, with_report=True)
    return summary


def write_folder(case: Case, judged: Judged, summary: Summary, out: Path, *, with_report: bool) -> None:
    schedule = judged.verification.schedule
    with RUN_FOLDER.replacing(out) as draft:
        write_case(case, draft / CASE_COPY)
        write_schedule(schedule, draft / SCHEDULE)
        if with_report:
            write_atomically(draft / REPORT, closed_loop_page(Run(case, summary, schedule, None)))
        write_atomically(draft / SUMMARY, summary.model_dump_json(indent=2) + "\n")


def _in_own_loop(work: Coroutine[None, None, Operated]) -> Operated:
    """A notebook's thread has an event loop running already. An interrupt there ends the work, and its processes."""
    loop = asyncio.new_event_loop()
    task = loop.create_task(work)
    with closing(loop), ThreadPoolExecutor(max_workers=1) as thread:
        try:
            return thread.submit(loop.run_until_complete, task).result()
        finally:
            loop.call_soon_threadsafe(task.cancel)


@contextmanager
def _yardsticks_meanwhile(case: Case, folder: Path) -> Iterator[Callable[[], dict[str, Yardstick]]]:
    """Gives the function that waits for them. The loop is worth keeping even if their process fails."""
    write_case(case, folder)
    with Children(folder) as children:
        child = children.start("The baselines", python_module("sim.yardsticks", folder))

        def wait() -> dict[str, Yardstick]:
            while child.wait(1.0) is None:
                pass
            last_line = child.last_words.rpartition("\n")[2]
            failed = Yardstick(problems=(f"its process ended with the code {child.exit_code}. {last_line}",))
            paths = {name: folder / f"{name}.json" for name in _YARDSTICKS}
            return {
                name: Yardstick.model_validate_json(path.read_bytes()) if path.exists() else failed
                for name, path in paths.items()
            }

        yield wait
