"""`mries report`: write a folder's report.html again."""

from pathlib import Path
from typing import Annotated

import typer

from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically


def command(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of a run, or of a comparison.")],
) -> None:
    """Write RUN/report.html again, from the folder alone."""
    from sim.compare.page import comparison_page
    from sim.compare.results import COMPARISON, COMPARISON_FOLDER, load_comparison
    from sim.runs.folder import REPORT

    COMPARISON_FOLDER.finish_move(run)
    page = comparison_page(load_comparison(run)) if (run / COMPARISON).exists() else _run_page(run)
    try:
        write_atomically(run / REPORT, page)
    except OSError as error:
        raise InputError(f"Cannot write {run / REPORT} ({error.strerror}).") from error
    print(f"Report: {run / REPORT}")


def _run_page(folder: Path) -> str:
    """The page says that the schedule is verified, so it must not be drawn from files that were edited since."""
    from dataclasses import replace

    from edge_agent.rounding import rounded_decisions, rounded_states
    from edge_agent.verify import verify
    from edge_agent.verify.findings import same_cost
    from sim.plant.record import judge
    from sim.report.closed_loop import closed_loop_page
    from sim.report.run_page import run_page
    from sim.runs.folder import load_run

    run = load_run(folder)
    if run.schedule is None:
        return run_page(run)
    if run.summary.closed_loop and (checked := run.summary.verification) and (cost := run.summary.cost):
        found = judge(run.case, run.schedule, {}).verification
        if not (found.cost and same_cost(cost.total, found.cost.total) and bool(found.faults) != checked.passed):
            raise _changed(folder)
        return closed_loop_page(run)
    # An earlier release left the solver's noise in the set points.
    now, stated = verify(run.case, rounded_decisions(run.schedule)), run.summary.cost
    if now.faults or not (now.cost and stated and same_cost(stated.total, now.cost.total)):
        raise _changed(folder)
    return run_page(replace(run, schedule=rounded_states(run.case, now.schedule)))


def _changed(folder: Path) -> InputError:
    from sim.runs.folder import CASE_COPY

    return InputError(
        f"{folder} was changed after the run, and its schedule no longer matches its case and summary. "
        f"`mries verify {folder / CASE_COPY} {folder}` shows how."
    )
