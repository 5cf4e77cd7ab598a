"""A region's set points and bill as tables, for its own report and for a whole run's."""

import math
from collections import defaultdict

import numpy as np

from edge_agent.case import DEVICE_KINDS
from edge_agent.schedule import DECISIONS, Schedule
from edge_agent.statement import PeriodBill
from messages.rounds import Array
from messages.settlement.wording import Line, payment_lines
from mries_common.pages.blocks import Cell, table
from mries_common.pages.words import clock_labels, figure, money

MOST_STEPS = 200
_COLUMNS_ON_A_PHONE = 4
_SHORT_NAMES = {"input_kw": "in", "output_kw": "out"}
SIGNS = "In kW, rounded. A store charges where it is positive. A pipe's second node sends where it is negative."


def set_points(schedule: Schedule, region: str) -> dict[str, Array]:
    """One series for each device and pipe that the region operates."""
    decisions: dict[tuple[str, str], dict[str, Array]] = defaultdict(dict)
    for key, kw in schedule.series.items():
        if key.region == region and (key.kind, key.quantity) in DECISIONS:
            decisions[key.kind, key.name][key.quantity] = kw
    found = {}
    for (kind, name), own in decisions.items():
        for quantity, kw in (DEVICE_KINDS[kind].shown_set_points(own) if kind in DEVICE_KINDS else own).items():
            label = f"{name} {_SHORT_NAMES.get(quantity, quantity.removesuffix('_kw'))}"
            found[f"{label} ({kind})" if label in found else label] = kw
    return found


def set_point_tables(schedule: Schedule, region: str) -> list[str]:
    """A row for each step, in as many tables as it takes for each to fit a phone."""
    series, labels = set_points(schedule, region), clock_labels(schedule.times[:MOST_STEPS])
    names = list(series)
    parts = math.ceil(len(names) / _COLUMNS_ON_A_PHONE)
    tables: list[str] = []
    # A solver's last hundredths of a kW mean nothing beside the hub's largest power.
    largest_kw = max((float(np.nanmax(np.abs(kw), initial=0.0)) for kw in series.values()), default=0.0)
    decimals = 0 if largest_kw >= 99.5 else 1 if largest_kw >= 9.95 else 2

    def power(kw: float) -> str:
        return f"{kw:,.{decimals}f}" if round(kw, decimals) else "0"

    for part in range(parts):
        shown = names[part * len(names) // parts : (part + 1) * len(names) // parts]
        rows = ([label, *(power(series[name][step]) for name in shown)] for step, label in enumerate(labels))
        # A name breaks at a space rather than in mid-word.
        tables.append(table(["time", *(name.replace("_", " ") for name in shown)], rows, dense=True))
    return tables


def set_point_note(schedule: Schedule) -> str:
    more = f" These are the first {MOST_STEPS} steps; schedule.csv has all." if len(schedule.times) > MOST_STEPS else ""
    return SIGNS + more


def bill_table(period: PeriodBill, currency: str) -> str:
    lines = [
        *payment_lines(period),
        Line("own running costs", period.running_costs, "Starts and wear of the hub's devices, which it pays itself."),
        Line("bill", period.bill, "Received, if it is negative."),
    ]
    rows: list[list[str | Cell]] = [
        [
            line.name,
            *(figure(kwh) if kwh else "" for kwh in (line.drawn_kwh, line.fed_kwh)),
            money(line.amount),
            Cell(line.explanation, "text"),
        ]
        for line in lines
    ]
    return table(("", "drawn, kWh", "fed in, kWh", currency or "amount", ""), rows, total=True)
