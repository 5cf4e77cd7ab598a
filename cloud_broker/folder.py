"""The aggregator's folder: system.toml with regions and boundaries, and prices.csv with the horizon."""

import json
from collections import Counter
from pathlib import Path
from typing import Literal

from pydantic import Field

from messages.errors import InputError
from messages.files.atomic import write_atomically
from messages.files.stored import validated
from messages.files.tables import csv_text, read_table
from messages.files.tables.times import iso_minutes, read_times
from messages.files.tables.toml import read_toml
from messages.system import Boundary, Frozen, System

SYSTEM_FILE = "system.toml"
PRICES_FILE = "prices.csv"
PRICE_COLUMNS = ("time", "electricity", "gas")


class _Settings(Frozen):
    format: Literal[1]
    name: str
    currency: str = ""
    step_hours: float = Field(gt=0)
    regions: tuple[str, ...] = Field(min_length=1)
    boundaries: tuple[Boundary, ...] = ()


def write_system(system: System, folder: Path) -> None:
    lines = ["format = 1", *_toml_lines(system.model_dump(include={"name", "currency", "step_hours", "regions"}))]
    for boundary in system.boundaries:
        lines += ["", "[[boundaries]]", *_toml_lines(boundary.model_dump())]
    write_atomically(folder / SYSTEM_FILE, "\n".join(lines) + "\n")
    rows = zip(system.times, system.electricity_price, system.gas_price, strict=True)
    write_atomically(folder / PRICES_FILE, csv_text(PRICE_COLUMNS, rows))


def _toml_lines(values: dict[str, object]) -> list[str]:
    # JSON's text, numbers and lists are TOML's too, except that TOML wants DEL escaped.
    return [f"{key} = {json.dumps(v, ensure_ascii=False)}".replace("\x7f", r"\u007f") for key, v in values.items()]


def load_system(folder: Path) -> System:
    settings = _read_settings(folder / SYSTEM_FILE)
    times, electricity, gas = zip(*_read_prices(folder / PRICES_FILE), strict=True)
    return System(**settings.model_dump(exclude={"format"}), times=times, electricity_price=electricity, gas_price=gas)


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


def _read_prices(path: Path) -> list[tuple[str, float, float]]:
    table = read_table(path, expected=PRICE_COLUMNS)
    time, electricity, gas = table.columns(*PRICE_COLUMNS)
    if not table.rows:
        raise InputError(f"{path} has no rows. Give one row of prices per step.")
    times = read_times([row.cells[time] for row in table.rows])
    if times.faults:
        position = min(times.faults)
        raise InputError(f"{path}, row {table.rows[position].line}: {times.faults[position]}")
    prices = []
    for (line, cells), moment in zip(table.rows, filter(None, times.values), strict=True):
        try:
            prices.append((iso_minutes(moment), table.number(cells[electricity]), table.number(cells[gas])))
        except ValueError as error:
            raise InputError(f"{path}, row {line}: {error}") from None
    return prices
