"""Take a solver's noise out of a schedule, so that an idle device reads 0 and a full one its rating."""

import numpy as np

from edge_agent.case import Case
from edge_agent.schedule import DECISIONS, Key, Schedule
from messages.rounds import Array

DECIMALS = 2
NOISE_KW = 0.025
"""An interior-point solver stops up to about 0.02 kW short of a limit. Verification allows twenty times this."""
NOISE_KWH = 0.05
_METERED = ("_kw", "_kvar", "_kwh", "_a")


def rounded_decisions(schedule: Schedule) -> Schedule:
    """Set points in steps of 0.01 kW. Do this before verifying, so that what is verified is what is carried out."""
    series = dict(schedule.series)
    for key, kw in schedule.series.items():
        if (key.kind, key.quantity) in DECISIONS:
            series[key] = _without_drift(kw) if key.kind == "storage" else _rounded(kw)
    return Schedule(schedule.times, series)


def rounded_states(case: Case, schedule: Schedule) -> Schedule:
    """What verification derived, to what a meter resolves. A store that is all but at a limit is at it."""
    series = {
        key: values if (key.kind, key.quantity) in DECISIONS else _rounded_state(key, values)
        for key, values in schedule.series.items()
    }
    for region in case.regions:
        for store in region.storages:
            if (key := Key(region.name, "storage", store.name, "level_kwh")) in series:
                for limit_kwh in (*store.final_range_kwh, case.series(store.min_kwh), store.capacity_kwh):
                    series[key] = np.where(np.abs(series[key] - limit_kwh) < NOISE_KWH, limit_kwh, series[key])
    return Schedule(schedule.times, series)


def _rounded_state(key: Key, values: Array) -> Array:
    if key.kind == "hub" and key.quantity.endswith("_import_kw"):
        return _rounded(values)
    # The two sides of a boundary are compared by their own rows, and a load is the user's own figure.
    is_metered = key.quantity.endswith(_METERED) and key.kind not in ("boundary", "hub")
    return np.round(values, DECIMALS if is_metered else 6) + 0.0


def _rounded(kw: Array) -> Array:
    return np.where(np.abs(kw) < NOISE_KW, 0.0, np.round(kw, DECIMALS))


def _without_drift(kw: Array) -> Array:
    """A store adds its set points up, so each step at part load makes up for the rounding of those before it."""
    result, owed_kw = _rounded(kw), 0.0
    most_kw = result.max(initial=0.0)
    for step, wanted_kw in enumerate(kw.tolist()):
        owed_kw += wanted_kw - result[step]
        if NOISE_KW < result[step] + owed_kw < most_kw and 0 < result[step] < most_kw:
            result[step], owed_kw = round(result[step] + owed_kw, DECIMALS), owed_kw - round(owed_kw, DECIMALS)
    return result
