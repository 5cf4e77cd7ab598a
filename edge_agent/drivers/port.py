"""What a driver needs of a protocol."""

import math
from typing import NamedTuple, Protocol

from edge_agent.drivers.settings import Input

LIMIT = "limit_kw"


class Readout(NamedTuple):
    values: dict[str, float]
    """By the quantities under `read`."""
    faults: dict[str, str]
    """Why a quantity is missing. A total that the device does not keep, or has not sent anew, is in neither."""


class Port(Protocol):
    """One device's registers or topics. Each method raises DeviceError if the device cannot be reached or refuses."""

    async def read(self) -> Readout: ...

    async def identify(self) -> str:
        """What the device says of itself, if anything."""

    async def preview(self, kw: float, timer_s: int) -> str:
        """What `hold` would write."""

    async def hold(self, kw: float, timer_s: int) -> None:
        """Write a set point, and restart the device's timer if it has one."""

    async def lost_writes(self) -> str:
        """Read back what `hold` last wrote, and say what differs."""

    async def release(self) -> None:
        """Hand the device back to its own controller."""

    async def close(self) -> None: ...


def is_total(quantity: str) -> bool:
    return quantity in ("drawn_kwh", "fed_kwh")


def interpret(raw: object, settings: Input) -> float:
    """A device's value in our unit. ValueError if it means nothing."""
    word = str(raw).lower() if isinstance(raw, bool) else f"{raw:.15g}" if isinstance(raw, float) else str(raw)
    if (state := settings.states.get(word)) is not None:
        return math.inf if state == "none" else state
    if settings.states and "scale" not in settings.model_fields_set:
        raise ValueError(f"reports {word[:40]!r}, which is not among its states")
    try:
        number = float(word)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"reports {word[:40]!r}, which is not a number")
    return number * settings.scale
