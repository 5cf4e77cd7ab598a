"""What the owners have agreed on: settlement.toml in the aggregator's folder, and heat_prices.csv if heat prices vary.

Without them, the shares are equal and the other terms have their defaults.
"""

import json
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from messages.settlement.prices import PeriodPrices, SettlementSettings
from messages.tariff import SERIES_KEYS, Tariff
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import validated
from mries_common.tables import csv_text, read_table
from mries_common.tables.times import read_times
from mries_common.tables.toml import read_toml

CONTRACT_FILE, HEAT_PRICES_FILE = "settlement.toml", "heat_prices.csv"
_HEAT_PRICES = ("heat_price", "backup_heat_price")


class Terms(SettlementSettings):
    format: Literal[1]
    shares: dict[str, Annotated[float, Field(gt=0)]] = Field(default_factory=dict)

    def weights(self, owners: Iterable[str]) -> dict[str, float]:
        return {name: self.shares.get(name, 1.0) for name in owners}

    def prices(self, tariff: Tariff, step_hours: float, columns: Mapping[str, tuple[float, ...]]) -> PeriodPrices:
        """`columns` are those of heat_prices.csv, over the tariff's steps."""
        return PeriodPrices.of(replace(tariff, profiles={**tariff.profiles, **columns}), step_hours, self)


@dataclass(frozen=True)
class Contract:
    terms: Terms
    times: tuple[datetime, ...]
    columns: dict[str, tuple[float, ...]]
    """Of heat_prices.csv. NaN is an empty cell."""

    def check_names(self, owners: Collection[str]) -> None:
        """A misspelt name would leave its owner with a weight of 1."""
        if unknown := [name for name in self.terms.shares if name not in owners]:
            raise InputError(f"{CONTRACT_FILE} has a share for {unknown[0]!r}, which is no region. Correct it.")


def load_contract(folder: Path) -> Contract:
    path = folder / CONTRACT_FILE
    terms = validated(Terms, read_toml(path), path, "Correct it.") if path.exists() else Terms(format=1)
    if not (named := sorted(terms.columns())):
        return Contract(terms, (), {})
    if taken := [name for name in named if name in SERIES_KEYS]:
        raise InputError(f"{path}: {taken[0]!r} is a column of prices.csv. Give the heat price's column another name.")
    table = read_table(path := folder / HEAT_PRICES_FILE, expected=("time", *named))
    time, *places = table.columns("time", *named)
    times = read_times(table.cells(time))
    if times.faults:
        raise InputError(f"{path}, row {table.rows[min(times.faults)].line}: {times.faults[min(times.faults)]}")
    rows = []
    for line, cells in table.rows:
        try:
            rows.append([table.number(cells[place]) if cells[place] else math.nan for place in places])
        except ValueError as error:
            raise InputError(f"{path}, row {line}: {error}") from None
    columns = {name: tuple(row[index] for row in rows) for index, name in enumerate(named)}
    if empty := [name for name, values in columns.items() if all(map(math.isnan, values))]:
        raise InputError(f"{path}: the column {empty[0]} is empty. Give it a value in at least one row.")
    return Contract(terms, tuple(filter(None, times.values)), columns)


def write_contract(
    folder: Path,
    settings: SettlementSettings,
    shares: Mapping[str, float],
    times: Sequence[str],
    profiles: Mapping[str, tuple[float, ...]],
) -> None:
    """Nothing is written for terms that have their defaults."""
    values = settings.model_dump()
    # A column takes the name of its key, since the case's own name for it may say something private.
    columns = {key: profiles[column] for key in _HEAT_PRICES if isinstance(column := values.get(key), str)}
    if columns:
        write_atomically(
            folder / HEAT_PRICES_FILE, csv_text(("time", *columns), zip(times, *columns.values(), strict=True))
        )
    if values or shares:
        values |= {key: key for key in columns}
        lines = ["format = 1", *(f"{key} = {json.dumps(value)}" for key, value in values.items()), "", "[shares]"]
        lines += [f"{json.dumps(name, ensure_ascii=False)} = {share}" for name, share in shares.items()]
        write_atomically(folder / CONTRACT_FILE, "\n".join(lines) + "\n")


def add_shares(folder: Path, shares: Mapping[str, float]) -> None:
    """For owners that join. The rest of the file stays as the operator left it."""
    import tomlkit

    if shares:
        path = folder / CONTRACT_FILE
        load_contract(folder)
        document = tomlkit.parse(path.read_text(encoding="utf-8-sig") if path.exists() else "format = 1\n")
        document.setdefault("shares", tomlkit.table()).update(shares)
        write_atomically(path, tomlkit.dumps(document))
