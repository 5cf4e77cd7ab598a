"""Read a case's tables into rows and profiles."""

import math
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from edge_agent.casefiles.building import REPORTED, build, clean_name, is_numeric
from edge_agent.casefiles.layout import PROFILES, TABLES, column_of, fields_of
from edge_agent.casefiles.limits import MAX_NODES, MAX_ROWS, MAX_STEPS
from edge_agent.casefiles.problems import Findings, Place, nearest
from messages.errors import InputError
from messages.files.tables import Table, read_table, unescape
from messages.files.tables.numbers import Notation
from messages.files.tables.table import header_key
from messages.files.tables.times import iso_minutes, join_date_and_time, read_times
from messages.system import Frozen

_TIME_COLUMNS = ("time", "timestamp", "datetime", "zeit", "uhrzeit")
_DATE_COLUMNS = ("date", "datum")


def report_unreadable(error: InputError, path: Path, findings: Findings) -> None:
    """File an error of the form "PATH, PLACE: TEXT" under the file's own name."""
    place, _, text = str(error).removeprefix(str(path)).partition(": ")
    findings.error(Place(path.name, place.removeprefix(", ")), text)


def _open(name: str, path: Path, expected: Sequence[str], max_rows: int, findings: Findings) -> Table:
    findings.files[name] = path.name
    table = read_table(path, expected, max_rows=max_rows)
    findings.lines[name] = [row.line for row in table.rows]
    if table.assumption:
        findings.warn(findings.table(name), table.assumption)
    return table


def read_rows(name: str, path: Path, findings: Findings) -> tuple[Frozen, ...]:
    model, fields = TABLES[name], fields_of(name)
    try:
        table = _open(name, path, list(map(column_of, fields)), MAX_NODES if "start" in fields else MAX_ROWS, findings)
        positions = {field: at for field in fields if (at := table.find(column_of(field))) is not None}
    except InputError as error:
        report_unreadable(error, path, findings)
        findings.unread.add(name)
        return ()
    absent = _check_header(name, table, positions, findings)
    if not positions or {"start", "end"} & absent.keys():
        findings.unread.add(name)
        return ()
    notations = table.notations(at for field, at in positions.items() if is_numeric(model, field))
    required = {field for field in fields if model.model_fields[field].is_required()}
    rows = []
    for index, row in enumerate(table.rows):
        place, raw = findings.row(name, index), dict(absent)
        for field, at in positions.items():
            if not (cell := row.cells[at]) and field not in required:
                continue
            try:
                raw[field] = notations[at].read(cell) if at in notations else unescape(cell)
            except ValueError as error:
                findings.error(place.at(column_of(field)), str(error))
                raw[field] = REPORTED
        rows.append(build(model, raw, place, findings))
    return tuple(rows)


def _check_header(name: str, table: Table, positions: dict[str, int], findings: Findings) -> dict[str, object]:
    """Report missing and unknown columns, and return the fields that no row can have."""
    place = findings.table(name).at("header")
    missing = {column_of(field): field for field in fields_of(name) if field not in positions}
    absent: dict[str, object] = {}
    for at, title in enumerate(table.header):
        if at in positions.values() or not title or not positions:
            continue
        # To ignore a misspelt optional column would lift a limit, or drop a profile, unnoticed.
        if meant := nearest(title, missing, 0.6):
            findings.error(place, f"unknown column {title!r}. Did you mean {meant!r}? Rename it, and mind the unit")
            absent[missing.pop(meant)] = REPORTED
        else:
            findings.warn(place, f"the column {title!r} is not part of the format, and is ignored")
    if needed := [column for column, field in missing.items() if TABLES[name].model_fields[field].is_required()]:
        columns = ", ".join(map(column_of, fields_of(name)))
        findings.error(place, f"no column {', '.join(needed)}. The header should name {columns}")
    return absent | {missing[column]: REPORTED for column in needed}


def read_profiles(
    path: Path, used: Collection[str], findings: Findings
) -> tuple[tuple[str, ...], dict[str, tuple[float, ...]]]:
    """The times and the profiles. A column takes the spelling by which the case refers to it."""
    try:
        table = _open(PROFILES, path, [*_TIME_COLUMNS, *_DATE_COLUMNS, *used], MAX_STEPS, findings)
        clock = _time_columns(table, used)
    except InputError as error:
        report_unreadable(error, path, findings)
        findings.unread.add(PROFILES)
        return (), {}
    times = read_times([join_date_and_time([row.cells[at] for at in clock]) for row in table.rows])
    if len(times.faults) == len(table.rows) > 1:
        findings.error(findings.row(PROFILES, 0).at("time"), f"{times.faults[0]} (likewise in every row)")
    else:
        for index, cause in times.faults.items():
            findings.error(findings.row(PROFILES, index).at("time"), cause)
    names = _profile_names(table, clock, used, findings)
    notations = table.notations(set(names.values()))
    profiles = {}
    for name, at in names.items():
        values, faults = _read_column(table.cells(at), notations[at])
        if faults and name not in used:
            findings.warn(findings.table(PROFILES), f"the column {name!r} is unused and not all numbers, so is ignored")
            continue
        profiles[name] = values
        if len(faults) == len(values) > 1:
            findings.error(findings.row(PROFILES, 0).at(name), f"{faults[0]} (likewise in every row)")
            continue
        for index, cause in faults.items():
            findings.error(findings.row(PROFILES, index).at(name), cause)
    return tuple(iso_minutes(time) if time else "" for time in times.values), profiles


def _time_columns(table: Table, used: Collection[str]) -> list[int]:
    """The column of times, after the column of dates if that is a separate one."""
    found = []
    for names in (_DATE_COLUMNS, _TIME_COLUMNS):
        positions = (table.find(name) for name in names if name not in used or name == "time")
        found += [at for at in positions if at is not None][:1]
    if len(found) == 2 and table.rows and len(table.rows[0].cells[found[1]]) > len("12:00:00 AM"):
        return found[1:]
    if not found and table.header[0]:
        raise InputError(f"{table.path}, header: no column 'time'. Add it, with the start of each step")
    return found or [0]  # pandas leaves its index unnamed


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
