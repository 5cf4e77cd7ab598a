"""One verdict on the loop, for the page, the health check and the metrics alike."""

from datetime import datetime
from typing import Literal, NamedTuple

from cloud_broker.plans import LoopStatus
from messages.alarms import words_for

MISSED_PLANS = 3
"""How many plans in a row may fail to come before the loop counts as failing."""


class Health(NamedTuple):
    state: Literal["ok", "degraded", "failing"]
    problems: tuple[str, ...]


def plan_age_s(status: LoopStatus, now: datetime) -> float | None:
    return max((now - status.standing.made_at).total_seconds(), 0.0) if status.standing else None


def judge(status: LoopStatus, now: datetime, every_s: float) -> Health:
    """`degraded` still has a recent plan. `failing` has none, and needs a person."""
    grave, lesser = [], list(status.prices.problems)
    if status.standing is None:
        grave.append("No plan has been committed yet.")
    elif status.standing.end <= now:
        grave.append("The last committed plan has run out.")
    elif (plan_age_s(status, now) or 0.0) > (MISSED_PLANS + 1) * every_s:
        grave.append(f"At least {MISSED_PLANS} plans in a row have not come.")
    if status.latest and not status.latest.committed:
        lesser.append(f"The latest plan failed: {status.latest.reason}")
    if not status.broker_connected:
        lesser.append("The broker cannot be reached.")
    elif offline := [region for region, online in status.online.items() if not online]:
        lesser.append(f"Offline: {', '.join(offline)}.")
    if status.standing and status.standing.absent:
        lesser.append(f"The plan assumes the part of: {', '.join(status.standing.absent)}.")
    lesser += [f"{region} reports: {words_for(alarms)}." for region, alarms in status.alarms.items() if alarms]
    return Health("failing" if grave else "degraded" if lesser else "ok", (*grave, *lesser))
