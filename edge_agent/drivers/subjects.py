"""What each entry of board.toml stands for in the case, and how its readings become the board's points."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from edge_agent.case import WEATHER_RANGES, Case
from edge_agent.casefiles.layout import BOARD_SETTINGS
from edge_agent.devices.device import LEVEL, Device
from edge_agent.drivers.port import LIMIT
from edge_agent.drivers.settings import ModbusEntry, MqttEntry
from edge_agent.equipment import BOUNDARY, CONNECTION, LOAD, WEATHER, Point
from edge_agent.metering.points import AVAILABLE, DRAWN, FED, KW, OUTDOORS, SENSOR_ERROR, Range
from edge_agent.rolling.folder import OpenFolder
from mries_common.errors import InputError
from mries_common.programs.process import printable

PERCENT = "level_percent"


@dataclass(frozen=True)
class Subject:
    """A device or a meter. A device's power is one number, `kw`, and a store charges while that is positive."""

    entry: ModbusEntry | MqttEntry
    kind: str
    name: str
    ranges: Mapping[str, Range]
    """What it can report, by the quantities under `read`."""
    device: Device | None = None
    rating_kw: float = 0.0
    """0 if the case does not tell."""

    @property
    def title(self) -> str:
        if self.device:
            return self.name
        if self.entry.read.keys() == {LIMIT}:
            return "the grid operator's limit"
        return f"the {self.kind} meter" + f" of {self.name}" * (self.name not in ("electricity", OUTDOORS))

    @property
    def label(self) -> str:
        return f"{self.title} ({self.entry.place})"

    @property
    def takes_a_cap(self) -> bool:
        """It may give less than its set point."""
        return AVAILABLE in self.ranges

    def corrected(self, values: Mapping[str, float]) -> dict[str, float]:
        swapped = {DRAWN: FED, FED: DRAWN} if "totals" in self.entry.invert else {}
        flipped = KW if KW in self.entry.invert else None
        named = {swapped.get(key, key): 0.0 - value if key == flipped else value for key, value in values.items()}
        return {key: value for key, value in named.items() if key in self.ranges}

    def impossible(self, values: Mapping[str, float]) -> list[str]:
        return [quantity for quantity, value in values.items() if not self.ranges[quantity].holds(value)]

    def points(self, values: Mapping[str, float]) -> Iterator[tuple[Point, float]]:
        for quantity, value in values.items():
            if self.device and quantity == KW:
                for decision, kw in self.device.decisions_at(value).items():
                    yield Point(self.kind, self.name, decision), kw
            elif quantity == PERCENT:
                yield Point(self.kind, self.name, LEVEL), value / 100 * self.ranges[LEVEL].high
            else:
                yield Point(self.kind, self.name, quantity), value

    def level_share(self, values: Mapping[str, float]) -> float | None:
        level_kwh = dict(self.points(values)).get(Point(self.kind, self.name, LEVEL))
        return None if level_kwh is None else level_kwh / (self.ranges[LEVEL].high or math.inf)

    def sent_kw(self, kw: float) -> float:
        return 0.0 - kw if "set_point" in self.entry.invert else kw


def subjects_of(entries: Sequence[ModbusEntry | MqttEntry], folder: OpenFolder) -> list[Subject]:
    subjects = [_device(entry, folder) if entry.device else _meter(entry, folder) for entry in entries]
    jobs: dict[tuple[str, str, str], Subject] = {}
    for subject in subjects:
        read = subject.entry.read.keys()
        # A meter's template serves for a load too, which feeds nothing in.
        if unknown := read - subject.ranges.keys() - ({FED} if subject.kind == LOAD else set()):
            raise _error(subject.label, f"it has no {min(unknown)} to read. It has {', '.join(subject.ranges)}")
        if subject.entry.sleep_hours and not (subject.takes_a_cap and KW in read):
            raise _error(subject.label, "sleep_hours is only for a source, such as PV, whose kw is read")
        for job in (
            *(f"reads {LEVEL if key == PERCENT else key}" for key in read),
            *["writes"] * bool(subject.entry.write),
        ):
            if (key := (subject.kind, subject.name, job)) in jobs:
                raise _error(subject.label, f"{jobs[key].label} {job} already. Keep one of the two")
            jobs[key] = subject
    return subjects


def with_derived(values: Mapping[Point, float], case: Case, subjects: Sequence[Subject]) -> dict[Point, float]:
    """Add what follows from them, where no entry reads it. A house needs only the meter at its connection."""
    metered = {(subject.kind, subject.name) for subject in subjects if subject.entry.read.keys() - {LIMIT}}
    points = dict(values)
    if is_whole_site(case) and (BOUNDARY, "electricity") not in metered:
        own = ((point, value) for point, value in values.items() if point.kind == CONNECTION)
        points |= {point._replace(kind=BOUNDARY): value for point, value in own if point.quantity in (KW, DRAWN, FED)}
    for carrier in case.regions[0].loads:
        if (LOAD, carrier) not in metered and (load_kw := implied_load_kw(points, case, carrier)) is not None:
            points[Point(LOAD, carrier, KW)] = load_kw
    return points


def implied_load_kw(points: Mapping[Point, float], case: Case, carrier: str) -> float | None:
    """What the hub draws, and its devices give. None if a reading is missing."""
    load_kw = points.get(Point(BOUNDARY, carrier, KW), math.nan)
    load_kw += sum(supplied_kw(device, points, carrier) for device in case.regions[0].devices)
    return None if math.isnan(load_kw) else load_kw


def supplied_kw(device: Device, points: Mapping[Point, float], carrier: str) -> float:
    """NaN if its readings do not tell."""
    flows = device.flows(lambda quantity: np.array(points.get(Point(device.kind, device.name, quantity), math.nan)))
    return sum(float(flow.supplied_kw) for flow in flows if flow.carrier == carrier)


def is_whole_site(case: Case) -> bool:
    """Nothing but this hub lies behind the connection."""
    others = case.power_loads or case.generators or any(port.network == "power" for port in case.boundaries)
    return case.power.source is not None and not others


def _device(entry: ModbusEntry | MqttEntry, folder: OpenFolder) -> Subject:
    devices = folder.case.regions[0].devices
    if (device := next((device for device in devices if device.name == entry.device), None)) is None:
        names = ", ".join(device.name for device in devices) or "none"
        raise _error(str(entry.device), f"case.toml has no device of this name. It has {names}")
    own = _ranges(folder, device.kind, device.name)
    most_kw = max(own[decision].high for decision in device.decisions)
    least_kw = -most_kw if min(device.decisions_at(-1.0).values()) >= 0 else 0.0
    ranges = {KW: Range(least_kw, most_kw, error=min(own[decision].error for decision in device.decisions))}
    ranges |= {quantity: each for quantity, each in own.items() if quantity not in device.decisions}
    ranges |= {PERCENT: Range(0.0, 100.0, error=100 * SENSOR_ERROR)} if LEVEL in ranges else {}
    limits = [folder.profiles.get(value, [value]) for key, value in device if key == "max_kw"]
    rating_kw = device.rating_kw or max((float(np.nan_to_num(limit).max()) for limit in limits), default=0.0)
    return Subject(entry, device.kind, device.name, ranges, device, rating_kw)


def _meter(entry: ModbusEntry | MqttEntry, folder: OpenFolder) -> Subject:
    kind, name = str(entry.meter), OUTDOORS if entry.meter == WEATHER else entry.carrier
    ranges = {
        key: each
        for key, each in _ranges(folder, kind, name).items()
        if key in (KW, DRAWN, FED, LIMIT, *WEATHER_RANGES)
    }
    if not ranges:
        raise _error(f"the {kind} meter", f"this hub has no {kind} of {name!r}. Check its carrier")
    if kind == CONNECTION and KW not in ranges and entry.read.keys() - {LIMIT}:
        raise _error(f"the {kind} meter", 'the grid connection is in another region. Write meter = "boundary"')
    return Subject(entry, kind, name, ranges)


def _ranges(folder: OpenFolder, kind: str, name: str) -> dict[str, Range]:
    return {point.quantity: each for point, each in folder.ranges.items() if point[:2] == (kind, name)}


def _error(subject: str, problem: str) -> InputError:
    return InputError(printable(f"{BOARD_SETTINGS}, {subject}: {problem}"))
