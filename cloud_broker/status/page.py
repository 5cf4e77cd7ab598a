"""The operator's page. It is made of what the aggregator holds anyway, and asks the boards for nothing."""

import math
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloud_broker.chronicle import MonthTraffic, Past, PlannedStep
from cloud_broker.folder import Site
from cloud_broker.plans import LoopStatus
from cloud_broker.settlement.clerk import Clerk
from cloud_broker.settlement.overview import BillsOverview
from cloud_broker.status.entries import history
from cloud_broker.status.health import Health
from cloud_broker.status.verdict import board_states, notices, verdict
from messages.mqtt.meter import publish_bytes
from messages.mqtt.topics import slug
from messages.rounds import Array
from messages.settlement.documents import STATEMENTS_FOLDER
from messages.timeline import Span, around, minute_of, moment_at
from mries_common.pages.live import Visitor, in_order, live_page
from mries_common.pages.local_time import LocalTime
from mries_common.pages.palette import AMBER, LIMIT, METERED, PLANNED
from mries_common.pages.timeline import Series, Timeline, timeline

_TEMPLATE = Path(__file__).with_name("templates") / "status.html.j2"
DOCUMENTS = (f"{STATEMENTS_FOLDER}/*/site", f"{STATEMENTS_FOLDER}/*/owners/*")
_LEAST_READING_BYTES = publish_bytes("m/1/up", 8)
"""One MQTT message with a short topic, a time and one number."""


class Known(NamedTuple):
    """At one moment."""

    status: LoopStatus
    site: Site
    past: Past
    out: Path
    clerk: Clerk | None = None
    """None if the aggregator keeps no bills."""


def status_page(known: Known, health: Health, now: datetime, visitor: Visitor) -> str:
    status, site, past = known.status, known.site, known.past
    when, present = LocalTime(site.zone, now), site.step_at(minute_of(now))
    bills = known.clerk.overview if known.clerk else BillsOverview()
    wrong = in_order(list(notices(status, health, bills.problem, when)))
    last = minute_of(status.standing.end) if status.standing else None
    return live_page(
        _TEMPLATE,
        title=status.case,
        role="Operator",
        when=when,
        visitor=visitor,
        verdict=verdict(status, wrong, when),
        notices=wrong,
        status=status,
        past=past,
        step=past.planned.get(present),
        planned_peak_kw=max((step.import_kw for start, step in past.planned.items() if start >= present), default=None),
        price=_prices(site, Span(present, 1, site.step_minutes))[0][0],
        boards=list(board_states(status, past, when)),
        charts=list(filter(None, _charts(known, bills, around(present, site.step_minutes, last), when))),
        telemetry_bytes=_least_telemetry_bytes(past.traffic, len(status.online)),
        keeps_bills=known.clerk is not None,
        bills=bills,
        metered=_last_metered(bills),
        month_peak_kw=_month_peak_kw(bills, when),
        statements=[(issue, _owners(known, issue.name)) for issue in reversed(bills.issues)],
        moment_at=moment_at,
        history=history(status, past),
    )


def _last_metered(bills: BillsOverview) -> tuple[float, datetime] | None:
    """The import of the latest step that was reported, and when that step ended."""
    if not len(steps := np.flatnonzero(np.isfinite(bills.import_kw))):
        return None
    return float(bills.import_kw[steps[-1]]), moment_at(bills.import_span._replace(steps=int(steps[-1]) + 1).end)


def _month_peak_kw(bills: BillsOverview, when: LocalTime) -> float | None:
    first = when.now.astimezone(when.zone).replace(day=1, hour=0, minute=0, second=0)
    kw = bills.import_kw[np.isfinite(bills.import_kw) & (bills.import_span.starts >= minute_of(first))]
    return float(kw.max(initial=0.0)) if len(kw) else None


def _owners(known: Known, issue: str) -> list[tuple[str, str]]:
    """Those that have a statement in this issue, each with its file's name. One that has left goes by that."""
    names = {slug(region): region for region in known.status.online}
    files = sorted((known.out / STATEMENTS_FOLDER / issue / "owners").glob("*.html"))
    return [(names.get(path.stem, path.stem), path.stem) for path in files]


def _prices(site: Site, span: Span) -> tuple[Array, NDArray[np.bool_]]:
    """Of an imported kWh with its fees and VAT, and where the price is published."""
    is_published = np.isfinite(site.timeline("electricity").means(span.starts, span.step_minutes))
    return site.over(span)[0].tariff.electricity_price, is_published | site.settings.prices_repeat


def _charts(known: Known, bills: BillsOverview, span: Span, when: LocalTime) -> Iterator[Timeline | None]:
    first, past = moment_at(span.start), known.past
    steps = [past.planned.get(start, PlannedStep(math.nan, None)) for start in span.starts.tolist()]
    metered_kw = dict(zip(bills.import_span.starts.tolist(), bills.import_kw.tolist(), strict=True))
    imports = [
        Series("metered", [metered_kw.get(start, math.nan) for start in span.starts.tolist()], "area", METERED),
        Series("planned", [step.import_kw for step in steps], "line", PLANNED),
        Series("paid peak", [past.peak_so_far_kw or math.nan] * span.steps, "limit", METERED),
        Series("limit", [math.nan if step.limit_kw is None else step.limit_kw for step in steps], "limit", LIMIT),
    ]
    size_kw = past.peak_so_far_kw or max((step.limit_kw or 0.0 for step in steps), default=0.0) / 4
    yield timeline("Import from the grid", "kW", first, span.step_minutes, imports, when, least_top=size_kw)
    price, is_published = _prices(known.site, span)
    is_ahead = span.starts + span.step_minutes > minute_of(when.now)
    prices = [
        Series("published", np.where(is_published, price, np.nan).tolist(), "area", AMBER),
        Series("assumed", np.where(is_ahead & ~is_published, price, np.nan).tolist(), "dashed", AMBER),
    ]
    yield timeline("Electricity price", f"{known.status.currency} per kWh", first, span.step_minutes, prices, when)


def _least_telemetry_bytes(traffic: MonthTraffic | None, boards: int) -> int:
    """One reading a minute from each board. The aggregator does not know how many meters they really have."""
    return (minute_of(traffic.until) - minute_of(traffic.since)) * boards * _LEAST_READING_BYTES if traffic else 0
