"""What a replay adds to summary.json."""

import statistics
from collections.abc import Sequence
from typing import Annotated

from edge_agent.shortfall import Unmet
from messages.schema import SPARSE, Part
from messages.system import Frozen
from mries_common.pages.words import count, money, size


class Replan(Part):
    """The plan that was made at one step. In a closed loop, one attempt at a joint plan that begins there."""

    step: int
    time: str
    committed: bool
    """If not, the boards carried on from the plan before."""
    reason: str
    """How it ended. In a closed loop, why it was made."""
    failure: Annotated[str | None, SPARSE] = None
    """In a closed loop, why it was not committed."""
    rounds: int
    edge_bytes: int
    seconds: float
    absent: tuple[str, ...]


class Foresight(Frozen):
    """One run over the whole case, with exact profiles."""

    cost: float | None
    reason: str
    bills: dict[str, float]


class Replay(Frozen):
    horizon_hours: float
    forecast_error: float
    seed: int
    foresight: Foresight
    central_planner_bytes: int | None
    """A central planner that is sent each new forecast. None without a schedule."""
    unmet: tuple[Unmet, ...] = ()
    """What gave way in the steps that were carried out."""
    unserved_kwh: float = 0.0
    """The loads among those, summed."""


def plans_in_words(replans: Sequence[Replan]) -> str:
    failed = sum(not plan.committed for plan in replans)
    rounds = statistics.median(plan.rounds for plan in replans)
    edge_bytes = statistics.fmean(plan.edge_bytes for plan in replans)
    return (
        f"{count(len(replans), 'plan')}{f', of which {failed} failed' * bool(failed)}: "
        f"a median of {rounds:g} rounds and a mean of {size(edge_bytes)} each."
    )


def foresight_in_words(cost: float, foresight: Foresight, currency: str) -> str:
    if foresight.cost is None:
        return f"There is no cost with perfect foresight to compare with. {foresight.reason}"
    excess = cost - foresight.cost
    share = f" ({100 * abs(excess / foresight.cost):.2f} %)" if foresight.cost else ""
    return (
        f"What was carried out costs {money(abs(excess), currency)}{share} {'more' if excess >= 0 else 'less'} "
        f"than one run with perfect foresight, at {money(foresight.cost, currency)}."
    )
