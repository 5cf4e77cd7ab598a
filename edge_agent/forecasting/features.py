"""What a profile may depend on: the local time, and the weather."""

from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from messages.rounds import Array
from messages.timeline import DAY_MINUTES, Minutes, Span, moment_at

HEATING_BELOW_C, COOLING_ABOVE_C = 15.0, 18.0
_DEGREES, _FULL_SUN_W_M2 = 5.0, 300.0
"""Usual changes, by which the weather is divided so that one penalty suits all features."""
_WALL_HOURS = 12
"""A building's walls remember the temperature for about this long."""


class Weather(NamedTuple):
    """One value per step. None if the case has no such profile."""

    temperature_c: Array | None = None
    irradiance_w_m2: Array | None = None


class Calendar(NamedTuple):
    """Of the middle of each step, by the local clock."""

    hour: Array
    weekday: Minutes
    """Monday is 0."""

    @classmethod
    def of(cls, span: Span, zone: ZoneInfo) -> "Calendar":
        local = span.starts + utc_offsets(span.starts, zone) + span.step_minutes // 2
        return cls(local % DAY_MINUTES / 60, (local // DAY_MINUTES + 3) % 7)

    @property
    def whole_hour(self) -> Minutes:
        return self.hour.astype(np.int64)


def utc_offsets(minutes: Minutes, zone: ZoneInfo) -> Minutes:
    """For rising times. The zone is asked only a few times, since clocks change weeks apart."""
    first, last = (moment_at(int(minutes[at])).astimezone(zone).utcoffset() for at in (0, -1))
    if first is not None and first == last and minutes[-1] - minutes[0] < 14 * DAY_MINUTES:
        return np.full(len(minutes), int(first.total_seconds()) // 60)
    half = len(minutes) // 2
    return np.concatenate([utc_offsets(minutes[:half], zone), utc_offsets(minutes[half:], zone)])


def features(calendar: Calendar, weather: Weather, step_minutes: int) -> tuple[Array, Array]:
    """One row per step, and each column's penalty. The weather has no gaps.

    A penalty is in hours: a column counts in full only once it has been seen for much longer than that.
    """
    hours, parts = _hats(calendar.hour, 24), _hats(calendar.hour, 6)
    weekend, days = (calendar.weekday > 4)[:, None], calendar.weekday[:, None] == np.arange(7)
    parts_of_days = (days[:, :, None] * parts[:, None, :]).reshape(len(hours), -1)
    blocks = [(np.ones((len(hours), 1)), 1e-6), (hours, 0.1), (weekend, 0.1), (hours * weekend, 0.3)]
    blocks += [(days, 2.0), (parts_of_days, 4.0)]
    if (celsius := weather.temperature_c) is not None:
        felt = np.column_stack([celsius, _trailing_mean(celsius, max(60 * _WALL_HOURS // step_minutes, 1))])
        cold, warm = np.maximum(HEATING_BELOW_C - felt, 0) / _DEGREES, np.maximum(felt - COOLING_ABOVE_C, 0) / _DEGREES
        mean_cold = cold.mean(axis=1, keepdims=True)
        blocks += [(cold, 2.0), (warm, 2.0), (mean_cold * parts, 5.0), (mean_cold * weekend, 5.0)]
    if weather.irradiance_w_m2 is not None:
        sun = weather.irradiance_w_m2[:, None] / _FULL_SUN_W_M2
        blocks += [(sun, 0.02), (sun * _hats(calendar.hour, 12), 4.0)]
    penalties = np.concatenate([np.full(block.shape[1], penalty) for block, penalty in blocks])
    return np.hstack([block for block, _ in blocks]), penalties


def _hats(hour: Array, count: int) -> Array:
    """Columns that join values at `count` times of day by straight lines."""
    place, columns = (hour - 0.5) * count / 24, np.zeros((len(hour), count))
    left, rows = np.floor(place).astype(np.int64), np.arange(len(hour))
    columns[rows, left % count] = 1 - (place - left)
    columns[rows, (left + 1) % count] = place - left
    return columns


def _trailing_mean(values: Array, steps: int) -> Array:
    sums = np.cumsum(np.concatenate([np.full(steps, values[0]), values]))
    return np.asarray((sums[steps:] - sums[:-steps]) / steps)
