"""What the control layer knows of a device: the one power that it can set now, within which limits, and to what end."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from edge_agent.schema import Carrier, Profile

State = dict[str, float]
"""What one device carries from step to step, by quantity."""
Values = Callable[[Profile], float]
"""A profile's value in one step."""


class Situation(NamedTuple):
    """Of one device, at one moment of a step."""

    value: Values
    step_hours: float
    hours_left: float
    state: State
    before: State
    """At the end of the step before."""
    planned: Mapping[str, float]
    """The plan's series in this step, by quantity. Empty if there is no plan."""
    planned_value: Values
    """The profiles as the plan knew them."""
    measured: Mapping[str, float]
    """Fresh readings, by quantity."""
    asked_kw: float | None
    """The power that it is held to. None if it runs free or is handed back."""
    prices: Mapping[Carrier, float]
    """What a kWh is worth at the hub, where that is known."""
    is_last: bool
    """No plan follows this step."""
    is_metered: bool
    """Whether the board reads its loads. If not, a plan's rounding errors are left alone."""


class Limit(NamedTuple):
    kw: float
    reason: str
    """For a person, such as "is at its rating"."""


class Lever(NamedTuple):
    planned_kw: float
    least: Limit
    most: Limit
    corners_kw: Sequence[float]
    """Rising powers, between which `takes_kw` and `costs` are straight."""
    takes_kw: Mapping[Carrier, Sequence[float]]
    """What it takes from the hub at each corner. Negative when it gives."""
    costs: Sequence[float]
    """For an hour at each corner, apart from the carriers that it takes and gives."""
    may_stop: bool = False
    """Whether it may also be at 0, below `least`."""
    reserve: tuple[Limit, Limit] | None = None
    """A narrower range, which gives way only to a load or to the connection's limit."""
    is_slow: bool = False
    """Whether a start or a stop costs money or binds it for a while."""
    group: str | None = None
    """Of the levers of one group, at most one is away from 0."""
    is_free_at_most: bool = False
    """At `most` it needs no set point: it gives what there is."""
    held_hours: float = 0.0
    """If above 0, its limits change after this long."""

    def allowed(self, kw: float) -> Limit:
        """The nearest power that keeps every limit, and the reason if that is another one."""
        least, most = self.reserve or (self.least, self.most)
        if self.may_stop and kw < least.kw / 2:
            return Limit(0.0, "")
        return most if kw > most.kw else least if kw < least.kw else Limit(kw, "")
