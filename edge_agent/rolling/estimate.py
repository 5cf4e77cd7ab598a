"""The state in which a new plan will find the plant: the old plan's, corrected by readings that it did not know."""

from itertools import accumulate

import numpy as np

from edge_agent.case import Case, Converter
from edge_agent.rolling.inputs import Measured, Reading
from edge_agent.rolling.plan import Plan
from edge_agent.rolling.plant import Plant, is_on
from edge_agent.schedule import Key
from messages.timeline import moment_at


def plant_at(minute: int, case: Case, plan: Plan | None, fresh: Measured) -> Plant:
    if plan is None or minute < plan.first:
        return Plant(
            level_kwh={name: reading.value for name, reading in fresh.level_kwh.items()},
            input_kw={name: reading.value for name, reading in fresh.input_kw.items()},
            peak_kw=fresh.peak_kw.value if fresh.peak_kw else None,
        )
    planned, region = _planned(plan, minute), case.regions[0]
    levels, inputs, hours = dict(planned.level_kwh), dict(planned.input_kw), dict(planned.state_hours)
    for name, reading in fresh.level_kwh.items():
        levels[name] = reading.value + _gain_kwh(plan, Key(region.name, "storage", name, "level_kwh"), reading, minute)
    for unit in region.converters:
        if unit.name in fresh.input_kw and (found := _unit_at(minute, unit, plan, fresh.input_kw[unit.name])):
            inputs[unit.name], lasted = found
            hours = {name: value for name, value in (hours | {unit.name: lasted}).items() if value is not None}
    peak_kw = planned.peak_kw if case.prices.peak_so_far_kw == plan.basis.filed_peak_kw else None
    if fresh.peak_kw:
        imports = plan.series.get(Key(region.name, "power_source", case.power.source or "", "import_kw"))
        starts = plan.span.starts
        between = (60 * starts >= fresh.peak_kw.seconds) & (starts < minute)
        peak_kw = max([fresh.peak_kw.value, *([] if imports is None else np.nan_to_num(imports[between]).tolist())])
    return Plant(level_kwh=levels, input_kw=inputs, state_hours=hours, peak_kw=peak_kw)


def _planned(plan: Plan, minute: int) -> Plant:
    """At the start of the step that holds this minute. After its end, a plan is taken to leave all as it is."""
    plant = plan.plants[min(max(minute - plan.first, 0) // plan.step_minutes, len(plan.sources))]
    idle_hours = max(minute - plan.span.end, 0) / 60
    return plant.model_copy(update={"state_hours": {n: hours + idle_hours for n, hours in plant.state_hours.items()}})


def _gain_kwh(plan: Plan, key: Key, reading: Reading, minute: int) -> float:
    """What the plan adds to a store between the reading and the minute."""
    if key not in plan.series:
        return 0.0
    before = np.array([plant.level_kwh.get(key.name, np.nan) for plant in plan.plants[:-1]])
    gained = list(accumulate(np.nan_to_num(plan.series[key] - before).tolist(), initial=0.0))
    edges = np.append(plan.span.starts, plan.span.end)
    return float(np.diff(np.interp([reading.seconds / 60, minute], edges, gained))[0])


def _unit_at(minute: int, unit: Converter, plan: Plan, reading: Reading) -> tuple[float, float | None] | None:
    """A unit's input and the hours in its state, or None where the plan knows better than the reading."""
    read_at = int(reading.seconds // 60)
    step = plan.step_at(moment_at(read_at))
    step_start = read_at if step is None else plan.first + step * plan.step_minutes
    before, meant, then = (_planned(plan, at) for at in (step_start, step_start + plan.step_minutes, minute))

    def agrees(plant: Plant) -> bool:
        return is_on(unit, plant.input_kw.get(unit.name, unit.initial_input_kw)) == is_on(unit, reading.value)

    if agrees(meant) and step_start + plan.step_minutes < minute:
        return None
    if agrees(then):
        return reading.value, then.state_hours.get(unit.name)
    if agrees(before):
        # It never followed the plan's change.
        lasted = before.state_hours.get(unit.name)
        return reading.value, None if lasted is None else lasted + max(minute - step_start, 0) / 60
    return reading.value, max(minute - read_at, 0) / 60
