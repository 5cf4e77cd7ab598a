"""Check the times and the profiles."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

from edge_agent.case import Case
from edge_agent.casefiles.checks.places import placed_parts
from edge_agent.casefiles.layout import PROFILES
from edge_agent.casefiles.limits import MAX_MAGNITUDE
from edge_agent.casefiles.problems import TOP, Findings, Place
from mries_common.tables.table import header_key
from mries_common.timezones import zone_named

# One zone for each widely used rule of daylight saving.
_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York", "Australia/Sydney")


class ProfileUse(NamedTuple):
    profile: str
    place: Place


def profile_uses(case: Case, findings: Findings) -> Iterator[ProfileUse]:
    """Every place that names a column of profiles.csv."""
    for part, place in placed_parts(case, findings):
        for key, value in part.profile_items():
            if isinstance(value, str) and value:
                yield ProfileUse(value, place.at(key))


def check_profiles(case: Case, findings: Findings) -> None:
    if PROFILES in findings.unread:
        return
    file = findings.table(PROFILES)
    for name, values in case.profiles.items():
        if not name or header_key(name) == "time":
            findings.error(file, f"a profile cannot be called {name!r}. Rename it")
        if len(values) != case.steps:
            findings.error(file.at(name), f"has {len(values)} values for {case.steps} steps. Give one for each step")
            continue
        from_file = PROFILES in findings.lines  # The reader has reported its NaNs.
        for step, value in enumerate(values):
            if abs(value) > MAX_MAGNITUDE or (math.isnan(value) and not from_file):
                text = f"{value:g} is not a usable number. Give a finite one, up to {MAX_MAGNITUDE:g}"
                findings.error(findings.row(PROFILES, step).at(name), text)
    seen = set()
    for name, place in profile_uses(case, findings):
        if name not in case.profiles and (name, place.file) not in seen:
            seen.add((name, place.file))
            hint = findings.suggest(name, case.profiles)
            findings.error(place, f"{file.file} has no column {name!r}.{hint} Correct the name, or add the column")


def check_times(case: Case, findings: Findings, *, open_ended: bool) -> None:
    file = findings.table(PROFILES)
    if not case.times and PROFILES not in findings.unread:
        findings.error(file, "has no rows. Add one for each step")
    times = [datetime.fromisoformat(time) if time else None for time in case.times]
    known = {index: time for index, time in enumerate(times) if time}
    if len({time.tzinfo is None for time in known.values()}) > 1:
        index = next(index for index, time in known.items() if time.tzinfo is None)
        findings.error(findings.row(PROFILES, index).at("time"), "has no UTC offset, and others do. Give it one too")
        return
    pairs = {index: (a, b) for index, (a, b) in enumerate(pairwise(times), 1) if a and b}
    minutes = {index: (b - a) / timedelta(minutes=1) for index, (a, b) in pairs.items()}
    step_minutes = case.step_hours * 60
    uneven = [index for index, gap in minutes.items() if abs(gap - step_minutes) > 0.05]
    if uneven and len(uneven) == len(minutes) and len(gaps := set(minutes.values())) == 1 and min(gaps) > 0:
        gap = min(gaps)
        text = (
            f"is {case.step_hours:g}, but the rows of {file.file} are {gap:g} minutes apart. Set it to {gap / 60:.6g}"
        )
        findings.error(TOP.at("step_hours"), text)
        return
    for index in uneven:
        place, (before, after) = findings.row(PROFILES, index).at("time"), pairs[index]
        if _is_clock_change(before, after, timedelta(minutes=round(step_minutes))):
            findings.warn(place, "read as the change of daylight saving time. Add UTC offsets to make that certain")
        elif not (open_ended and minutes[index] > step_minutes and _is_whole(minutes[index] / step_minutes)):
            findings.error(place, _uneven_step(case, index, minutes[index]))


def _is_whole(steps: float) -> bool:
    return abs(steps - round(steps)) < 0.01


def _uneven_step(case: Case, index: int, minutes: float) -> str:
    before, after = case.times[index - 1], case.times[index]
    clock_change = "or add UTC offsets, such as +01:00, if the clocks changed"
    if minutes == 0:
        return f"{after} comes twice. Remove one row, {clock_change}"
    if minutes < 0:
        return f"{after} is earlier than {before} above it. Sort the rows by time, {clock_change}"
    if minutes > case.step_hours * 60:
        return f"there is a gap between {before} and {after}. Add a row every {case.step_hours:g} h, {clock_change}"
    return f"{after} is only {minutes:g} minutes after {before}. Keep one row every {case.step_hours:g} h"


def _is_clock_change(before: datetime, after: datetime, step: timedelta) -> bool:
    """Whether local clocks somewhere really showed `after` one step later than `before`."""
    if before.tzinfo or abs(after - before - step) != timedelta(hours=1):
        return False
    later = ((before.replace(tzinfo=zone).astimezone(UTC) + step).astimezone(zone) for zone in map(zone_named, _ZONES))
    return any(time.replace(tzinfo=None) == after for time in later)
