"""Charts as the plain dictionaries that plotly.js draws. Plotly's own classes are slow to import."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from edge_agent.case import Case
from messages.rounds import Array
from mries_common.pages.palette import ALARM
from mries_common.pages.words import shorten

Spec = dict[str, Any]


@dataclass(frozen=True)
class Chart:
    title: str
    traces: list[Spec]
    layout: Spec = field(default_factory=dict)
    note: str = ""
    height_px: int = 280

    @property
    def spec(self) -> Spec:
        return {"data": self.traces, "layout": self.layout | {"height": self.height_px}}


def label(text: str, longest: int = 40) -> str:
    """Plotly reads tags in its labels, and turns entities back into the characters that they stand for."""
    return html.escape(shorten(text, longest), quote=False)


def axis(title: str, **settings: Any) -> Spec:
    return {"title": {"text": label(title)}, **settings}


def rounded(values: Array) -> list[Any]:
    """Five significant digits of the largest value: enough for the eye, and a quarter of the file size."""
    finite = np.isfinite(values)
    largest = float(np.abs(values[finite]).max(initial=1e-9))
    digits = np.round(values, 4 - math.floor(math.log10(largest))) + 0.0
    return list(digits.tolist() if finite.all() else np.where(finite, digits.astype(object), np.array(None)).tolist())


def limit_line(value: float, name: str) -> Spec:
    return {
        "type": "line",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "y0": value,
        "y1": value,
        "line": {"color": ALARM, "width": 1, "dash": "dash"},
        "label": {"text": name, "textposition": "end", "yanchor": "bottom", "font": {"color": ALARM, "size": 11}},
    }


class Clock:
    """The horizon on one even time axis. Across a daylight-saving change it keeps the first step's UTC offset."""

    def __init__(self, case: Case) -> None:
        first = datetime.fromisoformat(case.times[0])
        self._start = first.replace(tzinfo=None)
        self._step_ms = case.step_hours * 3.6e6
        shifts = first.utcoffset() != datetime.fromisoformat(case.times[-1]).utcoffset()
        hours = case.steps * case.step_hours
        ticks = "%H:%M" if hours <= 26 else "%a %d<br>%H:%M" if hours <= 14 * 24 else "%d %b<br>%Y"
        self.axis = axis(
            f"time in {first.tzname()}" if shifts else "", type="date", tickformat=ticks, hoverformat="%a %d %b, %H:%M"
        ) | {"tickangle": 0}

    def line(self, name: str, values: Array, colour: str, **line: Any) -> Spec:
        """Values at the instants between steps, so one more than there are steps."""
        return {
            "name": label(name),
            "x0": self._start.isoformat(),
            "dx": self._step_ms,
            "y": rounded(values),
            "mode": "lines",
            "line": {"color": colour, "width": 1.6, **line},
        }

    def stairs(self, name: str, values: Array, colour: str, **line: Any) -> Spec:
        """Values that each hold for one step."""
        return self.line(name, np.append(values, values[-1]), colour, shape="hv", **line)

    def stacked(self, name: str, values: Array, colour: str) -> list[Spec]:
        """What is positive piles up above the axis, and what is negative below."""
        parts = {"above": np.maximum(values, 0.0), "below": np.minimum(values, 0.0)}
        visible = [side for side, part in parts.items() if np.abs(part).max() > 0.05]
        return [
            self.stairs(name, parts[side], colour, width=0)
            | {"stackgroup": side, "fillcolor": colour, "legendgroup": label(name), "showlegend": side == visible[0]}
            for side in visible
        ]

    def chart(self, title: str, traces: list[Spec], unit: str, note: str = "", **layout: Any) -> Chart:
        return Chart(title, traces, {"xaxis": self.axis, "yaxis": axis(unit), **layout}, note)

    def heat_map(
        self, title: str, names: Sequence[str], rows: Sequence[Array], unit: str, note: str = "", **scale: Any
    ) -> Chart:
        """One row per name, for more series than lines could show."""
        trace = {
            "type": "heatmap",
            "x0": (self._start + timedelta(milliseconds=self._step_ms / 2)).isoformat(),
            "dx": self._step_ms,
            "y": list(range(len(names))),
            "z": rounded(np.array(rows)),
            "colorbar": {"title": {"text": label(unit)}, "thickness": 10, "len": 220, "lenmode": "pixels"},
            "hovertemplate": "%{y}, %{x}: %{z} " + label(unit) + "<extra></extra>",
            **scale,
        }
        return Chart(
            title,
            [trace],
            {"xaxis": self.axis, "yaxis": named_rows(names), "hovermode": "closest"},
            note,
            rows_px(names),
        )


def named_rows(names: Sequence[str]) -> Spec:
    """An axis whose rows 0, 1, ... carry these names, the first on top."""
    ticks = {"tickvals": list(range(len(names))), "ticktext": [label(name, 28) for name in names]}
    return {**ticks, "range": [len(names) - 0.5, -0.5], "showgrid": False, "zeroline": False}


def rows_px(names: Sequence[str]) -> int:
    return max(280, 70 + 14 * len(names))
