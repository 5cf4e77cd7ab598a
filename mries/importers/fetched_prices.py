"""Import prices straight from a service. They take the same way into a folder as a file's do."""

import asyncio
from dataclasses import replace
from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path

from cloud_broker.feed_settings import PriceFeed
from cloud_broker.folder import SYSTEM_FILE, load_site
from cloud_broker.prices.services import covered_until, fetch_prices, market_day, market_time
from mries.importers.editing import Account, open_case
from mries.importers.exports.layouts.documents import layout_of
from mries.importers.prices import PriceOptions, check_options, import_prices
from mries.importers.timeline import first_day
from mries_common.clock import Clock
from mries_common.errors import InputError
from mries_common.http.fetching import ServiceUnavailable
from mries_common.tables.price_documents import NotPublishedError, PriceDocument
from mries_common.timezones import zone_named

_RETRIES_S = (2.0, 5.0)
_LONGEST_WAIT_S = 60.0
_LAST_HOURS = timedelta(hours=2)


def fetch_into(folder: Path, feed: PriceFeed, day: date, options: PriceOptions, clock: Clock) -> Account:
    options = replace(options, day=day)
    check_options(options)
    if (folder / SYSTEM_FILE).exists():
        zone, start, may_end_early = str(load_site(folder).zone), time(0), True
    else:
        case = open_case(folder, Account())
        first = None if case.boundaries else first_day(case)
        zone, start, may_end_early = feed.timezone, first.time() if first else time(0), bool(case.boundaries)
    try:
        clocks = zone_named(options.timezone or zone)
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
    begin, end = (datetime.combine(day + timedelta(days), start, clocks).astimezone(UTC) for days in (0, options.days))
    with asyncio.Runner(loop_factory=clock.new_event_loop) as runner:
        document = runner.run(_fetch_patiently(feed, begin, end, clock))
    options = replace(options, timezone=clocks.key, layout=layout_of(document, Path(feed.title)))
    if (until := covered_until(document.slots, begin)) < end:
        lack = f"{feed.title} has no price for {until.astimezone(clocks):%Y-%m-%d %H:%M}"
        # West of the market, a day's last hour comes with the next day's prices.
        if not (may_end_early and until == market_time(market_day(until)) and end - until <= _LAST_HOURS):
            raise NotPublishedError(f"{lack}, so nothing was imported. Fetch it again later")
        options = replace(options, day=None, days=1)
    account = import_prices(Path(feed.title), folder, options)
    account.done.append(feed.terms)
    if options.day is None:
        account.to_do.append(f"{lack} yet. Fetch this day again when the next day's prices are out.")
    return account


async def _fetch_patiently(feed: PriceFeed, start: datetime, end: datetime, clock: Clock) -> PriceDocument:
    """Someone is waiting, so only a short outage or limit is sat out."""
    for wait_s in _RETRIES_S:
        try:
            return await fetch_prices(feed, start, end, clock)
        except ServiceUnavailable as error:
            if error.wait_s > _LONGEST_WAIT_S:
                raise
            await clock.sleep(max(wait_s, error.wait_s))
    return await fetch_prices(feed, start, end, clock)
