"""What a verification finds."""

from dataclasses import dataclass
from typing import Literal

from edge_agent.schedule import Schedule
from messages.rounds import Array
from messages.system import Frozen

Unit = Literal["kW", "kvar", "kVA", "kWh", "pu", "bar", "A"]
TOLERANCES: dict[Unit, float] = {"kW": 0.5, "kvar": 0.5, "kVA": 0.5, "kWh": 1.0, "pu": 5e-4, "bar": 1e-3, "A": 0.1}


class Fault(Frozen):
    """One limit of one element, at the step where it is broken most."""

    check: str
    subject: str
    problem: str
    step: int | None = None
    time: str | None = None
    steps: int = 0
    """In how many steps it is broken."""

    def __str__(self) -> str:
        when = "" if self.step is None else f" at step {self.step} ({self.time})"
        others = f"; {self.steps} steps in all" if self.steps > 1 else ""
        return f"{self.subject}: {self.problem}{when}{others}"


class Check(Frozen):
    """One family of limits, and how far the schedule goes beyond any of them."""

    name: str
    unit: Unit
    excess: float
    tolerance: float


class Cost(Frozen):
    """Eq. 24, over the horizon, in the case's currency."""

    total: float
    electricity: float
    gas: float
    pumping: float
    generation: float
    operation: float = 0.0
    """Starts, and the hubs' `cost_per_kwh`."""
    peak: float = 0.0
    carbon: float = 0.0


@dataclass(frozen=True)
class Verification:
    faults: tuple[Fault, ...]
    checks: tuple[Check, ...]
    cost: Cost | None
    """None when decisions are missing or the power flow has no solution."""
    schedule: Schedule
    """The decisions, and every state that follows from them."""
    pumps_kw: Array | None = None


def same_cost(stated: float, exact: float) -> bool:
    """To 0.01 %, and never finer than a rounding to cents."""
    return abs(stated - exact) <= 1e-4 * abs(exact) + 0.01
