"""Merge new prices into prices.csv, which a running aggregator may read at any moment."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

from cloud_broker.folder import PRICES_FILE, Site
from cloud_broker.prices.fit import fit_warnings
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.tables import csv_text, read_table, unescape
from mries_common.tables.stamps import MINUTE, placed_in
from mries_common.tables.times import iso_minutes

MAX_ROWS = 110_000
"""Three years of quarter hours."""


class Merged(NamedTuple):
    summary: str
    warnings: list[str]


def merge_prices(site: Site, column: str, new: Mapping[datetime, float], drop_before: datetime | None = None) -> Merged:
    """`new` has a price for each of some steps. It replaces those of the same times, and all others stay.

    A row before `drop_before` goes, unless it holds a remark, or a price that varies and comes from no feed.
    """
    path, step, old = site.folder / PRICES_FILE, site.step_minutes * MINUTE, placed_in(site.times, site.zone)
    columns = {
        name: {moment: price for moment, price in zip(old, prices, strict=True) if not math.isnan(price)}
        for name, prices in site.prices.items()
    }
    warnings = fit_warnings(columns.get(column, {}), new)
    # Where the file has several rows in a step, each takes the step's price.
    offsets = range(0, site.step_minutes, site.row_minutes)
    rows = {moment + offset * MINUTE: price for moment, price in new.items() for offset in offsets}
    added = rows.keys() - set(old)
    changed = sum(columns.get(column, {}).get(moment, price) != price for moment, price in rows.items())
    remarks = _remarks(site, old)
    needed = {moment for _, texts in remarks for moment, text in texts.items() if text}
    for name, values in columns.items():
        # A flat price goes on. One that varies is left empty, as not yet published.
        if name not in (column, "electricity") and len(flat := set(values.values())) == 1:
            values |= dict.fromkeys(added, flat.pop())
        elif name not in (column, *(feed.price for feed in site.settings.price_feeds)):
            needed |= values.keys()
    columns[column] = columns.get(column, {}) | rows
    moments = sorted(moment for moment in (*old, *added) if moment >= (drop_before or moment) or moment in needed)
    if len(moments) > MAX_ROWS:
        raise InputError(f"{path}: {len(moments):,} rows are over the limit of {MAX_ROWS:,}. Delete old ones")
    cells: list[tuple[str, Mapping[datetime, object]]] = [*columns.items(), *remarks]
    lines = ([iso_minutes(moment), *(values.get(moment) for _, values in cells)] for moment in moments)
    try:
        write_atomically(path, csv_text(["time", *(name for name, _ in cells)], lines), path.stat().st_mode & 0o777)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Check its folder's permissions") from error
    summary = (
        f"Merged {len(new):,} steps into {column!r} of {path}, from {min(new):%Y-%m-%d %H:%M} to "
        f"{max(new) + step:%Y-%m-%d %H:%M}: {len(added):,} new row(s), and {changed:,} price(s) changed."
    )
    return Merged(summary, warnings)


def _remarks(site: Site, moments: list[datetime]) -> list[tuple[str, dict[datetime, str]]]:
    """The operator's own columns."""
    table = read_table(site.folder / PRICES_FILE, ("time", *site.prices))
    if len(table.rows) != len(moments):
        raise InputError(f"{table.path} was changed meanwhile. Try again")
    known = table.columns("time", *site.prices)
    own = [at for at in range(len(table.header)) if at not in known]
    return [(unescape(table.header[at]), dict(zip(moments, map(unescape, table.cells(at)), strict=True))) for at in own]
