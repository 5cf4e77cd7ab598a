"""What a replay's set points have served of its case, and what they have left unmet."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from edge_agent.case import Case
from edge_agent.rolling.giving_way import UNSERVED, unmet_in, unserved_in, with_soft_limits
from edge_agent.schedule import Key, Schedule
from edge_agent.shortfall import Unmet
from edge_agent.verify import verify
from edge_agent.verify.findings import TOLERANCES
from messages.rounds import Array
from sim.plant.record import with_lower_loads


class Served(NamedTuple):
    case: Case
    """By which to verify and price the schedule. It has every rating of the whole case."""
    schedule: Schedule
    """The decisions, and all the load that went unserved."""
    unmet: tuple[Unmet, ...]


def served_by(case: Case, done: Schedule, is_joint: Sequence[bool]) -> Served:
    """`done` has the decisions, and the loads that the boards left unserved.

    In a step that no joint plan of all regions covers, the boards' set points may leave the heat network out of
    balance. In any other step, that stays a fault.
    """
    unserved = unserved_in(done.series)
    verification = verify(with_lower_loads(case, unserved), done)
    if verification.cost is None or not (unserved or verification.faults):
        return Served(case, done, tuple(unmet_in(case, verification.schedule)) if verification.cost else ())
    lowered_kw, surpluses = dict(unserved), []
    for region, short_kw in _heat_imbalances(case, verification.schedule).items():
        kw = np.where((np.abs(short_kw) > TOLERANCES["kW"]) & ~np.array(is_joint), np.round(short_kw, 3), 0.0)
        key = Key(region, "hub", region, "heat" + UNSERVED)
        if kw.any():
            lowered_kw[key] = lowered_kw.get(key, 0.0) + kw
        if (kw > 0).any():
            unserved[key] = unserved.get(key, 0.0) + np.maximum(kw, 0.0)
        if (kw < 0).any():
            kwh = np.maximum(-kw, 0.0) * case.step_hours
            surpluses.append(Unmet.of(region, "heat", "the heat network", "surplus", kwh, case.times, is_scarce=False))
    served = with_soft_limits(with_lower_loads(case, lowered_kw))
    states = Schedule(case.times, verify(served, done).schedule.series | unserved)
    return Served(served, Schedule(case.times, done.series | unserved), (*unmet_in(served, states), *surpluses))


def _heat_imbalances(case: Case, states: Schedule) -> dict[str, Array]:
    """By how much heat is short at each hub's node. Hubs that share a node count as the first of them."""
    hubs = [region for region in case.regions if region.heat_node and case.heat]
    short_kw: dict[str | None, Array] = defaultdict(lambda: np.zeros(case.steps))
    for hub in hubs:
        short_kw[hub.heat_node] += states.series[Key(hub.name, "hub", hub.name, "heat_import_kw")]
    pipes = {(key.name, key.quantity): kw for key, kw in states.series.items() if key.kind == "heat_pipe"}
    for pipe in case.heat_pipes:
        sent_kw, loss_kw = pipes[pipe.name, "sent_kw"], pipes[pipe.name, "loss_kw"]
        short_kw[pipe.start] += sent_kw + loss_kw * (sent_kw < 0)
        short_kw[pipe.end] += loss_kw * (sent_kw >= 0) - sent_kw
    return {hub.name: short_kw.pop(hub.heat_node) for hub in hubs if hub.heat_node in short_kw}
