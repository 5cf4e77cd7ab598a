"""Operate one period in closed loop at several values of --effort, and draw its cost against its bytes.

    python benchmarks/effort_curve.py CASE 2019-06-01 2019-07-01 --svg docs/how-it-works/effort.svg

It prints the table of docs/how-it-works/traffic.md.
"""

import argparse
import asyncio
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from datetime import date
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ending import exit_with

from edge_agent.casefiles import load_case
from mries_common.files.atomic import unsynced, write_atomically
from mries_common.programs.flags import count
from sim.launch.display import progress_display
from sim.plant.record import judge
from sim.replay.closed.operation import operate
from sim.replay.closed.runner import checked_period
from sim.replay.closed.summing_up import summarize
from sim.replay.options import Days, ReplayOptions

LEFT, RIGHT, TOP, BOTTOM = 70, 490, 30, 250


class Point(NamedTuple):
    effort: float
    plans_a_day: float
    rounds_a_plan: float
    kb_a_day: float
    tls_kb_a_day: float
    peak_kw: float
    cost: float
    cost_without_peak: float


def measure(folder: Path, days: Days, effort: float) -> Point:
    with tempfile.TemporaryDirectory() as scratch, unsynced(Path(scratch)), progress_display(False) as progress:
        options = ReplayOptions(24.0, effort=effort)
        period = checked_period(load_case(folder), days, options)
        operated = asyncio.run(operate(period, Path(scratch), options, progress))
    summary = summarize(period, options, operated, judge(period.case, operated.record.schedule, operated.starts))
    assert summary.cost and summary.totals and summary.closed_loop and summary.traffic.deployed
    length, plans, ours = summary.closed_loop.days, len(summary.replans), summary.traffic.deployed.mries
    kb, tls_kb = (size / length / 1000 for size in (ours.mqtt_bytes, ours.tls_bytes))
    peak_kw, cost = summary.totals.peak_import_kw, summary.cost
    return Point(
        effort, plans / length, summary.rounds / plans, kb, tls_kb, peak_kw, cost.total, cost.total - cost.peak
    )


def drawing(points: Sequence[Point], *, with_peak: bool) -> str:
    costs = [point.cost if with_peak else point.cost_without_peak for point in points]
    percents = [100 * (cost / min(costs) - 1) for cost in costs]
    widest, highest = 1.1 * max(point.kb_a_day for point in points), 1.1 * max(*percents, 0.1)

    def x(kb: float) -> float:
        return LEFT + (RIGHT - LEFT) * kb / widest

    def y(percent: float) -> float:
        return BOTTOM - (BOTTOM - TOP) * percent / highest

    def text(at_x: float, at_y: float, words: str, anchor: str = "middle") -> str:
        return f'<text x="{at_x:.0f}" y="{at_y:.0f}" text-anchor="{anchor}">{words}</text>'

    places = [(x(point.kb_a_day), y(percent)) for point, percent in zip(points, percents, strict=True)]
    line = " ".join(f"{at_x:.0f},{at_y:.0f}" for at_x, at_y in places)
    parts = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 540 300" width="540" font-family="sans-serif">',
        '<rect width="540" height="300" fill="white"/><g font-size="12">',
        f'<path d="M{LEFT},{TOP}V{BOTTOM}H{RIGHT}" fill="none" stroke="gray"/>',
        f'<polyline points="{line}" fill="none" stroke="steelblue" stroke-width="2"/>',
        text((LEFT + RIGHT) / 2, BOTTOM + 38, "kB a day"),
        text(
            LEFT - 40, TOP - 12, "cost above the cheapest run" + ", without the peak charge" * (not with_peak), "start"
        ),
    ]
    for share in (0.0, 0.25, 0.5, 0.75, 1.0):
        parts.append(text(x(share * widest), BOTTOM + 18, f"{share * widest:.0f}"))
        parts.append(text(LEFT - 8, y(share * highest) + 4, f"{share * highest:.2f} %", "end"))
    for point, (at_x, at_y) in zip(points, places, strict=True):
        parts.append(f'<circle cx="{at_x:.0f}" cy="{at_y:.0f}" r="4" fill="steelblue"/>')
        parts.append(text(at_x + 6, at_y - 8, f"effort {point.effort:g}", "start"))
    return "\n".join([*parts, "</g></svg>\n"])


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    flags.add_argument("case", type=Path)
    flags.add_argument("days", type=date.fromisoformat, nargs=2)
    flags.add_argument("--efforts", type=float, nargs="+", default=[0.25, 0.5, 1.0, 2.0])
    flags.add_argument("--svg", type=Path)
    flags.add_argument("--without-peak", action="store_true", help="for a period much shorter than the peak's")
    flags.add_argument("--jobs", type=count, default=1, help="how many efforts to run at once")
    given = flags.parse_args()
    with ProcessPoolExecutor(given.jobs) as pool:
        points = list(pool.map(partial(measure, given.case, Days(*given.days)), sorted(given.efforts)))
    titles = "`--effort` | plans a day | rounds a plan | kB a day | with TCP and TLS | peak, kW | cost"
    print(f"| {titles} | without the peak charge |")
    print("|---" * len(Point._fields) + "|")
    for point in points:
        print("| {:g} | {:.1f} | {:.1f} | {:.0f} | {:.0f} | {:.0f} | {:,.0f} | {:,.0f} |".format(*point))
    if given.svg:
        write_atomically(given.svg, drawing(points, with_peak=not given.without_peak))


if __name__ == "__main__":
    exit_with(main)
