"""Open an export of prices or readings: choose its rows, settle how its times are read, and say how that was done."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timezone, tzinfo
from functools import cached_property, partial
from pathlib import Path

from mries.importers.editing import Account
from mries.importers.exports.choosing import UNITS, column_choices, is_label, named_columns
from mries.importers.exports.layouts import Layout, read_layout
from mries.importers.exports.sampling import Sample, sample_of
from mries.importers.exports.selection import Selection, choose_rows, select_rows
from mries.importers.exports.time_hints import are_last_minutes, look_like_ends, notes_on_time, stated_zone
from mries_common.errors import InputError
from mries_common.tables import Table
from mries_common.tables.clock import Clock, find_clock, has_offset, is_pvgis_time
from mries_common.tables.numbers import Notation, is_number
from mries_common.tables.stamps import HOUR, UNCLEAR_ZONE, read_stamps
from mries_common.tables.summer_time import WinterName, settled, winter_name
from mries_common.tables.table import header_key
from mries_common.tables.times import is_off_the_minute
from mries_common.tables.titles import power_unit_in
from mries_common.tables.zones import zone_called, zone_named_in


@dataclass(frozen=True, kw_only=True)
class ExportOptions:
    column: str | Sequence[str] | None = None
    unit: str | None = None
    timezone: str | None = None
    file_timezone: str | None = None
    time_column: str | None = None
    stamps: str | None = None
    select: Sequence[str] = ()
    decimal: str | None = None
    progress: Callable[[str, float], None] = lambda task, share: None
    """Is told what is being done to the file, and how far that has come."""
    layout: Layout | None = None
    """Takes the place of the file's content. The path then only names where it came from."""

    @property
    def columns(self) -> Sequence[str]:
        return [self.column] if isinstance(self.column, str) else self.column or ()


@dataclass(frozen=True)
class Export:
    layout: Layout
    sample: Sample
    selection: Selection
    table: Table
    """The chosen rows of the sample."""
    clock: Clock
    zone: tzinfo | None
    """In which the times are shown. None if that is by their own offsets, or if they have none."""
    has_offsets: bool
    doubtful_summer: WinterName | None
    options: ExportOptions
    has_day: date | None
    ends_a_minute_later: bool
    """The times name their intervals' last minutes, so 00:59 stands for the end at 01:00."""

    @property
    def notes(self) -> list[str]:
        return self.sample.notes

    @property
    def is_pvgis(self) -> bool:
        return _is_pvgis(self.table, self.clock)

    @property
    def others(self) -> list[int]:
        return [at for at in range(len(self.table.header)) if at not in self.clock.related]

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that could hold values: not those that are empty, or that number rows or places."""
        filled = [at for at in self.others if any(map(is_number, dict.fromkeys(self.table.cells(at))))]
        # With a unit in each cell, the column is still the one meant, and reading it says what is wrong.
        named = [at for at in self.others if not filled or power_unit_in(self.table.header[at])]
        filled = sorted({*filled, *(at for at in named if any(re.search(r"\d", c) for c in self.table.cells(at)))})
        empty = [at for at in self.others if self.table.header[at] and not any(self.table.cells(at))]
        # Beside an empty column, a meter's number does not become the values.
        return [at for at in filled if not is_label(self.table, at)] or (filled and empty[-1:]) or filled

    @cached_property
    def notations(self) -> dict[int, Notation]:
        if self.options.decimal:
            return dict.fromkeys(self.others, Notation(frozenset(self.options.decimal)))
        return self.table.notations(self.others)

    def stated_units(self) -> list[str]:
        """What columns such as Unit and Currency say."""
        found: list[str] = []
        for at in (at for at in self.others if self.table.header[at] in UNITS):
            cells = {header_key(cell) or cell: cell for cell in set(self.table.cells(at)) if cell}
            if not any(map(is_number, cells.values())):
                if len(cells) > 1:
                    raise choose_rows(self.table, at)
                found += cells.values()
        return found

    def columns(self, wanted: str, choices: Collection[int], may_add: bool = False) -> list[int]:
        return named_columns(self.table, wanted, self.others, choices, "--column", may_add)

    def choices(self, columns: Collection[int]) -> str:
        return column_choices(self.table, columns, "--column")


def read_export(path: Path, options: ExportOptions, has_day: date | None, account: Account, is_meter: bool) -> Export:
    """Of a meter, the registers add up, and the length of a numbered period never changes."""
    if options.decimal not in (None, ",", "."):
        raise InputError(f"--decimal: {options.decimal!r} is no decimal mark. Give ',' or '.'")
    layout = options.layout or read_layout(path, has_day)
    sample = sample_of(layout, partial(options.progress, "Looking through"))
    account.assumed += layout.remarks
    if layout.table.assumption:
        account.assumed.append(f"The file is {layout.table.assumption}.")
    wanted_zone = _zone(options.timezone, "--timezone")
    clock = _clock(sample, options, wanted_zone)
    clock = replace(clock, longest_period=layout.longest_period if is_meter else HOUR)
    clock = _with_spelling(clock, sample.table, has_day)
    selection = select_rows(sample.table, clock, _selected(layout, options, account), is_meter, account)
    table = replace(sample.table, rows=selection.of(sample.table.rows))
    winter, in_doubt = winter_name(table, clock, notes_on_time(sample.notes)), False
    if options.file_timezone:
        clock = replace(clock, zone_column=None)
    elif winter:
        shown = _settled(winter, table, clock, has_day, account)
        clock, in_doubt = shown or clock, shown is None
    if winter and clock.zone == winter.fixed:  # The site's own clocks change, even if its meter's do not.
        wanted_zone = wanted_zone or winter.local
    # Times without an offset are in the zone that the file names, or else in the case's.
    clock = replace(clock, zone=clock.zone or wanted_zone)
    times = read_stamps(table, clock, has_day)
    if not (first := next(filter(None, times.values), None)):
        index, cause = min(times.faults.items())
        raise InputError(f"{path}, row {table.rows[index].line}: {with_flag(cause)}")
    _require_times_of_day(table, clock, times.values)
    if options.stamps is None and look_like_ends(times.values, table, clock, sample.notes, wanted_zone):
        clock = replace(clock, marks_end=True)
    # One offset in the header says nothing of the day on which the clocks change, and the cells do.
    fixed = isinstance(clock.zone, timezone)
    keeps_offsets = clock.local is not None or (fixed and has_offset(table.rows[0].cells[clock.columns[-1]]))
    zone = wanted_zone or (None if keeps_offsets else clock.zone)
    account.done.append(_told(table, clock, wanted_zone, first))
    if clock.overruled is not None and not options.file_timezone:
        account.assumed.append(f"{table.header[clock.overruled]!r} is not used, since the times name their own zone.")
    doubt = winter if in_doubt else None
    is_short = clock.marks_end and are_last_minutes(times.values, clock)
    if is_short:
        account.assumed.append("Each time names its interval's last minute, so 00:59 ends at 01:00.")
    return Export(layout, sample, selection, table, clock, zone, bool(first.tzinfo), doubt, options, has_day, is_short)


def _selected(layout: Layout, options: ExportOptions, account: Account) -> Sequence[str]:
    if options.select or not layout.usual_rows:
        return options.select
    account.assumed.append(f"Of the channels, {layout.usual_rows}. --select chooses another.")
    return [layout.usual_rows]


def _with_spelling(clock: Clock, table: Table, has_day: date | None) -> Clock:
    """Settle for all parts of the file whether its times have seconds, and whether its dates start with the day."""
    plain = replace(clock, zone=None, zone_column=None, local=None, with_seconds=True)
    times = read_stamps(table, plain, has_day)
    with_seconds = any(stamp and is_off_the_minute(stamp) for stamp in times.values)
    return replace(clock, with_seconds=with_seconds, day_first=times.day_first if any(times.values) else None)


def _settled(winter: WinterName, table: Table, clock: Clock, has_day: date | None, account: Account) -> Clock | None:
    shown = settled(winter, table, clock, has_day)
    if shown and shown.assumption:
        is_fixed = shown.clock.zone == winter.fixed
        other = f"{winter.local} reads them with it" if is_fixed else f"UTC{winter.hours:+} reads it without"
        account.assumed.append(f"{shown.assumption} --file-timezone {other}.")
    return shown.clock if shown else None


def with_flag(cause: str) -> str:
    if cause.endswith(UNCLEAR_ZONE):
        return f"{cause}, or give --file-timezone"
    return f"{cause}, or give a --day that is in the file" if "ambiguous" in cause else cause


def _zone(name: str | None, flag: str) -> tzinfo | None:
    if not name:
        return None
    if zone := zone_called(name) or (re.fullmatch(r"(?i)(?:utc|gmt)[+-][\d:]+", name) and zone_named_in(name)) or None:
        return zone
    raise InputError(f"{flag}: {name!r} is unknown. Give a name such as Europe/Berlin")


def _is_pvgis(table: Table, clock: Clock) -> bool:
    return is_pvgis_time(table.rows[0].cells[clock.columns[0]])


def _clock(sample: Sample, options: ExportOptions, wanted_zone: tzinfo | None) -> Clock:
    table, every = sample.table, range(len(sample.table.header))
    if options.stamps not in (None, "start", "end"):
        raise InputError(f"--stamps: {options.stamps!r} is unknown. Give start or end")
    chosen = named_columns(table, options.time_column, every, every, "--time-column") if options.time_column else []
    clock = find_clock(table, "Choose one with --time-column", min(chosen, default=None))
    zone = _zone(options.file_timezone, "--file-timezone")
    zone = zone or (UTC if _is_pvgis(table, clock) else stated_zone(table, clock, sample.notes, wanted_zone))
    marks_end = clock.marks_end if options.stamps is None or clock.numbered else options.stamps == "end"
    return replace(clock, zone=zone, marks_end=marks_end, until=() if marks_end else clock.until)


def _require_times_of_day(table: Table, clock: Clock, stamps: Sequence[datetime | None]) -> None:
    known = list(filter(None, stamps))
    if len(known) > 2 * len(set(known)) and all(stamp.time() == time(0) for stamp in known):
        raise InputError(
            f"{table.path}: {table.header[clock.columns[0]]!r} has the same date in many rows, and no time of day. "
            "Name the column of hours or periods with --time-column"
        )


def _told(table: Table, clock: Clock, wanted_zone: tzinfo | None, first: datetime) -> str:
    columns = " and ".join(repr(table.header[at] or f"column {at + 1}") for at in clock.used)
    meaning = "the numbers of the day's intervals" if clock.numbered else "the intervals' starts"
    meaning = "the intervals' ends" if clock.marks_end else meaning
    zone = f"in {clock.zone}" if clock.zone else "at their own UTC offsets" if first.tzinfo else "with no time zone"
    if has_offset(table.rows[0].cells[clock.columns[-1]]) and not clock.numbered and len(clock.columns) == 1:
        zone = "at their own UTC offsets"
    elif clock.zone_column is not None:
        zone = f"in the zone that {table.header[clock.zone_column]!r} gives"
    if wanted_zone and not zone.endswith(str(wanted_zone)):
        zone += f", and moved to {wanted_zone}"
    elif clock.local is not None:
        zone += f", and moved to the local time of {table.header[clock.local]!r}"
    return f"The times are from {columns}, read as {meaning} {zone}."
