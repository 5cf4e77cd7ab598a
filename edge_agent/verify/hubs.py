"""Converters and stores (Eq. 18-23): what each hub needs of each carrier."""

from collections.abc import Callable

import numpy as np

from edge_agent.case import CARRIERS, Carrier, Converter, Region, Storage
from edge_agent.schedule import Key
from edge_agent.verify.audit import Audit
from messages.rounds import Array

Demand = dict[Carrier, Array]
"""What a hub takes from outside, in kW; negative when it gives."""


def hub_demand(audit: Audit, region: Region) -> Demand:
    loads: Demand = {carrier: audit.case.series(profile) for carrier, profile in region.loads.items()}
    demand: Demand = {carrier: audit.zeros() + loads.get(carrier, 0.0) for carrier in (*CARRIERS, *region.carriers)}
    for converter in region.converters:
        _convert(audit, region.name, converter, demand)
    for store in region.storages:
        demand[store.carrier] += _store(audit, region.name, store)
    audit.record(region.name, "hub", region.name, **{f"{carrier}_load_kw": kw for carrier, kw in loads.items()})
    imports = {f"{carrier}_import_kw": kw for carrier, kw in demand.items() if carrier != "cooling"}
    audit.record(region.name, "hub", region.name, **imports)
    return demand


def _chords(curve: Callable[[Array], Array], limit: float, segments: int, at: Array) -> Array:
    """Eq. 21-23: the curve's linear interpolation over equal pieces of [0, limit]."""
    corners = np.linspace(0.0, limit, segments + 1)
    return np.asarray(np.interp(at, corners, curve(corners)))


def _polynomial(*coefficients: float) -> Callable[[Array], Array]:
    """c0 + c1 x + c2 x^2 + ..."""
    return lambda x: np.asarray(np.polyval(coefficients[::-1], x))


def _convert(audit: Audit, region: str, converter: Converter, demand: Demand) -> None:
    input_kw = audit.decision(Key(region, "converter", converter.name, "input_kw"))
    audit.within("converters", f"converter {converter.name} of {region}: input", input_kw, 0.0, converter.max_input_kw)
    demand[converter.input] += input_kw
    for carrier, coefficients in converter.output.items():
        output_kw = _chords(_polynomial(0.0, *coefficients), converter.max_input_kw, converter.segments, input_kw)
        demand[carrier] -= output_kw
        audit.record(region, "converter", converter.name, **{f"{carrier}_output_kw": output_kw})


def _store(audit: Audit, region: str, store: Storage) -> Array:
    """Check a store, and return what it takes from its hub."""
    subject = f"storage {store.name} of {region}"
    charge_kw = audit.decision(Key(region, "storage", store.name, "charge_kw"))
    discharge_kw = audit.decision(Key(region, "storage", store.name, "discharge_kw"))
    audit.within("store power", f"{subject}: charge", charge_kw, 0.0, store.max_power_kw)
    audit.within("store power", f"{subject}: discharge", discharge_kw, 0.0, store.max_power_kw)
    both_kw = np.minimum(charge_kw, discharge_kw)
    audit.within("store power", f"{subject}: simultaneous charge and discharge", both_kw, -np.inf, 0.0)

    charging, discharging = _polynomial(*store.charge_efficiency), _polynomial(*store.discharge_efficiency)
    kept_kw = _chords(lambda x: x * charging(x), store.max_power_kw, store.segments, charge_kw)
    drawn_kw = _chords(
        lambda x: x / np.where(x > 0, discharging(x), 1.0), store.max_power_kw, store.segments, discharge_kw
    )
    level_kwh = store.initial_kwh + np.cumsum(kept_kw - drawn_kw) * audit.case.step_hours
    audit.within("store levels", f"{subject}: level", level_kwh, 0.0, store.capacity_kwh, "kWh")
    final_kwh = np.append(np.full(audit.case.steps - 1, store.initial_kwh), level_kwh[-1])
    audit.within("store levels", f"{subject}: final level", final_kwh, store.initial_kwh, store.initial_kwh, "kWh")
    audit.record(region, "storage", store.name, level_kwh=level_kwh)
    return charge_kw - discharge_kw
