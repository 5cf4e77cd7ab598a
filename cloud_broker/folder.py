"""The aggregator's folder: system.toml with regions and boundaries, and prices.csv with the public tariff."""

import json
import math
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from operator import gt
from pathlib import Path
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, create_model

from cloud_broker.feed_settings import PriceFeed
from messages.horizon import LARGEST_PRICE, rounded_prices
from messages.system import Boundary, Frozen, System
from messages.tariff import PARTS, SERIES_KEYS, SETTING_KEYS, Emissions, Tariff
from messages.timeline import Minutes, Span, Timeline, minutes_of, row_minutes
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import validated
from mries_common.tables import csv_text, read_table
from mries_common.tables.cut import refuse_if_cut
from mries_common.tables.times import iso_minutes, read_times
from mries_common.tables.toml import read_toml
from mries_common.timezones import local_zone, zone_named

SYSTEM_FILE = "system.toml"
PRICES_FILE = "prices.csv"
PRICE_COLUMNS = ("time", "electricity", "gas")
"""The tariff's other series are optional."""
_LAYOUT = {"name", "currency", "step_hours", "regions", "boundaries"}


def _with_tariff_settings(model: type[Frozen]) -> Any:
    fields: dict[str, Any] = {}
    for key in SETTING_KEYS:
        info = PARTS[key].field
        limit = [Field(le=LARGEST_PRICE)] * (info.annotation is float)
        fields[key] = (Annotated[info.annotation, *limit, *info.metadata], info.default)
    return create_model(model.__name__, __base__=model, __module__=model.__module__, **fields)


@_with_tariff_settings
class _Settings(Frozen):
    format: Literal[1]
    name: str
    currency: str = ""
    step_hours: float = Field(gt=0)
    timezone: str | None = None
    regions: tuple[str, ...] = Field(min_length=1)
    boundaries: tuple[Boundary, ...] = ()
    price_feeds: tuple[PriceFeed, ...] = ()
    prices_repeat: bool = False
    """The tariff is the same every week, so prices.csv is never out of date."""


@dataclass(frozen=True)
class Site:
    """The folder as it was read."""

    folder: Path
    settings: _Settings
    zone: ZoneInfo
    """Of times without an offset, here and on the boards."""
    lines: tuple[int, ...]
    times: tuple[datetime, ...]
    prices: dict[str, tuple[float, ...]]
    """The columns of prices.csv. NaN is an empty cell."""
    _timelines: dict[str, Timeline] = field(default_factory=dict, init=False, compare=False, repr=False)

    @property
    def step_minutes(self) -> int:
        minutes = 60 * self.settings.step_hours
        if abs(minutes - max(round(minutes), 1)) > 0.05:
            raise InputError(f"{self.folder / SYSTEM_FILE}: step_hours is {minutes:g} minutes. Give whole minutes.")
        return round(minutes)

    @property
    def vat(self) -> float:
        return float(self.settings.model_dump(include={"vat"})["vat"])

    @cached_property
    def minutes(self) -> Minutes:
        return minutes_of(self.times, self.zone)

    @cached_property
    def row_minutes(self) -> int:
        """How long a row lasts. Hourly prices serve shorter steps, and a longer distance between rows is a gap."""
        return min(row_minutes(self.minutes, self.step_minutes), max(self.step_minutes, 60))

    def timeline(self, column: str) -> Timeline:
        if column not in self._timelines:
            values = self.prices.get(column, [math.nan] * len(self.minutes))
            self._timelines[column] = Timeline.of(self.minutes, values, self.row_minutes)
        return self._timelines[column]

    def step_at(self, minute: int) -> int:
        """The start of the step that holds this minute. Steps are counted from the first price."""
        return minute - (minute - int(self.minutes[0])) % self.step_minutes

    def whole(self) -> System:
        """For a one-off run, whose horizon is the file."""
        for column, values in self.prices.items():
            if empty := [line for line, value in zip(self.lines, values, strict=True) if math.isnan(value)]:
                raise InputError(
                    f"{self.folder / PRICES_FILE}, row {empty[0]}: {column} is empty. "
                    "Fill it in. Only `--every` fills prices by itself."
                )
        return self._system(self._tariff(tuple(map(iso_minutes, self.times)), self.prices))

    def over(self, span: Span) -> tuple[System, int]:
        """For a plan of the loop; and the number of steps whose electricity price had to be filled."""
        windows = {
            column: self.timeline(column).filled(span.starts, span.step_minutes, self.zone) for column in self.prices
        }
        times = span.labels(self.zone)
        filed = self._tariff(times, {column: tuple(window.values.tolist()) for column, window in windows.items()})
        values = filed.handed_out().values()
        values |= {key: rounded_prices(np.array(values[key])) for key in SERIES_KEYS if key in values}
        if export := values.get("electricity_export"):
            # Neither rounding, nor a price filled from another day than its counterpart, may make an export pay more.
            pays_more = filed.export_price > filed.electricity_price
            if (sold := self.prices.get("electricity_export")) and not any(map(gt, sold, self.prices["electricity"])):
                pays_more &= windows["electricity_export"].values <= windows["electricity"].values
            capped = np.where(pays_more, export, np.minimum(export, values["electricity"]))
            values["electricity_export"] = tuple(capped.tolist())
        return self._system(Tariff.of(times, values)), int(windows["electricity"].filled.sum())

    def _tariff(self, times: tuple[str, ...], series: dict[str, tuple[float, ...]]) -> Tariff:
        return Tariff.of(times, series | self.settings.model_dump(include=set(SETTING_KEYS)))

    def _system(self, tariff: Tariff) -> System:
        return System.of(tariff, **self.settings.model_dump(include=_LAYOUT))


def write_system(system: System, folder: Path, timezone: str | None = None, tariff: Tariff | None = None) -> None:
    """`tariff` is the case's own, whose parts stay apart in the files. The system's may have them added up."""
    parts = (tariff or system.tariff).values()
    values = system.model_dump(include={"name", "currency", "step_hours", "regions"})
    values |= {"timezone": timezone} if timezone else {}
    lines = ["format = 1", *_toml_lines(values | {key: parts[key] for key in SETTING_KEYS if key in parts})]
    for boundary in system.boundaries:
        lines += ["", "[[boundaries]]", *_toml_lines(boundary.model_dump())]
    write_atomically(folder / SYSTEM_FILE, "\n".join(lines) + "\n")
    prices = {key: parts[key] for key in SERIES_KEYS if key in parts}
    rows = zip(system.times, *prices.values(), strict=True)
    write_atomically(folder / PRICES_FILE, csv_text(("time", *prices), rows))


def _toml_lines(values: dict[str, object]) -> list[str]:
    # JSON's text, numbers and lists are TOML's too, except that TOML wants DEL escaped.
    return [f"{key} = {json.dumps(v, ensure_ascii=False)}".replace("\x7f", r"\u007f") for key, v in values.items()]


def load_system(folder: Path) -> System:
    return load_site(folder).whole()


def load_site(folder: Path) -> Site:
    settings = _read_settings(folder / SYSTEM_FILE)
    try:
        zone = zone_named(settings.timezone) if settings.timezone else local_zone()
    except ValueError as error:
        raise InputError(f"{folder / SYSTEM_FILE}, timezone: {error}.") from None
    return Site(folder, settings, zone, *_read_prices(folder / PRICES_FILE))


def _read_settings(path: Path) -> _Settings:
    if not path.is_file():
        raise InputError(f"{path} is missing. Name the `cloud` folder that `mries split` wrote.")
    settings = validated(_Settings, read_toml(path), path, "Correct it, or split the case again.")
    for names in (settings.regions, [boundary.name for boundary in settings.boundaries]):
        if twice := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"{path}: {twice[0]!r} is listed twice. Remove one.")
    regions = set(settings.regions)
    for boundary in settings.boundaries:
        if len({boundary.upstream, boundary.downstream} & regions) < 2:
            raise InputError(f"{path}: boundary {boundary.name!r} must join two of the names under `regions`.")
    return settings


def _read_prices(path: Path) -> tuple[tuple[int, ...], tuple[datetime, ...], dict[str, tuple[float, ...]]]:
    table = read_table(path, expected=PRICE_COLUMNS)
    time, *_ = table.columns(*PRICE_COLUMNS)
    if not table.rows:
        raise InputError(f"{path} has no rows. Give one row of prices per step.")
    refuse_if_cut(table)
    times = read_times(table.cells(time))
    if times.faults:
        position = min(times.faults)
        raise InputError(f"{path}, row {table.rows[position].line}: {times.faults[position]}")
    places = {column: place for column in SERIES_KEYS if (place := table.find(column)) is not None}
    prices: dict[str, list[float]] = {column: [] for column in places}
    for line, cells in table.rows:
        try:
            row = {column: table.number(cells[place]) if cells[place] else math.nan for column, place in places.items()}
            _check_row(row)
        except ValueError as error:
            raise InputError(f"{path}, row {line}: {error}") from None
        for column, value in row.items():
            prices[column].append(value)
    for column, values in prices.items():
        if all(map(math.isnan, values)):
            raise InputError(f"{path}: the column {column} is empty. Give it a value in at least one row.")
    lines = tuple(row.line for row in table.rows)
    return lines, tuple(filter(None, times.values)), {column: tuple(values) for column, values in prices.items()}


def _check_row(row: dict[str, float]) -> None:
    for column, value in row.items():
        if abs(value) > LARGEST_PRICE:
            raise ValueError(f"{column} is beyond {LARGEST_PRICE:g}. Correct it.")
        if value < 0 and PARTS[column].section is Emissions:
            raise ValueError(f"{column} is negative. Give 0 or more.")
