"""One point's readings, on their way to becoming steps. They wait in plain arrays until a step has ended."""

import math
from array import array
from bisect import bisect_left
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from messages.timeline import Span
from mries_common.readings import Array, Fall, HeldPower, RunningTotal, Spans, Steps

LEAST_COVER = 0.9
"""A step has a value if readings cover this share of it."""
HELD_STEPS = 1.1
"""A power holds for a step, and a little longer since no meter is quite punctual."""
SMOOTHED_S = 300
_SMOOTHED_READINGS = 5
_LEAST_LEAP_HOURS = 0.1
_MOST_SPREAD_DAYS = 35


class Reading(NamedTuple):
    seconds: float
    """Since 1970."""
    value: float


class Grid(NamedTuple):
    """Where steps begin, in seconds since 1970."""

    step_s: int = 3600
    offset_s: int = 0

    def start_of(self, seconds: float) -> int:
        return int((seconds - self.offset_s) // self.step_s) * self.step_s + self.offset_s


class Quality(IntEnum):
    """The numbers are stored, so they never change."""

    MEASURED = 0
    SPREAD = 1
    """A total's rise over a gap, shared out evenly. The sum is right, and the single step is a guess."""
    CAPPED = 2
    """A source's output, while it could have given more."""


class Row(NamedTuple):
    start: int
    """In minutes since 1970."""
    minutes: int
    value: float
    quality: int = Quality.MEASURED


class Channel:
    """Its steps have the last value before their end, as suits a level."""

    def __init__(self) -> None:
        self.latest: Reading | None = None
        self.changed_at = 0.0
        self.falls: list[Fall] = []
        """Those of a total that were found when its last step ended."""
        self._times, self._values = array("d"), array("d")
        self._open_from = math.inf

    def add(self, reading: Reading, grid: Grid) -> list[Row]:
        """The steps that this reading ends. It is no older than the latest."""
        if self.latest is None or reading.value != self.latest.value:
            self.changed_at = reading.seconds
        if self.latest and reading.seconds == self.latest.seconds:
            self._values[-1] = reading.value
        else:
            self._times.append(reading.seconds)
            self._values.append(reading.value)
        self.latest, start = reading, grid.start_of(reading.seconds)
        self._open_from = min(self._open_from, start)
        if start <= self._open_from:
            return []
        first = grid.start_of(max(self._open_from, start - _MOST_SPREAD_DAYS * 86400))
        edges = np.arange(first, start + 1, grid.step_s, dtype=np.float64)
        rows = self._ended(edges, np.array(self._times), np.array(self._values))
        spent = max(bisect_left(self._times, min(start, reading.seconds - SMOOTHED_S)) - 1, 0)
        del self._times[:spent], self._values[:spent]
        self._open_from = start
        return rows

    def recent(self, since: float) -> float | None:
        """Its value over the last few minutes, by readings from `since` on."""
        return self.latest.value if self.latest and self.latest.seconds >= since else None

    def _ended(self, edges: Array, times: Array, values: Array) -> list[Row]:
        last = np.searchsorted(times, edges[1:], "right") - 1
        return _rows(edges, np.where((last >= 0) & (times[last] > edges[:-1]), values[last], np.nan))

    def _window(self, since: float) -> int:
        return bisect_left(self._times, max(since, self._times[-1] - SMOOTHED_S))


class HeldChannel(Channel):
    """A power, or the weather. Its steps have the mean. A reading of NaN ends the one before it."""

    def recent(self, since: float) -> float | None:
        values = [value for value in self._values[self._window(since) :] if not math.isnan(value)]
        return math.fsum(values) / len(values) if len(values) >= _SMOOTHED_READINGS else super().recent(since)

    def _ended(self, edges: Array, times: Array, values: Array) -> list[Row]:
        steps = Steps(edges)
        steps.add(HeldPower(HELD_STEPS * (edges[1] - edges[0])).add(times, values))
        return _rows(edges, _covered_mean(steps))


class TotalChannel(Channel):
    """A running total. Its steps have the mean power."""

    def __init__(self, most_kw: float) -> None:
        super().__init__()
        self._total = RunningTotal(most_kw, least_leap_kwh=_LEAST_LEAP_HOURS * most_kw)
        self._most_kw, self._counted_until = most_kw, -math.inf
        self._spans = Spans(np.empty(0), np.empty(0), np.empty(0))
        self._unsettled_from = math.inf

    def recent(self, since: float) -> float | None:
        first = min(self._window(since), len(self._times) - 2)
        if first < 0 or self._times[first] < since:
            return None
        kw = 3600 * (self._values[-1] - self._values[first]) / (self._times[-1] - self._times[first])
        return kw if 0 <= kw <= self._most_kw else None

    def _ended(self, edges: Array, times: Array, values: Array) -> list[Row]:
        is_new, self._counted_until = times > self._counted_until, times[-1]
        new, self.falls = self._total.add(times[is_new], values[is_new])
        spans = Spans(*map(np.concatenate, zip(self._spans, new, strict=True)))
        # What a fall meant is known only when the total moves again, so earlier steps may still be open.
        step_s = edges[1] - edges[0]
        waiting = min(max(edges[0] - self._unsettled_from, 0), _MOST_SPREAD_DAYS * 86400) // step_s
        edges = np.arange(edges[0] - waiting * step_s, edges[-1] + 1, step_s)
        settled = edges[edges <= spans.end.max(initial=edges[0])]
        self._unsettled_from = settled[-1]
        self._spans = Spans(*(part[spans.end > settled[-1]] for part in spans))
        if len(settled) < 2:
            return []
        steps = Steps(settled)
        steps.add(spans)
        is_spread = np.zeros(len(settled) - 1, bool)
        for at in np.flatnonzero(spans.end - spans.start > HELD_STEPS * step_s).tolist():
            shared_s = np.minimum(settled[1:], spans.end[at]) - np.maximum(settled[:-1], spans.start[at])
            is_spread |= shared_s > (1 - LEAST_COVER) * step_s
        return _rows(settled, _covered_mean(steps), is_spread * Quality.SPREAD)


def on_steps(rows: Sequence[tuple[Any, ...]], span: Span) -> Array:
    """Rows of start, minutes and value, as the means of these steps. They may have been stored for other steps."""
    means = np.full(span.steps, np.nan)
    if not (rows and span.steps):
        return means
    start, minutes, values = np.array(rows, dtype=np.float64).T
    step, rest = np.divmod(start - span.start, span.step_minutes)
    if rest.any() or (minutes != span.step_minutes).any():
        steps = Steps(60.0 * np.append(span.starts, span.end))
        steps.add(Spans(60 * start, 60 * (start + minutes), values))
        return _covered_mean(steps)
    means[step[step >= 0].astype(np.int64)] = values[step >= 0]
    return means


def _covered_mean(steps: Steps) -> Array:
    is_covered = steps.known_seconds >= LEAST_COVER * np.diff(steps.edges)
    return np.where(is_covered, 3600 * steps.kwh / np.maximum(steps.known_seconds, 1e-9), np.nan)


def _rows(edges: Array, values: Array, quality: np.ndarray | None = None) -> list[Row]:
    minutes = int(edges[1] - edges[0]) // 60
    return [
        Row(int(edges[step]) // 60, minutes, value, 0 if quality is None else int(quality[step]))
        for step, value in enumerate(values.tolist())
        if not math.isnan(value)
    ]
