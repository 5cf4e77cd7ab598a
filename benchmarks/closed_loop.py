"""Operate a period in closed loop, with no baselines and no report, and keep all the services' files.

python benchmarks/closed_loop.py CASE 2019-02-01 2019-03-01 --out DIR [--foresight 72118]

DIR/run is a run folder, and DIR/services has the folders, outputs and logs of the aggregator and the boards.
It also has every plan's transcript, which `benchmarks/leakage.py DIR` scores again.
"""

import argparse
import asyncio
import os
import shutil
import statistics
from collections import defaultdict
from datetime import date
from pathlib import Path

from edge_agent.casefiles import load_case
from mries_common.files.atomic import unsynced
from sim.launch.display import progress_display
from sim.plant.record import judge
from sim.replay.closed.operation import operate
from sim.replay.closed.runner import checked_period, write_folder
from sim.replay.closed.summing_up import summarize
from sim.replay.options import Days, ReplayOptions, parse_absence


def cpu_s() -> float:
    """Of this process, and of those of its children that have ended."""
    return sum(os.times()[:4])


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("case", type=Path)
    flags.add_argument("days", type=date.fromisoformat, nargs=2)
    flags.add_argument("--out", type=Path, required=True)
    flags.add_argument("--foresight", type=float, help="the cost to compare with")
    flags.add_argument("--seed", type=int, default=0)
    flags.add_argument("--horizon-hours", type=float, default=24.0)
    flags.add_argument("--absent", type=parse_absence, action="append", default=[])
    flags.add_argument("--quiet", action="store_true")
    flags.add_argument("--effort", type=float)
    given = flags.parse_args()
    scratch, absences = given.out / "services", tuple(given.absent)
    options = ReplayOptions(
        given.horizon_hours, seed=given.seed, absences=absences, effort=given.effort, log_folder=scratch
    )
    period = checked_period(load_case(given.case), Days(*given.days), options)
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    began_cpu_s = cpu_s()
    with progress_display(not given.quiet) as progress, unsynced(scratch):
        operated = asyncio.run(operate(period, scratch.absolute(), options, progress))
    spent_s, judged = cpu_s() - began_cpu_s, judge(period.case, operated.record.schedule, operated.starts)
    summary = summarize(period, options, operated, judged)
    write_folder(period.case, judged, summary, given.out / "run", with_report=False)
    assert summary.cost and summary.totals and summary.closed_loop
    loop, cost = summary.closed_loop, summary.cost.total
    over = f", {100 * (cost / given.foresight - 1):+.2f} % over foresight" if given.foresight else ""
    print(f"cost {cost:,.0f}{over}; peak {summary.totals.peak_import_kw:.0f} kW; starts {loop.starts}")
    print(f"unserved {loop.unserved_kwh:.1f} kWh; {loop.steps_without_set_points} steps without set points")
    for problem in (*judged.verification.faults, *loop.unmet):
        print(f"  {problem}")
    rounds = defaultdict(list)
    for plan in summary.replans:
        rounds[plan.reason + " (failed)" * (not plan.committed)].append(plan.rounds)
    for reason, counts in rounds.items():
        print(f"{len(counts):>4} plans for {reason}: {statistics.median(counts):g} rounds, at most {max(counts)}")
    for name, error in loop.forecast_error.items():
        print(f"forecast of {name}: {error.ours:.3f}, against {error.last_like_day:.3f} for the last like day")
    print(f"steps by ticks to settle: {dict(sorted(operated.ticks.items()))}; {loop.refused_inputs} inputs refused")
    assert summary.privacy.leakage and summary.privacy.leakage.observers
    print("leakage:", ", ".join(f"{name} {share:.1%}" for name, share in summary.privacy.leakage.observers.items()))
    print(f"a day: {summary.traffic.edge_bytes / loop.days:,.0f} bytes, {spent_s / loop.days:.1f} CPU seconds")


if __name__ == "__main__":
    main()
