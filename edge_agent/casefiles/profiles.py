"""Read profiles.csv. A column whose name plainly states another unit, such as kWh, is kW once it is read."""

import math
import re
from collections.abc import Collection, Iterable
from datetime import timedelta
from pathlib import Path

from edge_agent.case import Case
from edge_agent.casefiles.building import clean_name
from edge_agent.casefiles.checks.horizon import ProfileUse, profile_uses
from edge_agent.casefiles.layout import PROFILES
from edge_agent.casefiles.limits import MAX_PROFILE_ROWS
from edge_agent.casefiles.problems import Findings
from edge_agent.casefiles.tables import open_table, report_unreadable
from mries_common.errors import InputError
from mries_common.tables import Table, unescape
from mries_common.tables.clock import Clock, find_clock, is_dated, is_pvgis_time
from mries_common.tables.numbers import Notation, is_number
from mries_common.tables.stamps import read_stamps
from mries_common.tables.summer_time import settled, winter_name
from mries_common.tables.table import header_key
from mries_common.tables.times import iso_minutes
from mries_common.tables.titles import is_scaled, may_be_no_unit, power_unit_in, price_unit_in

Profiles = dict[str, tuple[float, ...]]
_HEADER_NAMES = ("time", "timestamp", "datetime", "start", "date", "zeit", "uhrzeit", "datum")


def read_profiles(
    path: Path, case: Case, findings: Findings, may_be_blank: Collection[str] = (), content: bytes | None = None
) -> tuple[tuple[str, ...], Profiles]:
    """The times and the profiles. A column takes the spelling by which the case refers to it. A blank cell is NaN."""
    uses = list(profile_uses(case, findings))
    used = {use.profile for use in uses}
    try:
        table = open_table(PROFILES, path, [*_HEADER_NAMES, *used], MAX_PROFILE_ROWS, findings, content)
        clock = _clock(table, used)
    except InputError as error:
        report_unreadable(error, path, findings)
        findings.unread.add(PROFILES)
        return (), {}
    times = _read_starts(table, clock, case.step_hours, findings)
    spare = [at for at in clock.related if any(is_dated(cell) or not is_number(cell) for cell in table.cells(at)[:1])]
    names = _profile_names(table, [*clock.columns, *spare], used, findings)
    notations = table.notations(set(names.values()))
    profiles = {}
    for name, at in names.items():
        values, faults = _read_column(cells := table.cells(at), notations[at])
        if name in may_be_blank:
            faults = {index: cause for index, cause in faults.items() if cells[index].strip()}
        if faults and name not in used:
            findings.warn(findings.table(PROFILES), f"the column {name!r} is unused and not all numbers, so is ignored")
            continue
        profiles[name] = values
        _report(faults, len(values), name, findings)
    _check_units(uses, profiles, case.step_hours, findings)
    for name, factor in _factors_to_kw(profiles, uses, case.step_hours).items():
        profiles[name] = tuple(value * factor for value in profiles[name])
    return times, profiles


def profiles_as_written(case: Case) -> Profiles:
    """The profiles in the units that their names state, so that `read_profiles` gives them back."""
    profiles = dict(case.profiles)
    for name, factor in _factors_to_kw(profiles, profile_uses(case, Findings()), case.step_hours).items():
        profiles[name] = tuple(float(f"{value / factor:.15g}") for value in profiles[name])
    return profiles


def takes_kw(use: ProfileUse) -> bool:
    """As against a price, a share, or a factor on a row of a table."""
    return bool(re.search(r"\]\.loads\..+$|_kw$", use.place.key))


def _factors_to_kw(names: Iterable[str], uses: Iterable[ProfileUse], step_hours: float) -> dict[str, float]:
    not_power = {use.profile for use in uses if not takes_kw(use)}
    return _named_factors((name for name in names if name not in not_power and not may_be_no_unit(name)), step_hours)


def _named_factors(names: Iterable[str], step_hours: float) -> dict[str, float]:
    if not step_hours > 0:
        return {}
    units = {name: power_unit_in(name) for name in names if not price_unit_in(name).currency}
    return {name: unit.to_kw(step_hours) for name, unit in units.items() if unit and unit.to_kw(step_hours) != 1}


def _check_units(uses: list[ProfileUse], names: Collection[str], step_hours: float, findings: Findings) -> None:
    as_power = {use.profile for use in uses if takes_kw(use)}
    others = {use.profile: use.place for use in uses if not takes_kw(use)}
    scaled = [name for name in names if name in as_power and is_scaled(name)]
    for name in scaled:
        text = "is read as kW, without the factor in its name. `mries import profile` converts it, with --scale"
        findings.warn(findings.table(PROFILES).at(name), text)
    for name, factor in _named_factors((name for name in names if name not in scaled), step_hours).items():
        place, unit = findings.table(PROFILES).at(name), power_unit_in(name)
        stated = f"{unit.name}{' in each step' * unit.is_energy}" if unit else ""
        if name in as_power and may_be_no_unit(name):
            findings.warn(place, f"is read as kW. If it holds {stated}, call it like 'load ({unit and unit.name})'")
        elif name in as_power and name in others:
            text = f"is read as {stated}, which does not suit {others[name].key}. Give that a column of its own"
            findings.error(place, text)
        elif name in as_power:
            findings.warn(place, f"is read as {stated}, and multiplied by {factor:g} for kW. If it is kW, rename it")
        elif name in others and others[name].key.endswith("profile") and not may_be_no_unit(name):
            text = f"is named as {stated}, but multiplies rows of {others[name].file} as it is. For kW, those rows"
            findings.warn(place, f"{text} need the factor {factor:g}")
    for name, place in others.items():
        price = price_unit_in(name)
        if name in names and re.search(r"^prices\.|cost_per_kwh$", place.key) and (price.in_cents or price.kwh == 1e3):
            text = "is named as a price in cents or per MWh, but is read per kWh. `mries import prices` converts it"
            findings.warn(findings.table(PROFILES).at(name), text)


def _clock(table: Table, used: Collection[str]) -> Clock:
    keys = set(map(header_key, used)) - {"time"}
    skip = [at for at, title in enumerate(table.header) if header_key(title) in keys]
    try:
        return find_clock(table, "Name the one with the start of each step 'time'", table.find("time"), skip)
    except InputError:
        if table.header[0]:
            raise
        return Clock((0,), frozenset({0}))  # pandas leaves its index unnamed


def _read_starts(table: Table, clock: Clock, step_hours: float, findings: Findings) -> tuple[str, ...]:
    place, back = findings.table(PROFILES).at(table.header[clock.columns[-1]]), timedelta(0)
    winter = winter_name(table, clock)
    shown = settled(winter, table, clock) if winter else None
    times = read_stamps(table, shown.clock if shown else clock)
    _report(times.faults, len(table.rows), "time", findings)
    if shown and shown.assumption:
        findings.warn(place, shown.assumption)
    elif winter and not shown and any(map(winter.is_summer, filter(None, times.values))):
        findings.error(place, winter.doubt("In its place, write"))
    if clock.marks_end and 0 < step_hours < 1e4:
        back = timedelta(minutes=round(60 * step_hours))
        findings.warn(place, "is read as the end of each step. If it holds the starts, name it 'time'")
    if table.rows and is_pvgis_time(table.rows[0].cells[clock.columns[0]]):
        findings.warn(place, "PVGIS writes UTC and watts, and neither is converted here. `mries import profile` does")
    readable = (None if index in times.faults else time for index, time in enumerate(times.values))
    return tuple(iso_minutes(time - back) if time else "" for time in readable)


def _report(faults: dict[int, str], rows: int, column: str, findings: Findings) -> None:
    if len(faults) == rows > 1:
        findings.error(findings.row(PROFILES, 0).at(column), f"{faults[0]} (likewise in every row)")
        return
    for index, cause in faults.items():
        findings.error(findings.row(PROFILES, index).at(column), cause)


def _profile_names(table: Table, clock: list[int], used: Collection[str], findings: Findings) -> dict[str, int]:
    place = findings.table(PROFILES).at("header")
    titles: dict[str, int] = {}
    for at, title in enumerate(table.header):
        if at in clock or not title:
            continue
        try:
            if titles.setdefault(name := clean_name(unescape(title)), at) != at:
                findings.error(place, f"columns {titles[name] + 1} and {at + 1} are both called {name!r}. Keep one")
        except ValueError as error:
            findings.error(place, str(error))
    by_key: dict[str, list[str]] = {}
    for title in titles:
        by_key.setdefault(header_key(title), []).append(title)
    names = dict(titles)
    for name in sorted(set(used) - titles.keys()):
        if len(matches := by_key.get(header_key(name), [])) == 1:
            names[name] = titles[matches[0]]
            if matches[0] not in used:
                names.pop(matches[0], None)
    return dict(sorted(names.items(), key=lambda item: item[1]))


def _read_column(cells: Iterable[str], notation: Notation) -> tuple[tuple[float, ...], dict[int, str]]:
    values, faults = [], {}
    for index, cell in enumerate(cells):
        try:
            values.append(notation.read(cell))
        except ValueError as error:
            values.append(math.nan)
            faults[index] = str(error)
    return tuple(values), faults
