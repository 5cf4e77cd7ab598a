"""What the board expected of each step before it began. The plan's own past steps already know what was metered."""

import numpy as np

from edge_agent.rolling.board import Board
from edge_agent.rolling.plan import Plan
from edge_agent.schedule import Key
from messages.rounds import Array
from messages.timeline import DAY_MINUTES, Span, minute_of

PRICE = Key("", "tariff", "electricity", "price")
"""As it came with the latest joint plan."""


class Expected:
    """It is only in memory, so a restart leaves a gap."""

    def __init__(self, board: Board) -> None:
        self._plan = board.plan
        self._steps: dict[int, dict[Key, float]] = {}
        board.on_plan.append(self._replace)

    def over(self, key: Key, span: Span) -> Array:
        values = planned(self._plan, key, span)
        if self._plan and key != PRICE:
            values[span.starts + span.step_minutes <= minute_of(self._plan.made_at)] = np.nan
        before = np.array([self._steps.get(start, {}).get(key, np.nan) for start in span.starts.tolist()])
        return np.where(np.isnan(before), values, before)

    def _replace(self, plan: Plan) -> None:
        old, self._plan, minute = self._plan, plan, minute_of(plan.made_at)
        self._steps = {start: step for start, step in self._steps.items() if 0 <= minute - start <= DAY_MINUTES}
        if old is None:
            return
        since = max(minute_of(old.made_at) - old.step_minutes, minute - DAY_MINUTES)
        for step, start in enumerate(old.span.starts.tolist()):
            if since < start <= minute and start not in self._steps:
                self._steps[start] = {key: float(values[step]) for key, values in old.series.items()}
                self._steps[start][PRICE] = float(planned(old, PRICE, Span(start, 1, old.step_minutes))[0])


def planned(plan: Plan | None, key: Key, span: Span) -> Array:
    """NaN where the plan has no value."""
    if plan and key == PRICE and (horizon := plan.basis.horizon):
        values, known = np.array(horizon.tariff_values[key.name]), horizon.span(plan.step_minutes)
    elif plan and key in plan.series:
        values, known = plan.series[key], plan.span
    else:
        return np.full(span.steps, np.nan)
    steps = (span.starts - known.start) // known.step_minutes
    return np.where((steps >= 0) & (steps < known.steps), values[np.clip(steps, 0, known.steps - 1)], np.nan)
