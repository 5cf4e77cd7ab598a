"""What a closed-loop replay adds to summary.json, and that in words."""

from collections import Counter
from collections.abc import Sequence

from pydantic import Field

from edge_agent.shortfall import Unmet
from edge_agent.verify.findings import Cost
from messages.system import Frozen
from mries_common.pages.words import count, money
from sim.runs.replay import Replan

Starts = dict[str, dict[str, int]]
"""By region and device."""

BASELINES = {"foresight": "perfect foresight", "alone": "each owner alone", "rules": "simple rules"}
REASONS = {
    "start": "the start",
    "prices": "new prices",
    "age": "an old plan",
    "band": "a band not kept",
    "gain": "a likely gain",
    "return": "a board's return",
    "retry": "a failed plan",
}


class CostBaselines(Frozen):
    """Total costs over the same period. None for one that could not be had."""

    foresight: float | None = None
    alone: float | None = None
    rules: float | None = None


class Yardstick(Frozen):
    """A baseline that ran on the plant."""

    cost: Cost | None = None
    peak_import_kw: float | None = None
    unserved_kwh: float | None = None
    starts: Starts = Field(default_factory=dict)
    problems: tuple[str, ...] = ()
    """The limits that it broke and what it left unmet, or why it has no cost."""


class ForecastError(Frozen):
    """The mean absolute error over the next 24 hours, as a share of the mean."""

    ours: float
    last_like_day: float


class ClosedLoop(Frozen):
    seed: int
    timezone: str
    days: float
    baselines: CostBaselines
    unserved_kwh: float
    steps_without_set_points: int
    """In which some device ran by its own controller, summed over the regions."""
    forecast_error: dict[str, ForecastError] = Field(default_factory=dict)
    unmet: tuple[Unmet, ...] = ()
    starts: Starts = Field(default_factory=dict)
    refused_inputs: int = 0
    """Readings and forecasts that a board would not take."""
    yardsticks: dict[str, Yardstick] = Field(default_factory=dict)


def against(cost: float, theirs: float, currency: str) -> str:
    share = f" ({100 * abs((cost - theirs) / theirs):.1f} %)" if theirs else ""
    return f"{money(abs(cost - theirs), currency)}{share} {'more' if cost >= theirs else 'less'}"


def baselines_in_words(loop: ClosedLoop, cost: float, network_bill: float, currency: str) -> list[str]:
    """The owners' costs alone leave out the operator's own loads and generators, so that comparison does too."""
    lines = []
    for name, theirs in loop.baselines:
        ours = cost - network_bill * (name == "alone")
        if theirs is not None:
            lines.append(
                f"  {against(ours, theirs, currency)} than with {BASELINES[name]}, at {money(theirs, currency)}"
            )
        if name in loop.yardsticks and (problems := loop.yardsticks[name].problems):
            more = f", and {len(problems) - 1} more" * (len(problems) > 1)
            lines.append(f"  with {BASELINES[name]}: {problems[0]}{more}")
    return lines


def joint_plans_in_words(replans: Sequence[Replan]) -> str:
    reasons = Counter(REASONS.get(plan.reason, plan.reason) for plan in replans)
    failed = sum(not plan.committed for plan in replans)
    why = ", ".join(f"{number} for {reason}" for reason, number in reasons.most_common())
    return f"{count(len(replans), 'joint plan')}{f', of which {failed} failed' * bool(failed)}{f': {why}' * bool(why)}."
