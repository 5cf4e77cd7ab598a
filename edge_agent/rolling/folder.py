"""A region's folder, with profiles of any length and no prices of its own."""

import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from edge_agent.case import Case, Emissions, Prices
from edge_agent.casefiles.pieces import load_long
from edge_agent.equipment import Point
from edge_agent.metering import Range, profile_points, ranges_of
from messages.rounds import Array
from messages.terms import layout_digest
from messages.timeline import Timeline, minutes_of
from mries_common.errors import InputError

log = logging.getLogger("mries")


@dataclass(frozen=True)
class OpenFolder:
    case: Case
    """With the first step alone, and a tariff of zero."""
    times: NDArray[np.bytes_]
    profiles: dict[str, Array]
    """NaN for a blank cell."""
    _timelines: dict[ZoneInfo, dict[str, Timeline]] = field(default_factory=dict)

    @property
    def step_minutes(self) -> int:
        return step_minutes_of(self.case)

    @cached_property
    def layout(self) -> str:
        return layout_digest(port.boundary for port in self.case.boundaries)

    @cached_property
    def ranges(self) -> dict[Point, Range]:
        return ranges_of(self.case, self.profiles)

    @cached_property
    def points_of(self) -> dict[str, list[Point]]:
        """The profiles that meters can tell."""
        return profile_points(self.case)

    @cached_property
    def profile_of(self) -> dict[Point, str]:
        return {point: name for name, points in self.points_of.items() for point in points}

    def first_minute(self, zone: ZoneInfo) -> int:
        return int(minutes_of([datetime.fromisoformat(self.case.times[0])], zone)[0])

    def timelines(self, zone: ZoneInfo) -> dict[str, Timeline]:
        if zone not in self._timelines:
            starts = minutes_of((datetime.fromisoformat(time.decode()) for time in self.times), zone)
            rows = Timeline.of(starts, np.arange(len(starts), dtype=np.float64), self.step_minutes)
            self._timelines[zone] = {name: _with_values(rows, values) for name, values in self.profiles.items()}
        return self._timelines[zone]


def _with_values(rows: Timeline, values: Array) -> Timeline:
    """`rows` holds each row's number. Years of rows are large, so profiles share their arrays where they can."""
    if len(rows.values) < len(values) or (np.diff(rows.values) < 0).any():
        values = values[rows.values.astype(np.intp)]
    known = ~np.isnan(values)
    kept = slice(count) if known[: (count := int(known.sum()))].all() else known
    return Timeline(rows.starts[kept], rows.ends[kept], values[kept])


def step_minutes_of(case: Case) -> int:
    return max(round(60 * case.step_hours), 1)


def one_region(case: Case, folder: Path, name: str | None) -> Case:
    if len(case.regions) != 1:
        raise InputError(f"{folder} holds {len(case.regions)} regions. Name one of DIR/regions of `mries split`.")
    if name not in (None, case.regions[0].name):
        raise InputError(f"{folder} now holds the region {case.regions[0].name}, not {name}. Restart mries-edge.")
    return case


class FolderWatch:
    """Reads the folder again when a file in it has changed. While it is unusable, the last good reading serves."""

    def __init__(self, path: Path, change: Callable[[Case], Case] = lambda case: case) -> None:
        self._path, self._change = path, change
        self._good: OpenFolder | None = None
        self._stamp: object = None
        self.problem = ""

    def latest(self) -> OpenFolder:
        if (stamp := self._stamp_now()) != self._stamp or self._good is None:
            try:
                self._good, self.problem = self._read(), ""
            except InputError as error:
                if self._good is None:
                    raise
                self.problem = f"the folder is used as it was last read, since {error}"
                log.error("%s", self.problem)
            self._stamp = stamp
        return self._good

    def _stamp_now(self) -> object:
        try:
            with os.scandir(self._path) as entries:
                stats = [(entry.name, entry.stat()) for entry in entries if entry.is_file()]
            return {name: (stat.st_ino, stat.st_size, stat.st_mtime_ns) for name, stat in stats}
        except OSError:
            return None

    def _read(self) -> OpenFolder:
        name = self._good.case.regions[0].name if self._good else None
        whole, times, columns = load_long(self._path)
        whole = self._change(one_region(whole, self._path, name))
        # The change may give a constant for a column that the file no longer has.
        columns = {column: np.full(len(times), value) for column, (value,) in whole.profiles.items()} | columns
        prices = Prices(electricity=0.0, peak_so_far_kw=whole.prices.peak_so_far_kw)
        case = whole.model_copy(update={"prices": prices, "emissions": Emissions(), "times": (times[0].decode(),)})
        profiles = {column: columns[column] for column in sorted(case.columns())}
        first = {column: (float(next(iter(v[~np.isnan(v)]), 0.0)),) for column, v in profiles.items()}
        return OpenFolder(case.model_copy(update={"profiles": first}), times, profiles)
