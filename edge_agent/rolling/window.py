"""Cut the case of one plan from a region's folder, its forecasts and the tariff that was handed out."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np

from edge_agent.case import Case
from edge_agent.rolling.folder import OpenFolder
from messages.horizon import Horizon
from messages.tariff import Tariff
from messages.timeline import Span, Timeline, label_of, moment_at, repeated
from mries_common.timezones import zone_named

NO_VALUE = " has no value for "
_NAMED_PROFILES = 5
_HORIZONS_PER_PEAK = 3
"""A higher peak is of use on only some of the days that remain: in about one horizon of this many."""


def case_over(
    span: Span, folder: OpenFolder, timelines: Mapping[str, Timeline], horizon: Horizon
) -> tuple[Case, tuple[str, ...]]:
    """The case, and warnings. Where the span outlasts the horizon, the tariff is repeated."""
    zone = zone_named(horizon.zone)
    windows = {name: line.filled(span.starts, span.step_minutes, zone) for name, line in timelines.items()}
    profiles = {name: tuple(window.values.tolist()) for name, window in windows.items()}
    tariff = _tariff_over(span, horizon, zone)
    peak = {
        "peak_per_kw": tariff.peak_per_kw * (1.0 if horizon.last else _peak_share(tariff, span, zone)),
        "peak_so_far_kw": folder.case.prices.peak_so_far_kw,
    }
    changes = {
        "times": tariff.times,
        "profiles": {**profiles, **tariff.profiles},
        "prices": tariff.prices.model_copy(update=peak),
        "emissions": tariff.emissions,
    }
    gaps = {name: span.starts[window.filled] for name, window in windows.items() if window.filled.any()}
    warnings = (_gap_warning(list(gaps), min(int(gap[0]) for gap in gaps.values()), zone),) if gaps else ()
    return folder.case.model_copy(update=changes), warnings


def _tariff_over(span: Span, horizon: Horizon, zone: ZoneInfo) -> Tariff:
    values, known = horizon.tariff_values, horizon.span(span.step_minutes)
    for key, value in values.items():
        if isinstance(value, tuple):
            values[key] = tuple(repeated(np.array([value]), known, span)[0].tolist())
    return Tariff.of(span.labels(zone), values)


def _peak_share(tariff: Tariff, span: Span, zone: ZoneInfo) -> float:
    """A new peak is paid for once and serves the rest of its period, so one plan weighs only a share of the charge."""
    if tariff.prices.peak_period is None:
        return 1.0
    start = moment_at(span.start).astimezone(zone)
    remaining = tariff.period_end(start) - start.replace(tzinfo=None)
    return min(_HORIZONS_PER_PEAK * timedelta(minutes=span.end - span.start) / remaining, 1.0)


def _gap_warning(names: Sequence[str], first: int, zone: ZoneInfo) -> str:
    more = f" and {len(names) - _NAMED_PROFILES} more" * (len(names) > _NAMED_PROFILES)
    return (
        f"the forecast of {', '.join(names[:_NAMED_PROFILES])}{more}{NO_VALUE}{label_of(first, zone)}. "
        "Such steps repeat the last like day"
    )
