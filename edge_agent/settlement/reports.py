"""The boundary meters, from the board's history."""

from datetime import datetime

import numpy as np

from edge_agent.case import Case
from edge_agent.equipment import BOUNDARY, CONNECTION, Point
from edge_agent.metering import Meters
from edge_agent.metering.history import KEPT_DAYS
from edge_agent.metering.points import KW
from messages.limits import Dropped
from messages.settlement import papers as p
from messages.settlement.meters import HubMeters
from messages.timeline import DAY_MINUTES, Span, minute_of

_MOST_STEPS = 1000
"""In one report, which then fits any broker."""


def billed_meters(case: Case) -> dict[str, Point]:
    """By their rows in a report. The board whose part of the feeder has the source also reads the connection."""
    region = case.regions[0]
    is_joined = {"electricity": True, "gas": True, "heat": case.heat and region.heat_node}
    points = {carrier: Point(BOUNDARY, carrier, KW) for carrier in region.carriers if is_joined.get(carrier)}
    return points | ({p.CONNECTION: Point(CONNECTION, "electricity", KW)} if case.power.source else {})


def meter_report(request: p.MeterRequest, case: Case, meters: Meters, now: datetime) -> p.MeterReport:
    """Each row ends with its last reading, since a running total may yet fill the gap after that.

    A meter that the hub no longer needs is reported until the operator has its last readings.
    """
    rows, has_more, length = {}, False, request.step_minutes
    if not length or not request.since:
        raise Dropped("wrong_shape")
    billed = billed_meters(case)
    known_rows = {name: Point(BOUNDARY, name, KW) for name in HubMeters._fields if name in request.since}
    for name, point in (known_rows | billed).items():
        start = request.since.get(name, max(request.since.values()))
        start += max(minute_of(now) - KEPT_DAYS * DAY_MINUTES - start, 0) // length * length
        is_read = any(each[:2] == point[:2] for each in meters.points)
        span = Span(start, max(minute_of(now) - start, 0) // length * is_read, length)
        kw = meters.mean_kw(point, span, spread=True)
        known = int(np.flatnonzero(~np.isnan(kw)).max(initial=-1)) + 1
        if not (known or name in billed):
            continue
        span, has_more = span._replace(steps=min(known, _MOST_STEPS)), has_more or known > _MOST_STEPS
        # A two-way meter with a gap in only one of its totals still gives a value, but another one.
        rows[name] = p.Row(start, kw[: span.steps], kw[: span.steps] != meters.mean_kw(point, span))
    peak_kw = case.prices.peak_so_far_kw if case.power.source else 0.0
    return p.MeterReport(rows, peak_kw, bool(case.power_loads or case.generators), has_more)
