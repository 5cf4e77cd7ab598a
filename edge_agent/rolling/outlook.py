"""What a board expects of each profile.

For each step the first of these counts: a measurement in the present step, the owner's forecast, profiles.csv, and the
board's own forecast. What is left repeats the last like day.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np

from edge_agent.equipment import WEATHER, Point
from edge_agent.forecasting import Forecaster, Weather
from edge_agent.forecasting.errors import LEAD_HOURS, Errors, Issued, Scorer, Signs
from edge_agent.metering import Meters
from edge_agent.metering.points import OUTDOORS
from edge_agent.rolling.folder import OpenFolder
from edge_agent.rolling.inputs import FORECAST_DAYS, KEPT_DAYS, Inputs
from messages.rounds import Array
from messages.timeline import DAY_MINUTES, SEARCHED_DAYS, Span, Timeline, minute_of

GUESSED_ERROR = 0.15
"""As a share of the profiles, until errors have been recorded."""
_FILED_HISTORY_DAYS = 2
"""With no meter, profiles.csv serves as history for this long after its last row."""
_LAST_FORECAST = "last_forecast"


@dataclass(frozen=True)
class Known:
    """All that a board knows of its profiles at one moment. NaN is what it does not."""

    folder: OpenFolder
    inputs: Inputs
    meters: Meters
    zone: ZoneInfo
    now: datetime

    @cached_property
    def _sent(self) -> dict[str, Timeline]:
        return {name: intervals.timeline for name, intervals in self.inputs.forecasts.items()}

    def sent(self, name: str, span: Span) -> Array:
        return self._sent[name].means(span.starts, span.step_minutes) if name in self._sent else _blank(span)

    def filed(self, name: str, span: Span) -> Array:
        return self.folder.timelines(self.zone)[name].means(span.starts, span.step_minutes)

    def given(self, name: str, span: Span) -> Array:
        """By the owner. A step may be partly in a forecast and partly in profiles.csv."""
        line = self.folder.timelines(self.zone)[name]
        if name in self._sent:
            filed, line = line.during(span), self._sent[name].during(span)
            line = line.over(filed) if len(filed.starts) else line
        return line.means(span.starts, span.step_minutes)

    def is_metered(self, name: str) -> bool:
        meters = {point[:2] for point in self.folder.points_of.get(name, ())}
        return any(point[:2] in meters for point in self.meters.points)

    def metered(self, name: str, span: Span) -> Array:
        values = _blank(span)
        for point in self.folder.points_of.get(name, ()):
            if np.isnan(values).any():
                values = _either(values, np.maximum(self.meters.learnable(point, span), self.folder.ranges[point].low))
        return values

    def present(self, name: str) -> float | None:
        for point in self.folder.points_of[name]:
            if (value := self.meters.in_this_step(point, self.now)) is not None:
                return max(value, self.folder.ranges[point].low)
        return None

    def values(self, name: str, span: Span) -> Array:
        """Of past steps."""
        values = self.metered(name, span)
        return _either(values, self.filed(name, span)) if np.isnan(values).any() else values

    def weather(self, span: Span) -> Weather:
        def series(quantity: str, name: object) -> Array | None:
            if not isinstance(name, str):
                return None
            values = _either(self.sent(name, span), self.filed(name, span))
            if span.start < minute_of(self.now) - (KEPT_DAYS - 1) * DAY_MINUTES:
                values = _either(self.meters.history(Point(WEATHER, _LAST_FORECAST, quantity), span), values)
            if (point := Point(WEATHER, OUTDOORS, quantity)) in self.meters.points:
                values = _either(self.meters.history(point, span), values)
            return values

        return Weather(**{quantity: series(quantity, name) for quantity, name in self.folder.case.weather})

    def present_step(self, span: Span) -> int:
        """When it began, counting back or on from the span's steps."""
        minute = minute_of(self.now)
        return minute - (minute - span.start) % span.step_minutes

    @property
    def signs(self) -> Signs:
        signs: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        region = self.folder.case.regions[0]
        uses = [(carrier, load, 1) for carrier, load in region.loads.items()]
        for unit in region.devices:
            for field in unit.uncertain[:1]:
                uses += [(c, getattr(unit, field), -1 if unit.can("supplies", c) else 1) for c in unit.carriers]
        for carrier, profile, sign in uses:
            if isinstance(profile, str):
                signs[carrier][profile] += sign
        return signs


class Outlook:
    def __init__(self, errors: Errors | None, save_errors: Callable[[str], object]) -> None:
        self.forecaster, self._scorer, self._save_errors = Forecaster(), Scorer(errors or Errors()), save_errors
        self._folder: OpenFolder | None = None
        self._reviewed: int | None = None
        self._retractions = 0

    def timelines(self, known: Known, span: Span) -> dict[str, Timeline]:
        """One for each profile. It has a gap in the span where nothing better than a like day is known."""
        values = self._expected(known, span)
        weather = known.folder.case.weather.columns()
        lines, starts = {}, span.starts
        for name, expected in values.items():
            # No plan depends on the weather, so a gap in it is worth no warning.
            series = _either(expected, np.zeros(span.steps)) if name in weather else expected
            lines[name] = Timeline(starts, starts + span.step_minutes, series)
            if np.isnan(series).any():
                lines[name] = lines[name].over(_all_of(name, known, span))
        return lines

    def error_kw(self, known: Known, span: Span) -> dict[str, Array]:
        """For each carrier with a load or source that varies: the standard deviation of the net load in each step."""
        start = known.present_step(span)
        last_day = Span(start - (steps := _day_steps(span)) * span.step_minutes, steps + 1, span.step_minutes)

        def size_kw(name: str) -> float:
            values = _either(known.values(name, last_day), known.given(name, span._replace(steps=last_day.steps)))
            seen = values[np.isfinite(values)]
            return float(np.abs(seen).mean()) if len(seen) else abs(known.present(name) or 0.0)

        return {
            carrier: self._scorer.errors.deviation_kw(
                carrier,
                (span.starts - start) / 60,
                GUESSED_ERROR * float(np.linalg.norm([factor * size_kw(name) for name, factor in factors.items()])),
            )
            for carrier, factors in known.signs.items()
        }

    def review(self, known: Known) -> None:
        """Score the forecasts whose time has come, and keep the weather that `inputs` will soon drop."""
        grid, before = known.meters.grid, self._scorer.errors
        until, length = grid.start_of(known.now.timestamp()) // 60, grid.step_s // 60
        self._scorer.score(until, known.metered, known.signs, known.zone)
        if self._scorer.errors != before:
            self._save_errors(self._scorer.errors.model_dump_json() + "\n")
        steps = min(max(until - (self._reviewed or 0), 0), (KEPT_DAYS - 1) * DAY_MINUTES) // length
        span, self._reviewed = Span(until - steps * length, steps, length), until
        for quantity, name in known.folder.case.weather.profile_items():
            known.meters.record(Point(WEATHER, _LAST_FORECAST, quantity), span, known.sent(str(name), span))

    def _expected(self, known: Known, span: Span) -> dict[str, Array]:
        folder, length = known.folder, span.step_minutes
        start = known.present_step(span)
        if not start < span.end <= start + (FORECAST_DAYS + 1) * DAY_MINUTES:
            return {name: known.given(name, span) for name in folder.profiles}
        day = Span(start, _day_steps(span) + 1, length)
        first = min(start, span.start)
        whole = Span(first, (max(span.end, day.end) - first) // length, length)
        now, wanted = (start - first) // length, slice((span.start - first) // length, (span.end - first) // length)
        values = {name: known.given(name, whole) for name in folder.profiles}
        metered = [name for name in folder.points_of if known.is_metered(name)]
        if metered or any(np.isnan(values[name][wanted]).any() for name in folder.points_of):
            present = {name: value for name in metered if (value := known.present(name)) is not None}
            ours = self._forecast(known, Span(start, whole.steps - now, length), present)
            for name, series in ours.items():
                values[name][now:] = _either(values[name][now:], series)
            for name, value in present.items():
                values[name][now] = value
            keep_order(folder, values)
            if metered:
                used = {name: values[name][now:][: day.steps] for name in metered}
                self._scorer.note(Issued(day, {name: series[: day.steps] for name, series in ours.items()}, used))
                if self._reviewed is None or not 0 <= start - self._reviewed < DAY_MINUTES:
                    self.review(known)
        return {name: series[wanted] for name, series in values.items()}

    def _forecast(self, known: Known, span: Span, present: dict[str, float]) -> dict[str, Array]:
        if known.folder is not self._folder or known.meters.retractions != self._retractions:
            self._folder, self._retractions = known.folder, known.meters.retractions
            self.forecaster.forget()
        lately = span.start - _FILED_HISTORY_DAYS * DAY_MINUTES
        filed = known.folder.timelines(known.zone)
        names = known.folder.points_of
        learnt = [name for name in names if known.is_metered(name) or (filed[name].ends[-1:] > lately).any()]
        return self.forecaster.forecast(learnt, known, span, known.zone, present, unlearnt=names.keys() - learnt)


def _all_of(name: str, known: Known, span: Span) -> Timeline:
    """What a like day is looked for in. With nothing at all, the present value holds, or else 0."""
    steps = SEARCHED_DAYS * _day_steps(span)
    past = Span(known.present_step(span) - steps * span.step_minutes, steps, span.step_minutes)
    line = known.inputs.timeline(name, known.folder, known.zone, span)
    if known.is_metered(name):
        present = known.present(name)
        values = np.append(known.metered(name, past), np.nan if present is None else present)
        line = Timeline.of(np.append(past.starts, past.end), values, span.step_minutes).over(line)
    return line if len(line.starts) else Timeline.of(np.array([span.start - 1]), [0.0], 1)


def keep_order(folder: OpenFolder, values: dict[str, Array]) -> None:
    """A source cannot be made to give more than is there, so its forecast is at least its least power."""
    for device in folder.case.regions[0].devices:
        for keys in device.ordered_profiles():
            low, high = (getattr(device, key) for key in keys)
            if high in folder.points_of:
                least = values[low] if isinstance(low, str) else low
                values[high] = np.where(values[high] < least, least, values[high])


def _day_steps(span: Span) -> int:
    return max(60 * LEAD_HOURS // span.step_minutes, 1)


def _blank(span: Span) -> Array:
    return np.full(span.steps, np.nan)


def _either(first: Array, second: Array) -> Array:
    return np.where(np.isnan(first), second, first)
