"""Read an export's chosen columns from its first row to its last, a few days at a time."""

import math
import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from edge_agent.casefiles.problems import some
from mries.importers.editing import Account
from mries.importers.exports.column import BLANK, Column
from mries.importers.exports.export import Export, with_flag
from mries.importers.exports.spool import RECORD, Records
from mries_common.errors import InputError
from mries_common.tables import Row
from mries_common.tables.numbers import Notation, is_number
from mries_common.tables.reading import too_many_cells
from mries_common.tables.stamps import read_stamps, seconds_of
from mries_common.tables.times import Times
from mries_common.tables.titles import Vocabulary

PART_ROWS = 20_000
_MOST_LOST = 10_000
_BLANKS = {"", "-", "--", "---", "\u2013", "n/a", "#n/a", "n/e", "na", "nan", "null", "none", "unavailable", "unknown"}
_ERROR_CODES = (-999, -999.9, -9999, -9999.9, -99999, 9999, 99999, -32768, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1)
"""What loggers write for no reading: nines, or the end of a 16- or 32-bit register."""
_FAR_BEYOND = 20
_SUMS = Vocabulary("*total* sum summe* gesamt* mean average mittel* min* max* somme totaal")


class LostRow(NamedTuple):
    """A row that holds a value, and whose time cannot be read."""

    line: int
    cause: str
    likely_time: float
    """By the rows around it. NaN if it has none on one side."""


@dataclass
class Scan:
    columns: dict[tuple[int, str], Column] = field(default_factory=dict)
    """By their place in the table, and the register that their rows name."""
    lost: list[LostRow] = field(default_factory=list)

    def of(self, wanted: Collection[int]) -> list[Column]:
        return [column for (at, _), column in self.columns.items() if at in wanted and column.spool]


def scan(export: Export, wanted: Sequence[int], account: Account, is_meter: bool = False) -> Scan:
    found, skipped, count = Scan(), list[str](), 0
    for register, rows, slipped in _parts(export):
        times = read_stamps(replace(export.table, rows=rows), export.clock, export.has_day)
        timed = [index for index, stamp in enumerate(times.values) if stamp]
        records = _timed_records(export, rows, times, timed)
        faults = _faults(export, rows, times, slipped)
        for at in wanted:
            title = " ".join(filter(None, [register, export.table.header[at]]))
            fresh = Column(title, export.clock.marks_end, export.has_offsets, export.clock.with_seconds)
            column = found.columns.setdefault((at, register), fresh)
            cells = [rows[index].cells[at] for index in timed]
            causes = {place: faults[index] for place, index in enumerate(timed) if index in faults} if faults else {}
            values = _with_values(records, cells, causes, export.notations[at], column)
            if is_meter:
                _blank_error_codes(values, column)
            column.spool.add(values)
        if len(timed) < len(rows):
            skipped += [str(row.line) for row, stamp in zip(rows, times.values, strict=True) if not stamp][:20]
            count += len(rows) - len(timed)
            found.lost += _lost_rows(export, rows, times, wanted)
        if len(found.lost) > _MOST_LOST:
            line, cause, _ = found.lost[0]
            raise InputError(f"{export.table.path}, row {line}: {cause}. Over {_MOST_LOST:,} rows are like it")
    if count:
        lines = some(list(dict.fromkeys(skipped))[:8]) + (f" and others, {count:,} in all" if count > 8 else "")
        account.dropped.append(f"Rows whose time cannot be read: {lines}.")
    for column in found.columns.values():
        account.assumed += [f"{code:.12g} in {column.title!r} is no reading." for code in sorted(column.error_codes)]
    if not found.of(wanted[:1]):
        raise InputError(f"{export.table.path}: has no row with a time and a value. Export it again")
    return found


def _parts(export: Export) -> Iterator[tuple[str, tuple[Row, ...], set[int]]]:
    """Rows of one register, and the lines that have slipped. A part has whole days, which reading their times needs."""
    by, sample = export.selection.registers, export.sample
    waiting, slipped = defaultdict[str, list[Row]](list), set[int]()
    batches = export.layout.batches(partial(export.options.progress, "Reading"))
    for rows, more_slipped, _ in [(sample.table.rows, sample.slipped, ())] if sample.is_whole else batches:
        slipped.update(more_slipped)
        for register, run in groupby(export.selection.of(rows), lambda row: "" if by is None else row.cells[by]):
            waiting[register].extend(run)
        for register, own in waiting.items():
            while len(own) > 1.5 * PART_ROWS and (cut := _start_of_a_day(export, own)):
                yield register, tuple(own[:cut]), slipped
                del own[:cut]
        oldest = min((own[0].line for own in waiting.values()), default=0)
        slipped = {line for line in slipped if line >= oldest}
    yield from ((register, tuple(own), slipped) for register, own in waiting.items())


def _start_of_a_day(export: Export, rows: Sequence[Row]) -> int | None:
    """The first one after `PART_ROWS` rows. None if more rows are needed to find it."""
    as_written = replace(export.clock, zone=None, zone_column=None, local=None)

    def day(index: int) -> date | None:
        stamp = read_stamps(replace(export.table, rows=(rows[index],)), as_written, export.has_day).values[0]
        return stamp and stamp.date()

    cut = bisect_left(range(len(rows)), True, PART_ROWS, key=lambda index: day(index) != day(PART_ROWS))
    return cut if cut < len(rows) else PART_ROWS if len(rows) > 6 * PART_ROWS else None


def _timed_records(export: Export, rows: tuple[Row, ...], times: Times, timed: Sequence[int]) -> Records:
    stamps, clock = list(filter(None, times.values)), export.clock
    if any((stamp.tzinfo is not None) != export.has_offsets for stamp in stamps):
        raise InputError(f"{export.table.path}: only some times have a UTC offset. Name their zone with --timezone")
    if export.is_pvgis:
        stamps = [stamp.replace(minute=0) for stamp in stamps]
    records = np.zeros(len(stamps), RECORD)
    records["time"], records["line"] = list(map(seconds_of, stamps)), [rows[index].line for index in timed]
    records["time"] += 60 * export.ends_a_minute_later
    if export.has_offsets:
        records["utc_offset"] = np.array([stamp.utcoffset() for stamp in stamps], "m8[s]").astype(int)
    if clock.until:
        ends = read_stamps(replace(export.table, rows=rows), replace(clock, columns=clock.until), export.has_day).values
        records["stated_seconds"] = [_seconds(stamp, ends[index]) for stamp, index in zip(stamps, timed, strict=True)]
    return records


def _seconds(start: datetime, end: datetime | None) -> float:
    return (end - start).total_seconds() if end and bool(end.tzinfo) == bool(start.tzinfo) else 0


def _faults(export: Export, rows: Sequence[Row], times: Times, slipped: Collection[int]) -> dict[int, str]:
    faults: dict[int, str] = {}
    if winter := export.doubtful_summer:
        summer = (index for index, stamp in enumerate(times.values) if stamp and winter.is_summer(stamp))
        faults |= dict.fromkeys(summer, winter.doubt("Give", "--file-timezone "))
    if slipped:
        indices = (index for index, row in enumerate(rows) if row.line in slipped)
        faults |= dict.fromkeys(indices, too_many_cells(len(export.table.header)))
    return faults | times.faults


def _with_values(
    timed: Records, cells: Sequence[str], causes: dict[int, str], notation: Notation, column: Column
) -> Records:
    records, values, kept = timed.copy(), [], np.ones(len(cells), bool)
    for place, cell in enumerate(cells):
        try:
            values.append(notation.read(cell))
        except ValueError as error:
            values.append(math.nan)
            flag = ", or give --decimal ',' or '.'" if "ambiguous" in str(error) else ""
            is_blank = cell.casefold() in _BLANKS
            records["fault"][place] = BLANK if is_blank else column.fault(f", {column.title}: {error}{flag}")
    records["value"] = values
    for place, cause in causes.items():
        # An hour that the clocks skipped may be listed empty.
        kept[place] = is_number(cells[place]) or not cause.startswith("clocks in")
        records["fault"][place], records["value"][place] = column.fault(f": {cause}"), math.nan
    return records[kept]


def _blank_error_codes(records: Records, column: Column) -> None:
    """Such a number may also be a true reading, so it counts as a code only if it is far beyond all the others."""
    values = records["value"]
    is_code = np.isin(values, _ERROR_CODES)
    is_code &= np.abs(values) > _FAR_BEYOND * np.abs(values).max(where=~is_code & np.isfinite(values), initial=0)
    column.error_codes.update(values[is_code].tolist())
    records["value"][is_code], records["fault"][is_code] = math.nan, BLANK


def _lost_rows(export: Export, rows: Sequence[Row], times: Times, wanted: Sequence[int]) -> Iterator[LostRow]:
    known = {index: seconds_of(stamp) for index, stamp in enumerate(times.values) if stamp}
    lost = [
        index
        for index, (row, stamp) in enumerate(zip(rows, times.values, strict=True))
        if not stamp and any(is_number(row.cells[at]) for at in wanted) and not _is_a_sum(row, export)
    ]
    likely = np.interp(lost, list(known), list(known.values()), np.nan, np.nan) if known else [math.nan] * len(lost)
    for index, time in zip(lost, likely, strict=True):
        cause = with_flag(times.faults.get(index) or min(times.faults.values()))
        yield LostRow(rows[index].line, cause, time + (-1e-3 if export.clock.marks_end else 1e-3))


def _is_a_sum(row: Row, export: Export) -> bool:
    return not re.match(r"\d", row.cells[export.clock.columns[0]]) and any(cell in _SUMS for cell in row.cells)
