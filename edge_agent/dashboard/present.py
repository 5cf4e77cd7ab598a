"""The hub at this moment: each device's set point and reading, and where each carrier comes from and goes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from edge_agent.control.balancing import taken_kw
from edge_agent.control.controller import Controller
from edge_agent.devices.device import LEVEL, Device
from edge_agent.drivers.fleet import DriverView
from edge_agent.equipment import BOUNDARY, LOAD, Follows, Point, SetPoint
from edge_agent.metering.points import KW
from edge_agent.schedule import Key
from mries_common.pages.live import Tone
from mries_common.pages.palette import ALARM, MUTED, PALE, SLATE, colours
from mries_common.pages.words import rounded

NETWORKS = {"electricity": "grid", "heat": "heat network", "gas": "gas supply"}
_LEAST_KW = 0.05
_METERS_DIFFER = 0.05
_FOLLOWS: dict[Follows, tuple[Tone, str]] = {
    "joint_plan": ("good", "joint plan"),
    "own_plan": ("good", "own plan"),
    "command": ("calm", "your command"),
    "own_controller": ("idle", "its own controller"),
}


class Level(NamedTuple):
    kwh: float
    capacity_kwh: float
    is_read: bool


class DeviceView(NamedTuple):
    name: str
    colour: str
    tone: Tone
    label: str
    """What it follows."""
    set_point: str
    reading: str
    reason: str
    level: Level | None
    is_overridden: bool
    manual_range: str
    is_watched: bool
    driver: DriverView | None
    """The one that can write to it."""


class Share(NamedTuple):
    name: str
    kw: float
    colour: str


class Balance(NamedTuple):
    carrier: str
    given: list[Share]
    taken: list[Share]
    is_metered: bool


def device_colours(station: Controller) -> dict[str, str]:
    return colours(device.name for device in station.case.regions[0].devices)


def device_views(station: Controller, drivers: Sequence[DriverView], now: datetime) -> Iterator[DeviceView]:
    board, palette = station.board, device_colours(station)
    for device in station.case.regions[0].devices:
        name, point = device.name, station.set_points.devices.get((device.kind, device.name))
        if point is None or station.set_points.expires <= now:
            point = SetPoint({}, "own_controller", "has no set point")
        tone, label = _FOLLOWS[point.follows]
        if name in station.watched:
            tone, label = "idle", "only watched"
        elif name in board.overrides.trips:
            tone, label = "warn", "tripped"
        yield DeviceView(
            name=name,
            colour=palette[name],
            tone=tone,
            label=label,
            set_point=_power(device, point.power_kw) if point.kw else "",
            reading=_power(device, _read_kw(station, device, now)),
            reason=point.reason,
            level=_level(station, device, now),
            is_overridden=name in board.overrides.commands or name in board.overrides.trips,
            manual_range=device.manual_mistake(-math.inf) or "",
            is_watched=name in station.watched,
            driver=next((driver for driver in drivers if driver.device == name), None),
        )


def balances(station: Controller, now: datetime) -> Iterator[Balance]:
    """A figure that no meter gives is worked out from the others, or else taken from the plan."""
    board, region, palette = station.board, station.case.regions[0], device_colours(station)
    plan, by_device = board.plan, dict(_taken_by_device(station, now))
    step = plan.step_at(now) if plan else None
    for carrier in region.carriers if len(station.units) == len(region.devices) else ():
        shares = [Share(name, kw.get(carrier, 0.0), palette[name]) for (_, name), kw in by_device.items()]
        devices_kw = sum(share.kw for share in shares)
        load_kw, drawn_kw = (board.meters.fresh(Point(kind, carrier, KW), now) for kind in (LOAD, BOUNDARY))
        short_kw = station.set_points.unserved_kw.get(carrier, 0.0)
        is_metered = load_kw is not None or drawn_kw is not None
        if not is_metered and step is None:
            continue
        if carrier not in region.loads:
            load_kw = 0.0
        elif load_kw is None and drawn_kw is not None:
            load_kw = drawn_kw - devices_kw + short_kw
        elif load_kw is None and plan:
            key = Key(region.name, "hub", region.name, f"{carrier}_load_kw")
            load_kw = float(plan.series[key][step]) if key in plan.series else 0.0
        assert load_kw is not None
        shares.insert(0, Share("load", load_kw, SLATE))
        if carrier in NETWORKS and (carrier != "heat" or region.heat_node):
            fed_kw = short_kw - load_kw - devices_kw if drawn_kw is None else -drawn_kw
            shares.append(Share(NETWORKS[carrier], fed_kw, MUTED))
        gap_kw, whole_kw = sum(share.kw for share in shares), sum(abs(share.kw) for share in shares) / 2
        if short_kw and gap_kw > 0:
            shares.append(Share("missing", -gap_kw, ALARM))
        elif abs(gap_kw) > _METERS_DIFFER * whole_kw:
            shares.append(Share("unexplained", -gap_kw, PALE))
        given = [share._replace(kw=-share.kw) for share in shares if share.kw <= -_LEAST_KW]
        if (taken := [share for share in shares if share.kw >= _LEAST_KW]) or given:
            yield Balance(carrier, given, taken, is_metered)


def _taken_by_device(station: Controller, now: datetime) -> Iterator[tuple[tuple[str, str], Mapping[str, float]]]:
    for unit in station.units:
        kw = _read_kw(station, unit.device, now)
        yield (unit.device.kind, unit.device.name), taken_kw([unit.lever], [unit.kw if kw is None else kw])


def _read_kw(station: Controller, device: Device, now: datetime) -> float | None:
    read = {each: station.board.meters.fresh(Point(device.kind, device.name, each), now) for each in device.decisions}
    known = {quantity: kw for quantity, kw in read.items() if kw is not None}
    return device.power_of(known) if len(known) == len(read) else None


def _power(device: Device, kw: float | None) -> str:
    if kw is None:
        return ""
    if abs(kw) < _LEAST_KW:
        return "0 kW"
    # A kind that runs both ways has its second decision below 0.
    quantity = device.decisions[0 if kw > 0 else -1].removesuffix("_kw")
    return f"{rounded(abs(kw))} kW {quantity}"


def _level(station: Controller, device: Device, now: datetime) -> Level | None:
    if LEVEL not in device.measured:
        return None
    read_kwh = station.board.meters.fresh(Point(device.kind, device.name, LEVEL), now)
    kwh = station.board.tracking.state_at(device, now.timestamp()).get(LEVEL) if read_kwh is None else read_kwh
    capacity_kwh = getattr(device, device.measured[LEVEL])
    return Level(max(kwh, 0.0), capacity_kwh, read_kwh is not None) if kwh is not None and capacity_kwh else None
