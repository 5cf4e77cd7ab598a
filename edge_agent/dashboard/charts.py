"""The plan against what was metered, over the hours around the present."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np

from edge_agent.control.controller import Controller
from edge_agent.dashboard.expected import PRICE, Expected, planned
from edge_agent.dashboard.present import NETWORKS, device_colours
from edge_agent.devices.device import LEVEL
from edge_agent.equipment import BOUNDARY, LOAD, Point
from edge_agent.metering.points import KW
from edge_agent.rolling.band import band_key, import_key, networked
from edge_agent.rolling.folder import step_minutes_of
from edge_agent.schedule import Key, key_of
from messages.timeline import Span, around, minute_of
from mries_common.pages.palette import AMBER, METERED, PLANNED
from mries_common.pages.timeline import Series


class Chart(NamedTuple):
    title: str
    unit: str
    series: list[Series]


def shown_span(station: Controller, now: datetime) -> Span:
    plan, minute = station.board.plan, minute_of(now)
    first, length = (plan.first, plan.step_minutes) if plan else (0, step_minutes_of(station.case))
    return around(minute - (minute - first) % length, length, plan.span.end if plan else None)


def charts(station: Controller, expected: Expected, span: Span, now: datetime) -> Iterator[Chart]:
    case, plan, meters = station.case, station.board.plan, station.board.meters
    region, palette = case.regions[0], device_colours(station)

    def row(key: Key) -> list[float]:
        return list(expected.over(key, span).tolist())

    def metered(point: Point) -> Series:
        return Series("metered", meters.mean_kw(point, span).tolist(), "area", METERED)

    def exchange(carrier: str) -> Iterator[Chart]:
        for each in (each for each in networked(case) if each == carrier):
            least_kw, most_kw = (row(band_key(case, each, field)) for field in ("least_kw", "most_kw"))
            band = [Series("band", most_kw, "band", PLANNED, least_kw)] * bool(np.any(np.less(least_kw, most_kw)))
            series = [
                metered(Point(BOUNDARY, each, KW)),
                Series("planned", row(import_key(case, each)), "line", PLANNED),
            ]
            yield Chart(f"From the {NETWORKS[each]}", "kW; below 0 you feed in", [*band, *series])

    yield from exchange("electricity")
    price = Series("price", row(PRICE), "area", AMBER)
    yield Chart("Electricity price", f"{case.currency} per kWh", [price])
    levels = []
    for device in (device for device in region.devices if LEVEL in device.carried):
        read_kwh = meters.history(Point(device.kind, device.name, LEVEL), span)
        is_open = np.isnan(read_kwh) | (span.starts + span.step_minutes > minute_of(now))
        planned_kwh = np.where(is_open, planned(plan, key_of(region.name, device, LEVEL), span), np.nan)
        levels.append(Series(f"{device.name}, metered", read_kwh.tolist(), "area", palette[device.name]))
        levels.append(Series(f"{device.name}, planned", planned_kwh.tolist(), "line", palette[device.name]))
    yield Chart("Stored at each step's end", "kWh", levels)
    yield from exchange("heat")
    for carrier in region.loads:
        forecast = Series(
            "forecast", row(Key(region.name, "hub", region.name, f"{carrier}_load_kw")), "dashed", PLANNED
        )
        yield Chart(f"{carrier.capitalize()} load", "kW", [metered(Point(LOAD, carrier, KW)), forecast])
    for device in (device for device in region.devices if device.uncertain):
        forecast = Series("planned", row(key_of(region.name, device, device.decisions[0])), "dashed", PLANNED)
        yield Chart(device.name, "kW", [metered(Point(device.kind, device.name, device.decisions[0])), forecast])
