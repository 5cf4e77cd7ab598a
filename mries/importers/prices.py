"""Put prices into a case, a region's folder or the aggregator's folder.

A case that moves to other days takes its other profiles along. They are spread out minute by minute, so that any two
step lengths, and any change of the clocks, fit together.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from pathlib import Path

import numpy as np

from cloud_broker.folder import SYSTEM_FILE, load_site
from cloud_broker.prices.fit import fit_warnings
from cloud_broker.prices.merging import merge_prices
from edge_agent.case import Case
from edge_agent.casefiles.checks.horizon import profile_uses
from edge_agent.casefiles.layout import PROFILES
from edge_agent.casefiles.limits import MAX_STEPS
from edge_agent.casefiles.problems import Findings
from edge_agent.casefiles.writing import profiles_text
from messages.rounds import Array
from messages.tariff import ADDED_TO
from mries.importers import summary
from mries.importers.editing import Account, commit, open_case
from mries.importers.exports.export import ExportOptions, read_export
from mries.importers.exports.layouts.documents import WITHOUT_VAT
from mries.importers.price_files import read_prices
from mries.importers.series.means import Series
from mries.importers.timeline import aligned, extended, first_day, span_of, step_of, with_profile
from mries_common.errors import InputError
from mries_common.tables.stamps import DAY, MINUTE, clock_of, placed_in
from mries_common.tables.times import iso_minutes

MAX_DAYS = 31
_PROFILE_NAMES = {"electricity": "electricity_price", "electricity_export": "export_price", "gas": "gas_price"}


@dataclass(frozen=True)
class PriceOptions(ExportOptions):
    day: date | None = None
    days: int = 1
    step_minutes: int | None = None
    repeat: bool = False
    price: str = "electricity"
    """The key under [prices]."""


def check_options(options: PriceOptions) -> None:
    if not 1 <= options.days <= MAX_DAYS:
        raise InputError(f"--days: {options.days} is out of range. Give 1 to {MAX_DAYS}")
    if options.price not in _PROFILE_NAMES:
        raise InputError(f"--as: {options.price!r} is no price. Give one of {', '.join(_PROFILE_NAMES)}")
    if options.day is None and options.days != 1:
        raise InputError("--days: counts from --day. Give that too")


def import_prices(path: Path, folder: Path, options: PriceOptions) -> Account:
    check_options(options)
    account = Account()
    (_into_aggregator if (folder / SYSTEM_FILE).exists() else _into_case)(path, folder, options, account)
    return account


def _read(
    path: Path, options: PriceOptions, day: date | None, currency: str, vat: float, account: Account
) -> tuple[Series, str]:
    export = read_export(path, options, day, account, is_meter=False)
    if vat and not options.columns and any(title.startswith(WITHOUT_VAT) for title in export.table.header):
        export = replace(export, options=replace(options, column=WITHOUT_VAT))
        account.assumed.append("The prices without VAT, since the tariff's vat is added to them.")
    series, own = read_prices(export, options, options.price == "electricity_export", currency, account)
    if own and currency and currency.upper() != own:
        account.to_do.append(
            f"These prices are in {own} and the case is in {currency}, and nothing was converted. "
            f'Set currency = "{own}", and give the other prices and costs in it.'
        )
    return series, own


def _into_aggregator(path: Path, folder: Path, options: PriceOptions, account: Account) -> None:
    site = load_site(folder)
    _keep_the_step(options, site.step_minutes)
    options = replace(options, timezone=options.timezone or str(site.zone))
    series, currency = _read(path, options, options.day, site.settings.currency, site.vat, account)
    anchor, step = placed_in(site.times[:1], site.zone)[0], site.step_minutes * MINUTE
    prices = series.steps(anchor, step, span_of(options.day, options.days), account)
    merged = merge_prices(site, options.price, prices)
    account.done.append(merged.summary)
    account.to_do += merged.warnings
    if not site.settings.timezone:
        account.to_do.append(
            f"{SYSTEM_FILE} names no time zone, so times without an offset, also in the boards' profiles, are taken in "
            f"this machine's, {site.zone}. If the site's is another, add timezone = \"Europe/Berlin\" or the like at "
            "its top, and import again."
        )
    _summarise(prices, step, currency, account)


def _keep_the_step(options: PriceOptions, minutes: int) -> None:
    if options.step_minutes not in (None, minutes):
        raise InputError(f"--step-minutes: all parties of a split share its step of {minutes} minutes. Leave this out")


def _into_case(path: Path, folder: Path, options: PriceOptions, account: Account) -> None:
    case = open_case(folder, account, PROFILES)
    start, key = first_day(case), f"prices.{options.price}"
    day = options.day or (start and start.date())
    series, currency = _read(path, options, day, case.currency, case.prices.vat, account)
    column = _price_profile(case, options.price)
    if case.boundaries:
        _keep_the_step(options, step_of(case) // MINUTE)
        new, prices = extended(case, column, series, account, span_of(options.day, options.days))
        account.assumed.append("A plan takes its prices from the aggregator, so import them into its folder too.")
    elif options.day:
        new = _moved(case, column, series, options.day, options, account)
    elif start and options.step_minutes is None and series.days[0] <= start.date() <= series.days[1]:
        series, starts = aligned(series, case, account)
        new = with_profile(case, column, series.means(starts, step_of(case), account))
    else:
        raise InputError(f"{path}: {series.extent}. Choose the first day with --day")
    if not case.boundaries:
        prices = _by_time(new, column)
    if currency in ("", case.currency.upper()) or not case.currency:
        account.to_do += fit_warnings(_by_time(case, column), prices)
    account.done.append(f"Imported {key}, as the profile {column!r}.")
    _summarise(prices, step_of(new), currency, account)
    settings: dict[str, object] = {} if getattr(case.prices, options.price) == column else {key: column}
    if settings and (added := getattr(case.prices, ADDED_TO[options.price])):
        # They may have stood in a list with the price, which is now replaced.
        settings[f"prices.{ADDED_TO[options.price]}"] = added
    if step_of(new) != step_of(case):
        settings["step_hours"] = new.step_hours
    if currency and not case.currency:
        settings["currency"] = currency
    commit(folder, {PROFILES: profiles_text(new)}, settings, account)


def _by_time(case: Case, column: str) -> dict[datetime, float]:
    return dict(zip(map(datetime.fromisoformat, case.times), case.profiles.get(column, ()), strict=False))


def _summarise(prices: dict[datetime, float], step: timedelta, currency: str, account: Account) -> None:
    account.summary += summary.of_values(list(prices), list(prices.values()), step, f"{currency} per kWh".strip())


def _price_profile(case: Case, price: str) -> str:
    """The column to fill: the one that holds the price now, unless something else follows it too."""
    shared = {use.profile for use in profile_uses(case, Findings()) if use.place.key != f"prices.{price}"}
    name = getattr(case.prices, price)
    if isinstance(name, str) and name and name not in shared:
        return name
    name = _PROFILE_NAMES[price]
    while name in case.profiles or name in shared:
        name += "_new"
    return str(name)


def _moved(case: Case, column: str, series: Series, day: date, options: PriceOptions, account: Account) -> Case:
    """The case on the wanted days."""
    if not series.days[0] <= day <= series.days[1]:
        raise InputError(f"{series.path}: has no prices for {day}; {series.extent}. Choose a --day in the file")
    old_step = step_of(case) // MINUTE
    step = old_step if options.step_minutes is None else options.step_minutes
    others = {name: values for name, values in case.profiles.items() if name != column}
    start = first_day(case) if others else None
    _check_zone(series, start, options, account)
    if start and start.time() != time(0):
        account.assumed.append(f"The horizon starts at {start:%H:%M}, as the case's profiles do.")
    clock = datetime.combine(day, start.time() if start else time(0))
    first, last = series.clock.at_clock(clock), series.clock.at_clock(clock + options.days * DAY - MINUTE) + MINUTE
    minutes = [series.clock.local(first + number * MINUTE) for number in range((last - first) // MINUTE)]
    _check_step(len(minutes), step)
    prices = tuple(series.means(minutes[::step], step * MINUTE, account))
    if (finest := series.finest(first, last - first) // MINUTE) < step:
        account.assumed.append(
            f"Each step has the mean of its {finest}-minute prices. --step-minutes {finest} keeps them apart."
        )
    if others:
        old_rows = _old_rows(case, old_step, minutes, options, account)
        others = {name: _step_means(np.array(values)[old_rows], step) for name, values in others.items()}
    profiles = {name: prices if name == column else others[name] for name in dict.fromkeys([*case.profiles, column])}
    times = tuple(map(iso_minutes, minutes[::step]))
    step_hours = case.step_hours if step == old_step else step / 60
    return case.model_copy(update={"times": times, "profiles": profiles, "step_hours": step_hours})


def _check_zone(series: Series, old_start: datetime | None, options: PriceOptions, account: Account) -> None:
    if options.timezone or not (series.clock.zone or series.clock.is_in_utc):
        return
    if series.clock.is_in_utc and old_start and old_start.utcoffset():
        raise InputError(
            f"{series.path}: its times are in UTC, and the case's are not. "
            "Name the case's zone with --timezone, such as Europe/Berlin"
        )
    account.assumed.append(
        f"The day, and the clock of the other profiles, are in the file's time zone, {series.clock.zone or 'UTC'}. "
        "--timezone names another."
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
    starts = [clock_of(datetime.fromisoformat(text)) for text in case.times]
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
    skipped = clock_of(minutes[0]) - starts[0]
    has_the_days = timedelta(0) < skipped <= span - days * DAY
    origin = starts[0] if has_the_days else clock_of(minutes[0])
    rows: list[int] = []
    seen = set()
    for clock in map(clock_of, minutes):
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
