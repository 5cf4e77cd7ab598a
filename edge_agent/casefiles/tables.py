"""Read a case's tables into rows."""

from collections.abc import Sequence
from pathlib import Path

from edge_agent.casefiles.building import REPORTED, build, is_numeric
from edge_agent.casefiles.layout import TABLES, column_of, fields_of, rare_fields
from edge_agent.casefiles.limits import MAX_NODES, MAX_ROWS
from edge_agent.casefiles.problems import Findings, Place, nearest
from messages.system import Frozen
from mries_common.errors import InputError
from mries_common.tables import Table, read_table, unescape


def report_unreadable(error: InputError, path: Path, findings: Findings) -> None:
    """File an error of the form "PATH, PLACE: TEXT" under the file's own name."""
    place, _, text = str(error).removeprefix(str(path)).partition(": ")
    findings.error(Place(path.name, place.removeprefix(", ")), text)


def open_table(
    name: str, path: Path, expected: Sequence[str], max_rows: int, findings: Findings, content: bytes | None = None
) -> Table:
    findings.files[name] = path.name
    table = read_table(path, expected, max_rows=max_rows, content=content)
    findings.lines[name] = [row.line for row in table.rows]
    if table.assumption:
        findings.warn(findings.table(name), table.assumption)
    return table


def read_rows(name: str, path: Path, findings: Findings) -> tuple[Frozen, ...]:
    model, fields = TABLES[name], fields_of(name)
    try:
        table = open_table(
            name, path, list(map(column_of, fields)), MAX_NODES if "start" in fields else MAX_ROWS, findings
        )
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
    # Cases that are older than these columns may have had others like them, and must still open.
    later = rare_fields(name)
    absent: dict[str, object] = {}
    for at, title in enumerate(table.header):
        if at in positions.values() or not title or not positions:
            continue
        # To ignore a misspelt optional column would lift a limit, or drop a profile, unnoticed.
        if (meant := nearest(title, missing, 0.6)) and missing[meant] not in later:
            findings.error(place, f"unknown column {title!r}. Did you mean {meant!r}? Rename it, and mind the unit")
            absent[missing.pop(meant)] = REPORTED
        else:
            hint = f". Did you mean {meant!r}?" if meant else ""
            findings.warn(place, f"the column {title!r} is not part of the format, and is ignored{hint}")
    if needed := [column for column, field in missing.items() if TABLES[name].model_fields[field].is_required()]:
        columns = ", ".join(column_of(field) for field in fields_of(name) if field not in later)
        findings.error(place, f"no column {', '.join(needed)}. The header should name {columns}")
    return absent | {missing[column]: REPORTED for column in needed}
