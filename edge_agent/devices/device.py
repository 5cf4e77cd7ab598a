"""All that the rest of the code knows of a device.

A kind of device is a package. Its `__init__` has a subclass of `Device`, its `constraints` add it to the optimization
model, and its `verification` checks it by the exact physics. The last two stay apart, so they cannot share a mistake.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib import import_module
from types import ModuleType
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import PrivateAttr

from edge_agent.devices.lever import Lever, Limit, Situation, Values
from edge_agent.devices.lever import State as State
from edge_agent.schema import Carrier, Name, Part, Profile, Steps
from messages.rounds import Array

LEVEL = "level_kwh"
"""The energy that a device holds at a step's end. Plans, site topics and reports show it for any kind that has it."""

Role = Literal["supplies", "takes", "holds"]
Account = Literal["generated", "converted_to", "loads", "converted_from", "stored", "exported"]
"""A column of a run's energy balance. The first two supply a carrier, and the others take it."""


class Use(NamedTuple):
    """What a device can do with a carrier over the whole horizon, and the key of case.toml that says so."""

    carrier: Carrier
    role: Role
    key: str


class Flow(NamedTuple):
    carrier: Carrier
    account: Account
    kw: Array

    @property
    def supplied_kw(self) -> Array:
        """What the hub gets; negative when the device takes."""
        return self.kw if self.account in ("generated", "converted_to") else 0.0 - self.kw


class Mistake(NamedTuple):
    """What is wrong with one key of a device, or with all of it if `key` is empty. `text` ends with the remedy."""

    key: str
    text: str
    is_warning: bool = False


class Penalties(NamedTuple):
    """What a plan reckons for each kWh that gives way, in the case's currency. Nobody pays it."""

    level: float
    """For the most by which a level is missed."""
    delay: float
    """For each step in which it is missed."""
    load: float


class Missed(NamedTuple):
    """By how much a schedule misses what one key of a device asks for, in each step."""

    key: str
    carrier: Carrier
    kwh: Array
    is_level: bool
    is_scarce: bool
    """False if the device does all that its own power allows."""


class Planned(NamedTuple):
    """What the plan in force expects of a device, from a reading up to the start of the next plan."""

    before: State
    """At the start of the step in which the reading was taken."""
    after: State
    """At the end of that step."""
    has_later_step: bool
    """Whether another step has begun since."""
    hours_since_before: float
    hours_since_reading: float
    change: float
    """What the plan has added to the measured quantity since the reading."""


class Device(Part):
    kind: ClassVar[str]
    """Its name in schedule.csv and on the site topics."""
    decisions: ClassVar[tuple[str, ...]]
    """The quantities that are its set points. Each ends in _kw."""
    carried: ClassVar[tuple[str, ...]] = ()
    """The quantities of its State."""
    measured: ClassVar[Mapping[str, str]] = {}
    """Those of them that a site can report, each with the field that is its highest possible value."""
    uncertain: ClassVar[tuple[str, ...]] = ()
    """The fields whose profiles are forecasts, to which a replay adds errors."""
    is_like_a_generator: ClassVar[bool] = False
    """Whether it can stand for a row of generators.csv that a hub owns."""

    name: Name
    _manual_kw: tuple[float, ...] = PrivateAttr(default=())

    @classmethod
    def module(cls, name: Literal["constraints", "verification"]) -> ModuleType:
        """A module of this kind's package."""
        return import_module(f"{cls.__module__}.{name}")

    # Carriers and power.

    @abstractmethod
    def uses(self) -> Iterator[Use]:
        """At least one for each carrier that it touches."""

    @property
    def carriers(self) -> tuple[Carrier, ...]:
        return tuple(dict.fromkeys(use.carrier for use in self.uses()))

    def can(self, role: Role, carrier: Carrier) -> bool:
        return any((use.carrier, use.role) == (carrier, role) for use in self.uses())

    @abstractmethod
    def flows(self, series: Callable[[str], Array]) -> Iterator[Flow]:
        """What it takes and gives, from its verified `series` by quantity."""

    @abstractmethod
    def most_supply_kw(self, carrier: Carrier, series: Callable[[Profile], Array]) -> Array | float:
        """It never gives more of this carrier in a step. `series` gives a profile's values."""

    @property
    def rating_kw(self) -> float:
        """The power that its on/off and part-load choices are about. 0 if it has none."""
        return 0.0

    def level_limits_kwh(self, case: Steps) -> tuple[Array | float, ...]:
        """If it carries a LEVEL, the limits that this can rest at."""
        return ()

    @classmethod
    def shown_set_points(cls, decisions: Mapping[str, Array]) -> Mapping[str, Array]:
        """Its decisions by quantity, as a report's table has them."""
        return decisions

    # Checks of a case.

    def mistakes(self) -> Iterator[Mistake]:
        """In its own fields. One that could not be read is NaN or empty here, and has been reported."""
        yield from ()

    def mistakes_among(self, others: Sequence["Device"]) -> Iterator[Mistake]:
        """In the fields that tie it to the other devices of its hub."""
        yield from ()

    def ordered_profiles(self) -> Iterator[tuple[str, str]]:
        """Pairs of fields, of which the first must not exceed the second in any step. Forecasts are held to it too."""
        yield from ()

    def unreachable_limits(self, case: Steps) -> Iterator[Mistake]:
        """Those that it cannot keep over this horizon, whatever its hub does. The case has no other error."""
        yield from ()

    def yielding_limits(self, case: Steps) -> Iterator[Mistake]:
        """A warning for each limit that gives way over this horizon, because of the state that it starts in."""
        yield from ()

    # From one plan to the next.

    def initial_state(self) -> State:
        """Before the first step, by its fields."""
        return {}

    def next_state(self, state: State, value: Callable[[str], float], step_hours: float) -> State:
        """After one more step. `value` gives that step of its verified series, by quantity."""
        return {quantity: value(quantity) for quantity in self.carried}

    def idle_state(self, state: State, hours: float) -> State:
        """After this long with no plan."""
        return state

    def corrected_state(self, state: State, quantity: str, reading: float, planned: Planned) -> State:
        """The planned `state` at the next plan's start, given a reading that the plan in force did not know."""
        return state | {quantity: reading + planned.change}

    def starting_from(self, state: State, case: Steps, *, last: bool) -> Self:
        """A copy for a plan that starts in this state, which may lack quantities. No plan follows the `last`."""
        return self

    def ending_with(self, state: State) -> Self:
        """A copy that must end with no less energy than in this state, which may lack quantities."""
        return self

    def giving_way(self, penalties: Penalties) -> Self:
        """A copy for a plan, which may miss the levels that it is asked for, at these prices. Its ratings hold."""
        return self

    def missed_limits(self, case: Steps, series: Callable[[str], Array]) -> Iterator[Missed]:
        """Those that gave way, from its verified `series` by quantity."""
        yield from ()

    # Between two plans. A kind that leaves these as they are is held to its plan, and can be put out of service.

    def power_of(self, decisions: Mapping[str, float]) -> float:
        """The one number that the control layer sets, and that a manual command gives."""
        return decisions[self.decisions[0]]

    def decisions_at(self, kw: float) -> dict[str, float]:
        return dict.fromkeys(self.decisions, 0.0) | {self.decisions[0]: kw}

    def lever(self, now: Situation) -> Lever:
        kw = self.power_of(now.planned) if now.planned else 0.0
        takes_kw = dict.fromkeys(self.carriers, 0.0)
        for flow in self.flows(lambda quantity: np.array([now.planned.get(quantity, 0.0)])):
            takes_kw[flow.carrier] -= float(flow.supplied_kw[0])
        fixed = Limit(kw, "can only follow its plan")
        return Lever(kw, fixed, fixed, (0.0, kw), {name: (0.0, taken) for name, taken in takes_kw.items()}, (0.0, 0.0))

    def state_after(self, state: State, kw: float, hours: float, value: Values) -> State:
        """After this long at this power; negative hours look back. What it leaves out is taken from the plan."""
        return {}

    def is_on(self, kw: float) -> bool:
        """False only for a kind that starts and stops, at a power that means stopped."""
        return True

    def running_kw(self, value: Values) -> float:
        """If it is asked for this or more and reads next to nothing, it has stopped by itself."""
        return math.inf

    def manual_mistake(self, kw: float) -> str | None:
        """Why it can never be set to this power by hand."""
        return "it can only follow its plan"

    def commanded(self, kw: Array, case: Steps, column: Callable[[Array], Profile]) -> Self:
        """A copy for a plan, at this power in each step that is not NaN, as far as its own limits allow."""
        copy = self.capped(kw, case, column).model_copy()
        copy._manual_kw = tuple(np.nan_to_num(kw).tolist())
        return copy

    @property
    def manual_kw(self) -> Array:
        """What a plan must bring it up to in each step, or for a negative power down to. Empty without a command."""
        return np.array(self._manual_kw)

    def capped(self, kw: Array, case: Steps, column: Callable[[Array], Profile]) -> Self:
        """A copy for a plan, with at most this power in each step that is not NaN. `column` makes a new profile."""
        return self

    def _above_limit(self, limit: str, *keys: str) -> Iterator[Mistake]:
        for key in keys:
            if (getattr(self, key) or 0.0) > getattr(self, limit):
                yield Mistake(key, f"{getattr(self, key):g} is above {limit} = {getattr(self, limit):g}. Lower it")
