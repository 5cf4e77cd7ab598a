"""Whether a joint plan is due, and why. This is the rule of `mries-cloud --operate`, with no I/O."""

import math
from collections.abc import Collection
from datetime import datetime

from cloud_broker.plans import LoopStatus, PlanRecord, Trigger

LONGEST_AGE_S = 12 * 3600.0
REQUESTS_PER_DAY = 6.0
"""At an effort of 1."""
SAVED_DAYS = 2 / 3
"""Requests that nobody made can be saved up for this long."""
KEPT_FOR_BANDS = 0.5
"""The share of the saved requests that a mere gain may not use."""
_DAY_S = 86400.0
_LONGEST_PAUSE_S = 600.0
_LONGEST_RETRY_S = 4 * 3600.0


class Allowance:
    """A token bucket for the plans that boards ask for. It is the whole site's, since each plan serves all boards."""

    def __init__(self, per_day: float, step_s: float, now_s: float) -> None:
        self._per_day, self._pause_s = per_day, min(step_s / 2, _LONGEST_PAUSE_S)
        self._most = self._left = max(SAVED_DAYS * per_day, 1.0)
        self._counted_s, self._granted_s = now_s, -math.inf

    def grant(self, request: Trigger, now_s: float) -> bool:
        self._left = min(self._left + self._per_day * (now_s - self._counted_s) / _DAY_S, self._most)
        self._counted_s = now_s
        kept = KEPT_FOR_BANDS * self._most * (request == "gain")
        if self._left < 1 + kept or now_s < self._granted_s + self._pause_s:
            return False
        self._left, self._granted_s = self._left - 1, now_s
        return True


class Triggers:
    def __init__(self, effort: float, step_s: float, horizon_s: float, now_s: float) -> None:
        """Times in seconds are monotonic."""
        self.longest_age_s = max(min(LONGEST_AGE_S, horizon_s / 2) // step_s, 1) * step_s
        self._step_s, self._allowance = step_s, Allowance(effort * REQUESTS_PER_DAY, step_s, now_s)
        self._incomplete = 0
        """How many plans in a row have failed, or have left out a region that is online."""

    def note(self, plan: PlanRecord, status: LoopStatus) -> None:
        self._incomplete = self._incomplete + 1 if not plan.committed or _left_out(status) else 0

    def at_once(self, wanted: Collection[Trigger], now_s: float) -> bool:
        """Whether a band calls for a plan from the step under way."""
        return "band" in wanted and self._allowance.grant("band", now_s)

    def before_step(
        self, start: datetime, status: LoopStatus, wanted: Collection[Trigger], now_s: float
    ) -> Trigger | None:
        """For the step that is about to begin at `start`."""
        standing, latest = status.standing, status.latest
        if not standing or standing.end <= start:
            return "age" if latest and latest.committed else "retry"
        for trigger in ("members", "prices", "return"):
            if trigger in wanted:
                return trigger
        if latest and (not latest.committed or _left_out(status)):
            pause_s = min(self._step_s * 2 ** min(self._incomplete - 1, 16), _LONGEST_RETRY_S)
            if abs(start.timestamp() - latest.start.timestamp()) >= pause_s:
                return "retry" if self._incomplete else "return"
        # A plan from the future shows that the clock has been set back.
        age_s = start.timestamp() - standing.start.timestamp()
        if (age_s >= self.longest_age_s or standing.made_at > start) and (not latest or latest.committed):
            return "age"
        return next((ask for ask in ("band", "gain") if ask in wanted and self._allowance.grant(ask, now_s)), None)


def _left_out(status: LoopStatus) -> bool:
    return any(status.online.get(region) for region in (status.standing.absent if status.standing else ()))
