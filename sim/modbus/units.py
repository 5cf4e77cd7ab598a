"""The kinds of Modbus unit that a simulated hub has. Each also gives the entry of board.toml that reads it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from edge_agent.devices.device import LEVEL
from edge_agent.devices.machine import Machine
from edge_agent.equipment import LOAD, Point
from sim.modbus.registers import SUNSPEC_BASE, Block, sunspec_map

NO_LIMIT = 0xFFFF
_RUNNING = 4
"""The state of an inverter that tracks its sun."""


class Unit:
    base = 0
    words: list[int]
    writable: range | tuple[int, ...] = ()
    """Positions in `words`."""
    entry: str
    """The lines of board.toml, without those that say which device it is and where."""

    def refresh(self, meters: Mapping[Point, float]) -> None:
        """Put the present readings in its registers."""

    def on_write(self, seconds: float) -> None:
        """Registers have just been written."""


class SunSpecMeter(Unit):
    base, entry = SUNSPEC_BASE, 'template = "sunspec-meter"'

    def __init__(self, point: Point) -> None:
        self._point = point
        self.words, models = sunspec_map("meter", (203,))
        self._meter = models[203]
        self._meter.put(54, -1, "h")

    def refresh(self, meters: Mapping[Point, float]) -> None:
        self._meter.put_scaled(18, 22, 1000 * meters[self._point], "h")
        for offset, total in ((38, "fed_kwh"), (46, "drawn_kwh")):
            # A total of 0 would mean "not implemented".
            self._meter.put(offset, (1 + int(1e4 * meters[self._point._replace(quantity=total)])) % 2**32, "I")


class PlainMeter(Unit):
    def __init__(self, point: Point) -> None:
        quantities = ("kw", "drawn_kwh") if point.kind == LOAD else ("kw", "drawn_kwh", "fed_kwh")
        self._points, self.words = [point._replace(quantity=each) for each in quantities], [0] * 2 * len(quantities)
        self.entry = "\n".join(_float_input(quantity, 2 * row) for row, quantity in enumerate(quantities))

    def refresh(self, meters: Mapping[Point, float]) -> None:
        for row, point in enumerate(self._points):
            Block(self.words).put(2 * row, meters[point], "f")


class LimitSignal(Unit):
    """The grid operator's box. Whoever plays the operator writes a limit to it, in tenths of a kW."""

    writable = (0,)
    entry = f'read.limit_kw = {{ address = 0, scale = 0.1, states = {{ {NO_LIMIT} = "none" }} }}'

    def __init__(self) -> None:
        self.words = [NO_LIMIT]


class Control(NamedTuple):
    """Where a device keeps whether a set point is in force, and its timer."""

    block: Block
    switch: int
    timer: int
    timer_format: str = "H"


class DeviceUnit(Unit):
    """Any write restarts its timer. When that runs out, it drops the set point. A timer of 0 never does."""

    def __init__(self, machine: Machine, control: Control, writable: tuple[int, ...]) -> None:
        self.machine, self._control, self._ends_at = machine, control, math.inf
        self.writable = tuple(control.block.start + offset for offset in writable)
        control.block.put(control.switch, 0)
        control.block.put(control.timer, 0, control.timer_format)

    def on_write(self, seconds: float) -> None:
        self._ends_at = seconds + (self._control.block.get(self._control.timer, self._control.timer_format) or math.inf)

    def order_kw(self, seconds: float) -> float | None:
        """None while its own controller runs it."""
        if seconds >= self._ends_at:
            self._control.block.put(self._control.switch, 0)
        return self._set_kw() if self._control.block.get(self._control.switch) else None

    def _set_kw(self) -> float:
        raise NotImplementedError

    @property
    def _percent(self) -> float:
        return (
            100
            * self.machine.readings()[LEVEL]
            / (getattr(self.machine.device, self.machine.device.measured[LEVEL]) or math.inf)
        )


class PlainDevice(DeviceUnit):
    """As a PLC might show it: its readings as floats from 0 on, and a set point, a timer and a switch from 10 on."""

    def __init__(self, machine: Machine) -> None:
        self.words = [0] * 14
        self._block = Block(self.words)
        super().__init__(machine, Control(self._block, switch=13, timer=12), (10, 11, 12, 13))
        self._others = [quantity for quantity in machine.readings() if quantity not in machine.device.decisions]
        inputs = (_float_input(quantity, 2 * row) for row, quantity in enumerate(("kw", *self._others)))
        steps = (
            '{ address = 12, value = "timer_s" }',
            '{ address = 10, type = "float32", value = "kw" }',
            "{ address = 13, value = 1 }",
        )
        writes = "write.set = [\n" + "".join(f"    {step},\n" for step in steps) + "]"
        self.entry = "\n".join(("timer_s = 60", *inputs, writes, "write.release = { address = 13, value = 0 }"))

    def refresh(self, meters: Mapping[Point, float]) -> None:
        readings = self.machine.readings()
        for row, value in enumerate((self.machine.kw, *(readings[quantity] for quantity in self._others))):
            self._block.put(2 * row, value, "f")

    def _set_kw(self) -> float:
        kw = self._block.get(10, "f")
        return kw if math.isfinite(kw) else 0.0


class Battery704(DeviceUnit):
    base, entry = SUNSPEC_BASE, 'template = "sunspec-battery"'

    def __init__(self, machine: Machine) -> None:
        self.words, self._models = sunspec_map("battery", (701, 704, 713))
        controls = self._models[704]
        super().__init__(machine, Control(controls, 22, 31, "I"), (22, 23, 24, 25, 30, 31, 32))
        for offset, format in ((23, "H"), (24, "i"), (30, "H"), (55, "h")):
            controls.put(offset, 0, format)
        self._models[713].put(8, -2, "h")

    def refresh(self, meters: Mapping[Point, float]) -> None:
        self._models[701].put_scaled(10, 116, -1000 * self.machine.kw, "h")
        self._models[713].put(4, 100 * self._percent)

    def _set_kw(self) -> float:
        is_in_watts = self._models[704].get(23) == 1
        return -self._models[704].scaled(24, 55, "i") / 1000 if is_in_watts else 0.0


class Battery124(DeviceUnit):
    base, entry = SUNSPEC_BASE, 'template = "sunspec-battery"'

    def __init__(self, machine: Machine) -> None:
        self.words, self._models = sunspec_map("battery", (103, 124))
        self._storage = storage = self._models[124]
        super().__init__(machine, Control(storage, 5, 15), (5, 12, 13, 15, 17))
        storage.put_scaled(2, 18, 1000 * machine.device.rating_kw)
        for offset, value in ((12, 10_000), (13, 10_000), (17, 0), (22, -2), (25, -2)):
            storage.put(offset, value, "h")

    def refresh(self, meters: Mapping[Point, float]) -> None:
        self._models[103].put_scaled(14, 15, -1000 * self.machine.kw, "h")
        self._storage.put(8, 100 * self._percent)

    def _set_kw(self) -> float:
        """The power nearest to 0 that its limits allow. It charges only if charging from the grid is allowed."""
        storage, mode = self._storage, int(self._storage.get(5))
        kw_per_percent = storage.scaled(2, 18) / 1e5
        most_kw = storage.scaled(13, 25, "h") * kw_per_percent if mode & 1 else math.inf
        least_kw = -storage.scaled(12, 25, "h") * kw_per_percent if mode & 2 else -math.inf
        return min(max(0.0, least_kw), most_kw, math.inf if storage.get(17) else 0.0)


class Inverter(DeviceUnit):
    base, entry = SUNSPEC_BASE, 'template = "sunspec-inverter"'

    def __init__(self, machine: Machine, rating_kw: float, has_700_series: bool) -> None:
        self.words, models = sunspec_map("inverter", (701, 702, 704) if has_700_series else (103, 120, 123))
        if has_700_series:
            self._power, self._rating, self._cap = (models[701], 10, 116), (models[702], 26, 45), (models[704], 15, 54)
            super().__init__(machine, Control(models[704], 14, 18, "I"), (14, 15, 17, 18, 19))
            models[704].put(17, 0)
        else:
            self._power, self._rating, self._cap = (models[103], 14, 15), (models[120], 3, 4), (models[123], 5, 23)
            super().__init__(machine, Control(models[123], 9, 7), (5, 7, 9))
            models[103].put(38, _RUNNING)
        Block.put_scaled(*self._rating, 1000 * rating_kw)
        block, offset, factor_offset = self._cap
        block.put(offset, 10_000)
        block.put(factor_offset, -2, "h")

    def refresh(self, meters: Mapping[Point, float]) -> None:
        Block.put_scaled(*self._power, 1000 * self.machine.kw, "h")

    def _set_kw(self) -> float:
        return Block.scaled(*self._cap) / 100 * Block.scaled(*self._rating) / 1000


def _float_input(quantity: str, address: int) -> str:
    return f'read.{quantity} = {{ address = {address}, type = "float32" }}'
