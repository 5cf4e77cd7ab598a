"""Check that each store can keep its levels over the horizon, if it is given all the power that it can take."""

import numpy as np
from numpy.polynomial.polynomial import polyval

from edge_agent.case import Case, Storage
from edge_agent.casefiles.checks.places import placed_devices, placed_regions
from edge_agent.casefiles.checks.values import at_step
from edge_agent.casefiles.problems import Findings, Place
from messages.rounds import Array

_ROUNDING_KWH = 1e-6


def check_levels(case: Case, findings: Findings) -> None:
    """For a case with no other error."""
    for region, place in placed_regions(case):
        for store, at in placed_devices(region, place, "storages"):
            _check_store(case, store, at, findings)


def _most(corners_kw: Array, curve_kw: Array, limit_kw: Array) -> Array:
    """The highest point of the interpolated curve up to each limit."""
    passed = np.maximum.accumulate(curve_kw)[np.searchsorted(corners_kw, limit_kw, side="right") - 1]
    return np.asarray(np.maximum(passed, np.interp(limit_kw, corners_kw, curve_kw)))


def _check_store(case: Case, store: Storage, place: Place, findings: Findings) -> None:
    kw, available = np.linspace(0, store.max_power_kw, store.segments + 1), case.series(store.availability)
    kept_kw = _most(kw, kw * polyval(kw, store.charge_efficiency), store.max_power_kw * available)
    drawn_kw = _most(kw, kw / polyval(kw, store.discharge_efficiency), store.discharge_limit_kw * available)
    drain_kw, floor_kwh = case.series(store.drain_kw), case.series(store.min_kwh)
    left, hours = (1 - store.loss_per_hour) ** case.step_hours, case.step_hours
    more = "or raise initial_kwh, max_power_kw or availability"
    lowest = highest = store.initial_kwh
    for step in range(case.steps):
        highest = min(left * highest + hours * (kept_kw[step] - drain_kw[step]), store.capacity_kwh)
        lowest = max(left * lowest - hours * (drawn_kw[step] + drain_kw[step]), floor_kwh[step])
        if highest < floor_kwh[step] - _ROUNDING_KWH:
            when, short_kwh = at_step(case, step), floor_kwh[step] - highest
            key, cause = (
                ("min_kwh", f"{floor_kwh[step]:g} kWh cannot be reached")
                if floor_kwh[step]
                else ("drain_kw", "empties the store")
            )
            text = f"{cause} {when}: charging all it can, it is {short_kwh:.4g} kWh short. Lower it, {more}"
            findings.error(place.at(key), text)
            return
    least_kwh, most_kwh = store.final_range_kwh
    given = next((key for key in ("final_kwh", "exact_final_kwh") if getattr(store, key) is not None), None)
    at, goal = place.at(given or "final_kwh"), f"{least_kwh:g} kWh"
    if not given:
        goal = f"is not given, so the store must end at initial_kwh = {least_kwh:g}, which"
    if highest < least_kwh - _ROUNDING_KWH:
        text = f"{goal} cannot be reached: charging all it can, it ends at {highest:.6g} kWh"
        findings.error(at, f"{text}. Give a lower one, or raise max_power_kw or availability")
    elif lowest > most_kwh + _ROUNDING_KWH:
        text = f"{goal} cannot be reached: min_kwh and its limit on discharge leave it at {lowest:.6g} kWh or more"
        findings.error(at, f"{text}. Give final_kwh, which lets it end higher")
