"""What every layout gives, and what they share."""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import islice
from typing import NamedTuple

from mries_common.errors import InputError
from mries_common.tables import Row, Table
from mries_common.tables.clock import is_dated
from mries_common.tables.numbers import is_number
from mries_common.tables.reading import Grid, Progress
from mries_common.tables.stamps import HOUR

TOP_ROWS = 100


class Batch(NamedTuple):
    rows: Sequence[Row]
    slipped: Collection[int] = ()
    """Lines with more cells than the header."""
    notes: Sequence[str] = ()
    """Lines that are no part of the table."""


@dataclass(frozen=True)
class Layout:
    table: Table
    """With the header, and no rows."""
    batches: Callable[[Progress], Iterator[Batch]]
    """Each call reads the file again."""
    notes: Sequence[str] = ()
    """The lines above the table."""
    remarks: Sequence[str] = ()
    """What the user should know of how the file was read."""
    longest_period: timedelta = HOUR
    has_intervals: bool = False
    """The layout is one for a value in each interval, and seldom holds running totals."""
    usual_rows: str = ""
    """What to select if the user selects nothing."""
    usual_column: str = ""


def headed(grid: Grid, header: Iterable[str]) -> Table:
    return Table(grid.path, tuple(header), (), grid.comma_separated, grid.assumption)


def rows_from(line: int, grid: Grid, progress: Progress, batch_size: int) -> Iterator[list[Row]]:
    rows = (row for row in grid.rows(progress) if row.line >= line)
    while batch := list(islice(rows, batch_size)):
        yield batch


def another_header(grid: Grid, row: Row, head: Row) -> InputError:
    """Exports that were joined into one file may differ in their units, or in the order of their columns."""
    return InputError(
        f"{grid.path}, row {row.line}: this header differs from that in row {head.line}, so the rows below it may "
        "mean something else. Save each part as a file of its own, and import them one by one"
    )


def as_notes(rows: Sequence[Row]) -> list[str]:
    return [" ".join(filter(None, row.cells)) for row in rows[:TOP_ROWS]]


def is_written_date(cell: str) -> bool:
    return not is_number(cell) and is_dated(cell)


def with_whole_dates(grid: Grid) -> Grid:
    """Join year, month and day, where they are the first three columns."""

    def is_in_parts(cells: Sequence[str]) -> bool:
        return len(cells) > 3 and bool(re.fullmatch(r"(?:19|20)\d\d-\d\d?-\d\d?", "-".join(cells[:3])))

    first = next((row for row in islice(grid.rows(lambda share: None), TOP_ROWS) if is_in_parts(row.cells)), None)
    if first is None or any(map(is_written_date, first.cells)):
        return grid

    def rows(progress: Progress) -> Iterator[Row]:
        for line, cells in grid.rows(progress):
            if line >= first.line:
                yield Row(line, ("-".join(cells[:3]), *cells[3:]))
            else:
                yield Row(line, ("date", *cells[3:]) if len(cells) > 3 and cells[3] else cells)

    return grid._replace(rows=rows)
