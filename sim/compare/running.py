"""Carry out a comparison's runs, one after another so that their times can be compared."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import get_args

from cloud_broker.record import RECORD_FILE, load_record
from edge_agent.case import Case
from edge_agent.casefiles import require_one_horizon
from mries_common.errors import InputError, MriesError
from mries_common.files.atomic import write_atomically
from mries_common.pages.words import sentence
from sim.compare.page import comparison_page
from sim.compare.results import COMPARISON, COMPARISON_FOLDER, NO_HEAT, Comparison, Trial, cost_errors
from sim.launch.options import Method, RunOptions
from sim.launch.runner import run_case
from sim.runs.folder import REPORT
from sim.runs.wording import problems


def without_heat_network(case: Case) -> Case:
    """The paper's scenario B: every hub meets its own heat load."""
    regions = tuple(region.model_copy(update={"heat_node": None}) for region in case.regions)
    return case.model_copy(update={"heat": None, "heat_pipes": (), "regions": regions})


def compare(
    case: Case, out: Path, methods: Sequence[str], options: RunOptions, say: Callable[[str], None], show_progress: bool
) -> Comparison:
    """Replace the comparison in `out`, all at once, when the last run has ended."""
    for method in methods:
        if method not in get_args(Method):
            raise InputError(f"--methods {method!r}: choose from {', '.join(get_args(Method))}.")
    require_one_horizon(case)
    settings = {method: replace(options, method=method) for method in methods}
    with COMPARISON_FOLDER.replacing(out) as draft:
        trials = []
        for method, own in settings.items():
            say(f"Running {method}")
            trials.append(_trial(case, draft / method, own, show_progress))
        central = next((trial.cost for trial in trials if trial.method == "central"), None)
        trials = [trial.model_copy(update={"error": cost_errors(trial.cost, central)}) for trial in trials]

        no_heat, skipped = None, None
        solved = [trial.method for trial in trials if trial.cost]
        if not (case.heat and sum(region.heat_node is not None for region in case.regions) > 1):
            skipped = "The case has no heat network between its hubs."
        elif not solved:
            skipped = "No method found a schedule with the heat network."
        else:
            method = "staged" if "staged" in solved else solved[0]
            say(f"Running {method} without the heat network")
            no_heat = _trial(without_heat_network(case), draft / NO_HEAT, settings[method], show_progress)

        comparison = Comparison(
            case=case.name, currency=case.currency, methods=tuple(trials), no_heat=no_heat, no_heat_skipped=skipped
        )
        write_atomically(draft / REPORT, comparison_page(comparison))
        write_atomically(draft / COMPARISON, comparison.model_dump_json(indent=2) + "\n")
    return comparison


def _trial(case: Case, folder: Path, options: RunOptions, show_progress: bool) -> Trial:
    started = time.monotonic()
    try:
        summary = run_case(case, folder, options, show_progress)
    except InputError:
        raise
    except MriesError as error:
        # One method's lost broker or crashed child must not cost the results of the others.
        return Trial(
            method=options.method,
            folder=None,
            status="not_converged",
            reason=str(error),
            exit_code=error.exit_code,
            seconds=time.monotonic() - started,
        )
    # A stalled run's reason names its worst boundary already.
    causes = problems(summary.model_copy(update={"stalls": ()}))
    rounds = load_record(folder).rounds if (folder / RECORD_FILE).exists() else ()
    return Trial(
        method=options.method,
        folder=folder.name,
        status=summary.status,
        reason=" ".join(map(sentence, [summary.reason, *causes[:1]])),
        exit_code=summary.exit_code,
        cost=summary.cost,
        lower_bound=summary.lower_bound,
        rounds=summary.rounds,
        seconds=summary.seconds,
        wire_bytes=summary.traffic.wire_bytes,
        edge_bytes=summary.traffic.edge_bytes,
        mismatch_kw=tuple(row.mismatch_kw for row in rounds),
        movement_kw=tuple(row.movement_kw for row in rounds),
    )
