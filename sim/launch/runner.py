"""Run a case from start to finish, by any method."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from edge_agent.case import Case
from edge_agent.casefiles import require_one_horizon
from mries_common.files.atomic import unsynced
from sim.launch.central import run_central
from sim.launch.display import progress_display
from sim.launch.distributed import run_distributed
from sim.launch.forks import Forks
from sim.launch.options import RunOptions
from sim.participants import require_whole

if TYPE_CHECKING:
    from sim.runs import Summary

__all__ = ["RunOptions", "run_case"]


def run_case(
    case: Case, out: Path, options: RunOptions, show_progress: bool = False, forks: Forks | None = None
) -> "Summary":
    """Solve, verify, and write the run folder. An infeasible or unfinished run is a result, not an error.

    This blocks, and needs neither an event loop nor signal handlers, so it works in any thread and in notebooks.
    """
    from sim.runs import check_destination

    started = time.monotonic()
    require_whole(case)
    require_one_horizon(case)
    check_destination(out)
    run = run_central if options.method == "central" else partial(run_distributed, forks=forks)
    with progress_display(show_progress) as progress:
        with TemporaryDirectory(prefix="mries-") as scratch, unsynced(Path(scratch)):
            result = run(case, Path(scratch), options, progress)
        from sim.collect.writing import write_run

        progress.say("verifying, and writing the report")
        seconds = time.monotonic() - started
        return write_run(case, replace(result, seconds=seconds, telemetry_interval_s=options.telemetry_interval_s), out)
