"""Words for what gives way in an infeasible case."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from edge_agent.case import Carrier


@dataclass(frozen=True)
class Fault:
    """A limit that is broken in one step."""

    label: str
    """Names the limit, in the same words in every step."""
    amount: float
    unit: str
    text: str
    remedy: str
    cause: str = ""


@dataclass(frozen=True)
class Obstacle:
    """A minimum that can keep a carrier from balancing."""

    cause: str
    remedy: str
    binds: Callable[[int], bool] = lambda step: True
    """Whether it does in this step."""


def rounded(amount: float, unit: str = "kW") -> str:
    return f"{amount:.0f} {unit}" if amount >= 10 else f"{amount:.2g} {unit}"


def exceeded(label: str, amount: float, remedy: str, cause: str = "", unit: str = "kW") -> Fault:
    return Fault(label, amount, unit, f"{label} by {rounded(amount, unit)}", remedy, cause)


def imbalance(
    place: str, carrier: Carrier, amount_kw: float, limited: Sequence[str], obstacles: Sequence[Obstacle], short: bool
) -> Fault:
    """`limited` names the suppliers that are at their limits, and `obstacles` are those that bind."""
    causes = [obstacle.cause for obstacle in obstacles]
    if short and len(limited) > 1:
        causes.append(f"{', '.join(limited[:-1])} and {limited[-1]} are at their limits")
    elif short and limited:
        causes.append(f"{limited[0]} is at its limit")
    if short:
        cause, remedy = "nothing can supply more", f"Add a supply or a store of {carrier}, or lower its load."
    else:
        cause, remedy = "nothing can take it", f"Add a sink or a store of {carrier}."
    remedies = dict.fromkeys(obstacle.remedy for obstacle in obstacles)
    label = f"{place}: {carrier} is {'short' if short else 'in surplus'}"
    return exceeded(label, amount_kw, " ".join(remedies) or remedy, "; ".join(causes) or cause)
