"""Put the prices of some days into a case, and move its other profiles to those days.

Both sides are spread out minute by minute, so that any two step lengths, and any change of the clocks, fit together.
"""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from itertools import pairwise
from pathlib import Path

import numpy as np

from edge_agent.case import Case
from edge_agent.casefiles.checks import profile_uses
from edge_agent.casefiles.layout import PROFILES
from edge_agent.casefiles.limits import MAX_MAGNITUDE, MAX_STEPS
from edge_agent.casefiles.problems import Findings
from edge_agent.casefiles.writing import profiles_text
from messages.errors import InputError
from messages.files.tables.numbers import is_number
from messages.files.tables.times import iso_minutes
from messages.rounds import Array
from mries.importers.editing import Account, commit, open_case
from mries.importers.price_files import PriceFile, Quote, read_prices, with_fixed_offset

MINUTE, DAY = timedelta(minutes=1), timedelta(days=1)
MAX_DAYS = 31
_UNPUBLISHED = {"", "-", "\u2013", "n/a", "n/e"}


@dataclass(frozen=True)
class PriceOptions:
    day: date
    days: int = 1
    column: str | None = None
    unit: str | None = None
    timezone: str | None = None
    step_minutes: int | None = None
    repeat: bool = False


def import_prices(path: Path, folder: Path, options: PriceOptions) -> Account:
    if not 1 <= options.days <= MAX_DAYS:
        raise InputError(f"--days: {options.days} is out of range. Give 1 to {MAX_DAYS}")
    account = Account()
    file = read_prices(path, options.column, options.unit, options.timezone, account)
    case = open_case(folder, account, PROFILES)
    old_step = max(round(case.step_hours * 60), 1) if case.step_hours > 0 else 60
    step = old_step if options.step_minutes is None else options.step_minutes
    column = _price_profile(case)
    others = {name: values for name, values in case.profiles.items() if name != column}
    start_clock = datetime.fromisoformat(case.times[0]).time() if others and case.times else time(0)
    if start_clock != time(0):
        account.assumed.append(f"The horizon starts at {start_clock:%H:%M}, as the case's profiles do.")
    minutes, price, resolutions = _by_minute(file, datetime.combine(options.day, start_clock), options.days)
    _check_step(len(minutes), step)
    if others:
        old_rows = _old_rows(case, old_step, minutes, options, account)
        others = {name: _step_means(np.array(values)[old_rows], step) for name, values in others.items()}
    prices = _step_means(price, step)
    order = dict.fromkeys([*case.profiles, column])
    profiles = {name: prices if name == column else others[name] for name in order}
    new = case.model_copy(update={"times": tuple(map(iso_minutes, minutes[::step])), "profiles": profiles})

    settings: dict[str, object] = {} if case.prices.electricity == column else {"prices.electricity": column}
    if step != old_step:
        settings["step_hours"] = step / 60
    if file.currency and not case.currency:
        settings["currency"] = file.currency
    _describe(file, new, prices, step, resolutions, account)
    commit(folder, {PROFILES: profiles_text(new)}, settings, account)
    return account


def _price_profile(case: Case) -> str:
    """The column to fill: the one that holds the price now, unless something else follows it too."""
    uses = list(profile_uses(case, Findings()))
    shared = {use.profile for use in uses if use.place.key != "prices.electricity"}
    name = case.prices.electricity if isinstance(case.prices.electricity, str) else ""
    if name and name not in shared:
        return name
    name = "electricity_price"
    while name in case.profiles or name in shared:
        name += "_new"
    return name


def _clock(moment: datetime) -> datetime:
    return moment.replace(tzinfo=None)


def _by_minute(file: PriceFile, first: datetime, days: int) -> tuple[list[datetime], Array, set[int]]:
    """Each minute of the horizon, its price per kWh, and the lengths of the file's intervals."""
    covered = sorted({quote.start.date() for quote in file.quotes})
    if not covered or not covered[0] <= first.date() <= covered[-1]:
        span = f"covers {covered[0]} to {covered[-1]}" if covered else "has no usable rows"
        raise InputError(f"{file.path}: has no prices for {first.date()}; it {span}. Choose a --day in the file")
    last = first + days * DAY
    by_day = defaultdict(list)
    for quote in (ordered := sorted(file.quotes, key=lambda quote: quote.start)):
        if first.date() <= quote.start.date() <= (last - MINUTE).date():
            by_day[quote.start.date()].append(quote)
    minutes: list[datetime] = []
    prices: list[float] = []
    resolutions = set()
    longest = max(_spacing(ordered), 60 * MINUTE)
    for quotes in by_day.values():
        # Day by day, because markets have moved from hours to quarter hours within one export.
        length = min(_spacing(quotes), longest)
        for quote in _without_repeats(quotes, file):
            wanted = [
                m for n in range(min(length, DAY) // MINUTE) if first <= _clock(m := quote.start + n * MINUTE) < last
            ]
            if wanted:
                minutes += wanted
                prices += [_price(quote, file)] * len(wanted)
                resolutions.add(length // MINUTE)
    _check_complete(file, minutes, first, last)
    return minutes, np.array(prices), resolutions


def _spacing(quotes: list[Quote]) -> timedelta:
    return min((b.start - a.start for a, b in pairwise(quotes) if b.start > a.start), default=60 * MINUTE)


def _without_repeats(quotes: list[Quote], file: PriceFile) -> list[Quote]:
    for one, other in pairwise(quotes):
        if one.start == other.start and (one.cell != other.cell or one.start.tzinfo is None):
            remedy = "Remove one" if one.start.tzinfo else "If the clocks went back, name the zone with --timezone"
            raise InputError(f"{file.path}, rows {one.line} and {other.line}: {_said(one.start)} comes twice. {remedy}")
    return list({quote.start: quote for quote in quotes}.values())


def _said(moment: datetime) -> str:
    return f"{moment:%Y-%m-%d %H:%M}"


def _price(quote: Quote, file: PriceFile) -> float:
    place = f"{file.path}, row {quote.line}"
    if quote.cell.casefold() in _UNPUBLISHED:
        priced = [other.start for other in file.quotes if is_number(other.cell)]
        extent = f"Its last price is for {_said(max(priced))}" if priced else "The column has no prices at all"
        raise InputError(
            f"{place}: the price for {_said(quote.start)} is not published in {file.column!r}. {extent}. "
            "Export the file again after the auction, or choose another --day or --column"
        )
    try:
        price = float(f"{file.notation.read(quote.cell) / file.divisor:.12g}")
    except ValueError as error:
        raise InputError(f"{place}, {file.column}: {error}") from None
    if abs(price) > MAX_MAGNITUDE:
        raise InputError(f"{place}, {file.column}: {quote.cell[:40]} is too large for a price. Correct it")
    return price


def _check_complete(file: PriceFile, minutes: list[datetime], first: datetime, last: datetime) -> None:
    def follows(moment: datetime, clock: datetime) -> bool:
        after = moment + MINUTE
        return clock in (_clock(after), _clock(with_fixed_offset(after, file.zone)) if file.zone else None)

    if not minutes or _clock(minutes[0]) != first:
        missing = first
    elif gaps := [a + MINUTE for a, b in pairwise(minutes) if b - a != MINUTE]:
        missing = gaps[0]
    elif not follows(minutes[-1], last):
        missing = minutes[-1] + MINUTE
    else:
        return
    known_zone = not minutes or minutes[0].tzinfo
    clock_change = "" if known_zone else ". If the clocks went forward then, name the zone with --timezone"
    raise InputError(
        f"{file.path}: has no price from {_said(missing)}, and the horizon runs to {_said(last)}. "
        f"Export all of it, or choose another --day or fewer --days{clock_change}"
    )


def _check_step(minutes: int, step: int) -> None:
    if step < 1 or minutes % step:
        raise InputError(
            f"These {minutes / 60:g} hours cannot be cut into steps of {step} minutes. Give --step-minutes 60 or 15"
        )
    if minutes // step > MAX_STEPS:
        raise InputError(f"{minutes // step:,} steps are over the limit of {MAX_STEPS:,}. Give fewer --days")


def _old_rows(case: Case, step: int, minutes: list[datetime], options: PriceOptions, account: Account) -> list[int]:
    """For each new minute, the row of the case's profiles that holds for it."""
    starts = [_clock(datetime.fromisoformat(text)) for text in case.times]
    span, days = starts[-1] + step * MINUTE - starts[0], options.days
    if span != days * DAY and case.steps * step == len(minutes):
        account.assumed.append("The other profiles keep their values, row by row, under the new times.")
        return [minute // step for minute in range(len(minutes))]
    if span != days * DAY and not (options.repeat and span >= DAY and not span % DAY):
        ways = (
            "Give them one row for each step"
            if span % DAY
            else f"Give --days {span.days}, or --repeat to repeat or cut them"
        )
        raise InputError(
            f"Nothing was imported: the prices cover {len(minutes) / 60:g} hours, but the case's other profiles "
            f"cover {case.steps * step / 60:g}, in {case.steps} rows. {ways}"
        )
    rows_at = defaultdict(list)
    for row, start in enumerate(starts):
        for minute in range(step):
            rows_at[start - starts[0] + minute * MINUTE].append(row)
    # Profiles that cover the wanted days give those days' values, not their first days'.
    skipped = _clock(minutes[0]) - starts[0]
    has_the_days = timedelta(0) < skipped <= span - days * DAY
    origin = starts[0] if has_the_days else _clock(minutes[0])
    rows: list[int] = []
    seen = set()
    for clock in map(_clock, minutes):
        # An hour that the old day skipped continues the row before it. One that it had twice is used in turn.
        candidates = rows_at.get((clock - origin) % span) or rows[-1:]
        rows.append(candidates[-1 if clock in seen else 0])
        seen.add(clock)
    repeated = "" if span == days * DAY else f", with their {span.days} day(s) repeated or cut to {days}"
    kept = f"for these dates, and lose their other {span.days - days} day(s)" if has_the_days else "by the time of day"
    account.assumed.append(f"The other profiles keep their values {kept}{'' if has_the_days else repeated}.")
    if change := len(minutes) - days * 24 * 60:
        fate = "the repeated hour comes twice" if change > 0 else "the skipped hour is left out"
        account.assumed.append(f"The clocks change, so the horizon has {len(minutes) / 60:g} hours, and {fate}.")
    elif span != case.steps * step * MINUTE:
        account.assumed.append("The old times had a change of the clocks. Its hour was filled in, or taken once.")
    return rows


def _step_means(by_minute: Array, step: int) -> tuple[float, ...]:
    steps = by_minute.reshape(-1, step)
    return tuple(float(row[0]) if (row == row[0]).all() else float(f"{row.mean():.12g}") for row in steps)


def _describe(
    file: PriceFile, case: Case, prices: tuple[float, ...], step: int, resolutions: set[int], account: Account
) -> None:
    unit = f"{file.currency} per kWh".strip()
    account.done.append(
        f"Imported {file.column!r} for {case.steps} steps of {step} minutes from {case.times[0]}: "
        f"{min(prices):.5g} to {max(prices):.5g} {unit}."
    )
    if (finest := min(resolutions)) < step:
        account.assumed.append(
            f"Each step has the mean of its {finest}-minute prices. --step-minutes {finest} keeps them apart."
        )
    if file.currency and case.currency and case.currency.upper() != file.currency:
        account.to_do.append(
            f"These prices are in {file.currency} and the case is in {case.currency}, and nothing was converted. "
            f'Set currency = "{file.currency}" in case.toml, and give the gas price and generator costs in it.'
        )
