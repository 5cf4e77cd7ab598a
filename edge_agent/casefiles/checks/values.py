"""Check what each profile holds, be it a number or a column, against its range and against the others."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.case import WEATHER_RANGES, Case, PowerLoad, Prices
from edge_agent.casefiles.checks.places import placed_devices, placed_parts, placed_regions
from edge_agent.casefiles.layout import PROFILES
from edge_agent.casefiles.problems import Findings, Place
from edge_agent.schema import Part, Profile, at_step
from messages.rounds import Array


class _Range(NamedTuple):
    low: float
    high: float
    needs: str
    remedy: str
    whole: bool = False

    def outside(self, values: Array) -> NDArray[np.intp]:
        return np.flatnonzero((values < self.low) | (values > self.high) | (self.whole & (values % 1 > 0)))


_NOT_NEGATIVE = _Range(0, math.inf, "0 or more", "Set it to 0")
_RANGES = {
    "availability": _Range(0, 1, "a share from 0 to 1", "Write 80 % as 0.8"),
    "in_service": _Range(0, 1, "0 or 1", "Write 1 where the pipe is in service", whole=True),
    "temperature_c": _Range(*WEATHER_RANGES["temperature_c"], "a temperature outdoors", "Give it in degrees Celsius"),
    "irradiance_w_m2": _Range(*WEATHER_RANGES["irradiance_w_m2"], "the sun's power on the ground", "Give it in W/m2"),
}


def known_values(case: Case, profile: Profile) -> Array:
    """As `Case.series`, with NaN for what another check reports as missing or unusable."""
    values = case.profiles.get(profile, ()) if isinstance(profile, str) else (profile,) * max(case.steps, 1)
    if not values or len(values) != max(case.steps, 1):
        return np.full(max(case.steps, 1), np.nan)
    return np.nan_to_num(values, nan=np.nan, posinf=np.nan, neginf=np.nan)


def check_values(case: Case, findings: Findings) -> None:
    seen = set()
    for part, place in placed_parts(case, findings):
        for key, profile in part.profile_items():
            if (allowed := _range_of(part, key)) and (profile, allowed) not in seen:
                _check_range(case, profile, allowed, place.at(key), findings)
                if isinstance(profile, str):
                    seen.add((profile, allowed))
    for place, low, high_key, high in _ordered_pairs(case):
        lows, highs = known_values(case, low), known_values(case, high)
        if (steps := np.flatnonzero(lows > highs)).size:
            step, varies = int(steps[0]), isinstance(low, str) or isinstance(high, str)
            when = f" {at_step(case, step)}{f' and {steps.size - 1} more' * (steps.size > 1)}" if varies else ""
            findings.error(place, f"{lows[step]:g} is above {high_key} = {highs[step]:g}{when}. Lower it")


def _range_of(part: Part, key: str) -> _Range | None:
    signed = isinstance(part, Prices | PowerLoad) or key == "cost_per_kwh" or key.startswith("loads.")
    return None if signed and key != "loads.gas" else _RANGES.get(key, _NOT_NEGATIVE)


def _check_range(case: Case, profile: Profile, allowed: _Range, place: Place, findings: Findings) -> None:
    values = known_values(case, profile)
    if not (steps := allowed.outside(values)).size:
        return
    if not isinstance(profile, str):
        findings.error(place, f"is {profile:g}, and must be {allowed.needs}. {allowed.remedy}")
        return
    wrong = "negative" if allowed is _NOT_NEGATIVE else f"out of range, as with {values[steps[0]]:g},"
    text = f"is {wrong} in {steps.size} row(s), and {place.file}, {place.key} needs {allowed.needs}"
    findings.error(findings.row(PROFILES, int(steps[0])).at(profile), f"{text}. {allowed.remedy}")


def _ordered_pairs(case: Case) -> Iterator[tuple[Place, Profile, str, Profile]]:
    """A place and its profile, and the key and the profile that it must not exceed."""
    for region, place in placed_regions(case):
        for device, at in placed_devices(region, place):
            for low_key, high_key in device.ordered_profiles():
                yield at.at(low_key), getattr(device, low_key), high_key, getattr(device, high_key)
