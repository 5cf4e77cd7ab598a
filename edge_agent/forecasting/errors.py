"""Score past forecasts against the meters, and keep the result in forecast_errors.json."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field

from edge_agent.forecasting.features import Calendar, utc_offsets
from messages.rounds import Array
from messages.system import Frozen
from messages.timeline import DAY_MINUTES, Span
from mries_common.files.stored import load_json

ERRORS_FILE = "forecast_errors.json"
LEAD_HOURS = 24
_HALF_LIFE_DAYS = 14
_PRIOR_FORECASTS = 12
"""A guess at the error weighs as much as this many scored forecasts."""
_DAYS_TO_LIKE_DAY = np.array([3, 1, 1, 1, 1, 6, 1])
"""From Monday on. Monday to Friday are alike, and so are Saturday and Sunday."""

Signs = Mapping[str, Mapping[str, float]]
"""For each carrier, what each profile adds to the net load."""


class Sums(Frozen):
    """Over all scored steps of all forecasts: the absolute errors, and the absolute metered values."""

    ours: float = 0.0
    last_like_day: float = 0.0
    metered: float = 0.0


class Squares(Frozen):
    """For the present step, and then for each hour ahead. Older errors count for less."""

    kw2: tuple[float, ...] = Field(
        default=(0.0,) * (LEAD_HOURS + 1), min_length=LEAD_HOURS + 1, max_length=LEAD_HOURS + 1
    )
    count: tuple[float, ...] = Field(
        default=(0.0,) * (LEAD_HOURS + 1), min_length=LEAD_HOURS + 1, max_length=LEAD_HOURS + 1
    )


class Errors(Frozen):
    format: Literal[1] = 1
    profiles: dict[str, Sums] = Field(default_factory=dict)
    net_loads: dict[str, Squares] = Field(default_factory=dict)

    @property
    def shares(self) -> dict[str, dict[str, float]]:
        """Each profile's mean absolute error over the next 24 hours, as a share of its mean."""
        return {
            name: {"ours": sums.ours / sums.metered, "last_like_day": sums.last_like_day / sums.metered}
            for name, sums in self.profiles.items()
            if sums.metered
        }

    def deviation_kw(self, carrier: str, lead_hours: Array, guess_kw: float) -> Array:
        """The root mean square error of a carrier's net load."""
        squares = self.net_loads.get(carrier, Squares())
        variance = (np.array(squares.kw2) + _PRIOR_FORECASTS * guess_kw**2) / (
            np.array(squares.count) + _PRIOR_FORECASTS
        )
        return np.asarray(np.sqrt(variance[_bins(lead_hours)]))


def read_errors(out: Path) -> dict[str, dict[str, float]]:
    """`Errors.shares` of the board that wrote this folder."""
    path = out / ERRORS_FILE
    return load_json(Errors, path, "Remove it.").shares if path.exists() else {}


class Issued(NamedTuple):
    """A forecast for the present step and the 24 hours after it."""

    span: Span
    ours: Mapping[str, Array]
    used: Mapping[str, Array]
    """What the plan was made with, which may be the owner's forecast."""


class Scorer:
    """Holds one forecast from each hour, until the meters have told how it turned out."""

    def __init__(self, errors: Errors) -> None:
        self.errors = errors
        self._waiting: dict[int, Issued] = {}
        self._scored_until = 0

    def note(self, issued: Issued) -> None:
        self._waiting[issued.span.start // 60] = issued

    def score(self, until: int, metered: Callable[[str, Span], Array], signs: Signs, zone: ZoneInfo) -> None:
        """The steps that begin before `until`, and have not been scored."""
        if not self._waiting:
            return
        newest = next(reversed(self._waiting.values())).span
        length = newest.step_minutes
        # A wrong clock or an edited step leaves forecasts that fit no longer.
        waiting = [
            each
            for each in self._waiting.values()
            if each.span.step_minutes == length
            and 0 <= newest.start - each.span.start < 4 * DAY_MINUTES
            and (newest.start - each.span.start) % length == 0
        ]
        first = min(each.span.start for each in waiting) - (7 * DAY_MINUTES // length) * length
        span = Span(first, (newest.end - first) // length, length)
        truth = {name: metered(name, span) for name in dict.fromkeys(name for each in waiting for name in each.used)}
        is_due = (span.starts >= self._scored_until) & (span.starts < until)
        like_day = _like_day_steps(span, zone)
        profiles, net_loads = dict(self.errors.profiles), dict(self.errors.net_loads)
        steps = np.array([(each.span.start - first) // length for each in waiting])[:, None] + np.arange(newest.steps)
        blank = np.full(newest.steps, np.nan)
        missed = {}
        for name, values in truth.items():
            actual = np.where(is_due, values, np.nan)[steps]
            missed[name] = actual - np.array([each.used.get(name, blank) for each in waiting])
            ours = np.array([each.ours.get(name, blank) for each in waiting])
            parts = np.abs([actual - ours, actual - values[like_day[steps]], actual])[:, :, 1:]
            sums, old = parts[:, np.isfinite(parts).all(axis=0)].sum(axis=1).tolist(), profiles.get(name, Sums())
            profiles[name] = Sums(**{key: before + more for (key, before), more in zip(old, sums, strict=True)})
        for carrier, factors in signs.items():
            if terms := [factor * missed[name] for name, factor in factors.items() if name in missed]:
                net_loads[carrier] = _with_errors(net_loads.get(carrier, Squares()), np.array(terms), length)
        self.errors, self._scored_until = Errors(profiles=profiles, net_loads=net_loads), until
        self._waiting = {each.span.start // 60: each for each in waiting if each.span.end > until}


def _with_errors(old: Squares, terms: Array, step_minutes: int) -> Squares:
    """`terms` are the errors by profile, forecast and step."""
    is_known = np.isfinite(terms).any(axis=0)
    bins = _bins(np.arange(terms.shape[2]) * step_minutes / 60)
    per_hour = np.maximum(np.bincount(bins, minlength=LEAD_HOURS + 1), 1)
    kw2 = np.bincount(bins, (np.nansum(terms, axis=0) ** 2).sum(axis=0), LEAD_HOURS + 1) / per_hour
    count = np.bincount(bins, is_known.sum(axis=0), LEAD_HOURS + 1) / per_hour
    kept = 0.5 ** (count / (24 * _HALF_LIFE_DAYS))
    return Squares(kw2=(kept * old.kw2 + kw2).tolist(), count=(kept * old.count + count).tolist())


def _bins(lead_hours: Array) -> np.ndarray:
    return np.asarray(np.clip(np.ceil(lead_hours), 0, LEAD_HOURS), dtype=np.int64)


def _like_day_steps(span: Span, zone: ZoneInfo) -> np.ndarray:
    """For each step, the one at the same clock time on the last like day."""
    local = span.starts + utc_offsets(span.starts, zone)
    wanted = local - DAY_MINUTES * _DAYS_TO_LIKE_DAY[Calendar.of(span, zone).weekday]
    return np.asarray(np.searchsorted(np.maximum.accumulate(local), wanted))
