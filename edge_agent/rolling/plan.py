"""The plan in force, as plan.json holds it: the last day's steps, and then those to come."""

import math
from datetime import datetime
from functools import cached_property
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import AwareDatetime, Field

from edge_agent.rolling.band import BAND, ERROR, PRICE, Limits, Rows
from edge_agent.rolling.giving_way import unserved_in
from edge_agent.rolling.inputs import Measured
from edge_agent.rolling.plant import Plant
from edge_agent.schedule import Key, Schedule
from messages.bands import Reserve
from messages.horizon import Horizon
from messages.rounds import Array
from messages.system import Frozen
from messages.timeline import DAY_MINUTES, Span, minute_of, moment_at, repeated
from mries_common.timezones import zone_named

PLAN_FILE = "plan.json"

Source = Literal["agreed", "own", "alone"]
"""A joint plan; the board's own, inside that plan's bands; or its own once the next joint plan is overdue."""
Row = tuple[Key, tuple[float | None, ...]]
_AGREED_KINDS = (BAND, "boundary", "generator", "heat_pipe")


class Basis(Frozen):
    """What a plan is made from, and the states that it leads through."""

    first: int
    """The start of its first step, in minutes since 1970."""
    step_minutes: int
    zone: str
    horizon: Horizon | None = None
    """Of the latest agreed plan. None after a one-off run."""
    errors_kw: dict[str, float] = Field(default_factory=dict)
    """By carrier, what the hub's load typically misses its forecast by. Empty on a board with no meters."""
    reserve: Reserve = Reserve()
    """As the latest agreed plan asked of the next."""
    profiles: dict[str, tuple[float, ...]] = Field(default_factory=dict)
    measured: Measured = Measured()
    overridden: tuple[str, ...] = ()
    """The commands and trips that it reckons with."""
    filed_peak_kw: float = 0.0
    """`peak_so_far_kw` of case.toml. When that is edited, it counts again."""
    warnings: tuple[str, ...] = ()
    plants: tuple[Plant, ...] = ()
    """Before each step, and after the last. Known once there is a schedule."""


class Plan(Frozen):
    format: Literal[1] = 1
    run: str
    """Of the latest agreed plan."""
    made_at: AwareDatetime
    first: int
    sources: tuple[Source, ...]
    rows: tuple[Row, ...]
    plants: tuple[Plant, ...]
    """Before each step, and after the last."""
    basis: Basis
    """Of its latest part."""
    exchange: tuple[Row, ...]
    """What the latest agreed plan fixed outside the hub, and its bands, over that plan's horizon."""

    @property
    def step_minutes(self) -> int:
        return self.basis.step_minutes

    @property
    def zone(self) -> ZoneInfo:
        return zone_named(self.basis.zone)

    @property
    def span(self) -> Span:
        return Span(self.first, len(self.sources), self.step_minutes)

    @property
    def start(self) -> datetime:
        return moment_at(self.first)

    @property
    def end(self) -> datetime:
        return moment_at(self.span.end)

    @property
    def moments(self) -> tuple[datetime, ...]:
        return tuple(map(moment_at, self.span.starts.tolist()))

    @property
    def assumed(self) -> tuple[str, ...]:
        return tuple(self.basis.horizon.absent) if self.basis.horizon else ()

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.basis.warnings

    @cached_property
    def series(self) -> dict[Key, Array]:
        """NaN where a value is not defined."""
        return {key: np.array(values, dtype=np.float64) for key, values in self.rows}

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.span.labels(self.zone), self.series)

    def limits_at(self, moment: datetime) -> dict[str, Limits]:
        """The hub's bands in that step, by carrier. At the connection, also the band of the whole site."""
        step, bands = self.step_at(moment), {key[2:]: values for key, values in self.series.items() if key.kind == BAND}
        if step is None:
            return {}
        limits = {name: Limits(*(float(bands[name, field][step]) for field in Limits._fields)) for name, _ in bands}
        return {name: band for name, band in limits.items() if math.isfinite(band.agreed_kw)}

    def agreed_over(self, span: Span) -> Rows:
        """What joint plans fixed for these steps. Past their end it repeats, as the neighbours assume it to."""
        assert self.basis.horizon is not None
        rows = dict(zip(self.series, repeated(np.array(list(self.series.values())), self.span, span), strict=True))
        agreed = {key: values for key, values in rows.items() if key.kind in _AGREED_KINDS}
        exact = _exact_bands(rows)
        for key in exact.keys() & agreed.keys():  # Some steps may be those of a plan that had no such band.
            agreed[key] = np.where(np.isfinite(agreed[key]), agreed[key], exact[key])
        for key, values in self.exchange:
            again = repeated(np.array([values], dtype=np.float64), self.basis.horizon.span(span.step_minutes), span)[0]
            known = agreed.get(key, again)  # An own plan drops the band of a carrier that the hub no longer has.
            agreed[key] = np.where((span.starts < self.span.end) & np.isfinite(known), known, again)
        return exact | agreed

    def step_at(self, moment: datetime) -> int | None:
        step = (minute_of(moment) - self.first) // self.step_minutes
        return step if 0 <= step < len(self.sources) else None


def new_plan(run: str, now: datetime, basis: Basis, schedule: Schedule, source: Source, old: Plan | None) -> Plan:
    """Replace the steps that the schedule covers, except any that ended while it was on its way."""
    steps, length = len(schedule.times), basis.step_minutes
    rows = _rows(schedule.series)
    agreed = old.exchange if old and source != "agreed" else tuple(row for row in rows if row[0].kind in _AGREED_KINDS)
    new = Plan(
        run=run,
        made_at=now,
        first=basis.first,
        sources=(source,) * steps,
        rows=rows,
        plants=basis.plants,
        basis=basis.model_copy(update={"plants": ()}),
        exchange=agreed,
    )
    if old is None or old.step_minutes != length or (basis.first - old.first) % length:
        return new
    offset, known = (basis.first - old.first) // length, len(old.sources)
    if not 0 <= offset <= known:
        return new
    ended = min(max((minute_of(now) - basis.first) // length, 0), known - offset, steps - 1) if basis.horizon else 0
    oldest = max(offset - math.ceil(DAY_MINUTES / length), 0)
    before, own, after = slice(oldest, offset + ended), slice(ended, None), slice(offset + steps, None)
    undefined = np.full(known, np.nan)
    # A schedule has no row for a load that it serves, but a step that has not ended may still be short.
    pending = slice(max((minute_of(now) - old.first) // length, 0), offset)
    served = {key: np.zeros(steps) for key, kw in unserved_in(old.series).items() if (kw[pending] > 0).any()}
    series = {
        key: np.concatenate([(earlier := old.series.get(key, undefined))[before], values[own], earlier[after]])
        for key, values in (served | schedule.series).items()
    }
    merged = {
        "first": old.first + oldest * length,
        "sources": old.sources[before] + new.sources[own] + old.sources[after],
        "rows": _rows(series),
        "plants": old.plants[before] + new.plants[own] + old.plants[offset + steps + 1 :],
    }
    return new.model_copy(update=merged)


def _exact_bands(rows: Rows) -> Rows:
    """For a plan that has no bands: the hub keeps to just what it was to take."""
    return {
        Key(key.region, BAND, key.quantity.removesuffix("_import_kw"), field): kw * (field in Limits._fields)
        for key, kw in rows.items()
        if key.kind == "hub" and key.quantity.endswith("_import_kw")
        for field in (*Limits._fields, PRICE, ERROR)
    }


def _rows(series: dict[Key, Array]) -> tuple[Row, ...]:
    return tuple((key, tuple(v if math.isfinite(v) else None for v in row.tolist())) for key, row in series.items())
