"""Estimate a hub's loads as each observer would. docs/how-it-works/privacy.md explains the method.

Each observer has all that the one before it has, and starts from that one's estimate. No case comes in here, and so no
true load of a step that is scored.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from messages.rounds import Array
from sim.measure.projection import Draws, Equipment, nearest_loads
from sim.measure.regression import Known, guess, improved


class Background(NamedTuple):
    """What every observer knows of one hub."""

    times: Sequence[str]
    step_hours: float
    equipment: Equipment
    loads: Mapping[int, Known]
    """By their rows among the hub's carriers."""


class View(NamedTuple):
    """What an observer sees of a hub that the one before it does not."""

    series: Array
    """A row for each, of any meaning."""
    draws: Draws | None = None
    """All that it knows of the hub's draws, if that is more than before."""


def estimates(hub: Background, views: Iterable[View]) -> Iterator[Array]:
    """By carrier and step: first the guess, and then one for each view."""
    estimate_kw = np.zeros_like(hub.equipment.idle_kw)
    for row, known in hub.loads.items():
        estimate_kw[row] = guess(hub.times, hub.step_hours, known)
    yield estimate_kw
    series, first_draws = np.zeros((0, len(hub.times))), None

    def projected(kw: Array, draws: Draws | None) -> Array:
        return nearest_loads(kw, hub.loads, hub.equipment, draws) if draws else kw

    for view in views:
        estimate_kw, first_draws = projected(estimate_kw, view.draws), first_draws or view.draws
        if len(view.series):
            series, learned_kw = np.vstack([series, view.series]), estimate_kw.copy()
            for row, known in hub.loads.items():
                learned_kw[row] = improved(estimate_kw[row], series, known)
            if not np.allclose(learned_kw, estimate_kw):
                estimate_kw = projected(learned_kw, first_draws)
        yield estimate_kw
