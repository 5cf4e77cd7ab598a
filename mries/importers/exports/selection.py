"""Choose an export's rows, where it lists several zones, meters or kinds of reading one below the other."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, pairwise
from statistics import median

from edge_agent.casefiles.problems import some
from mries.importers.editing import Account
from mries.importers.exports.choosing import LABELS, are_registers, numbers_meters
from mries_common.errors import InputError
from mries_common.tables import Row, Table
from mries_common.tables.clock import Clock
from mries_common.tables.numbers import is_number
from mries_common.tables.stamps import read_stamps
from mries_common.tables.table import header_key
from mries_common.tables.titles import Vocabulary

_PLACES = Vocabulary("area *area zone *zone region *gebiet node location hub")
_SENSORS = Vocabulary("entity* sensor* topic statistic* field measurement metric series nmi mpan")
_REMARKS = Vocabulary("status state mode qualit* flag* remark* comment* note*")
_WORD_BREAK = re.compile(r"[\W_]+|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=\d)(?=\D)|(?<=\D)(?=\d)")


@dataclass
class Selection:
    kept: dict[int, set[str]] = field(default_factory=dict)
    """The cells that a row must have, by their column."""
    registers: int | None = None
    """A column that names registers, whose rows are read apart and then added up."""

    def of(self, rows: Iterable[Row]) -> tuple[Row, ...]:
        for at, cells in self.kept.items():
            rows = [row for row in rows if row.cells[at] in cells]
        return tuple(rows)


def select_rows(table: Table, clock: Clock, select: Sequence[str], may_add: bool, account: Account) -> Selection:
    """InputError if the rows that are left are still of more than one series."""
    others = [at for at in range(len(table.header)) if at not in clock.related]
    selection = Selection()
    for wanted in select:
        at, values = _rows_called(table, wanted, others)
        if may_add and (are_registers(values) or (at in selection.kept and not values & selection.kept[at])):
            selection.registers, values = at, values | selection.kept.pop(at, set())
        selection.kept[at] = values & selection.kept.get(at, values)
    if not selection.of(table.rows):
        raise InputError(f"--select: no row of {table.path} is for {' and '.join(map(repr, select))}. Give fewer")
    for at, values in selection.kept.items():
        names = " or ".join(map(repr, sorted(values)[:8]))
        account.done.append(f"Only the rows in which {table.header[at]!r} is {names} were read.")
    while True:
        rows = selection.of(table.rows)
        if (by := selection.registers) is not None:
            rows = tuple(row for row in rows if row.cells[by] == rows[0].cells[by])
        if (mixed := _column_of_series(left := replace(table, rows=rows), clock, others)) is None:
            return selection
        if header_key(table.header[mixed]) != "sequence":
            raise choose_rows(left, mixed)
        auctions = sorted(set(left.cells(mixed)) - {""})
        account.assumed.append(f"Of the auctions {some(auctions)}, the first. --select chooses another.")
        selection.kept[mixed] = {auctions[0]}


def choose_rows(table: Table, at: int) -> InputError:
    names = some(sorted(set(table.cells(at)) - {""}), 40)
    return InputError(
        f"{table.path}: its rows are for more than one {table.header[at]!r}. Choose with --select from: {names}"
    )


def seconds_between_rows(table: Table, clock: Clock) -> float | None:
    """The usual distance between the times of the first rows."""
    times = read_stamps(replace(table, rows=table.rows[:500]), replace(clock, with_seconds=True)).values
    clocks = sorted({time.replace(tzinfo=None) for time in times if time})
    return median((after - before).total_seconds() for before, after in pairwise(clocks)) if len(clocks) > 1 else None


def _has_ids(table: Table, at: int) -> bool:
    return table.header[at] in LABELS or numbers_meters(table, at)


def _rows_called(table: Table, wanted: str, others: Sequence[int]) -> tuple[int, set[str]]:
    labels = [at for at in others if _has_ids(table, at) or not any(map(is_number, set(table.cells(at))))]
    cells = [(at, cell) for at in labels or others for cell in dict.fromkeys(table.cells(at)) if cell]
    key = header_key(wanted)
    found = [(at, cell) for at, cell in cells if header_key(cell) == key]
    found = found or [(at, cell) for at, cell in cells if _has_word_from(cell, key)]
    if not found:
        known = f"Give one of: {some([cell for _, cell in cells], 40)}" if labels and cells else "It names no rows"
        raise InputError(f"--select: no row of {table.path} is for {wanted!r}. {known}")
    return found[0][0], {cell for at, cell in found if at == found[0][0]}


def _has_word_from(cell: str, key: str) -> bool:
    """The end of a word may mean the opposite of the whole, as `active` does in `Reactive`."""
    parts = _WORD_BREAK.split(unicodedata.normalize("NFKC", cell[:300]))
    return any(header_key("".join(parts[at:])).startswith(key) for at in range(len(parts)))


def _column_of_series(table: Table, clock: Clock, others: Sequence[int]) -> int | None:
    """A column whose cells tell series apart that run side by side in time."""
    header, cells = table.header, {at: set(table.cells(at)) for at in others}
    varied = [at for at in others if len(cells[at] - {""}) > 1]
    texts = [at for at in varied if not any(map(is_number, cells[at]))]
    if named := [at for at in texts if header[at] in _PLACES or header[at] in _SENSORS]:
        return named[0]
    labels = texts + [at for at in varied if _has_ids(table, at) or header[at] in _PLACES]
    stamps = [tuple(row.cells[at] for at in clock.used) for row in table.rows]
    # The hour that comes twice in autumn is far below a fifth.
    if len(set(stamps)) > 0.8 * len(stamps):
        few = (at for at in labels if len(cells[at]) <= min(40, len(stamps) / 2) and header[at] not in _REMARKS)
        return next((at for at in few if _run_side_by_side(table, clock, at)), None)
    for at in labels:
        tells_apart = 0.8 * len(set(zip(stamps, table.cells(at), strict=True))) >= len(set(stamps))
        if tells_apart and not len(cells[at]) > len(stamps) / 2 > 2:
            return at
    return None


def _run_side_by_side(table: Table, clock: Clock, at: int) -> bool:
    """Sensors that each keep their own times take turns row by row, or are listed one after the other."""
    runs = [list(run) for _, run in groupby(table.rows, lambda row: row.cells[at])]
    if len(runs) > len(set(table.cells(at))):
        return clock.with_seconds and len(runs) > len(table.rows) / 4
    ends = replace(table, rows=tuple(row for run in runs for row in (run[0], run[-1])))
    times = [time.replace(tzinfo=None) for time in read_stamps(ends, clock).values if time]
    extents = sorted(map(sorted, zip(times[::2], times[1::2], strict=False)))
    return len(times) == len(ends.rows) and any(later[0] < earlier[1] for earlier, later in pairwise(extents))
