"""The part of a report that only a replay has."""

from collections.abc import Sequence

import numpy as np

from edge_agent.case import Case
from mries_common.pages.blocks import table
from mries_common.pages.palette import ALARM, INK
from mries_common.pages.words import money
from sim.report.charts import Chart, Clock
from sim.runs.replay import Replan
from sim.runs.summary import Summary


def cost_table(case: Case, summary: Summary) -> str | None:
    if not (summary.replay and summary.cost):
        return None
    names, statements, foresight = (
        [region.name for region in case.regions],
        summary.statements,
        summary.replay.foresight,
    )
    columns: list[list[float | None]] = [
        [statements[name].bill if name in statements else None for name in names],
        [foresight.bills.get(name) for name in names],
        [statements[name].alone_cost if name in statements else None for name in names],
    ]
    for column, total in zip(columns, (summary.cost.total, foresight.cost, None), strict=True):
        known = [amount for amount in column if amount is not None]
        hubs = sum(known) if len(known) == len(names) else None
        column += [hubs, None if total is None or hubs is None else total - hubs, total]
    rows = [
        [name, *("-" if amount is None else money(amount) for amount in amounts)]
        for name, *amounts in zip([*names, "all hubs", "the operator", "total"], *columns, strict=True)
    ]
    return table([summary.currency, "carried out", "perfect foresight", "each hub alone"], rows, total=True)


def plan_charts(case: Case, replans: Sequence[Replan]) -> list[Chart]:
    if not replans:
        return []
    clock = Clock(case)
    groups = {
        "all regions": (INK, [plan.committed and not plan.absent for plan in replans]),
        "a region absent": ("#d98c00", [plan.committed and bool(plan.absent) for plan in replans]),
        "failed": (ALARM, [not plan.committed for plan in replans]),
    }

    def chart(title: str, values: list[float], unit: str) -> Chart:
        parts = (clock.stacked(name, np.where(which, values, 0.0), colour) for name, (colour, which) in groups.items())
        return clock.chart(title, [trace for traces in parts for trace in traces], unit)

    return [
        chart("Rounds of each plan", [plan.rounds for plan in replans], "rounds"),
        chart("Bytes of each plan, on the agents' links", [plan.edge_bytes / 1000 for plan in replans], "kB"),
    ]
