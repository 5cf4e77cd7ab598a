"""The usual layout: a row for each time, whatever stands above and below the table."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from mries.importers.exports.layouts.layout import (
    TOP_ROWS,
    Batch,
    Layout,
    another_header,
    as_notes,
    headed,
    is_written_date,
    rows_from,
)
from mries_common.errors import InputError
from mries_common.tables import Row
from mries_common.tables.clock import END, PERIOD, START, TIME, is_dated
from mries_common.tables.numbers import is_number
from mries_common.tables.reading import Grid, Progress, fitted, slipped_rows
from mries_common.tables.table import header_key
from mries_common.tables.titles import power_unit_in

_BATCH_ROWS = 10_000
_MOST_HEADER_ROWS = 8
_BARE_UNIT = re.compile(r"[(\[].*[)\]]|(?i:[kmg]?(?:wh?|va(?:rh?)?)|v|a|hz|°c|%)|")


def down_columns(grid: Grid, rows: Sequence[Row]) -> Layout:
    """`rows` are the file's first."""
    column = _column_of_dates(rows[:TOP_ROWS], grid.path)
    first = _first_data_row(rows[:TOP_ROWS], column)
    width = _width(rows[first : first + TOP_ROWS])

    def merit(index: int) -> tuple[bool, int, int]:
        cells = rows[index].cells
        names_time = any(cell in said for cell in cells[column : column + 1] for said in (TIME, START, END, PERIOD))
        filled = sum(bool(cell) and not is_number(cell) and not is_dated(cell) for cell in cells)
        return names_time and filled > 1, filled, index

    start = max(range(max(first - 3, 0), first), key=merit, default=None)
    if start is None or merit(start)[1] < min(2, width - 1) or (merit(start)[1] < 2 and rows[start].cells[0]):
        return Layout(
            headed(grid, _stand_in_titles(rows[first:], column, width)),
            lambda progress: _body(grid, rows[first].line, [], column, width, progress),
            as_notes(rows[:first]),
            ["The file has no header row."],
        )
    heads = [rows[start], *(row for row in rows[start + 1 : first] if not any(map(is_number, row.cells)))]
    width = _width(heads)
    parts = zip(*(row.cells for row in fitted(heads, width)), strict=True)
    titles = [" ".join([name, *(f"[{unit}]" for unit in rest if unit)]).strip() for name, *rest in parts]
    return Layout(
        headed(grid, _with_channel_names(titles, rows[max(start - _MOST_HEADER_ROWS, 0) : start], column)),
        lambda progress: _body(grid, rows[start].line, heads, column, width, progress),
        as_notes(rows[:start]),
    )


def _width(rows: Sequence[Row]) -> int:
    return max(at for row in rows for at, cell in enumerate(row.cells) if cell) + 1


def _is_data(row: Row, column: int) -> bool:
    return column < len(row.cells) and is_dated(row.cells[column])


def _has_number(row: Row, beside: int) -> bool:
    return any(map(is_number, row.cells[:beside] + row.cells[beside + 1 :]))


def _column_of_dates(top: Sequence[Row], path: Path) -> int:
    counts = Counter(at for row in top for at, cell in enumerate(row.cells) if is_written_date(cell))
    if max(counts.values(), default=0) < len(top) / 10:  # Then dates are numbers, and any others are in a title.
        counts = Counter(at for row in top for at, cell in enumerate(row.cells) if is_dated(cell))
    if counts:
        return counts.most_common(1)[0][0]
    if len(top) == 1:
        raise InputError(f"{path}: no rows below the header. Export it again")
    line, cells = next((row for row in top if any(map(is_number, row.cells))), top[-1])
    raise InputError(
        f"{path}, row {line}: no date among {', '.join(cells[:6])[:120]}. "
        "Each row needs a date and time, written like 2026-03-10T17:00"
    )


def _first_data_row(top: Sequence[Row], column: int) -> int:
    """A date above the header, as in "From;01.06.2026", has no number beside it, or no like row below it."""
    dated = [index for index, row in enumerate(top) if _is_data(row, column)]
    valued = [index for index in dated if _has_number(top[index], column)]
    first = next((index for index in valued if index + 1 in dated or index + 2 in valued), (valued or dated)[0])
    while first - 1 in dated:
        first -= 1
    return first


def _stand_in_titles(rows: Sequence[Row], dates: int, width: int) -> list[str]:
    titles = [f"column {at + 1}" for at in range(width)]
    titles[dates] += " (time)"
    following = [row.cells[dates + 1] for row in rows[:3] if len(row.cells) > dates + 2]
    if following in (["0", "1", "2"], ["1", "2", "3"]):
        titles[dates + 1] += " (period)"
    return titles


def _with_channel_names(titles: list[str], above: Sequence[Row], dates: int) -> list[str]:
    """Loggers stack the device, its number, the channel, its type and its unit, each in a row of its own."""
    values = range(dates + 1, len(titles)) or range(dates)

    def distinct(cells: Sequence[str]) -> int:
        return len({cells[at] for at in values})

    def merit(cells: Sequence[str]) -> tuple[int, int]:
        return distinct(cells), sum(char.isalpha() for at in values for char in cells[at])

    stacked = [row.cells for row in fitted(above, len(titles)) if all(row.cells[at] for at in values)]
    # Beside a single column, a row that starts with text is a note such as "Meter;Kitchen".
    stacked = [cells for cells in stacked if len(values) > 1 or not cells[dates]]
    for cells in sorted(stacked, key=merit, reverse=True):
        named = list(titles)
        for at in values:
            is_unbracketed = titles[at][:1].isalnum() and _BARE_UNIT.fullmatch(titles[at])
            named[at] = f"{cells[at]} [{titles[at]}]" if is_unbracketed else f"{cells[at]} {titles[at]}".strip()
        are_units = [bool(_BARE_UNIT.fullmatch(titles[at].partition(" [")[0])) for at in values]
        is_a_header = cells[dates] in TIME and any(are_units) and len(values) > 1
        if distinct(named) > distinct(titles) or all(are_units) or is_a_header:
            titles = named
    return titles


def _body(grid: Grid, line: int, heads: Sequence[Row], dates: int, width: int, progress: Progress) -> Iterator[Batch]:
    """Rows after the last one that holds data are notes."""

    def holds_data(row: Row) -> bool:
        has_odd_date = dates < len(row.cells) and row.cells[dates][:1].isdecimal()
        return _is_data(row, dates) or (has_odd_date and _has_number(row, dates))

    head_lines, separated = {row.line for row in heads}, max((len(row.cells) for row in heads), default=width)
    waiting: list[Row] = []
    for batch in rows_from(line, grid, progress, _BATCH_ROWS):
        rows = waiting + [row for row in batch if row.line not in head_lines]
        count = next((at + 1 for at in reversed(range(len(rows))) if holds_data(rows[at])), 0)
        count = count if len(rows) - count < TOP_ROWS else len(rows)
        rows, waiting = rows[:count], rows[count:]
        body = fitted(rows, width)
        _require_one_header(grid, body, fitted(heads, width), dates)
        yield Batch(body, slipped_rows(rows, width, separated, grid.comma_separated))
    yield Batch((), notes=as_notes(waiting))


def _require_one_header(grid: Grid, body: Sequence[Row], heads: Sequence[Row], dates: int) -> None:
    by_title = {head.cells[dates]: head for head in heads if dates < len(head.cells)}
    known = {tuple(map(header_key, head.cells)) for head in heads}
    for row in (row for row in body if row.cells[dates] in by_title) if by_title else ():
        is_header = (row.cells[dates] or any(map(power_unit_in, row.cells))) and not any(map(is_number, row.cells))
        if is_header and tuple(map(header_key, row.cells)) not in known:
            raise another_header(grid, row, by_title[row.cells[dates]])
