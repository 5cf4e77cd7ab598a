"""Ask a price service for a span of time, and refuse an answer that cannot be what was asked for."""

import os
from datetime import UTC, date, datetime, time, timedelta
from urllib.parse import urlsplit

from cloud_broker.feed_settings import MARKET_TIMEZONE, SERVICES, TOKEN_VARIABLE, PriceFeed
from mries_common.clock import Clock
from mries_common.errors import InputError
from mries_common.http.fetching import Answer, fetch, without
from mries_common.tables.price_documents import NotPublishedError, PriceDocument, Slot, joined, read_price_document
from mries_common.timezones import zone_named

_MOST_PAGES = 20
_LARGEST_PAGE = 1500
_PER_KWH = {"MWh": 1e-3, "kWh": 1e-2}
"""The services give a currency per MWh, or pence per kWh."""
_LOWEST_PER_KWH, _HIGHEST_PER_KWH = -2.0, 15.0
"""In euros or pounds, and far beyond the limits at which the day-ahead markets clear."""
_HOUR, _MINUTE = timedelta(hours=1), timedelta(minutes=1)


def market_day(moment: datetime) -> date:
    return moment.astimezone(zone_named(MARKET_TIMEZONE)).date()


def market_time(day: date, hour: int = 0) -> datetime:
    return datetime.combine(day, time(hour), zone_named(MARKET_TIMEZONE)).astimezone(UTC)


def currency_of(document: PriceDocument) -> str:
    return document.unit.partition("/")[0].replace("pence", "GBP")


def per_kwh(document: PriceDocument) -> float:
    """What turns its prices into whole units of its currency per kWh."""
    if (factor := _PER_KWH.get(document.unit.partition("/")[2])) is None:
        raise InputError(f"{document.service} gives its prices in {document.unit[:40]!r}, a unit that is not known")
    return factor


def covered_until(slots: list[Slot], start: datetime) -> datetime:
    """How far the prices go on from `start` without a gap."""
    for slot in slots:
        if slot.start <= start < slot.end and slot.price is not None:
            start = slot.end
    return start


async def fetch_prices(feed: PriceFeed, start: datetime, end: datetime, clock: Clock) -> PriceDocument:
    """The prices that are out between these times. NotPublishedError if none is, or ServiceUnavailable."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip() if feed.service == "entsoe" else ""
    if feed.service == "entsoe" and not token:
        raise InputError(f"ENTSO-E needs your token. Put it in the environment variable {TOKEN_VARIABLE}")
    url, query, pages = feed.address, _query(feed, start, end, token), list[PriceDocument]()
    while len(pages) < _MOST_PAGES:
        answer = await fetch(feed.title, url, query, clock, SERVICES[feed.service].ban_s)
        pages.append(_document(feed, answer._replace(text=without(token, answer.text))))
        if not (next_page := pages[-1].next_page):
            return _checked(feed, _between(joined(pages, feed.title), start, end))
        url, query = _next_url(feed, next_page), {}
    raise InputError(f"{feed.title} has over {_MOST_PAGES} pages of prices for these days. Fetch fewer")


def _query(feed: PriceFeed, start: datetime, end: datetime, token: str) -> dict[str, str]:
    start, end = start.astimezone(UTC), end.astimezone(UTC)
    match feed.service:
        case "entsoe":
            has_two_auctions = feed.area in ("DE-LU", "AT")
            return {
                "securityToken": token,
                "documentType": "A44",
                "in_Domain": feed.area_code,
                "out_Domain": feed.area_code,
                "periodStart": f"{start:%Y%m%d%H}00",
                "periodEnd": f"{end + _HOUR - _MINUTE:%Y%m%d%H}00",
                "contract_MarketAgreement.type": "A01",
            } | ({"classificationSequence_AttributeInstanceComponent.position": "1"} if has_two_auctions else {})
        case "energy-charts":
            # A date is a local day, and the last is included. These dates hold the span on either clock.
            zones = [zone_named(name) for name in (feed.timezone, MARKET_TIMEZONE)]
            days = [moment.astimezone(zone).date() for zone in zones for moment in (start, end - _MINUTE)]
            return {"bzn": feed.area, "start": str(min(days)), "end": str(max(days))}
        case "awattar":
            return {"start": f"{start.timestamp():.0f}000", "end": f"{end.timestamp():.0f}000"}
        case "octopus":
            times = {"period_from": f"{start:%Y-%m-%dT%H:%M:%SZ}", "period_to": f"{end:%Y-%m-%dT%H:%M:%SZ}"}
            return times | {"page_size": str(_LARGEST_PAGE)}


def _document(feed: PriceFeed, answer: Answer) -> PriceDocument:
    if feed.service == "entsoe" and answer.status in (401, 403):
        raise InputError(f"ENTSO-E refuses the token (HTTP {answer.status}). Check {TOKEN_VARIABLE}")
    if feed.service == "energy-charts" and answer.status == 404 and "no content" in answer.text.lower():
        raise NotPublishedError(f"{feed.title}: has no prices for these days. Fetch it again later")
    # ENTSO-E has sent its "no data" with several statuses, so its text decides.
    if answer.status != 200 and "Acknowledgement_MarketDocument" not in answer.text:
        raise InputError(f"{feed.title} refuses the request (HTTP {answer.status}). Check the zone and the address")
    return read_price_document(answer.text, feed.title)


def _next_url(feed: PriceFeed, next_page: object) -> str:
    try:
        if urlsplit(str(next_page))[:2] == urlsplit(feed.address)[:2]:
            return str(next_page)
    except ValueError:
        pass
    raise InputError(f"{feed.title} names another host for its next page, which is not followed. Check the address")


def _between(document: PriceDocument, start: datetime, end: datetime) -> PriceDocument:
    def trimmed(slots: list[Slot]) -> list[Slot]:
        return [slot for slot in slots if slot.end > start and slot.start < end]

    with_vat = document.slots_with_vat
    return document._replace(slots=trimmed(document.slots), slots_with_vat=with_vat and trimmed(with_vat))


def _checked(feed: PriceFeed, document: PriceDocument) -> PriceDocument:
    if document.service != feed.title:
        raise InputError(f"{feed.title} was asked, and the answer is one of {document.service}. Check the address")
    if document.zone and document.zone not in (feed.area, feed.area_code):
        raise InputError(f"{feed.title} was asked for {feed.area}, and answered for {document.zone[:40]!r}")
    if not (prices := [slot.price * per_kwh(document) for slot in document.slots if slot.price is not None]):
        raise NotPublishedError(f"{feed.title}: has no prices for these days. Fetch it again later")
    if currency_of(document) in ("EUR", "GBP"):
        for price in (min(prices), max(prices)):
            if not _LOWEST_PER_KWH <= price <= _HIGHEST_PER_KWH:
                raise InputError(f"{feed.title} gives {price:g} {currency_of(document)} per kWh, which cannot be right")
    by_day: dict[date, list[float]] = {}
    for slot in document.slots:
        by_day.setdefault(market_day(slot.start), []).append(1.0 if slot.price is None else slot.price)
    if zeros := [day for day, values in by_day.items() if len(values) > 20 and not any(values)]:
        raise InputError(f"{feed.title} gives a price of 0 for all of {zeros[0]}, which cannot be right")
    return document
