"""Read all devices for a while, and keep what they said."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import median

from edge_agent.drivers.errors import DeviceError
from edge_agent.drivers.port import Port, is_total
from edge_agent.drivers.subjects import Subject
from mries_common.clock import Clock

EVERY_S = 1.0


@dataclass
class Observed:
    subject: Subject
    port: Port
    series: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    """By quantity: the time and the value of each reading."""
    faults: dict[str, str] = field(default_factory=dict)
    unreachable: str = ""

    @property
    def values(self) -> dict[str, float]:
        """The last of each total, and the median of the others."""
        return {
            quantity: readings[-1][1] if is_total(quantity) else median(value for _, value in readings)
            for quantity, readings in self.series.items()
        }

    async def read(self, clock: Clock) -> None:
        try:
            readout = await self.port.read()
        except DeviceError as error:
            self.unreachable = str(error)
            return
        self.faults |= readout.faults
        now = clock.monotonic()
        for quantity, value in self.subject.corrected(readout.values).items():
            self.series.setdefault(quantity, []).append((now, value))


async def observe(everything: Sequence[Observed], seconds: float, clock: Clock) -> None:
    """It replaces earlier readings. One that could not be reached is not asked again."""
    for observed in everything:
        observed.series = {}
    end = clock.monotonic() + seconds
    while reachable := [observed for observed in everything if not observed.unreachable]:
        await asyncio.gather(*(observed.read(clock) for observed in reachable))
        if clock.monotonic() >= end:
            return
        await clock.sleep(min(EVERY_S, end - clock.monotonic()))
