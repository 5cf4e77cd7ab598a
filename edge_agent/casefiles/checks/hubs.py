"""Check the regions and their devices."""

from collections.abc import Iterable

import numpy as np
from numpy.polynomial.polynomial import polyval

from edge_agent.case import Case, Converter, Region, Storage
from edge_agent.casefiles.checks.places import placed_devices, placed_regions
from edge_agent.casefiles.layout import DEVICE_LISTS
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
        if len(placed_devices(region, place)) > MAX_DEVICES:
            findings.error(place, f"is over the limit of {MAX_DEVICES} devices. Merge those that are alike")
            continue
        for kind in DEVICE_LISTS:
            _check_names(((unit.name, at) for unit, at in placed_devices(region, place, kind)), findings)
        for converter, at in placed_devices(region, place, "converters"):
            _check_converter(converter, at, findings)
            _check_switching(converter, at, findings)
        for store, at in placed_devices(region, place, "storages"):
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


def _check_at_most(
    unit: Converter | Storage, keys: Iterable[str], limit: str, place: Place, findings: Findings
) -> None:
    for key in keys:
        if (getattr(unit, key) or 0.0) > getattr(unit, limit):
            findings.error(
                place.at(key), f"{getattr(unit, key):g} is above {limit} = {getattr(unit, limit):g}. Lower it"
            )


def _check_switching(unit: Converter, place: Place, findings: Findings) -> None:
    _check_at_most(unit, ("min_input_kw", "initial_input_kw"), "max_input_kw", place, findings)
    if unit.min_input_kw == 0:
        for key in ("start_cost", "min_up_hours", "min_down_hours"):
            if getattr(unit, key) > 0:
                text = "needs a min_input_kw above 0, as a device without one is never off. Add that, or remove this"
                findings.error(place.at(key), text)
    elif 0 < unit.initial_input_kw < unit.min_input_kw <= unit.max_input_kw:
        text = f"{unit.initial_input_kw:g} is neither off nor on. Give 0, or at least min_input_kw"
        findings.error(place.at("initial_input_kw"), f"{text} = {unit.min_input_kw:g}")
    elif unit.min_input_kw <= 1 and unit.max_input_kw >= 10:
        text = f"is only {unit.min_input_kw:g} kW. If it is a share, multiply it by max_input_kw"
        findings.warn(place.at("min_input_kw"), text)


def _check_store(unit: Storage, place: Place, findings: Findings) -> None:
    _check_at_most(unit, ("initial_kwh", "final_kwh", "exact_final_kwh"), "capacity_kwh", place, findings)
    _check_at_most(unit, ("max_discharge_kw",), "max_power_kw", place, findings)
    if unit.final_kwh is not None and unit.exact_final_kwh is not None:
        findings.error(place.at("exact_final_kwh"), "cannot go with final_kwh, the least level at the end. Keep one")
    if unit.loss_per_hour >= 1:
        text = f"is {unit.loss_per_hour:g}, and must be a share below 1. Write 1 % as 0.01"
        findings.error(place.at("loss_per_hour"), text)
    curves = {"charge_efficiency": unit.charge_efficiency, "discharge_efficiency": unit.discharge_efficiency}
    power_kw = _breakpoints(unit.max_power_kw, unit.segments, curves.values(), place, findings)
    for key, curve in curves.items():
        if power_kw is None or not curve:
            continue
        efficiency = polyval(power_kw, curve)
        if (outside := np.flatnonzero((efficiency <= 0) | (efficiency > 1))).size:
            text = f"is {efficiency[outside[0]]:.4g} at {power_kw[outside[0]]:g} kW, and must be above 0 and at most 1"
            findings.error(place.at(key), f"{text}. Write 95 % as 0.95")
