"""Converters and stores (Eq. 18-23), sources and sinks: what each hub needs of each carrier."""

from collections.abc import Callable
from itertools import accumulate
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from edge_agent.case import CARRIERS, Carrier, Converter, Region, Storage, Terminal
from edge_agent.schedule import Key
from edge_agent.verify.audit import Audit
from messages.rounds import Array

Demand = dict[Carrier, Array]
"""What a hub takes from outside, in kW; negative when it gives."""


def hub_demand(audit: Audit, region: Region) -> Demand:
    """Check a hub's devices, and record its loads, its imports and its `operating_cost` in each step."""
    case = audit.case
    loads: Demand = {carrier: case.series(profile) for carrier, profile in region.loads.items()}
    demand: Demand = {carrier: audit.zeros() + loads.get(carrier, 0.0) for carrier in (*CARRIERS, *region.carriers)}
    costs = [
        *(_convert(audit, region.name, converter, demand) for converter in region.converters),
        *(_store(audit, region.name, store, demand) for store in region.storages),
        *(_terminal(audit, region.name, "source", source, demand) for source in region.sources),
        *(_terminal(audit, region.name, "sink", sink, demand) for sink in region.sinks),
    ]
    outside = {"electricity": True, "gas": region.gas_node or not case.gas, "heat": region.heat_node and case.heat}
    audit.record(
        region.name,
        "hub",
        region.name,
        **{f"{carrier}_load_kw": kw for carrier, kw in loads.items()},
        **{f"{carrier}_import_kw": demand[carrier] if joined else audit.zeros() for carrier, joined in outside.items()},
        operating_cost=sum(costs, audit.zeros()),
    )
    return demand


def _chords(curve: Callable[[Array], Array], limit: float, segments: int, at: Array) -> Array:
    """Eq. 21-23: the curve's linear interpolation over equal pieces of [0, limit]."""
    corners = np.linspace(0.0, limit, segments + 1)
    return np.asarray(np.interp(at, corners, curve(corners)))


def _polynomial(*coefficients: float) -> Callable[[Array], Array]:
    """c0 + c1 x + c2 x^2 + ..."""
    return lambda x: np.asarray(np.polyval(coefficients[::-1], x))


def _energy_cost(audit: Audit, unit: Converter | Storage | Terminal, kw: Array) -> Array:
    return audit.case.series(unit.cost_per_kwh) * kw * audit.case.step_hours


def _convert(audit: Audit, region: str, converter: Converter, demand: Demand) -> Array:
    """Check a converter, add it to the hub's demand, and return its cost in each step."""
    case, subject = audit.case, f"converter {converter.name} of {region}"
    input_kw = audit.decision(Key(region, "converter", converter.name, "input_kw"))
    since_before_kw = np.append(converter.initial_input_kw, input_kw)
    on = (since_before_kw > converter.min_input_kw / 2) | (converter.min_input_kw == 0)
    was_on, is_on = on[:-1], on[1:]
    most_kw = converter.max_input_kw * case.series(converter.availability)
    audit.within("converters", f"{subject}: input", input_kw, 0.0, most_kw)
    if converter.min_input_kw > 0:
        _check_switching(audit, subject, converter, input_kw, on)
        audit.record(region, "converter", converter.name, on=is_on.astype(np.float64))
    if converter.ramp_kw_per_hour is not None:
        change_kw = np.abs(np.diff(since_before_kw)) * (was_on & is_on)
        ramp_kw = converter.ramp_kw_per_hour * case.step_hours
        audit.within("ramps", f"{subject}: change of input", change_kw, 0.0, ramp_kw)
    demand[converter.input] += input_kw
    for carrier, coefficients in converter.output.items():
        curve_kw = _chords(_polynomial(0.0, *coefficients), converter.max_input_kw, converter.segments, input_kw)
        output_kw = curve_kw * case.series(converter.output_scale)
        demand[carrier] -= output_kw
        audit.record(region, "converter", converter.name, **{f"{carrier}_output_kw": output_kw})
    return _energy_cost(audit, converter, input_kw) + converter.start_cost * (is_on & ~was_on)


def _check_switching(audit: Audit, subject: str, converter: Converter, input_kw: Array, on: NDArray[np.bool_]) -> None:
    """It is off or at its minimum, and stays so for its minimum time. `on` begins with the state before step 0."""
    case, least_kw = audit.case, converter.min_input_kw
    audit.within("minimum loads", f"{subject}: input while on", input_kw, np.where(on[1:], least_kw, -np.inf), np.inf)
    audit.within("minimum loads", f"{subject}: input while off", np.where(on[1:], 0.0, input_kw), -np.inf, 0.0)
    changes = np.flatnonzero(np.diff(on))
    began = -np.inf if converter.initial_state_hours is None else -converter.initial_state_hours / case.step_hours
    lasted_hours = np.diff(np.append(began, changes)) * case.step_hours
    for state, key, verb in ((True, "min_up_hours", "stops"), (False, "min_down_hours", "starts")):
        hours, early = getattr(converter, key), audit.zeros()
        early[changes] = (on[changes] == state) & (lasted_hours < hours - 1e-9)
        if early.any():
            audit.fail("minimum times", subject, f"{verb} before its {key} of {hours:g} have passed", early)


def _store(audit: Audit, region: str, store: Storage, demand: Demand) -> Array:
    """Check a store, add it to the hub's demand, and return its cost in each step."""
    case, subject = audit.case, f"storage {store.name} of {region}"
    charge_kw = audit.decision(Key(region, "storage", store.name, "charge_kw"))
    discharge_kw = audit.decision(Key(region, "storage", store.name, "discharge_kw"))
    available = case.series(store.availability)
    audit.within("store power", f"{subject}: charge", charge_kw, 0.0, store.max_power_kw * available)
    audit.within("store power", f"{subject}: discharge", discharge_kw, 0.0, store.discharge_limit_kw * available)
    both_kw = np.minimum(charge_kw, discharge_kw)
    audit.within("store power", f"{subject}: simultaneous charge and discharge", both_kw, -np.inf, 0.0)

    charging, discharging = _polynomial(*store.charge_efficiency), _polynomial(*store.discharge_efficiency)
    kept_kw = _chords(lambda x: x * charging(x), store.max_power_kw, store.segments, charge_kw)
    drawn_kw = _chords(
        lambda x: x / np.where(x > 0, discharging(x), 1.0), store.max_power_kw, store.segments, discharge_kw
    )
    level_kwh = _levels_kwh(store, kept_kw - drawn_kw - case.series(store.drain_kw), case.step_hours)
    audit.within("store levels", f"{subject}: level", level_kwh, case.series(store.min_kwh), store.capacity_kwh, "kWh")
    least_kwh, most_kwh = store.final_range_kwh
    final_kwh = np.append(np.full(case.steps - 1, least_kwh), level_kwh[-1])
    audit.within("store levels", f"{subject}: final level", final_kwh, least_kwh, most_kwh, "kWh")
    audit.record(region, "storage", store.name, level_kwh=level_kwh)
    demand[store.carrier] += charge_kw - discharge_kw
    return _energy_cost(audit, store, discharge_kw)


def _levels_kwh(store: Storage, gain_kw: Array, step_hours: float) -> Array:
    """At the end of each step: what the standing loss leaves of the level before, plus the gain."""
    left = (1 - store.loss_per_hour) ** step_hours
    levels = accumulate(gain_kw * step_hours, lambda level, gain: left * level + gain, initial=store.initial_kwh)
    return np.array(list(levels)[1:])


def _terminal(audit: Audit, region: str, kind: Literal["source", "sink"], unit: Terminal, demand: Demand) -> Array:
    """Check a source or a sink, add it to the hub's demand, and return its cost in each step."""
    way, sign = ("output", -1) if kind == "source" else ("input", 1)
    kw = audit.decision(Key(region, kind, unit.name, f"{way}_kw"))
    limits_kw = audit.case.series(unit.min_kw), audit.case.series(unit.max_kw)
    audit.within(f"{kind}s", f"{kind} {unit.name} of {region}: {way}", kw, *limits_kw)
    demand[unit.carrier] += sign * kw
    return _energy_cost(audit, unit, kw)
