"""Run a baseline on the simulated plant."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from statistics import fmean

from edge_agent.case import Case
from edge_agent.equipment import SetPoint, SetPoints
from edge_agent.schedule import Key
from sim.plant import Plant
from sim.plant.record import Judged, PlantRecord, judge
from sim.yardsticks.foresight import best_decisions
from sim.yardsticks.rules import Rules

_MOST_CORRECTIONS = 4
_ANY_START = datetime(2000, 1, 1, tzinfo=UTC)


def with_foresight(case: Case) -> Judged:
    decisions, plant, record = best_decisions(case), Plant(case, _ANY_START), PlantRecord(case)
    for step in range(case.steps):
        _apply(plant, {key: float(kw[step]) for key, kw in decisions.items()})
        record.note(step, plant.advance())
    return judge(case, record.schedule, plant.starts)


def by_rules(case: Case) -> Judged:
    """With the better of two settings for the tanks, as a site would find it by trial."""
    tried = (_by_rules(case, typical) for typical in (fmean, max))
    return min(
        tried, key=lambda each: (each.unserved_kwh, cost.total if (cost := each.verification.cost) else math.inf)
    )


def _by_rules(case: Case, typical: Callable[[Sequence[float]], float]) -> Judged:
    plant, record = Plant(case, _ANY_START), PlantRecord(case)
    rules = Rules(plant, typical)
    for step in range(case.steps):
        _apply(plant, rules.decide())
        for _ in range(_MOST_CORRECTIONS):
            if (corrected := rules.correct()) is None:
                break
            _apply(plant, corrected)
        rules.note_held()
        record.note(step, plant.advance())
    return judge(case, record.schedule, plant.starts)


def _apply(plant: Plant, decisions: Mapping[Key, float]) -> None:
    devices: dict[str, dict[tuple[str, str], dict[str, float]]] = {name: defaultdict(dict) for name in plant.hubs}
    for key, kw in decisions.items():
        devices[key.region or next(iter(devices))][key.kind, key.name][key.quantity] = kw
    for region, own in devices.items():
        set_points = {device: SetPoint(kw, "command", "") for device, kw in own.items()}
        plant.apply(region, SetPoints(set_points, plant.now + timedelta(seconds=1)))
