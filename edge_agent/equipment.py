"""What passes between a board and its plant: samples and commands in, set points out.

The site topics and the drivers each hold a `Station`, and know nothing else of the board.
"""

from collections.abc import Callable, Collection, Mapping
from datetime import datetime
from types import MappingProxyType
from typing import Literal, NamedTuple, Protocol

from pydantic import AwareDatetime

from edge_agent.alarms import Alarms
from edge_agent.case import Case
from messages.system import Frozen
from mries_common.clock import Clock

LOAD, BOUNDARY, CONNECTION, WEATHER = "load", "boundary", "connection", "weather"


class Point(NamedTuple):
    """One thing that can be measured.

    | kind | name | quantity |
    |---|---|---|
    | a device's | the device's | one of its `decisions` or `measured`. For a source, also `available_kw` |
    | LOAD | a carrier | `kw`, or the running total `drawn_kwh` |
    | BOUNDARY, of the hub | a carrier | `kw`, negative when fed in, or the running totals `drawn_kwh` and `fed_kwh` |
    | CONNECTION, to the grid | `electricity` | the same, `peak_so_far_kw`, or the grid operator's `limit_kw` |
    | WEATHER | `outdoors` | `temperature_c` or `irradiance_w_m2` |
    """

    kind: str
    name: str
    quantity: str


class Sample(NamedTuple):
    time: datetime
    values: Mapping[Point, float]


Mode = Literal["out_of_service", "manual", "auto"]


class Command(Frozen):
    """A person's word on one device. It beats every plan."""

    format: Literal[1] = 1
    device: str
    mode: Mode
    kw: float | None = None
    """For `manual`. A store charges at a positive power, and discharges at a negative one."""
    until: AwareDatetime | None = None


Follows = Literal["joint_plan", "own_plan", "command", "own_controller"]


class SetPoint(NamedTuple):
    kw: Mapping[str, float]
    """By each of the device's `decisions`. Empty if the device is handed back to its own controller."""
    follows: Follows
    reason: str
    """For a person, such as "covers 40 kW more heat than was planned"."""
    runs_free: bool = False
    """Of a source that is not to be curtailed. `kw` is then what is expected of it, and no cap."""
    mode: Mode = "auto"
    power_kw: float | None = None
    """`kw` as the one number of a manual command."""
    level_kwh: float | None = None
    """What it will hold when the step ends."""


class SetPoints(NamedTuple):
    devices: Mapping[tuple[str, str], SetPoint]
    """By kind and name."""
    expires: datetime
    """Nothing may act on them after this."""
    start: datetime | None = None
    end: datetime | None = None
    """Of the step that they are for."""
    unserved_kw: Mapping[str, float] = MappingProxyType({})
    """By carrier, the load that they do not cover."""


class Station(Protocol):
    """A board, as its plant sees it. Use it from the event loop's thread."""

    @property
    def case(self) -> Case:
        """For the devices and their limits."""

    @property
    def clock(self) -> Clock: ...

    @property
    def alarms(self) -> Alarms: ...

    @property
    def set_points(self) -> SetPoints: ...

    def watch(self, listener: Callable[[SetPoints], None]) -> None:
        """Call this whenever the set points change or are renewed. It must not block."""

    def set_watched(self, names: Collection[str]) -> None:
        """Nobody carries out the set points of these devices. They count as they read, and never as tripped."""

    def take_sample(self, sample: Sample) -> None:
        """InputError if it is refused."""

    def take_command(self, command: Command) -> None:
        """InputError if it is refused."""
