"""How bands are agreed: each region says how much room its part of a plan leaves, and the aggregator shares that out.

Both memos are coarse. A number is sent as a power of two in quarter steps, and is rounded to its safe side.
"""

from typing import NamedTuple, Self

import numpy as np

from messages.encoding.packing import pack_matrix, unpack_matrix
from messages.envelopes import RUN_BYTES
from messages.limits import Dropped
from messages.rounds import Array
from messages.system import Frozen

_STEPS_PER_DOUBLING, _CODE_OF_ONE, _NO_LIMIT = 4, 100, 255


class Room(NamedTuple):
    """Each matrix has a column per step, and two rows: for the hubs to draw more, and to draw less."""

    run: str
    power_error_kw: float
    """By how much this hub's draw of power typically misses a plan. 0 if it has no meters."""
    heat_error_kw: float
    balances_heat: bool
    voltage_per_kw: float
    """The most that one more kW through the region lowers a squared voltage, in thousandths of per unit."""
    connection_kw: Array
    lines_kw: Array
    voltages: Array
    """In thousandths of squared per unit."""
    heat_kw: Array
    trade_kw: Array
    """Until the site turns from export to import, and from import to export. There its price changes."""

    def to_bytes(self) -> bytes:
        numbers = (self.power_error_kw, self.heat_error_kw, self.balances_heat, self.voltage_per_kw)
        rows = [self.connection_kw, self.lines_kw, self.voltages, self.heat_kw, self.trade_kw]
        return _packed(self.run, numbers, np.vstack(rows))

    @classmethod
    def of(cls, body: bytes) -> Self:
        run, (power_kw, heat_kw, balances, voltage_per_kw), rows = _unpacked(body, numbers=4, rows=10)
        return cls(run, power_kw, heat_kw, bool(balances), voltage_per_kw, *np.split(rows, 5))


class Reserve(Frozen):
    """What a region's next plan keeps clear of its limits, for the errors of all hubs together."""

    connection_kw: float = 0.0
    voltage: float = 0.0
    """In thousandths of squared per unit."""


class Grant(NamedTuple):
    """By how much one hub may draw more (first row) and less than it agreed, in each step."""

    run: str
    reserve: Reserve
    power_kw: Array
    heat_kw: Array
    feeder_kw: Array
    """As `power_kw`, if only voltages and lines counted. The board at the connection watches that for itself."""
    trade_kw: Array
    """Its share of `Room.trade_kw`."""

    def to_bytes(self) -> bytes:
        numbers = (self.reserve.connection_kw, self.reserve.voltage)
        return _packed(self.run, numbers, np.vstack([self.power_kw, self.heat_kw, self.feeder_kw, self.trade_kw]))

    @classmethod
    def of(cls, body: bytes) -> Self:
        run, (connection_kw, voltage), rows = _unpacked(body, numbers=2, rows=8)
        if np.isinf(rows).any():
            raise Dropped("malformed", "a band with no end")
        return cls(run, Reserve(connection_kw=connection_kw, voltage=voltage), *np.split(rows, 4))


def _packed(run: str, needs: tuple[float, ...], room: Array) -> bytes:
    rounded_up = np.clip(np.ceil(_exponents(np.array(needs, dtype=np.float64))), 0, _NO_LIMIT - 1)
    rounded_down = np.clip(np.floor(_exponents(room)), 0, _NO_LIMIT)
    return bytes.fromhex(run) + rounded_up.astype(np.uint8).tobytes() + pack_matrix(rounded_down)


def _unpacked(body: bytes, numbers: int, rows: int) -> tuple[str, list[float], Array]:
    needs = np.array(list(body[RUN_BYTES:][:numbers]), dtype=np.float64)
    codes = unpack_matrix(body[RUN_BYTES + numbers :])
    if len(codes) != rows or needs.max() == _NO_LIMIT or not 0 <= codes.min() <= codes.max() <= _NO_LIMIT:
        raise Dropped("malformed", "no band")
    return body[:RUN_BYTES].hex(), _values(needs).tolist(), _values(codes)


def _exponents(values: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.asarray(np.round(_STEPS_PER_DOUBLING * np.log2(np.maximum(values, 0.0)) + _CODE_OF_ONE, 6))


def _values(codes: Array) -> Array:
    return np.where(codes == _NO_LIMIT, np.inf, (codes > 0) * 2 ** ((codes - _CODE_OF_ONE) / _STEPS_PER_DOUBLING))
