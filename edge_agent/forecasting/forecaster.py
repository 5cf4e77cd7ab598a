"""Keep a model of each profile up to date, and forecast with it."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, Protocol
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from edge_agent.forecasting.features import Calendar, Weather, features
from edge_agent.forecasting.model import Model, fit
from messages.rounds import Array
from messages.timeline import DAY_MINUTES, Span

LEARNT_DAYS = 56
LEAST_HOURS = 20
"""Of history, for a model."""
TRUSTED_DAYS = 3
"""With less history than this, a prior is better than a model."""
_YOUNG_REFIT_MINUTES = 180
_RECENT_DAYS = 2
_IDLE_DAYS = 14

Prior = Callable[[str, Span, Weather], Array | None]
"""A forecast that needs no history, such as a model of a roof's PV. None if it does not know the profile."""


class Past(Protocol):
    """What is known, with one value per step and NaN for a gap."""

    def values(self, name: str, span: Span) -> Array: ...

    def weather(self, span: Span) -> Weather:
        """As it was, and for later steps as it is forecast."""


class _Learnt(NamedTuple):
    model: Model
    days: float
    is_idle: NDArray[np.bool_]
    """By hour of the day: whether it has been exactly 0 for two weeks, as PV is at night."""


class Forecaster:
    def __init__(self) -> None:
        self.priors: list[Prior] = []
        self._learnt: dict[str, _Learnt] = {}
        self._usual_weather = Weather()
        """By hour of the day."""
        self._fitted: tuple[object, int] | None = None
        """For which profiles and steps, and up to which minute."""

    def forget(self) -> None:
        """Learn again, since the past is no longer what it was."""
        self._fitted = None

    def forecast(
        self,
        names: Collection[str],
        past: Past,
        span: Span,
        zone: ZoneInfo,
        present: Mapping[str, float],
        unlearnt: Collection[str] = (),
    ) -> dict[str, Array]:
        """The span begins with the present step, whose value may be known. Only priors serve the `unlearnt` profiles.

        A profile with neither history nor a prior is left out.
        """
        length, day_steps = span.step_minutes, _day_steps(span)
        self._learn(names, past, span, zone)
        recent = Span(span.start - _RECENT_DAYS * day_steps * length, _RECENT_DAYS * day_steps, length)
        whole, ahead = recent._replace(steps=recent.steps + span.steps), slice(recent.steps, None)
        calendar, weather = Calendar.of(whole, zone), past.weather(whole)
        rows, _ = features(calendar, _without_gaps(weather, self._usual_weather, calendar), length)
        hours, found = calendar.whole_hour, {}
        for name, learnt in self._learnt.items():
            values = np.append(past.values(name, recent), present.get(name, np.nan))
            is_idle = learnt.is_idle & (np.bincount(hours[: len(values)], np.nan_to_num(values) != 0, 24) == 0)
            found[name] = np.where(is_idle[hours], 0.0, learnt.model.forecast(rows, values, day_steps))[ahead]
        coming = Weather(*(None if series is None else series[ahead] for series in weather))
        for name in (*names, *unlearnt):
            if name not in self._learnt or self._learnt[name].days < TRUSTED_DAYS:
                for prior in reversed(self.priors):
                    if (guess := prior(name, span, coming)) is not None:
                        found[name] = np.where(np.isnan(guess), found.get(name, np.nan), guess)
        return found

    def _learn(self, names: Collection[str], past: Past, span: Span, zone: ZoneInfo) -> None:
        """Once a day, or more often while a history is short."""
        # It learns from whole hours, which takes a fraction of the memory that shorter steps would.
        length = span.step_minutes * max(60 // span.step_minutes, 1)
        day_steps = _day_steps(span._replace(step_minutes=length))
        is_young = any(name not in self._learnt or self._learnt[name].days < 7 for name in names)
        since = span.start % (_YOUNG_REFIT_MINUTES if is_young else DAY_MINUTES)
        end = span.start - since + since % span.step_minutes
        setting = (tuple(names), span.step_minutes, zone)
        if self._fitted and self._fitted[0] == setting and end <= self._fitted[1] <= span.start:
            return
        history = Span(end - LEARNT_DAYS * day_steps * length, LEARNT_DAYS * day_steps, length)
        known = {name: past.values(name, history) for name in names}
        known = {name: v for name, v in known.items() if np.isfinite(v).sum() * length >= 60 * LEAST_HOURS}
        calendar, weather = Calendar.of(history, zone), past.weather(history)
        self._usual_weather = Weather(*(None if series is None else _by_hour(series, calendar) for series in weather))
        self._learnt, self._fitted = {}, (setting, end)
        if not known:
            return
        rows, penalties = features(calendar, _without_gaps(weather, self._usual_weather, calendar), length)
        for name, values in known.items():
            lately = np.flatnonzero(np.isfinite(values))[-_IDLE_DAYS * day_steps :]
            hours = calendar.whole_hour[lately]
            is_idle = (np.bincount(hours, values[lately] != 0, 24) == 0) & (np.bincount(hours, minlength=24) > 0)
            # What has been off day and night, such as heating in summer, may start again at any hour.
            is_idle &= not is_idle.all()
            days = float(np.isfinite(values).sum()) / day_steps
            self._learnt[name] = _Learnt(fit(rows, penalties, values, day_steps), days, is_idle)


def _day_steps(span: Span) -> int:
    return max(round(DAY_MINUTES / span.step_minutes), 1)


def _by_hour(series: Array, calendar: Calendar) -> Array:
    """The mean for each hour of the day."""
    known = np.isfinite(series)
    hours, overall = calendar.whole_hour[known], float(series[known].mean()) if known.any() else 0.0
    counts = np.bincount(hours, minlength=24)
    return np.where(counts > 0, np.bincount(hours, series[known], 24) / np.maximum(counts, 1), overall)


def _without_gaps(weather: Weather, usual: Weather, calendar: Calendar) -> Weather:
    """A gap has the usual weather of its hour. The temperature stays as far from the usual as it last was."""
    (celsius, sun), hours = weather, calendar.whole_hour
    if celsius is not None and usual.temperature_c is not None and (gaps := np.isnan(celsius)).any():
        normal, steps = usual.temperature_c[hours], np.arange(len(gaps))
        celsius = normal + (0.0 if gaps.all() else np.interp(steps, steps[~gaps], (celsius - normal)[~gaps]))
    if sun is not None and usual.irradiance_w_m2 is not None:
        sun = np.where(np.isnan(sun), usual.irradiance_w_m2[hours], sun)
    return Weather(celsius, sun)
