"""Check the regions and their devices."""

from collections.abc import Iterable

import numpy as np
from numpy.polynomial.polynomial import polyval

from edge_agent.case import Case, Converter, Region, Storage
from edge_agent.casefiles.checks.places import placed_regions
from edge_agent.casefiles.limits import MAX_COEFFICIENTS, MAX_DEVICES, MAX_NAME_LENGTH, MAX_REGIONS, MAX_SEGMENTS
from edge_agent.casefiles.problems import TOP, Findings, Place
from messages.rounds import Array

_MAX_LIKELY_COP = 15


def check_hubs(case: Case, findings: Findings) -> None:
    if len(case.regions) > MAX_REGIONS:
        findings.error(TOP.at("regions"), f"{len(case.regions):,} are over the limit of {MAX_REGIONS}. Merge some")
    _check_names([(case.name, TOP)], findings)
    _check_names(((region.name, place) for region, place in placed_regions(case)), findings)
    _check_names(((unit.name, findings.row("generators", i)) for i, unit in enumerate(case.generators)), findings)
    for region, place in placed_regions(case):
        if len(region.converters) + len(region.storages) > MAX_DEVICES:
            findings.error(
                place, f"is over the limit of {MAX_DEVICES} converters and stores. Merge those that are alike"
            )
            continue
        converters = [(unit, place.at("converters").item(unit.name, i)) for i, unit in enumerate(region.converters)]
        stores = [(unit, place.at("storages").item(unit.name, i)) for i, unit in enumerate(region.storages)]
        _check_names(((unit.name, at) for unit, at in converters), findings)
        _check_names(((unit.name, at) for unit, at in stores), findings)
        for converter, at in converters:
            _check_converter(converter, at, findings)
        for store, at in stores:
            _check_store(store, at, findings)
        _check_gas_supply(case, region, place, findings)


def _check_names(named: Iterable[tuple[str, Place]], findings: Findings) -> None:
    seen = set()
    for name, place in named:
        if name and name in seen:
            findings.error(place.at("name"), f"{name!r} is a duplicate. Give each its own name")
        if len(name) > MAX_NAME_LENGTH:
            findings.error(place.at("name"), f"is over the limit of {MAX_NAME_LENGTH} characters. Shorten it")
        seen.add(name)


def _check_gas_supply(case: Case, region: Region, place: Place, findings: Findings) -> None:
    load = region.loads.get("gas", 0.0)
    if not isinstance(load, str) and load < 0:
        findings.error(place.at("loads.gas"), f"is {load:g}, and must be at least 0. Correct the value")
    users = [unit.name for unit in region.converters if unit.input == "gas" or "gas" in unit.output]
    users += [u.name for units in (region.storages, region.sources, region.sinks) for u in units if u.carrier == "gas"]
    users += ["loads.gas"] * (load != 0)
    if users and case.gas and region.gas_node is None:
        findings.error(place.at("gas_node"), f"is missing, and gas is needed for {', '.join(users)}. Add it")


def _breakpoints(
    limit_kw: float, segments: float, curves: Iterable[tuple[float, ...]], place: Place, findings: Findings
) -> Array | None:
    if segments > MAX_SEGMENTS:
        findings.error(place.at("segments"), f"{segments} are over the limit of {MAX_SEGMENTS}. Use fewer")
    elif any(len(curve) > MAX_COEFFICIENTS for curve in curves):
        findings.error(place, f"a curve is over the limit of {MAX_COEFFICIENTS} coefficients. Use fewer")
    elif segments >= 1 and limit_kw >= 0:
        return np.linspace(0, limit_kw, int(segments) + 1)
    return None


def _check_converter(unit: Converter, place: Place, findings: Findings) -> None:
    input_kw = _breakpoints(unit.max_input_kw, unit.segments, unit.output.values(), place, findings)
    if input_kw is None:
        return
    for carrier, curve in unit.output.items():
        at = place.at(f"output.{carrier}")
        output_kw = input_kw * polyval(input_kw, curve)
        if output_kw.min() < -1e-9:
            worst = output_kw.argmin()
            text = f"gives {output_kw[worst]:.4g} kW at an input of {input_kw[worst]:g} kW, and must not be negative"
            findings.error(at, f"{text}. Correct the curve, or lower max_input_kw")
        elif (output_kw > _MAX_LIKELY_COP * input_kw).any():
            remedy = "If it is in percent, divide by 100" if len(curve) == 1 else "For a fraction, write 0.8, not 0,8"
            findings.warn(at, f"gives over {_MAX_LIKELY_COP} kW for each kW of input. {remedy}")
        elif carrier == unit.input and (output_kw > input_kw).any():
            findings.warn(at, f"makes more {carrier} than it takes in, at no cost. Check the input carrier")


def _check_store(unit: Storage, place: Place, findings: Findings) -> None:
    if unit.initial_kwh > unit.capacity_kwh:
        text = f"{unit.initial_kwh:g} is above capacity_kwh = {unit.capacity_kwh:g}. Lower it"
        findings.error(place.at("initial_kwh"), text)
    curves = {"charge_efficiency": unit.charge_efficiency, "discharge_efficiency": unit.discharge_efficiency}
    power_kw = _breakpoints(unit.max_power_kw, unit.segments, curves.values(), place, findings)
    for key, curve in curves.items():
        if power_kw is None or not curve:
            continue
        efficiency = polyval(power_kw, curve)
        if (outside := np.flatnonzero((efficiency <= 0) | (efficiency > 1))).size:
            text = f"is {efficiency[outside[0]]:.4g} at {power_kw[outside[0]]:g} kW, and must be above 0 and at most 1"
            findings.error(place.at(key), f"{text}. Write 95 % as 0.95")
