"""The state in which a new plan will find the plant: the old plan's, corrected by readings that it did not know."""

from datetime import datetime
from itertools import accumulate

import numpy as np

from edge_agent.case import Case
from edge_agent.devices.device import Device, Planned, State
from edge_agent.rolling.inputs import Measured, Reading
from edge_agent.rolling.plan import Plan
from edge_agent.rolling.plant import Plant
from edge_agent.rolling.tracking import Tracking
from edge_agent.schedule import Key, key_of
from messages.timeline import moment_at


def plant_at(minute: int, case: Case, plan: Plan | None, fresh: Measured) -> Plant:
    region, peak_kw = case.regions[0], _peak_at(minute, case, plan, fresh.peak_kw)
    if plan is None or minute < plan.first:
        read = ((unit, {key: reading.value for key, reading in fresh.of(unit).items()}) for unit in region.devices)
        return Plant.of(read, peak_kw)
    states = []
    for device in region.devices:
        state = _planned_state(plan, device, minute)
        for quantity, reading in fresh.of(device).items():
            planned = _planned_since(reading, minute, plan, device, key_of(region.name, device, quantity))
            state = device.corrected_state(state, quantity, reading.value, planned)
        states.append((device, state))
    return Plant.of(states, peak_kw)


def as_tracked(plant: Plant, minute: int, case: Case, plan: Plan | None, tracking: Tracking, now: datetime) -> Plant:
    """While the control layer runs, it knows better than the plan what the devices have done."""
    seconds, step_s = 60.0 * minute, tracking.end - tracking.start
    if not (step_s and now.timestamp() <= tracking.until and tracking.start - step_s <= seconds):
        return plant
    region, states = case.regions[0], []
    starts = np.arange(tracking.end, seconds, step_s)
    later = [plan.step_at(moment_at(int(start) // 60)) if plan else None for start in starts]

    def planned_kw(device: Device, step: int | None) -> float:
        rows = {each: plan.series.get(key_of(region.name, device, each)) for each in device.decisions} if plan else {}
        values = {each: 0.0 if step is None or kw is None else float(kw[step]) for each, kw in rows.items()}
        return float(np.nan_to_num(device.power_of(values))) if values else 0.0

    for device in region.devices:
        later_kw = [planned_kw(device, step) for step in later]
        state = tracking.state_later(device, later_kw) if later else tracking.state_at(device, seconds)
        states.append((device, state or plant.state_of(device)))
    return Plant.of(states, plant.peak_kw)


def _peak_at(minute: int, case: Case, plan: Plan | None, reading: Reading | None) -> float | None:
    """The highest import so far in the period of the case's first step. None leaves it as case.toml says."""
    tariff, start = case.tariff, datetime.fromisoformat(case.times[0])
    zone = plan.zone if plan else start.tzinfo

    def is_in_period(seconds: float) -> bool:
        return tariff.period_end(datetime.fromtimestamp(seconds, zone)) == tariff.period_end(start)

    # A reading at the very start of a period still tells of the one before.
    peak_kw = reading and (reading.value if is_in_period(reading.seconds - 1) else 0.0)
    if plan is None or minute < plan.first:
        return peak_kw
    if reading:
        imports = plan.series.get(Key(case.regions[0].name, "power_source", case.power.source or "", "import_kw"))
        starts = (60 * plan.span.starts).tolist()
        between = [reading.seconds <= seconds < 60 * minute and is_in_period(seconds) for seconds in starts]
        return max([peak_kw or 0.0, *([] if imports is None else np.nan_to_num(imports[between]).tolist())])
    if case.prices.peak_so_far_kw != plan.basis.filed_peak_kw:
        return None
    last_planned = min(minute, plan.span.end - plan.step_minutes)
    return _planned_plant(plan, minute).peak_kw if is_in_period(60 * last_planned) else 0.0


def _planned_plant(plan: Plan, minute: int) -> Plant:
    """At the start of the step that holds this minute, or at the plan's end."""
    return plan.plants[min(max(minute - plan.first, 0) // plan.step_minutes, len(plan.sources))]


def _planned_state(plan: Plan, device: Device, minute: int) -> State:
    return device.idle_state(_planned_plant(plan, minute).state_of(device), max(minute - plan.span.end, 0) / 60)


def _planned_since(reading: Reading, minute: int, plan: Plan, device: Device, key: Key) -> Planned:
    read_at = int(reading.seconds // 60)
    step = plan.step_at(moment_at(read_at))
    step_start = read_at if step is None else plan.first + step * plan.step_minutes
    step_end = step_start + plan.step_minutes
    return Planned(
        before=_planned_state(plan, device, step_start),
        after=_planned_state(plan, device, step_end),
        has_later_step=step_end < minute,
        hours_since_before=max(minute - step_start, 0) / 60,
        hours_since_reading=max(minute - read_at, 0) / 60,
        change=_planned_change(reading, minute, plan, device, key),
    )


def _planned_change(reading: Reading, minute: int, plan: Plan, device: Device, key: Key) -> float:
    """What the plan adds to a series between the reading and the minute."""
    if key not in plan.series:
        return 0.0
    before = np.array([plant.state_of(device).get(key.quantity, np.nan) for plant in plan.plants[:-1]])
    gained = list(accumulate(np.nan_to_num(plan.series[key] - before).tolist(), initial=0.0))
    edges = np.append(plan.span.starts, plan.span.end)
    return float(np.diff(np.interp([reading.seconds / 60, minute], edges, gained))[0])
