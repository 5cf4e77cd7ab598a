"""A device's values in Modbus registers, at fixed addresses or as SunSpec points."""

import contextlib
import math
import struct
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from pymodbus.client import AsyncModbusTcpClient as Client

from edge_agent.drivers.errors import RefusedError
from edge_agent.drivers.modbus_link import ModbusLink
from edge_agent.drivers.port import Readout, interpret, is_total
from edge_agent.drivers.settings import ModbusEntry, Register, RegisterInput, RegisterOutput, RegisterWrites
from edge_agent.drivers.sunspec import COMMON, POINTS, texts

_LARGEST_SCALE_FACTOR = 10
_MOST_REGISTERS = 125
_FLOAT_ROUNDING = 1e-5


class Place(NamedTuple):
    """Where one number is."""

    name: str
    table: str
    address: int
    type: str
    low_word_first: bool = False
    scale_factor_address: int | None = None
    not_implemented: int | None = None
    model_address: int | None = None

    @property
    def span(self) -> range:
        """A scale factor may change from one moment to the next, so it is read in the same request as its number."""
        factor_at = self.address if self.scale_factor_address is None else self.scale_factor_address
        return range(min(self.address, factor_at), max(self.address + self.size, factor_at + 1))

    @property
    def size(self) -> int:
        return 1 if self.table in ("coil", "discrete") else int(self.type[-2:]) // 16

    def decode(self, words: Sequence[int]) -> float:
        if self.table in ("coil", "discrete"):
            return words[0]
        number = Client.convert_from_registers(words, Client.DATATYPE[self.type.upper()], self._order)
        assert isinstance(number, int | float)
        return number

    def encode(self, number: float) -> list[int]:
        if self.table == "coil":
            return [int(number > 0)]
        try:
            fitted = number if self.type.startswith("float") else round(number)
            return Client.convert_to_registers(fitted, Client.DATATYPE[self.type.upper()], self._order)
        except (struct.error, OverflowError):
            raise RefusedError(f"cannot take {number:g} in {self.name}. Check the scale and the type") from None

    @property
    def _order(self) -> Literal["little", "big"]:
        return "little" if self.low_word_first else "big"


Words = dict[Place, list[int]]
"""The registers of each one's span."""


class Content(NamedTuple):
    raw: float | None
    """None if the device does not implement it."""
    factor: float


class Write(NamedTuple):
    step: RegisterOutput
    place: Place
    words: list[int]
    present: float | None
    """What the register held before, where that can be read."""

    @property
    def raw(self) -> float:
        return self.place.decode(self.words)

    def is_held_by(self, raw: float | None) -> bool:
        return raw is not None and math.isclose(raw, self.raw, rel_tol=_FLOAT_ROUNDING * (self.place.type[0] == "f"))


class ModbusPort:
    def __init__(self, entry: ModbusEntry, link: ModbusLink) -> None:
        self._entry, self._link = entry, link
        self._written: list[Write] = []
        self._counter = 0
        link.join()

    async def read(self) -> Readout:
        readout = Readout({}, {})
        known = await self._read_together(part for inputs in self._entry.read.values() for part in inputs)
        for quantity, inputs in self._entry.read.items():
            try:
                parts = [await self._read_input(part, known) for part in inputs]
            except (RefusedError, ValueError) as error:
                readout.faults[quantity] = str(error)
            else:
                if None not in parts:
                    readout.values[quantity] = sum(part or 0.0 for part in parts)
                elif not is_total(quantity):
                    readout.faults[quantity] = 'reports "not implemented"'
        return readout

    async def identify(self) -> str:
        if not any(part.sunspec for parts in self._entry.read.values() for part in parts):
            return ""
        models = await self._link.models()
        names = texts(await self._link.read(models[COMMON][0].address + 2, 32), 16, 32) if COMMON in models else ()
        return f"{' '.join(names)}, SunSpec models {', '.join(map(str, models))}".removeprefix(", ")

    async def preview(self, kw: float, timer_s: int) -> str:
        writes = await self._prepare((await self._way()).set, kw, timer_s)
        return ", ".join(f"{write.place.name} = {write.raw:.7g}" for write in writes)

    async def hold(self, kw: float, timer_s: int) -> None:
        self._counter = self._counter % 0x7FFF + 1
        writes = await self._prepare((await self._way()).set, kw, timer_s)
        differing = [write for write in writes if not self._is_in_place(write)]
        due = [
            write
            for write in writes
            if write in differing
            or (write.step.heartbeat and (timer_s or differing))
            or (timer_s and isinstance(write.step.value, str))
        ]
        # The timer goes first, so that no set point is ever in force without it.
        for timer in (write for write in due if write.step.value == "timer_s"):
            await self._send([timer])
            if timer.step.read_back and not 0 < ((await self._content(timer.place, {})).raw or 0) <= timer.raw:
                raise RefusedError(
                    f"does not keep its timer in {timer.place.name}, so it gets no set point. "
                    "To control it with no timer, set timer_s = 0"
                )
        await self._send([write for write in due if write.step.value != "timer_s"])
        self._written = writes

    async def lost_writes(self) -> str:
        lost, known = [], await self._read_together(write.step for write in self._written if write.step.read_back)
        for write in self._written:
            is_kept = write.step.read_back and write.step.value not in ("timer_s", "counter")
            if is_kept and not write.is_held_by(raw := (await self._content(write.place, known)).raw):
                lost.append(f"{write.place.name} is {'unset' if raw is None else f'{raw:g}'}, not {write.raw:g}")
        return ", ".join(lost)

    async def release(self) -> None:
        self._written = []
        await self._send(await self._prepare((await self._way()).release, 0.0, 0))

    async def close(self) -> None:
        self._link.leave()

    def _is_in_place(self, write: Write) -> bool:
        if write.step.read_back:
            return write.is_held_by(write.present)
        return any((last.place, last.words) == (write.place, write.words) for last in self._written)

    async def _read_input(self, settings: RegisterInput, known: Words) -> float | None:
        raw, factor = await self._content(await self._place(settings), known)
        return settings.if_missing if raw is None else interpret(raw * factor, settings)

    async def _way(self) -> RegisterWrites:
        for way in self._entry.write[:-1]:
            try:
                for step in way.set:
                    await self._place(step)
            except RefusedError:
                continue
            return way
        return self._entry.write[-1]

    async def _prepare(self, steps: Sequence[RegisterOutput], kw: float, timer_s: int) -> list[Write]:
        """This only reads."""
        used = [step for step in steps if timer_s or step.value != "timer_s"]
        writes, known = [], await self._read_together(step for step in used if step.read_back)
        for step in used:
            place = await self._place(step)
            is_read = step.read_back or place.scale_factor_address is not None
            present, factor = await self._content(place, known) if is_read else (None, 1.0)
            if isinstance(step.value, str):
                number = {"kw": kw, "timer_s": timer_s, "counter": self._counter}[step.value] / step.scale
            else:
                number = step.value
            if step.percent_of:
                number = min(max(100 * number / await self._watts(step.percent_of), -100), 100)
            if step.value == "timer_s":
                number = max(number, 1)  # 0 would mean never.
            if math.isnan(factor):
                raise RefusedError(f"has no scale factor for {place.name}")
            writes.append(Write(step, place, place.encode(number / factor), present))
        return writes

    async def _watts(self, points: tuple[str, ...]) -> float:
        raw, factor = await self._content(place := await self._sunspec_place(points), {})
        if not raw:
            raise RefusedError(f"gives no rating in {place.name}")
        return raw * factor

    async def _send(self, writes: list[Write]) -> None:
        """Neighbours go in one request, so that the device never sees a pair of limits half changed."""
        requests: list[tuple[int, list[int], str]] = []
        for write in writes:
            address, words, table = requests[-1] if requests else (0, [], "")
            may_join = self._entry.write_function == 16 and table == write.place.table == "holding"
            if may_join and address + len(words) == write.place.address:
                words += write.words
            else:
                requests.append((write.place.address, list(write.words), write.place.table))
        for request in requests:
            await self._link.write(*request, self._entry.write_function)

    async def _place(self, register: Register) -> Place:
        if register.address is None:
            return await self._sunspec_place(register.sunspec)
        name = f"{register.table} {register.address}"
        return Place(name, register.table, register.address, register.type, register.low_word_first)

    async def _sunspec_place(self, names: tuple[str, ...]) -> Place:
        models = await self._link.models()
        for name in names:
            point = POINTS[name]
            for model in models.get(point.model, [])[self._entry.instance - 1 : self._entry.instance]:
                factor_address = None if point.scale_factor is None else model.address + point.scale_factor
                address = model.address + point.offset
                place = Place(
                    name,
                    "holding",
                    address,
                    point.number_type,
                    False,
                    factor_address,
                    point.not_implemented,
                    model.address,
                )
                if place.span.stop <= model.address + model.size:
                    return place
        wanted, found = ", ".join(names), ", ".join(map(str, models)) or "none"
        raise RefusedError(f"has no SunSpec point {wanted}. Its models are {found}")

    async def _content(self, place: Place, known: Words) -> Content:
        if (words := known.get(place)) is None:
            words = await self._link.read(place.span.start, len(place.span), place.table)
        raw, exponent = place.decode(words[place.address - place.span.start :][: place.size]), 0
        if place.scale_factor_address is not None:
            exponent = (words[place.scale_factor_address - place.span.start] ^ 0x8000) - 0x8000
        if abs(exponent) > _LARGEST_SCALE_FACTOR:
            return Content(None, math.nan)
        return Content(None if raw == place.not_implemented or math.isnan(raw) else raw, 10.0**exponent)

    async def _read_together(self, registers: Iterable[Register]) -> Words:
        """Neighbours, and points of one SunSpec model, in one request. What is refused is left to be read alone."""
        places = []
        for register in registers:
            with contextlib.suppress(RefusedError):
                places.append(await self._place(register))
        groups: list[tuple[range, list[Place]]] = []
        for place in sorted(places, key=lambda place: (place.table, place.span.start)):
            span, members = groups[-1] if groups else (range(0), [])
            joined = range(span.start, max(span.stop, place.span.stop))
            is_near = place.span.start <= span.stop or place.model_address is not None
            is_alike = members and (members[0].table, members[0].model_address) == (place.table, place.model_address)
            if is_alike and is_near and len(joined) <= _MOST_REGISTERS:
                groups[-1] = joined, [*members, place]
            else:
                groups.append((place.span, [place]))
        known: Words = {}
        for span, members in (group for group in groups if len(group[1]) > 1):
            with contextlib.suppress(RefusedError):
                words = await self._link.read(span.start, len(span), members[0].table)
                known |= {each: words[each.span.start - span.start : each.span.stop - span.start] for each in members}
        return known
