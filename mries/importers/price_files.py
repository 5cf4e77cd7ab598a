"""Read a price export: SMARD's, ENTSO-E's old and new, or any table of times and prices."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from edge_agent.casefiles.problems import Findings, some
from messages.errors import InputError
from messages.files.tables import Row, Table, read_table
from messages.files.tables.numbers import Notation, is_number
from messages.files.tables.table import header_key
from messages.files.tables.times import join_date_and_time, read_times
from mries.importers.editing import Account

_SMARD_START = ("Datum von", "Start date")
_START = (*_SMARD_START, "MTU", "time", "timestamp", "datetime", "start", "Anfang", "Uhrzeit", "Zeit", "Time of day")
_DATE = ("date", "Datum", "day")
_HOME_MARKET = ("deutschlandluxemburg", "germanyluxembourg")
_ZONES = {"CET": "Europe/Berlin", "EET": "Europe/Helsinki", "WET": "Europe/Lisbon", "UTC": "UTC"}
_CURRENCIES = {"€": "EUR", "EURO": "EUR", "$": "USD", "£": "GBP"}
_CODES = "EURO?|USD|GBP|CHF|PLN|CZK|HUF|RON|BGN|SEK|NOK|DKK|UAH|TRY|CAD|AUD|NZD|JPY"
_KWH_PER_UNIT = {"mwh": 1000.0, "kwh": 1.0}
# A lone c or p needs its slash: in p_kwh it may stand for the price.
_IN_CENTS = re.compile(
    r"(?<![a-z])(?:(?:ct|(?:euro)?cents?|pence|rp|[oøö]re|¢)[. _]*(?:/|per|pro|kwh)|[cp][ _]?(?:/|per))"
)


class Quote(NamedTuple):
    start: datetime
    """Local time, with its offset if the zone is known."""
    line: int
    cell: str


@dataclass(frozen=True)
class PriceFile:
    path: Path
    column: str
    currency: str
    divisor: float
    """From the file's unit to a price per kWh."""
    notation: Notation
    quotes: list[Quote]
    zone: tzinfo | None


def read_prices(path: Path, column: str | None, unit: str | None, timezone: str | None, account: Account) -> PriceFile:
    table = read_table(path, [*_START, *_DATE])
    if not table.rows:
        raise InputError(f"{path}: no rows below the header. Export it again")
    clock = _time_columns(table)
    prices = _price_column(table, column, clock, account)
    title, time_title = table.header[prices], table.header[clock[0]]
    wanted_zone = _zone(timezone) if timezone else None
    # Times without an offset are in the zone that the file names, or else in the one that the user does.
    file_zone = _zone_named_in(time_title) or wanted_zone
    rows = _one_auction(table, account)
    starts = [re.split(" [-\u2013] ", join_date_and_time([row.cells[at] for at in clock]))[0] for row in rows]
    times = read_times(starts, day_first=_stem(time_title) == "mtu")
    for index, cause in times.faults.items():
        raise InputError(f"{path}, row {rows[index].line}: {cause}")
    quotes = [Quote(time, row.line, row.cells[prices]) for time, row in zip(times.values, rows, strict=True) if time]
    if quotes[0].start.replace(tzinfo=None) > quotes[-1].start.replace(tzinfo=None):
        quotes.reverse()
    zone = wanted_zone or file_zone
    quotes = _localized(quotes, file_zone, zone, path)
    if not wanted_zone and (zone or all(quote.start.utcoffset() == timedelta(0) for quote in quotes)):
        account.assumed.append(
            f"The day, and the clock of the other profiles, are in the file's time zone, {zone or 'UTC'}. "
            "--timezone names another."
        )
    numeric = [at for at in range(len(table.header)) if at not in clock]
    notation = table.notations(numeric)[prices]
    return PriceFile(path, title, _currency(table, title), _divisor(title, unit, path), notation, quotes, zone)


def _stem(title: str) -> str:
    """A column's name without its unit, or whatever else follows in brackets."""
    return header_key(re.split("[(\\[\uff08\uff3b]", title)[0])


def _time_columns(table: Table) -> list[int]:
    stems = [_stem(title) for title in table.header]

    def first(names: tuple[str, ...]) -> list[int]:
        return [stems.index(key) for key in map(header_key, names) if key in stems][:1]

    start, date = first(_START), first(_DATE)
    if start and date and re.match(r"\d\d?:\d\d", table.rows[0].cells[start[0]]):
        return date + start
    if start or date:
        return start or date
    if table.rows and not read_times([table.rows[0].cells[0]], day_first=True).faults:
        return [0]
    raise InputError(f"{table.path}: no column of times among {some(table.header)}. Name it 'time'")


def _price_column(table: Table, wanted: str | None, clock: list[int], account: Account) -> int:
    others = {at: title for at, title in enumerate(table.header) if at not in clock and title}
    priced = {at: t for at, t in others.items() if re.search("price|preis|prix|[mk]wh", header_key(t))} or {
        at: title for at, title in others.items() if any(map(is_number, table.cells(at)))
    }
    stems = [re.split(r" *[(\[]", title)[0] for title in priced.values()]
    choices = f"Choose with --column from: {some(stems, 40)}" if stems else "Export the prices again"
    if wanted is None:
        filled = [at for at in priced if any(map(is_number, table.cells(at)))] or list(priced)
        usual = [at for at in priced if _stem(priced[at]) in (*_HOME_MARKET, "dayaheadprice")]
        if len(found := usual or filled) != 1:
            raise InputError(f"{table.path}: {len(found)} columns could hold the prices. {choices}")
        if len(filled) > 1:
            account.assumed.append(f"Of {len(priced)} price columns, the usual one. --column chooses another.")
        return found[0]
    key = header_key(wanted)
    found = (
        [at for at, title in others.items() if header_key(title) == key]
        or [at for at, title in others.items() if _stem(title) == key]
        or [at for at, title in priced.items() if key in header_key(title)]
    )
    if len(found) > 1:
        raise InputError(f"{table.path}: {wanted!r} fits {some([others[at] for at in found])}. Give more of the name")
    if not found:
        raise InputError(f"{table.path}: no column {wanted!r}.{Findings().suggest(wanted, stems)} {choices}")
    return found[0]


def _one_auction(table: Table, account: Account) -> list[Row]:
    """ENTSO-E's new export lists areas, and auctions within an area, one below the other."""
    if (at := table.find("Area")) is not None and len(areas := sorted(set(table.cells(at)) - {""})) > 1:
        raise InputError(f"{table.path}: holds the areas {some(areas)}. Export one area alone")
    if (at := table.find("Sequence")) is not None and len(auctions := sorted(set(table.cells(at)) - {""})) > 1:
        account.assumed.append(f"Of the auctions {some(auctions)}, the first.")
        return [row for row in table.rows if row.cells[at] == auctions[0]]
    return list(table.rows)


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"--timezone: {name!r} is unknown. Give a name such as Europe/Berlin") from None


def _zone_named_in(title: str) -> ZoneInfo | None:
    if _stem(title) in map(header_key, _SMARD_START):
        return ZoneInfo(_ZONES["CET"])
    named = re.search(r"\b(CET|EET|WET|UTC)\b(?![+-])", title.upper())
    return ZoneInfo(_ZONES[named[1]]) if named else None


def _localized(quotes: list[Quote], file_zone: tzinfo | None, zone: tzinfo | None, path: Path) -> list[Quote]:
    if file_zone is None or zone is None:
        if len({quote.start.tzinfo is None for quote in quotes}) > 1:
            raise InputError(f"{path}: only some times have a UTC offset. Name their zone with --timezone")
        return quotes
    placed, seen = [], set()
    for quote in quotes:
        clock, start = quote.start.replace(tzinfo=None), quote.start
        if start.tzinfo is None:
            # When the clocks go back, an hour is listed twice: first in summer time, then in winter time.
            start = clock.replace(tzinfo=file_zone, fold=int(clock in seen))
            if start.astimezone(UTC).astimezone(file_zone).replace(tzinfo=None) != clock:
                if is_number(quote.cell):
                    raise InputError(
                        f"{path}, row {quote.line}: has a price for {clock:%Y-%m-%d %H:%M}, which clocks in "
                        f"{file_zone} skipped. Check the file's time zone"
                    )
                continue
        seen.add(clock)
        placed.append(quote._replace(start=with_fixed_offset(start, zone)))
    return placed


def with_fixed_offset(time: datetime, zone: tzinfo) -> datetime:
    """Python subtracts two times of one zone by their clocks. With fixed offsets it counts the time that passed."""
    return datetime.fromisoformat(time.astimezone(UTC).astimezone(zone).isoformat())


def _currency(table: Table, title: str) -> str:
    stated = [title, *(table.cells(at)[0] for at in [table.find("Currency")] if at is not None)]
    found = re.search(rf"(?<![A-Z])({_CODES})(?![A-Z])|[€$£]", " ".join(stated).upper())
    return _CURRENCIES.get(found[0], found[0]) if found else ""


def _divisor(title: str, unit: str | None, path: Path) -> float:
    named = re.search("[mk]wh", header_key(unit or title))
    if not named:
        subject = f"--unit: {unit!r} is unknown" if unit else f"{path}: the column {title!r} does not name its unit"
        raise InputError(f"{subject}. Give --unit MWh or --unit kWh")
    return _KWH_PER_UNIT[named[0]] * (100 if _IN_CENTS.search((unit or title).casefold()) else 1)
