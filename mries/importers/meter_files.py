"""Read a meter's or PVGIS's export: decide what kind of readings it has, and ask where that is in doubt."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from mries.importers.editing import Account
from mries.importers.exports.choosing import are_tariffs
from mries.importers.exports.column import Column
from mries.importers.exports.export import Export
from mries.importers.exports.scanning import scan
from mries.importers.exports.selection import seconds_between_rows
from mries.importers.exports.spool import DAY_SECONDS
from mries.importers.meter_units import energy_columns, unit_of, value_columns
from mries.importers.series.channels import Channel, Kind
from mries.importers.series.counters import Shape, running_total, shape_of
from mries.importers.series.file_clock import duration
from mries.importers.series.gaps import Filling
from mries.importers.series.means import Series
from mries_common.errors import InputError
from mries_common.tables.clock import START
from mries_common.tables.table import header_key
from mries_common.tables.titles import PowerUnit, Vocabulary

_ON_CHANGE = Vocabulary("last_changed last_updated")
_ESTIMATES = Vocabulary("estimated substituted geschatzt ersatzwert geschat")
_MOST_TOTALS = 6
_DAYS_COMPARED = 14
_SAID = {
    Kind.LEVEL: "",
    Kind.HELD: " until the next row",
    Kind.AMOUNT: " per interval",
    Kind.TOTAL: " as a running total",
}


class Meter(NamedTuple):
    series: Series
    is_power: bool
    """Then the series is in kW. Other numbers stay as they are."""


def read_meter(export: Export, readings: str | None, gaps: str | None, account: Account) -> Meter:
    if readings not in (None, "totals", "amounts", "held"):
        raise InputError(f"--readings: {readings!r} is unknown. Give totals, amounts or held")
    if gaps not in (None, "zero"):
        raise InputError(f"--gaps: {gaps!r} is unknown. Give zero, or leave it out")
    wanted = value_columns(export, account)
    units = {at: unit_of(export, export.table.header[at], account) for at in wanted}
    unit, origin = units[wanted[0]]
    if len({own and own.is_energy for own, _ in units.values()}) > 1:
        raise InputError(f"{export.table.path}: these columns are not all powers, or all energies. Give fewer --column")
    counters = _totals_beside(export, wanted) if unit and not unit.is_energy else {}
    found = scan(export, [*wanted, *counters], account, is_meter=True)
    columns = [(column, own.kilo if (own := units[at][0]) else 1.0) for at in wanted for column in found.of([at])]
    shapes = [shape_of(column) for column, _ in columns]
    kind = _kind(export, unit, readings, [column for column, _ in columns], shapes)
    if kind in (Kind.LEVEL, Kind.AMOUNT):
        _doubt_tariffs(export, [column for column, _ in columns])
    channels = [
        running_total(column, shape, factor) if kind is Kind.TOTAL else _channel(export, column, kind, factor, readings)
        for (column, factor), shape in zip(columns, shapes, strict=True)
    ]
    totals = [
        running_total(column, shape_of(column), own.kilo) for at, own in counters.items() for column in found.of([at])
    ]
    filling = Filling(short_gaps=True, zero=gaps == "zero", totals=[total for total in totals if total.extent])
    series = Series.of(export, found, channels, "value", filling)
    how = f"in {unit.name}{_SAID[kind]}, as {origin}; the case gets kW" if unit else "as they are"
    names = " and ".join(repr(column.title) for column, _ in columns)
    account.done.append(f"The values are {'the sum of' if len(columns) > 1 else 'from'} {names}, {how}.")
    _remark_on_estimates(export, account)
    return Meter(series, unit is not None)


def _totals_beside(export: Export, wanted: Sequence[int]) -> dict[int, PowerUnit]:
    """Columns of energy that may show what happened while the power has no reading."""
    others = {at: unit for at, unit in energy_columns(export).items() if at not in wanted}
    moving = [at for at in others if len(set(export.table.cells(at))) > 1]
    return {at: others[at] for at in moving[:_MOST_TOTALS]}


def _remark_on_estimates(export: Export, account: Account) -> None:
    labels = {cell for at in export.others if at not in export.numeric for cell in export.table.cells(at)}
    if marks := [label for label in labels if label in _ESTIMATES]:
        account.assumed.append(f"Rows marked {min(marks)!r} count like the others.")


def _kind(
    export: Export, unit: PowerUnit | None, readings: str | None, columns: Sequence[Column], shapes: Sequence[Shape]
) -> Kind:
    path, title = export.table.path, columns[0].title
    if unit is None or not unit.is_energy:
        if readings == "totals":
            found = f"is in {unit.name}" if unit else "has no unit"
            raise InputError(f"--readings: totals are energies, but {title!r} {found}. Give --unit kWh")
        if (
            unit
            and not readings
            and any(
                shape.climbs_steadily and shape.dwarfs_its_rise and shape.seconds > DAY_SECONDS / 2 for shape in shapes
            )
        ):
            raise InputError(
                f"{path}: {title!r} keeps rising, so it may be a running total and no power. "
                "Give --unit kWh --readings totals, or --readings amounts if it is a power"
            )
        is_uneven = not all(column.rhythm.is_even for column in columns)
        has_ends = export.clock.marks_end or columns[0].states_lengths
        if readings == "held" and export.clock.marks_end:
            raise InputError(f"--readings: a value holds from its time on, but {path} has ends. Give --stamps start")
        return (
            Kind.HELD if readings == "held" or (not has_ends and (is_uneven or _is_on_change(export))) else Kind.LEVEL
        )
    if readings == "held":
        raise InputError(f"--readings: only a power can hold, but {title!r} is in {unit.name}. Give totals or amounts")
    if readings == "totals" or (not readings and any(shape.is_surely_a_total for shape in shapes)):
        return Kind.TOTAL
    if not readings:
        _doubt_amounts(export, columns, shapes)
    is_told = export.options.stamps or export.clock.marks_end or export.table.header[export.clock.columns[-1]] in START
    if not (is_told or all(column.rhythm.is_even or column.states_lengths for column in columns)):
        raise InputError(
            f"{path}: its rows come unevenly, so it matters which side of its time an energy belongs to. "
            "Give --stamps end if it was used since the row before, or --stamps start"
        )
    return Kind.AMOUNT


def _doubt_amounts(export: Export, columns: Sequence[Column], shapes: Sequence[Shape]) -> None:
    path = export.table.path
    for shape in shapes:
        is_idle_register = shape.stands_still and len(energy_columns(export)) > 1
        if shape.may_be_a_total(export.layout.has_intervals) or is_idle_register or _is_on_change(export):
            raise InputError(
                f"{path}: {shape.title!r} looks like a counter, so it may be the meter's running total. "
                "Give --readings totals, or --readings amounts for the energy of each interval"
            )
    if export.selection.kept and not (columns[0].states_lengths or export.layout.has_intervals):
        every, kept = (seconds_between_rows(table, export.clock) for table in (export.sample.table, export.table))
        if every and kept and every < kept / 1.5:
            raise InputError(
                f"{path}: the file has a row every {duration(every)}, and --select leaves one in {duration(kept)}, "
                "so energy may be left out. Select more of the rows, or give --readings amounts if each of these has "
                "the energy of the whole time"
            )


def _doubt_tariffs(export: Export, columns: Sequence[Column]) -> None:
    """Tariffs take turns, so a `Peak` that counts beside a `Day` may be a maximum."""
    titles = [column.title for column in columns]
    picks = [[title for title in titles if header_key(name) in header_key(title)] for name in export.options.select]
    is_asked_for = len(export.options.columns) >= len(titles) or all([title] in picks for title in titles)
    # A row of many hours may well span several tariffs.
    if is_asked_for or not are_tariffs(titles) or columns[0].rhythm.seconds > DAY_SECONDS / 12:
        return
    busy = [day["time"][abs(day["value"]) > 0] for column in columns for day in islice(column.days(), _DAYS_COMPARED)]
    _, counts = np.unique(np.concatenate(busy), return_counts=True)
    if 2 * np.count_nonzero(counts > 1) > len(counts):
        flag = "--column" if export.selection.registers is None else "--select"
        raise InputError(
            f"{export.table.path}: {' and '.join(map(repr, titles))} count at the same times, so they may be no "
            f"tariffs of one meter. Choose one with {flag}, or repeat {flag} to add them up"
        )


def _is_on_change(export: Export) -> bool:
    return export.table.header[export.clock.columns[-1]] in _ON_CHANGE


def _channel(export: Export, column: Column, kind: Kind, factor: float, readings: str | None) -> Channel:
    if kind is Kind.HELD and (readings == "held" or _is_on_change(export)):
        return Channel(column, kind, factor, math.inf)
    if column.rhythm.is_even and kind is not Kind.HELD:
        return Channel(column, kind, factor)
    # A silence far longer than the usual one is more likely a logger that was off.
    return Channel(column, kind, factor, min(max(100 * column.rhythm.seconds, 3600), DAY_SECONDS))
