"""Keep prices.csv up to date from the feeds of system.toml.

A feed is asked only while its price lacks today or, once that is due, tomorrow. A day is taken whole or not at all,
and once taken it is not asked for again. So a later fault of the service cannot spoil it.
"""

import asyncio
import logging
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import AwareDatetime, Field

from cloud_broker.feed_settings import SERVICES, PriceFeed
from cloud_broker.folder import PRICES_FILE, Site, load_site
from cloud_broker.price_status import FeedState, FeedStatus, PriceStatus
from cloud_broker.prices.doubts import age_doubts, known_until, unit_doubts
from cloud_broker.prices.merging import Merged, merge_prices
from cloud_broker.prices.services import (
    covered_until,
    currency_of,
    fetch_prices,
    market_day,
    market_time,
    per_kwh,
)
from messages.system import Frozen
from messages.timeline import label_of, minute_of, moment_at
from mries_common.clock import Clock
from mries_common.errors import InputError, MriesError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import NewerFormatError, load_json
from mries_common.http.fetching import ServiceUnavailable
from mries_common.programs.process import printable
from mries_common.readings import Spans, Steps
from mries_common.tables.price_documents import NotPublishedError, PriceDocument

log = logging.getLogger("mries")

FEEDS_FILE = "price_feeds.json"
_DAY = timedelta(days=1)
_LATE_AFTER = timedelta(hours=3)
_FIRST_RETRY_S, _RETRY_S = 60.0, 1200.0
"""The second is for each feed of a service, which makes 72 requests a day in all. aWATTar allows 100."""
_CATCH_UP = 7 * _DAY
_KEPT = 400 * _DAY


class _Record(Frozen):
    """What one feed has brought, and how its last request went."""

    days: tuple[date, ...] = ()
    fetched_at: AwareDatetime | None = None
    remarks: tuple[str, ...] = ()
    problem: str = ""
    failures: int = 0
    next_try: AwareDatetime | None = None
    rest_until: AwareDatetime | None = None
    """The service's limit, which holds after a restart too."""


class _Stored(Frozen):
    format: Literal[1] = 1
    feeds: dict[str, _Record] = Field(default_factory=dict)


class PriceFeeds:
    def __init__(self, site: Callable[[], Site], out: Path, clock: Clock, on_prices: Callable[[], object]) -> None:
        """`site` gives the folder as it was last read. `on_prices` must have it read again."""
        self._site, self._path, self._clock, self._on_prices = site, out / FEEDS_FILE, clock, on_prices
        self._records = {key: old.model_copy(update={"next_try": None}) for key, old in _restored(self._path).items()}
        self._logged: set[str] = set()
        self._refused: set[PriceFeed] = set()
        """Their last answer was wrong. A past day may be the cause, so they next ask only for what plans need."""
        self.has_asked = asyncio.Event()
        """Set once every feed has had its first turn."""

    async def run(self) -> None:
        """It ends only when it is cancelled."""
        while True:
            for feed in self._site().settings.price_feeds:
                if self._next_try(feed) <= self._clock.now():
                    await self._try(feed)
            self.has_asked.set()
            self._log_news()
            next_try = min(map(self._next_try, self._site().settings.price_feeds), default=None)
            await self._clock.sleep(self._clock.nap_s(next_try))

    def status(self) -> PriceStatus:
        site, now = self._site(), self._clock.now()
        feeds = tuple(map(self._status_of, site.settings.price_feeds))
        troubles = [
            f"{feed.title} has not brought the prices of {missing[0]}: {status.problem}. "
            "Until they come, plans take those of the last like day."
            for feed, status in zip(site.settings.price_feeds, feeds, strict=True)
            if status.state in ("late", "failing") and (missing := self._missing(feed))
        ]
        problems = (*unit_doubts(site, now), *age_doubts(site, now), *troubles)
        return PriceStatus(known_until=known_until(site), feeds=feeds, problems=problems)

    def _record(self, feed: PriceFeed) -> _Record:
        return self._records.get(_key(feed), _Record())

    def _missing(self, feed: PriceFeed, since: timedelta = timedelta(0)) -> list[date]:
        """The days that are due, and that no feed has put into the file."""
        site, now = self._site(), self._clock.now()
        last = market_day(now) + _DAY * (now >= _due(feed, market_day(now) + _DAY))
        first = market_day(now - since)
        taken = {day for one in site.settings.price_feeds if one.price == feed.price for day in self._record(one).days}
        line = site.timeline(feed.price)

        def is_filed(day: date) -> bool:
            starts = np.arange(minute_of(market_time(day)), minute_of(market_time(day + _DAY)), site.step_minutes)
            return not np.isnan(line.at(starts[:-1])).any()

        days = [first + count * _DAY for count in range((last - first).days + 1)]
        return [day for day in days if day >= min([market_day(now), *taken]) and not (day in taken and is_filed(day))]

    def _next_try(self, feed: PriceFeed) -> datetime:
        now, feeds = self._clock.now(), self._site().settings.price_feeds
        due = _due(feed, market_day(now) + _DAY)
        if not self._missing(feed):
            return due if due > now else _due(feed, market_day(now) + 2 * _DAY)
        waits = [self._record(feed).next_try, *(self._record(f).rest_until for f in feeds if f.service == feed.service)]
        # A wait that is longer than any we set was set by a wrong clock.
        return max([now, *(wait for wait in waits if wait and wait <= now + _DAY)])

    async def _try(self, feed: PriceFeed) -> None:
        record, wanted, rest_s = self._record(feed), self._missing(feed), _FIRST_RETRY_S
        asked = wanted if feed in self._refused else self._missing(feed, _CATCH_UP)
        self._refused.discard(feed)
        try:
            taken, document = await self._take(feed, asked)
            days = sorted(day for day in {*record.days, *taken} if day >= wanted[0] - 2 * _CATCH_UP)
            record = _Record(days=tuple(days), fetched_at=self._clock.now(), remarks=document.remarks)
        except NotPublishedError:
            record = record.model_copy(update={"problem": "", "failures": 0})
        except Exception as error:
            # Whatever goes wrong here, the plans must go on.
            problem = str(error) if isinstance(error, MriesError) else f"an internal error ({type(error).__name__})"
            record = record.model_copy(update={"problem": problem.removesuffix("."), "failures": record.failures + 1})
            if isinstance(error, ServiceUnavailable):
                rest_s = max(rest_s, error.wait_s)
            else:
                self._refused.add(feed)
        wait_s = _RETRY_S * sum(one.service == feed.service for one in self._site().settings.price_feeds)
        if 0 < record.failures < 6:
            wait_s = _FIRST_RETRY_S * 2 ** (record.failures - 1)
        now = self._clock.now()
        waits = {"next_try": now + timedelta(seconds=wait_s), "rest_until": now + timedelta(seconds=rest_s)}
        self._records[_key(feed)] = record.model_copy(update=waits)
        try:
            write_atomically(self._path, _Stored(feeds=self._records).model_dump_json() + "\n")
        except OSError as error:
            log.warning("%s cannot be written (%s). The feeds go on from memory.", self._path, error.strerror)

    async def _take(self, feed: PriceFeed, days: list[date]) -> tuple[list[date], PriceDocument]:
        site = self._site()
        # A step may begin before the market's midnight.
        start = moment_at(site.step_at(minute_of(market_time(days[0]))))
        document = await fetch_prices(feed, start, market_time(days[-1] + _DAY), self._clock)
        whole = [day for day in days if covered_until(document.slots, market_time(day)) >= market_time(day + _DAY)]
        if not whole:
            begun = {market_day(slot.start) for slot in document.slots if slot.price is not None} & set(days)
            raise InputError(f"its answer has only a part of {min(begun)}") if begun else NotPublishedError()
        now = self._clock.now()
        merged = await self._clock.in_thread(lambda: _merge(site.folder, feed, document, whole, now))
        for line in (f"{feed.title}: {merged.summary}", *merged.warnings):
            log.info("%s", printable(line))
        self._on_prices()
        return whole, document

    def _status_of(self, feed: PriceFeed) -> FeedStatus:
        record, missing = self._record(feed), self._missing(feed)
        state: FeedState = "waiting" if missing else "ok"
        problem = record.problem
        if problem:
            state = "failing"
        elif missing and record.rest_until and self._clock.now() >= (due := _due(feed, missing[0])) + _LATE_AFTER:
            state, problem = "late", f"they were due at {label_of(minute_of(due), self._site().zone)}"
        return FeedStatus(
            service=feed.title,
            zone=feed.zone,
            price=feed.price,
            state=state,
            fetched_at=record.fetched_at,
            until=market_time(record.days[-1] + _DAY) if record.days else None,
            next_try=self._next_try(feed),
            problem=problem,
            licence=" ".join([feed.terms, *record.remarks]),
        )

    def _log_news(self) -> None:
        status = self.status()
        lines = [*(feed.licence for feed in status.feeds), *status.problems]
        for line in lines:
            if line not in self._logged:
                log.log(logging.WARNING if line in status.problems else logging.INFO, "%s", printable(line))
        self._logged = set(lines)


def _key(feed: PriceFeed) -> str:
    return f"{feed.service} {feed.zone} {feed.price} {feed.exchange_rate or 1:g}"


def _due(feed: PriceFeed, day: date) -> datetime:
    return market_time(day - _DAY, SERVICES[feed.service].due_hour)


def _merge(folder: Path, feed: PriceFeed, document: PriceDocument, days: list[date], now: datetime) -> Merged:
    site = load_site(folder)
    own, theirs = site.settings.currency.upper(), currency_of(document)
    if own not in ("", theirs) and feed.exchange_rate is None:
        raise InputError(f"its prices are in {theirs}, and {PRICES_FILE} is in {own}. Give the feed an exchange_rate")
    # Where the tariff names no VAT of its own, the site pays the service's.
    slots = document.slots if site.vat else document.slots_with_vat or document.slots
    factor = per_kwh(document) * (feed.exchange_rate or 1.0)
    rows = [(s.start.timestamp(), s.end.timestamp(), s.price * factor) for s in slots if s.price is not None]
    prices = {}
    for day in days:
        first, end = site.step_at(minute_of(market_time(day))), minute_of(market_time(day + _DAY))
        steps = Steps(np.arange(60 * first, 60 * end + 1, 60 * site.step_minutes, dtype=np.float64))
        steps.add(Spans(*np.array(rows).T))
        for start, price in zip(steps.edges.tolist(), steps.mean_kw.tolist(), strict=False):
            if not np.isnan(price):
                # With a fixed offset, so that the hour which the clocks show twice stays two hours.
                local = datetime.fromisoformat(datetime.fromtimestamp(start, UTC).astimezone(site.zone).isoformat())
                prices[local] = float(f"{price:.12g}") + 0.0
    return merge_prices(site, feed.price, prices, drop_before=moment_at(site.step_at(minute_of(now - _KEPT))))


def _restored(path: Path) -> dict[str, _Record]:
    try:
        return load_json(_Stored, path, "The feeds start without it.").feeds if path.exists() else {}
    except NewerFormatError:
        raise
    except InputError as error:
        log.warning("%s", error)
        return {}
