"""Values over time, of any length and with gaps, and the rule that fills a horizon from them.

A moment is held as whole minutes since 1970 in UTC, so that steps stay even through a change of the clocks.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from messages.rounds import Array

Minutes = NDArray[np.int64]

DAY_MINUTES = 24 * 60
SEARCHED_DAYS = 14


def minute_of(moment: datetime) -> int:
    return int(moment.timestamp() // 60)


def moment_at(minute: int) -> datetime:
    return datetime.fromtimestamp(60 * minute, UTC)


def label_of(minute: int, zone: ZoneInfo) -> str:
    return datetime.fromtimestamp(60 * minute, zone).isoformat(timespec="minutes")


def minutes_of(times: Iterable[datetime], zone: ZoneInfo) -> Minutes:
    """Times without an offset are the zone's. One that the clocks showed twice counts as the later on its return."""
    minutes: list[int] = []
    for time in times:
        minute = minute_of(time if time.tzinfo else time.replace(tzinfo=zone))
        if not time.tzinfo and minutes and minute <= minutes[-1]:
            minute = max(minute, minute_of(time.replace(tzinfo=zone, fold=1)))
        minutes.append(minute)
    return np.array(minutes, dtype=np.int64)


class Span(NamedTuple):
    """Even steps from a moment."""

    start: int
    steps: int
    step_minutes: int

    @property
    def end(self) -> int:
        return self.start + self.steps * self.step_minutes

    @property
    def starts(self) -> Minutes:
        return np.arange(self.start, self.end, self.step_minutes, dtype=np.int64)

    def labels(self, zone: ZoneInfo) -> tuple[str, ...]:
        return tuple(label_of(minute, zone) for minute in self.starts.tolist())


class Window(NamedTuple):
    values: Array
    filled: NDArray[np.bool_]
    """The steps that had no value of their own."""


@dataclass(frozen=True)
class Timeline:
    """Sorted intervals that do not overlap, each with a value."""

    starts: Minutes
    ends: Minutes
    values: Array

    @classmethod
    def of(cls, starts: Minutes, values: Sequence[float] | Array, row_minutes: int) -> Self:
        """A row lasts `row_minutes`, or until the next. NaN is no value. Of two rows for one time the later counts."""
        ordered, last = np.unique(starts[::-1], return_index=True)
        ends = ordered + row_minutes
        ends[:-1] = np.minimum(ends[:-1], ordered[1:])
        numbers = np.asarray(values, dtype=np.float64)[::-1][last]
        known = ~np.isnan(numbers)
        return cls(ordered[known], ends[known], numbers[known])

    def over(self, other: "Timeline") -> "Timeline":
        """These values, and the other's where these have none."""
        edges = np.unique(np.concatenate([self.starts, self.ends, other.starts, other.ends]))
        own = self.at(edges[:-1])
        values = np.where(np.isnan(own), other.at(edges[:-1]), own)
        known = ~np.isnan(values)
        return Timeline(edges[:-1][known], edges[1:][known], values[known])

    def since(self, minute: int) -> "Timeline":
        kept = self.ends > minute
        return Timeline(self.starts[kept], self.ends[kept], self.values[kept])

    def during(self, span: Span, more: int = 0) -> "Timeline":
        """The intervals that touch the span, and as many `more` on each side."""
        first = int(np.searchsorted(self.ends, span.start, side="right"))
        kept = slice(max(first - more, 0), int(np.searchsorted(self.starts, span.end)) + more)
        return Timeline(self.starts[kept], self.ends[kept], self.values[kept])

    def at(self, minutes: Minutes) -> Array:
        """NaN where there is no value."""
        if not len(self.starts):
            return np.full(minutes.shape, np.nan)
        row = np.maximum(np.searchsorted(self.starts, minutes, side="right") - 1, 0)
        return np.where((self.starts[row] <= minutes) & (minutes < self.ends[row]), self.values[row], np.nan)

    def filled(self, starts: Minutes, step_minutes: int, zone: ZoneInfo) -> Window:
        """Each step's mean. A step without one takes that of the same clock time on the last like day.

        Monday to Friday are alike, and so are Saturday and Sunday. Failing a like day, any day serves; failing that,
        the nearest value. The timeline must not be empty.
        """
        values = self.means(starts, step_minutes)
        filled = np.isnan(values)
        for step in np.flatnonzero(filled).tolist():
            start = int(starts[step])
            local = moment_at(start).astimezone(zone)
            others = [minute_of(datetime.combine(day, local.time(), zone)) for day in self._days(local.date(), zone)]
            found = self.means(np.array(others, dtype=np.int64), step_minutes)
            nearest = self.values[max(int(np.searchsorted(self.starts, start, side="right")) - 1, 0)]
            values[step] = next(iter(found[~np.isnan(found)]), nearest)
        return Window(values, filled)

    def means(self, starts: Minutes, minutes: int) -> Array:
        """Of each step. NaN unless all of it has a value."""
        values = self.at(starts)
        known = np.flatnonzero(~np.isnan(values))
        ends = self.ends[np.searchsorted(self.starts, starts[known], side="right") - 1]
        if len(mixed := known[ends < starts[known] + minutes]):
            samples = self.at(starts[mixed, None] + np.arange(minutes))
            # The mean of equal numbers may differ from them in the last digit.
            values[mixed] = np.where((samples == samples[:, :1]).all(axis=1), samples[:, 0], samples.mean(axis=1))
        return values

    def _days(self, wanted: date, zone: ZoneInfo) -> Iterator[date]:
        """The days that may stand in, the best first: earlier ones, and then later ones."""
        before = int(np.searchsorted(self.starts, minute_of(datetime.combine(wanted, datetime.min.time(), zone))))
        for row, sign in ((before - 1, -1), (before, 1)):
            if 0 <= row < len(self.starts):
                edge = self.starts[row] if sign > 0 else self.ends[row] - 1
                first = moment_at(int(edge)).astimezone(zone).date()
                days = [first + timedelta(days=sign * count) for count in range(SEARCHED_DAYS)]
                yield from sorted(days, key=lambda day: (day.weekday() > 4) != (wanted.weekday() > 4))


def row_minutes(starts: Minutes, default: int) -> int:
    """The usual distance between rows."""
    gaps = np.diff(np.unique(starts))
    if not len(gaps):
        return default
    lengths, counts = np.unique(gaps, return_counts=True)
    return int(lengths[counts.argmax()])


def around(present: int, step_minutes: int, end: int | None) -> Span:
    """What a chart shows: half a day before the step that starts at `present`, and on to the `end` of the plan."""
    before = min(max(DAY_MINUTES // 2 // step_minutes, 1), 96)
    ahead = 2 * before if end is None else min(max((end - present) // step_minutes, before // 2, 1), 3 * before)
    return Span(present - before * step_minutes, before + ahead, step_minutes)


def repeated(values: Array, known: Span, wanted: Span) -> Array:
    """An agreed exchange, one column per step, over another span. A region and the aggregator must continue it alike.

    Past its end a step repeats the one a whole number of days before, or the last one if there is none.
    """
    offsets, length = wanted.starts - known.start, known.end - known.start
    days_over = np.maximum((offsets - length) // DAY_MINUTES + 1, 0)
    earlier = offsets - days_over * DAY_MINUTES
    columns = np.where(earlier >= 0, earlier // known.step_minutes, np.where(offsets < 0, 0, known.steps - 1))
    return values[:, columns]
