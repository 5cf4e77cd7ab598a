"""What carries over from one plan to the next: store levels, on/off states and their durations, and the peak."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from edge_agent.case import Case, Converter, Storage
from edge_agent.schedule import Key, Schedule
from messages.system import Frozen


class Plant(Frozen):
    """A region's state at the start of a step. A device that it does not name is as the case says."""

    level_kwh: dict[str, float] = Field(default_factory=dict)
    input_kw: dict[str, float] = Field(default_factory=dict)
    state_hours: dict[str, float] = Field(default_factory=dict)
    """How long a unit has been on, or off. Where `input_kw` names one and this does not, long enough."""
    peak_kw: float | None = None


def is_on(unit: Converter, input_kw: float) -> bool:
    return unit.min_input_kw == 0 or input_kw > unit.min_input_kw / 2


def plants_along(case: Case, schedule: Schedule) -> Iterator[Plant]:
    """The state before each step of a verified schedule, and after the last."""
    region = case.regions[0]
    imports = schedule.series.get(Key(region.name, "power_source", case.power.source or "", "import_kw"))
    plant = Plant(
        level_kwh={store.name: store.initial_kwh for store in region.storages},
        input_kw={unit.name: unit.initial_input_kw for unit in region.converters},
        state_hours={u.name: u.initial_state_hours for u in region.converters if u.initial_state_hours is not None},
        peak_kw=None if imports is None else case.prices.peak_so_far_kw,
    )
    yield plant
    for step in range(case.steps):
        levels, inputs = (
            {name: float(schedule.series[Key(region.name, kind, name, quantity)][step]) for name in names}
            for kind, quantity, names in (
                ("storage", "level_kwh", plant.level_kwh),
                ("converter", "input_kw", plant.input_kw),
            )
        )
        hours = {name: before + case.step_hours for name, before in plant.state_hours.items()}
        for unit in region.converters:
            if is_on(unit, inputs[unit.name]) != is_on(unit, plant.input_kw[unit.name]):
                hours[unit.name] = case.step_hours
        peak_kw = None if imports is None else max(plant.peak_kw or 0.0, float(imports[step]))
        yield (plant := Plant(level_kwh=levels, input_kw=inputs, state_hours=hours, peak_kw=peak_kw))


def starting_from(case: Case, plant: Plant, *, last: bool) -> Case:
    """The case from this state on. Unless its horizon is the `last`, it asks less of the stores' final levels."""
    region = case.regions[0]
    devices = {
        "storages": tuple(_store_from(case, store, plant, last) for store in region.storages),
        "converters": tuple(_unit_from(unit, plant) for unit in region.converters),
    }
    peak = {} if plant.peak_kw is None else {"peak_so_far_kw": plant.peak_kw}
    return case.model_copy(
        update={"regions": (region.model_copy(update=devices),), "prices": case.prices.model_copy(update=peak)}
    )


def _unit_from(unit: Converter, plant: Plant) -> Converter:
    if (input_kw := plant.input_kw.get(unit.name)) is None:
        return unit
    input_kw = min(max(input_kw, unit.min_input_kw), unit.max_input_kw) * is_on(unit, input_kw)
    hours = plant.state_hours.get(unit.name) if unit.min_input_kw else None
    return unit.model_copy(update={"initial_input_kw": input_kw, "initial_state_hours": hours})


def _store_from(case: Case, store: Storage, plant: Plant, last: bool) -> Storage:
    level_kwh = min(max(plant.level_kwh.get(store.name, store.initial_kwh), 0.0), store.capacity_kwh)
    least_kwh, _ = store.final_range_kwh
    if not last:
        end = {"final_kwh": min(least_kwh, _within_reach_kwh(case, store, level_kwh)), "exact_final_kwh": None}
    else:
        end = {} if store.final_kwh is not None else {"exact_final_kwh": least_kwh}
    return store.model_copy(update={"initial_kwh": level_kwh, **end})


def _within_reach_kwh(case: Case, store: Storage, level_kwh: float) -> float:
    """Where charging at half power ends. A horizon may end at any hour, such as just after a fleet has been driving."""
    power_kw = store.max_power_kw / 2
    kept_kw = power_kw * float(np.polynomial.polynomial.polyval(power_kw, store.charge_efficiency))
    gains_kwh = case.step_hours * (kept_kw * case.series(store.availability) - case.series(store.drain_kw))
    for gain_kwh in gains_kwh.tolist():
        level_kwh = min((1 - store.loss_per_hour) ** case.step_hours * level_kwh + gain_kwh, store.capacity_kwh)
    return max(level_kwh, 0.0)
