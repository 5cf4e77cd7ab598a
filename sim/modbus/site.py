"""A simulated plant that keeps up with a clock, with a Modbus unit for each of its meters and devices."""

import json
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from edge_agent.case import Case
from edge_agent.devices.machine import Machine
from edge_agent.equipment import BOUNDARY, CONNECTION, Point, SetPoint, SetPoints
from edge_agent.rolling.folder import step_minutes_of
from messages.timeline import DAY_MINUTES, Span, Timeline, minute_of, minutes_of, moment_at
from mries_common.errors import InputError
from sim.modbus import units
from sim.plant import Plant, State

_MOST_UNITS = 247
_FOR_EVER = timedelta(days=36500)


class Served(NamedTuple):
    number: int
    title: str
    subject: str
    """The lines of board.toml that say what it is."""
    unit: units.Unit


class ServedSite:
    def __init__(
        self,
        case: Case,
        now: Callable[[], datetime],
        zone: ZoneInfo,
        days: int,
        *,
        tick_s: float = 1.0,
        has_700_series: bool = True,
    ) -> None:
        self.plant = plant = _plant_from(case, now(), days, zone, tick_s)
        self._now, self._tick_s, self._has_700_series = now, tick_s, has_700_series
        self.on_tick: Callable[[State], None] = lambda state: None
        self.served = {region: self._served(region) for region in plant.machines}
        self._was_written = True
        self._orders: dict[str, object] = {}
        self._meters: dict[str, dict[Point, float]] = {}

    def catch_up(self) -> None:
        tick = timedelta(seconds=self._tick_s)
        if self._was_written:
            self._was_written = False
            self._apply_orders()
        while self.plant.now + tick <= self._now():
            self.on_tick(self.plant.advance())
            self._meters.clear()
            self._apply_orders()

    def refresh(self, region: str, unit: units.Unit) -> None:
        self.catch_up()
        if region not in self._meters:
            self._meters[region] = dict(self.plant.read(region).values)
        unit.refresh(self._meters[region])

    def write(self, unit: units.Unit, position: int, words: list[int]) -> None:
        self.catch_up()
        unit.words[position : position + len(words)] = words
        unit.on_write(self._now().timestamp())
        self._was_written = True

    def board_settings(self, region: str, host: str, port: int) -> str:
        """The board.toml of this region."""
        entries = (
            f'[[modbus]]\n{each.subject}\nhost = "{host}"\nport = {port}\nunit = {each.number}\n{each.unit.entry}\n'
            for each in self.served[region]
        )
        return "\n".join(("# The simulated plant's devices, as `mries simulate` serves them.\nformat = 1\n", *entries))

    def _apply_orders(self) -> None:
        seconds = self.plant.now.timestamp()
        for region, served in self.served.items():
            devices = (each.unit for each in served if isinstance(each.unit, units.DeviceUnit))
            orders = {unit.machine: kw for unit in devices if (kw := unit.order_kw(seconds)) is not None}
            if orders != self._orders.get(region):
                self._orders[region] = orders
                self._meters.clear()
                set_points = {
                    (machine.device.kind, machine.device.name): SetPoint(machine.decisions_at(kw), "command", "Modbus")
                    for machine, kw in orders.items()
                }
                self.plant.apply(region, SetPoints(set_points, self.plant.now + _FOR_EVER))

    def _served(self, region: str) -> list[Served]:
        found = list(self._units(region))
        if len(found) > _MOST_UNITS:
            raise InputError(f"{region!r} has {len(found)} meters and devices, and Modbus has {_MOST_UNITS} units.")
        return [Served(number, *each) for number, each in enumerate(found, 1)]

    def _units(self, region: str) -> Iterator[tuple[str, str, units.Unit]]:
        case = self.plant.case
        meters = [point for point in self.plant.read(region, with_totals=False).values if point.quantity == "kw"]
        is_one_hub = len(case.regions) == 1 and not (case.power_loads or case.generators)
        carriers = self.plant.hubs[region].carriers
        if is_one_hub and carriers == ("electricity",):  # A house has only the meter at its connection.
            meters = [point for point in meters if point.kind == CONNECTION]
        for point in meters:
            is_sunspec = point.kind in (CONNECTION, BOUNDARY) and point.name == "electricity"
            subject = f'meter = "{point.kind}"' + f"\ncarrier = {_quoted(point.name)}" * (point.name != "electricity")
            unit = units.SunSpecMeter(point) if is_sunspec else units.PlainMeter(point)
            yield f"{point.kind} meter of {point.name}", subject, unit
        for (_, name), machine in self.plant.machines[region].items():
            yield name, f"device = {_quoted(name)}", self._device(machine)
        yield "grid operator's limit", f'meter = "{CONNECTION}"', units.LimitSignal()

    def _device(self, machine: Machine) -> units.DeviceUnit:
        device = machine.device
        if device.carriers == ("electricity",) and machine.duty == "stores" and not device.can("takes", "electricity"):
            return units.Battery704(machine) if self._has_700_series else units.Battery124(machine)
        if device.carriers == ("electricity",) and machine.duty == "yields":
            peak_kw = float(np.max(device.most_supply_kw("electricity", self.plant.case.series)))
            return units.Inverter(machine, peak_kw or 1.0, self._has_700_series)
        return units.PlainDevice(machine)


def _plant_from(case: Case, start: datetime, days: int, zone: ZoneInfo, tick_s: float) -> Plant:
    """From the step that holds `start`. Where the case has no rows, its nearest like day is repeated, as on a board."""
    minutes = step_minutes_of(case)
    known = minutes_of(map(datetime.fromisoformat, case.times), zone)
    first = minute_of(start) - (minute_of(start) - int(known[0])) % minutes
    span = Span(first, -(-days * DAY_MINUTES // minutes), minutes)
    profiles = {
        name: tuple(Timeline.of(known, values, minutes).filled(span.starts, minutes, zone).values.tolist())
        for name, values in case.profiles.items()
    }
    return Plant(case.model_copy(update={"times": span.labels(zone), "profiles": profiles}), moment_at(first), tick_s)


def _quoted(text: str) -> str:
    """As a string of TOML."""
    return json.dumps(text, ensure_ascii=False)
