"""The geometry of a small chart. plot.html.j2 draws it as static SVG: a few kB, with no script."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mries_common.pages.palette import MUTED, PALE, colours

_WIDTH, _HEIGHT, _LEFT, _TOP, _BOTTOM = 340, 170, 48, 8, 150


class ValueTick(NamedTuple):
    y: float
    label: str
    colour: str


class StepTick(NamedTuple):
    x: float
    label: str


class Line(NamedTuple):
    name: str
    colour: str
    stairs: list[tuple[float, float]]
    """For each step, its y and the x at which it ends."""


class Plot(NamedTuple):
    title: str
    value_ticks: list[ValueTick]
    step_ticks: list[StepTick]
    lines: list[Line]
    width: int = _WIDTH
    height: int = _HEIGHT
    left: int = _LEFT


def plot(title: str, labels: Sequence[str], series: Mapping[str, Sequence[float]]) -> Plot:
    """Each value holds for one step, and is drawn as 0 if it is not finite. `labels` names the steps."""
    values = [value for row in series.values() for value in row if math.isfinite(value)]
    ticks = round_ticks(min([0.0, *values]), max([0.0, *values]))

    def x(step: int) -> float:
        return round(_LEFT + step * (_WIDTH - _LEFT) / len(labels), 1)

    def y(value: float) -> float:
        shown = value if math.isfinite(value) else 0.0
        return round(_BOTTOM - (_BOTTOM - _TOP) * (shown - ticks[0]) / (ticks[-1] - ticks[0]), 1)

    palette, quarters = colours(series), sorted({len(labels) * quarter // 4 for quarter in range(4)})
    return Plot(
        title,
        [ValueTick(y(tick), tick_label(tick), PALE if tick else MUTED) for tick in ticks],
        [StepTick(x(step), labels[step]) for step in quarters],
        [
            Line(name, palette[name], [(y(value), x(step + 1)) for step, value in enumerate(row)])
            for name, row in series.items()
        ],
    )


def tick_label(tick: float) -> str:
    return f"{tick:,g}" if abs(tick) < 1e6 else f"{tick / 1e6:g} M"


def round_ticks(low: float, high: float) -> list[float]:
    """Round values that span the range."""
    span = high - low or 1.0
    power = 10.0 ** math.floor(math.log10(span / 4))
    step = next(power * factor for factor in (1, 2, 5, 10) if span / (power * factor) <= 5)
    first = math.floor(low / step)
    return [step * number for number in range(first, max(math.ceil(high / step), first + 1) + 1)]
