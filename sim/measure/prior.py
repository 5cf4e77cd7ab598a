"""What anyone would expect of a district from its size, the calendar and the clock, before seeing a message."""

from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import numpy as np

from messages.rounds import Array
from messages.system import System

LoadCarrier = Literal["electricity", "heat", "cooling"]
LOAD_CARRIERS: tuple[LoadCarrier, ...] = ("electricity", "heat", "cooling")


@dataclass(frozen=True)
class RoughSize:
    """What anyone could tell of a hub from its buildings. Every estimate is given this, so none gains by it."""

    carriers: frozenset[LoadCarrier]
    """The kinds of load that it has."""
    total_kw: float
    """Their mean, all together."""


@dataclass(frozen=True)
class Estimate:
    """One hub's secrets."""

    loads_kw: dict[LoadCarrier, Array]
    has_chp: bool
    has_store: bool


@dataclass(frozen=True)
class Calendar:
    elapsed_h: Array
    hour: Array
    summer: Array
    """From 0 in mid-January to 1 in mid-July."""

    @staticmethod
    def of(system: System) -> "Calendar":
        moments = [datetime.fromisoformat(time) for time in system.times]
        days = np.array([moment.timetuple().tm_yday for moment in moments])
        hour = np.array([moment.hour + moment.minute / 60 for moment in moments])
        elapsed_h = np.arange(len(moments)) * np.float64(system.step_hours)
        return Calendar(elapsed_h, hour, (1 - np.cos(2 * np.pi * (days - 15) / 365)) / 2)

    def during(self, steps: slice) -> "Calendar":
        return Calendar(self.elapsed_h[steps], self.hour[steps], self.summer[steps])

    def wave(self, peak_hour: float) -> Array:
        return np.asarray(np.cos(2 * np.pi * (self.hour - peak_hour) / 24))


def usual_loads(calendar: Calendar) -> dict[LoadCarrier, Array]:
    """A hub of the paper's size in a northern climate. The estimator's constants are for a hub of this size."""
    return {
        "electricity": 400 * (1 + 0.3 * calendar.wave(14)),
        "heat": (150 + 750 * (1 - calendar.summer)) * (1 + 0.2 * calendar.wave(8)),
        "cooling": (50 + 450 * calendar.summer) * (1 + 0.4 * calendar.wave(15)),
    }


def size_factor(calendar: Calendar, size: RoughSize) -> float:
    """How many usual hubs this one amounts to, in the loads that it has."""
    usual_kw = sum(float(kw.mean()) for carrier, kw in usual_loads(calendar).items() if carrier in size.carriers)
    return size.total_kw / usual_kw if usual_kw else 0.0


def guess(calendar: Calendar, size: RoughSize) -> Estimate:
    """The usual loads, scaled to the hub. Like most of the paper's hubs it has a CHP, and no store."""
    factor = size_factor(calendar, size)
    loads_kw = {carrier: factor * kw * (carrier in size.carriers) for carrier, kw in usual_loads(calendar).items()}
    return Estimate(loads_kw, has_chp=True, has_store=False)
