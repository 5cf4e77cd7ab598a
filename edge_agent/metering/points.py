"""The points that a region can measure, and the values that each can take.

The ranges are wide. They catch a wrong unit or a garbled register, and must never refuse a true reading.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from edge_agent.case import WEATHER_RANGES, Case, Profile
from edge_agent.devices.device import Device
from edge_agent.equipment import BOUNDARY, CONNECTION, LOAD, WEATHER, Point
from messages.rounds import Array

KW, DRAWN, FED, AVAILABLE = "kw", "drawn_kwh", "fed_kwh", "available_kw"
PEAK = Point(CONNECTION, "electricity", "peak_so_far_kw")
LIMIT = Point(CONNECTION, "electricity", "limit_kw")
"""Any board takes it. Infinity lifts it."""
OUTDOORS = "outdoors"

SENSOR_ERROR = 0.05
_OVER_RATING = 2
_OVER_PROFILE = 20
"""profiles.csv may hold no more than one mild day."""
_MOST_OUTPUT_PER_INPUT = 8
_UNKNOWN_KW = 1e6
_MOST_TOTAL_KWH = 1e12
_STUCK_HOURS = 6


class Range(NamedTuple):
    low: float
    high: float
    stuck_s: float = math.inf
    """A value other than 0 that stays exactly the same for this long is stuck."""
    most_kw: float | None = None
    """Set for a running total: the fastest that it can rise."""
    error: float = 0.0
    """By how much a sensor may read outside it."""

    def holds(self, value: float) -> bool:
        return self.low - self.error <= value <= self.high + self.error


def profile_points(case: Case) -> dict[str, list[Point]]:
    """The columns of profiles.csv that meters can tell, each with its points, the best first."""
    points: dict[str, list[Point]] = {}
    for region in case.regions:
        uses = [(load, Point(LOAD, carrier, KW)) for carrier, load in region.loads.items()]
        for device in region.devices:
            for field in device.uncertain[:1]:
                quantities = (AVAILABLE, device.decisions[0])
                uses += [(getattr(device, field), Point(device.kind, device.name, each)) for each in quantities]
        for profile, point in uses:
            if isinstance(profile, str):
                points.setdefault(profile, []).append(point)
    return points


def ranges_of(case: Case, profiles: Mapping[str, Array]) -> dict[Point, Range]:
    """For a case with one region, and all rows of its profiles. NaN is a blank cell."""
    region, known = case.regions[0], _Profiles(profiles, case.step_hours)
    ranges = dict(item for device in region.devices for item in _device_ranges(device, known))
    hub_kw = _MOST_OUTPUT_PER_INPUT * sum(each.high for point, each in ranges.items() if point.quantity.endswith("_kw"))
    for carrier in region.carriers:
        load = region.loads.get(carrier, 0.0)
        supply_kw = sum(float(np.max(unit.most_supply_kw(carrier, known.largest))) for unit in region.devices)
        most_kw = _OVER_PROFILE * known.largest(load).item()
        most_kw = max(most_kw, _OVER_RATING * supply_kw) if most_kw else _UNKNOWN_KW
        is_signed = carrier == "electricity" or bool((known.values(load) < 0).any())
        error_kw = SENSOR_ERROR * most_kw / _OVER_PROFILE
        ranges[Point(LOAD, carrier, KW)] = Range(
            -most_kw if is_signed else 0.0, most_kw, known.stuck_s(load), error=error_kw
        )
        ranges[Point(LOAD, carrier, DRAWN)] = Range(0.0, _MOST_TOTAL_KWH, most_kw=most_kw)
        ranges |= _two_way_meter(BOUNDARY, carrier, most_kw + hub_kw)
    for carrier in {"electricity", *["heat"] * bool(region.heat_node)}.difference(region.carriers):
        ranges |= _two_way_meter(BOUNDARY, carrier, _UNKNOWN_KW)
    if case.power.source is not None:
        limit_kw = known.largest(case.power.max_import_kw or 0.0).item()
        most_kw = _OVER_RATING * max(limit_kw, case.power.max_export_kw) if limit_kw else _UNKNOWN_KW
        ranges |= _two_way_meter(CONNECTION, "electricity", most_kw)
        ranges[PEAK] = Range(0.0, most_kw)
    ranges[LIMIT] = Range(0.0, math.inf)
    for quantity, (low, high) in WEATHER_RANGES.items():
        ranges[Point(WEATHER, OUTDOORS, quantity)] = Range(low, high, known.stuck_s(getattr(case.weather, quantity)))
    return ranges


class _Profiles(NamedTuple):
    columns: Mapping[str, Array]
    step_hours: float

    def values(self, profile: Profile | None) -> Array:
        values = self.columns[profile] if isinstance(profile, str) else np.array([profile or 0.0])
        return values[~np.isnan(values)]

    def largest(self, profile: Profile) -> Array:
        return np.array([np.abs(self.values(profile)).max(initial=0.0)])

    def stuck_s(self, profile: Profile | None) -> float:
        """Twice as long as profiles.csv itself stays level. What is level there throughout is never stuck."""
        values = self.values(profile)
        if not len(changes := np.flatnonzero(np.diff(values)) + 1):
            return math.inf
        starts = np.append(0, changes)
        rows = np.diff(starts, append=len(values))[values[starts] != 0].max()
        return 3600 * max(_STUCK_HOURS, 2 * (int(rows) + 1) * self.step_hours)


def _device_ranges(device: Device, known: _Profiles) -> Iterator[tuple[Point, Range]]:
    powers = [value for field, value in device if field.endswith("_kw") and isinstance(value, float | int | str)]
    margin = _OVER_PROFILE if any(isinstance(getattr(device, key), str) for key in device.uncertain) else _OVER_RATING
    most_kw = margin * max((known.largest(power).item() for power in powers), default=0.0) or _UNKNOWN_KW
    for quantity in (*device.decisions, *[AVAILABLE] * bool(device.uncertain)):
        yield Point(device.kind, device.name, quantity), Range(0.0, most_kw, error=SENSOR_ERROR * most_kw / margin)
    for quantity, field in device.measured.items():
        most = getattr(device, field)
        yield Point(device.kind, device.name, quantity), Range(0.0, most, error=SENSOR_ERROR * most)


def _two_way_meter(kind: str, carrier: str, most_kw: float) -> dict[Point, Range]:
    total = Range(0.0, _MOST_TOTAL_KWH, most_kw=most_kw)
    return {Point(kind, carrier, KW): Range(-most_kw, most_kw)} | {Point(kind, carrier, q): total for q in (DRAWN, FED)}
