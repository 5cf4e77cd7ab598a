"""A device as a simulated plant runs it. Each kind's `simulation` module has `machine_of`, which makes one.

This is written from the physics, and shares nothing with the optimization model.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Literal

from edge_agent.devices.device import Device
from edge_agent.schema import Carrier, Profile, Steps

Duty = Literal["converts", "stores", "yields", "takes"]


class Machine(ABC):
    """Its whole setting is one number, `kw`. That holds for one tick of the plant, which lasts `hours`."""

    duty: Duty
    capacity_kwh, round_trip_share = math.inf, 1.0
    """Of one that stores."""

    def __init__(self, device: Device, case: Steps, hours: float) -> None:
        self.device, self.hours, self._case = device, hours, case
        self.step = 0
        self.kw = 0.0
        self.is_tripped = False
        self.starts = 0
        self._columns: dict[str, list[float]] = {}

    def value(self, profile: Profile) -> float:
        if not isinstance(profile, str):
            return profile
        if profile not in self._columns:
            self._columns[profile] = self._case.series(profile).tolist()
        return self._columns[profile][self.step]

    def join(self, hub: Iterable["Machine"]) -> None:  # noqa: B027
        """Learn of the other machines of its hub."""

    @abstractmethod
    def possible_kw(self, wanted_kw: float) -> float:
        """What it would do now, if it were told this."""

    @abstractmethod
    def supplies_at(self, kw: float) -> dict[Carrier, float]:
        """What its hub gets at this setting; negative for what it takes."""

    @abstractmethod
    def kw_for(self, carrier: Carrier, supply_kw: float) -> float:
        """The setting that supplies this much, whether or not that is possible now."""

    @abstractmethod
    def cost_at(self, kw: float) -> float:
        """For an hour, without what it takes from its hub."""

    @property
    def start_cost(self) -> float:
        """What it would cost to run it in this tick, besides `cost_at`."""
        return 0.0

    @property
    def resting_kw(self) -> float:
        """What its own controller does while nothing is asked of it."""
        return 0.0

    @property
    def reserve_kw(self) -> float:
        """The least setting that leaves it its reserve."""
        return -math.inf

    @property
    def room_kwh(self) -> float:
        return math.inf

    def run(self, wanted_kw: float) -> None:
        self.kw = self.possible_kw(wanted_kw)

    def advance(self) -> None:  # noqa: B027
        """A tick has passed."""

    def kw_of(self, decisions: Mapping[str, float]) -> float:
        return decisions.get(self.device.decisions[0], 0.0)

    def decisions_at(self, kw: float) -> dict[str, float]:
        return {self.device.decisions[0]: kw}

    def readings(self) -> dict[str, float]:
        return self.decisions_at(self.kw)


class Chords:
    """Straight lines through points whose x rises from 0."""

    def __init__(self, points: Iterable[tuple[float, float]]) -> None:
        self._points = list(points)

    def y_at(self, x: float) -> float:
        return _first_crossing(self._points, x)

    def x_at(self, y: float) -> float:
        """The least that reaches `y`. If none does, the one that comes nearest."""
        return _first_crossing([(b, a) for a, b in self._points], y)


def _first_crossing(points: list[tuple[float, float]], at: float) -> float:
    x0, y0 = points[0]
    if at <= x0:
        return y0
    for x1, y1 in points[1:]:
        if x1 >= at:
            return y0 + (y1 - y0) * (at - x0) / (x1 - x0)
        x0, y0 = x1, y1
    return max(points, key=lambda point: point[0])[1]


def corners_kw(max_kw: float, segments: int) -> list[float]:
    return [max_kw * corner / segments for corner in range(segments + 1)]


def efficiency_at(coefficients: Iterable[float], kw: float) -> float:
    return sum(coefficient * kw**power for power, coefficient in enumerate(coefficients))
