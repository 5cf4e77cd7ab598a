"""The readings of one column in the order of time, and the interval that each of them stands for."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from mries.importers.exports.spool import DAY_SECONDS, RECORD, Records, Spool
from mries_common.readings import Array

BLANK, TWICE, INTERLEAVED = -1, -2, -3
"""A record's fault is one of these, or 0 for none, or the number of a cause in `Column.causes`."""
_MOST_CAUSES = 1_000
_HOUR = 3600.0
_LATE = 1.75
"""A row that comes this many usual distances after the last one has a gap before it."""


class Intervals(NamedTuple):
    start: Array
    end: Array
    records: Records


class Rhythm(NamedTuple):
    seconds: float
    """The usual distance between rows."""
    is_even: bool


@dataclass
class Column:
    title: str
    marks_end: bool
    has_offsets: bool
    with_seconds: bool
    spool: Spool = field(default_factory=Spool)
    causes: dict[str, int] = field(default_factory=dict)
    error_codes: set[float] = field(default_factory=set)
    """Numbers that stand for no reading, and whose rows count as blank."""

    def fault(self, cause: str) -> int:
        """The number that stands for this cause."""
        if cause not in self.causes and len(self.causes) >= _MOST_CAUSES:
            cause = ": is one of very many rows that cannot be read. Check its time and its value"
        return self.causes.setdefault(cause, len(self.causes) + 1)

    def days(self) -> Iterator[Records]:
        """With one record for each time."""
        for records in self.spool.days():
            if self.with_seconds and not self.has_offsets:
                _mark_interleaved(records)
            before, after = records[:-1], records[1:]
            repeats = before["time"] == after["time"]
            is_copy = (before["value"] == after["value"]) | ((before["fault"] == BLANK) & (after["fault"] == BLANK))
            # With no zone, equal rows may be the two hours of the night on which the clocks go back.
            is_copy &= self.has_offsets or self.with_seconds
            first_of_its_time = np.searchsorted(records["time"], records["time"])
            for at in np.flatnonzero(repeats & ~is_copy).tolist():
                first, fault = first_of_its_time[at], records["fault"][at : at + 2].max()
                records["fault"][first], records["value"][first] = fault if fault > 0 else TWICE, np.nan
            yield records[np.append(True, ~repeats)]

    def lines_at(self, time: float) -> list[int]:
        return sorted(line for records in self.spool.days() for line in records["line"][records["time"] == time])

    @cached_property
    def rhythm(self) -> Rhythm:
        counts, on_time, on_grid = Counter[float](), 0, True
        for _, distances, _ in self._distances():
            sizes, numbers = np.unique(np.round(distances, 1), return_counts=True)
            counts.update(dict(zip(np.maximum(sizes, 0.1).tolist(), numbers.tolist(), strict=True)))
        if not counts:
            return Rhythm(_HOUR, is_even=True)
        sizes = np.array(sorted(counts))
        reached = np.cumsum([counts[size] for size in sizes])
        usual = min(float(sizes[np.searchsorted(reached, reached[-1] / 4)]), DAY_SECONDS)
        for _, distances, _ in self._distances():
            steps = distances / _spacing(distances, usual)
            on_time += int(np.count_nonzero(abs(steps - 1) <= 0.3))
            on_grid &= bool((abs(steps - np.round(steps)) < 0.05).all())
        return Rhythm(usual, bool(on_time >= (0.5 if on_grid else 0.9) * reached[-1]))

    @cached_property
    def states_lengths(self) -> bool:
        return any((records["stated_seconds"] > 0).any() for records in self.spool.days())

    @cached_property
    def utc_offsets(self) -> dict[float, int]:
        """By the time from which each holds."""
        offsets, last = dict[float, int](), math.inf
        for records in self.spool.days():
            changes = records[np.diff(records["utc_offset"], prepend=last) != 0]
            offsets |= dict(zip(changes["time"].tolist(), changes["utc_offset"].tolist(), strict=True))
            last = records["utc_offset"][-1]
        return offsets

    def intervals(self, longest_seconds: float = 0) -> Iterator[Intervals]:
        """A reading lasts until the next, if that comes on time or within `longest_seconds`."""
        for records, distances, room in self._distances():
            spacing, stated = _spacing(distances, self.rhythm.seconds), records["stated_seconds"].astype(float)
            reaches = np.isfinite(room) & (room <= max(_LATE * spacing, longest_seconds))
            length = np.where(reaches, room, spacing)
            # A stated end counts if the next row allows it, since publishers get it wrong when the clocks change.
            counts = (stated > 60 * self.rhythm.is_even) & (stated <= room) & (abs(length - stated) > 60)
            length = np.where(counts, stated, length)
            start = records["time"] - self.marks_end * length
            yield Intervals(start, start + length, records)

    def _distances(self) -> Iterator[tuple[Records, Array, Array]]:
        """Each day's records, the distances that there are, and each record's room on the side that it stands for."""
        last = -math.inf
        for records, following in pairwise(chain(self.days(), [np.empty(0, RECORD)])):
            times = records["time"]
            coming = following["time"][0] if len(following) else math.inf
            room = np.diff(times, prepend=last) if self.marks_end else np.diff(times, append=coming)
            last = times[-1]
            yield records, room[np.isfinite(room)], room


def _spacing(distances: Array, usual: float) -> float:
    """Of one day, because markets and meters move from hours to quarter hours within one export."""
    if len(distances) < 3:
        return usual
    own = float(np.sort(distances)[(len(distances) - 1) // 4])
    is_usual = 0.9 < own / usual < 1.1 or own > max(usual, _HOUR) or np.count_nonzero(distances == own) < 3
    return usual if is_usual else own


def _mark_interleaved(records: Records) -> None:
    """Sorting shuffles two passes through an hour into each other, so that their lines go back and forth."""
    jumps = np.diff(records["line"])
    against = min(np.flatnonzero(jumps < 0), np.flatnonzero(jumps > 0), key=len)
    if len(against) > 1:
        mixed = slice(against[0], against[-1] + 2)
        records["fault"][mixed], records["value"][mixed] = INTERLEAVED, np.nan
