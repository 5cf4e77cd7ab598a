"""The geometry of a chart of the hours around the present. timeline.html.j2 draws it, at any width."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import groupby
from typing import Literal, NamedTuple

from mries_common.pages.local_time import LocalTime
from mries_common.pages.plot import round_ticks, tick_label
from mries_common.pages.words import figure

_TICK_MINUTES = (5, 15, 30, 60, 180, 360, 720, 1440)
_MOST_TICKS = 7
_NEAR_LIMIT = 2.0
"""A limit that is further than this above all else would flatten the chart, and is left out."""


class Series(NamedTuple):
    name: str
    values: Sequence[float]
    """One for each step. NaN is a gap."""
    style: Literal["area", "line", "dashed", "limit", "band"]
    colour: str
    lower: Sequence[float] = ()
    """Of a band. A band is cut off at the chart's edges."""


class Timeline(NamedTuple):
    """Places are in per cent, from the left and from the top."""

    title: str
    unit: str
    steps: int
    shapes: list[tuple[Series, str]]
    """Each with its SVG path. x counts steps."""
    value_ticks: list[tuple[float, str]]
    time_ticks: list[tuple[float, str]]
    now: float
    readouts: list[str]
    """Each step in words."""


def timeline(
    title: str,
    unit: str,
    first: datetime,
    step_minutes: int,
    series: Sequence[Series],
    when: LocalTime,
    least_top: float = 0.0,
) -> Timeline | None:
    """None if there is nothing to draw. The axis reaches at least to `least_top`, so that noise looks small."""
    data = [value for one in series if one.style not in ("limit", "band") for value in _finite(one.values)]
    if not data:
        return None
    data.append(least_top)
    reach = _NEAR_LIMIT * max(map(abs, data))
    shown = [one for one in series if any(one.style != "limit" or value <= reach for value in _finite(one.values))]
    data += [value for one in shown if one.style == "limit" for value in _finite(one.values) if value <= reach]
    ticks = round_ticks(min(0.0, *data), max(0.0, *data))

    def y(value: float) -> float:
        return round(min(max(100 * (ticks[-1] - value) / (ticks[-1] - ticks[0]), 0.0), 100.0), 1)

    steps, step_s = len(series[0].values), 60 * step_minutes
    starts = [datetime.fromtimestamp(first.timestamp() + step * step_s, when.zone) for step in range(steps)]
    paths = []
    for one in shown:
        lower = one.lower if one.style == "band" else [0.0] * steps if one.style == "area" else None
        tops = [y(value) if math.isfinite(value) else None for value in one.values]
        paths.append("".join(_stairs(tops, None if lower is None else list(map(y, lower)))))
    return Timeline(
        title,
        unit,
        steps,
        list(zip(shown, paths, strict=True)),
        [(y(tick), tick_label(tick)) for tick in ticks],
        _time_ticks(starts, step_minutes),
        round(100 * (when.now.timestamp() - first.timestamp()) / (steps * step_s), 1),
        [f"{when(start)}: {', '.join(_in_words(shown, step)) or 'no value'}" for step, start in enumerate(starts)],
    )


def _finite(values: Sequence[float]) -> list[float]:
    return [value for value in values if math.isfinite(value)]


def _stairs(tops: Sequence[float | None], bottoms: Sequence[float] | None) -> Iterator[str]:
    """One piece for each run of steps that have a value. With `bottoms` it is closed along those."""
    for has_value, run in groupby(range(len(tops)), key=lambda step: tops[step] is not None):
        if has_value:
            steps = list(run)
            yield f"M{steps[0]} {tops[steps[0]]}" + "".join(f"V{tops[step]}H{step + 1}" for step in steps)
            if bottoms is not None:
                yield "".join(f"V{bottoms[step]}H{step}" for step in reversed(steps)) + "Z"


def _time_ticks(starts: Sequence[datetime], step_minutes: int) -> list[tuple[float, str]]:
    """At the first step of each round time. Midnight names its day."""
    whole = len(starts) * step_minutes
    every = next((minutes for minutes in _TICK_MINUTES if whole / minutes <= _MOST_TICKS), _TICK_MINUTES[-1])
    slots = [(start.date(), (60 * start.hour + start.minute) // every) for start in starts]
    steps = [step for step in range(1, len(starts)) if slots[step] != slots[step - 1]]
    return [
        (round(100 * step / len(starts), 1), f"{starts[step]:{'%H:%M' if slots[step][1] else '%a'}}")
        for step in steps[:: math.ceil(len(steps) / _MOST_TICKS) or 1]
    ]


def _in_words(series: Sequence[Series], step: int) -> Iterator[str]:
    for one in series:
        if math.isfinite(value := one.values[step]):
            least = f"{figure(round(one.lower[step], 4))} to " if one.style == "band" else ""
            yield f"{one.name} {least}{figure(round(value, 4) + 0.0)}"
