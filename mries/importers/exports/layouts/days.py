"""A day to a row, with its hours or half hours across the columns."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from itertools import pairwise
from typing import NamedTuple

from mries.importers.exports.choosing import LABELS, MULTIPLIERS, UNITS, may_name_a_meter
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
from mries_common.tables.clock import PERIOD, is_dated
from mries_common.tables.numbers import is_number
from mries_common.tables.reading import Grid, Progress, fitted, slipped_rows
from mries_common.tables.stamps import HOUR, period_length
from mries_common.tables.times import read_times
from mries_common.tables.titles import power_unit_in

_FEWEST_HOURS = 23
_BATCH_DAYS = 100
_CLOCK = r"\d\d?:\d\d(?::00)?(?: ?[AaPp][Mm])?"
_LABEL = re.compile(
    rf"(?P<before>.*?)(?<!\d)(?P<label>{_CLOCK}(?: ?[-\u2013] ?{_CLOCK})?|\d\d? ?[-\u2013] ?\d\d?"
    r"|\d{1,4}(?i: ?q[1-4]|[ab]\b|\.0)?)(?P<after>\D*)"
)
_DATE_IN_TEXT = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}")


class _Block(NamedTuple):
    """Columns that count through a day. A header may have several, such as kWh_1 to kWh_48 and then kVArh."""

    name: str
    columns: list[int]
    labels: list[str]


def across_columns(grid: Grid, top: Sequence[Row], has_day: date | None) -> Layout | None:
    found = next(((at, blocks) for at, row in enumerate(top[:TOP_ROWS]) if (blocks := _blocks(row.cells))), None)
    if not found:
        return None
    start, blocks = found
    below = fitted(top[start + 1 :], len(top[start].cells))
    body = [row for row in below if _has_values(row, blocks)]
    if not body:
        raise InputError(f"{grid.path}: no rows below the header. Export it again")
    if any(map(is_dated, body[0].cells[: blocks[0].columns[0]])):
        return _days_in_rows(grid, top[start], body, blocks, as_notes(top[:start]))
    day = _day_in_title(top[: start + 1], grid, has_day)
    titles = ("date", "hour", *(" ".join(row.cells[: blocks[0].columns[0]]) or f"row {row.line}" for row in body))
    columns = zip(blocks[0].labels, ([row.cells[at] for row in body] for at in blocks[0].columns), strict=True)
    rows = [Row(body[0].line, (day, label, *cells)) for label, cells in columns if any(cells)]
    batch = Batch(rows, _slipped(top[start + 1 :], top[start], grid))
    notes = as_notes([*top[:start], *(row for row in below if row not in body)])
    return Layout(headed(grid, titles), lambda progress: iter([batch]), notes, ["The hours run across the columns."])


def _blocks(cells: Sequence[str]) -> list[_Block]:
    if len(cells) < _FEWEST_HOURS or any(map(is_written_date, cells)):
        return []
    runs = defaultdict[str, list[_Block]](list)
    for at, cell in enumerate(cells):
        if parts := _LABEL.fullmatch(cell):
            name = re.sub(r"\[\s*\]|\(\s*\)", "", f"{parts['before']} {parts['after']}").strip(" _-#.:")
            # A count that starts again is another block of the same name.
            if not runs[name] or (len(runs[name][-1].labels) > 2 and parts["label"] == runs[name][-1].labels[0]):
                runs[name].append(_Block(name, [], []))
            runs[name][-1].columns.append(at)
            runs[name][-1].labels.append(parts["label"])
    blocks = sorted((run for named in runs.values() for run in named if _counts_a_day(run)), key=lambda b: b.columns)
    for block in blocks:
        if re.fullmatch(r"(?:0?0:00|23:59)(?::00)?|0000|12:00 ?(?i:am)", block.labels[-1]):
            block.labels[-1] = "2400" if block.labels[-1].isdecimal() else "24:00"
    return [block for block in blocks if block.labels == blocks[0].labels]


def _counts_a_day(block: _Block) -> bool:
    numbers = [int(re.findall(r"\d+", label)[0]) for label in block.labels]
    if all(re.fullmatch(r"\d{4}", label) for label in block.labels):
        numbers = [number // 100 for number in numbers]
    if any(label[-1] in "mM" for label in block.labels):
        numbers = [n % 12 + 12 * ("p" in label.lower()[:11]) for n, label in zip(numbers, block.labels, strict=True)]
    steps = {after - before for before, after in pairwise(numbers[:-1])}
    return len(numbers) >= _FEWEST_HOURS and numbers[0] <= 1 and {1} <= steps <= {0, 1}


def _has_values(row: Row, blocks: Sequence[_Block]) -> bool:
    return any(is_number(row.cells[at]) for block in blocks for at in block.columns)


def _slipped(rows: Sequence[Row], head: Row, grid: Grid) -> list[int]:
    return slipped_rows(rows, len(head.cells), len(head.cells), grid.comma_separated)


def _days_in_rows(grid: Grid, head: Row, body: Sequence[Row], blocks: list[_Block], above: list[str]) -> Layout:
    titles, labels = head.cells, blocks[0].labels
    beside = sorted(set(range(len(titles))) - {at for block in blocks for at in block.columns})
    kept = [at for at in beside if _describes_its_row(at, titles[at], body[0].cells[at], blocks)]
    blocks = [block for block in blocks if any(_has_values(row, [block]) for row in body)]
    names = [_title(block.name) for block in blocks]
    multipliers = {f"{titles[at]} {row.cells[at]}" for at in beside if titles[at] in MULTIPLIERS for row in body}

    def batches(progress: Progress) -> Iterator[Batch]:
        for batch in rows_from(head.line + 1, grid, progress, _BATCH_DAYS):
            rows, notes = [], []
            for row in fitted(batch, len(titles)):
                if not _has_values(row, blocks) or not any(re.search(r"\d", row.cells[at]) for at in kept):
                    if row.cells != titles and _blocks(row.cells) and row.cells[kept[0]] == titles[kept[0]]:
                        raise another_header(grid, row, head)
                    notes.append(row)
                    continue
                lead = [row.cells[at] for at in kept]
                for label, *values in zip(labels, *([row.cells[at] for at in b.columns] for b in blocks), strict=True):
                    if any(values):
                        rows.append(Row(row.line, (*lead, label, *values)))
            yield Batch(rows, _slipped(batch, head, grid), as_notes(notes))

    return Layout(
        headed(grid, [*(titles[at] or f"column {at + 1}" for at in kept), "hour", *names]),
        batches,
        [*above, *(titles[at] for at in beside), *sorted(multipliers)],
        ["Each row is a day, and its times run across the columns."],
        longest_period=_period(labels),
        has_intervals=True,
    )


def _describes_its_row(at: int, title: str, cell: str, blocks: Sequence[_Block]) -> bool:
    """Dates, names and units do. A daily total does not, nor does a flag beside each value."""
    if title in UNITS or may_name_a_meter(title):
        return True
    if at < blocks[0].columns[0]:
        return title in LABELS or is_dated(cell) or not is_number(cell)
    is_name = cell[:1].isalpha() and not is_dated(cell)
    return at > blocks[-1].columns[-1] and not _LABEL.fullmatch(title) and (title in LABELS or is_name)


def _title(name: str) -> str:
    """Without the word that numbers the periods, as in `Period 7 kWh`, since it would pass for a time."""
    rest = " ".join(word for word in re.split(r"[ _]+", name) if word not in PERIOD)
    return rest if len(rest) > 2 or power_unit_in(rest) else "value"


def _period(labels: Sequence[str]) -> timedelta:
    return period_length(int(labels[-1])) if re.fullmatch(r"\d{1,3}", labels[-1]) else HOUR


def _day_in_title(rows: Sequence[Row], grid: Grid, has_day: date | None) -> str:
    cells = [cell for row in rows for cell in row.cells]
    mentioned = [found for cell in cells for found in _DATE_IN_TEXT.findall(cell) if is_dated(found)]
    # A date with words around it tells when the file was issued, unless it is the only one.
    alone = list(dict.fromkeys(filter(is_written_date, cells))) or list(dict.fromkeys(mentioned))
    if len(alone) != 1:
        found = f"it has {', '.join(alone[:5])}" if alone else "it has none"
        raise InputError(
            f"{grid.path}: the hours run across, and need one date; {found}. Put the date in a first column"
        )
    times = read_times([*alone, *mentioned], has_day=has_day)
    return f"{times.values[0]:%Y-%m-%d}" if times.values[0] else alone[0]
