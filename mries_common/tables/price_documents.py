"""Read the prices in the XML of ENTSO-E, and in the JSON of Energy-Charts, aWATTar and Octopus."""

import json
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Any, NamedTuple
from xml.etree import ElementTree

from mries_common.errors import InputError

_MAX_SLOTS = 500_000
_HOUR = timedelta(hours=1)


class Slot(NamedTuple):
    start: datetime
    """In UTC."""
    end: datetime
    price: float | None
    """None if it is not published."""


class PriceDocument(NamedTuple):
    service: str
    unit: str
    """Such as EUR/MWh, or pence/kWh."""
    slots: list[Slot]
    """By their start. They do not overlap."""
    remarks: tuple[str, ...] = ()
    """What the user should know of these prices."""
    slots_with_vat: list[Slot] | None = None
    """Where the service gives those too."""
    next_page: str | None = None
    zone: str = ""
    """The bidding zone, as the service names it. Most answers do not."""


class NotPublishedError(InputError):
    """The document is sound, and has no prices yet."""


def is_document(text: str) -> bool:
    return bool(re.match(r'\s*(?:\{|\[\s*[{\["\]]|<[?!]|<[\w:]+(?:\s+xmlns|>\s*<))', text))


def read_price_document(text: str, origin: str) -> PriceDocument:
    """`origin` names the file or the service in errors."""
    try:
        document = _entsoe(text) if text.lstrip().startswith("<") else _from_json(json.loads(text))
        slots = _in_order(document.slots)
        with_vat = document.slots_with_vat and _in_order(document.slots_with_vat)
    except NotPublishedError as error:
        raise NotPublishedError(f"{origin}: {error}. Fetch it again later") from None
    except (json.JSONDecodeError, ElementTree.ParseError, RecursionError) as error:
        raise InputError(f"{origin}: is cut short or damaged ({error}). Fetch it again") from None
    except KeyError as error:
        raise InputError(f"{origin}: an entry lacks {error}. Fetch it again") from None
    except (ValueError, TypeError, AttributeError, OverflowError, OSError) as error:
        raise InputError(f"{origin}: its prices cannot be read: {str(error)[:300]}") from None
    return document._replace(slots=slots, slots_with_vat=with_vat)


def joined(pages: list[PriceDocument], origin: str) -> PriceDocument:
    """The pages of one answer as one document."""
    try:
        slots = _in_order([slot for page in pages for slot in page.slots])
        with_vat = [slot for page in pages for slot in page.slots_with_vat or ()]
        return pages[0]._replace(slots=slots, slots_with_vat=_in_order(with_vat) if with_vat else None, next_page=None)
    except ValueError as error:
        raise InputError(f"{origin}: its prices cannot be read: {error}") from None


def _in_order(slots: list[Slot]) -> list[Slot]:
    slots = sorted(set(slots), key=lambda slot: slot[:2])
    if all(slot.price is None for slot in slots):
        raise NotPublishedError("has no prices")
    if wrong := next((slot for slot in slots if slot.end <= slot.start), None):
        raise ValueError(f"the interval from {wrong.start:%Y-%m-%d %H:%M} UTC does not end after it starts")
    if twice := next((after for before, after in pairwise(slots) if after.start < before.end), None):
        raise ValueError(f"it has two prices for {twice.start:%Y-%m-%d %H:%M} UTC")
    return slots


def _time(text: str) -> datetime:
    if not (moment := datetime.fromisoformat(text)).tzinfo:
        raise ValueError(f"the time {text!r} has no UTC offset")
    return moment.astimezone(UTC)


def _price(value: Any) -> float | None:
    if value is not None and (isinstance(value, bool) or not math.isfinite(float(value))):
        raise ValueError(f"{value!r} is no price")
    return None if value is None else float(value)


def _only(values: set[str], noun: str) -> str:
    if len(values) > 1:
        raise ValueError(f"it has more than one {noun}: {', '.join(sorted(values))}")
    return min(values, default="")


def _from_json(data: Any) -> PriceDocument:
    keys = data.keys() if isinstance(data, dict) else set()
    if "unix_seconds" in keys or {"schema_version", "data"} <= keys:
        return _energy_charts(data)
    if "results" in keys:
        return _octopus(data)
    if "data" in keys and all("marketprice" in entry for entry in data["data"][:1]):
        return _awattar(data["data"])
    raise ValueError("of JSON, only the answers of Energy-Charts, aWATTar and Octopus are read. Export the data as CSV")


def _energy_charts(data: dict[str, Any]) -> PriceDocument:
    if "unix_seconds" in data:
        starts, prices = [datetime.fromtimestamp(second, UTC) for second in data["unix_seconds"]], data["price"]
    else:
        starts = [_time(entry["timestamp"]) for entry in data["data"]]
        prices = [entry["values"]["day_ahead_price"] for entry in data["data"]]
    if len(starts) != len(prices):
        raise ValueError(f"it has {len(starts)} times and {len(prices)} prices")
    # There are no ends. Markets move to shorter slots and never back, so a longer distance is a gap.
    slots, length = [], _HOUR
    distances = [after - before for before, after in pairwise(starts)]
    for start, price, distance in zip(starts, prices, [*distances, _HOUR], strict=False):
        length = min(length, distance)
        slots.append(Slot(start, start + length, _price(price)))
    licence = data.get("license_info") or data.get("license")
    remarks = [f"The licence is: {licence}"] * bool(licence)
    remarks += ["Energy-Charts marks this answer as deprecated."] * bool(data.get("deprecated"))
    # The field `unit` is not reliable, and every zone is in euros.
    return PriceDocument("Energy-Charts", "EUR/MWh", slots, tuple(remarks), zone=str(data.get("bidding_zone") or ""))


def _awattar(entries: list[dict[str, Any]]) -> PriceDocument:
    def time(milliseconds: float) -> datetime:
        return datetime.fromtimestamp(milliseconds / 1000, UTC)

    if (unit := _only({entry["unit"].casefold() for entry in entries}, "unit")) not in ("", "eur/mwh"):
        raise ValueError(f"its unit is {unit!r}, and aWATTar's is Eur/MWh")
    slots = [Slot(time(e["start_timestamp"]), time(e["end_timestamp"]), _price(e["marketprice"])) for e in entries]
    return PriceDocument("aWATTar", "EUR/MWh", slots)


def _octopus(data: dict[str, Any]) -> PriceDocument:
    entries, remarks = data["results"], []
    if len({entry.get("payment_method") for entry in entries} - {None}) > 1:
        entries = [entry for entry in entries if entry.get("payment_method") != "NON_DIRECT_DEBIT"]
        remarks.append("Of the two ways to pay, direct debit.")
    if any(entry["valid_to"] is None for entry in entries):
        raise ValueError("a price has no end, as in a fixed tariff. Write it as a number under [prices]")
    without_vat, with_vat = (
        [Slot(_time(entry["valid_from"]), _time(entry["valid_to"]), _price(entry[key])) for entry in entries]
        for key in ("value_exc_vat", "value_inc_vat")
    )
    return PriceDocument("Octopus", "pence/kWh", without_vat, tuple(remarks), with_vat, data.get("next"))


def _entsoe(text: str) -> PriceDocument:
    if "<!DOCTYPE" in text:  # Its entities could fill the memory, and ENTSO-E sends none.
        raise ValueError("it is a web page, or XML with a DOCTYPE. Fetch it again")
    root = ElementTree.fromstring(text.strip())
    kind = root.tag.rpartition("}")[2]
    if kind == "Acknowledgement_MarketDocument":
        reason = _text(root, "Reason/{*}text")
        raise (NotPublishedError if reason.startswith("No matching data") else ValueError)(f"ENTSO-E says {reason!r}")
    if kind != "Publication_MarketDocument" or _text(root, "type", "A44") != "A44":
        raise ValueError("of XML, only ENTSO-E's day-ahead prices (A44) are read. Export the data as CSV")
    every = root.findall("{*}TimeSeries")
    # Sequence 2 is another auction with other prices, so it never stands in for the first.
    wanted = [
        series
        for series in every
        if _text(series, "classificationSequence_AttributeInstanceComponent.position", "1") == "1"
        and _text(series, "contract_MarketAgreement.type", "A01") == "A01"
    ]
    if not wanted:
        raise NotPublishedError("has no prices of the main day-ahead auction")
    zone = _only({_text(series, "in_Domain.mRID", "") for series in wanted}, "zone")
    units = {f"{_text(series, 'currency_Unit.name')}/{_text(series, 'price_Measure_Unit.name')}" for series in wanted}
    slots: list[Slot] = []
    for series in wanted:
        for period in series.findall("{*}Period"):
            slots += _slots_of(period, _text(series, "curveType", "A01") == "A03", _MAX_SLOTS - len(slots))
    remarks = ("Of the auctions in the file, the main day-ahead one.",) * (len(wanted) < len(every))
    return PriceDocument("ENTSO-E", _only(units, "unit").replace("MWH", "MWh"), _finest(slots), remarks, zone=zone)


def _text(element: ElementTree.Element, name: str, default: str | None = None) -> str:
    if (found := element.findtext(f"{{*}}{name}", default)) is None:
        raise KeyError(name.replace("{*}", ""))
    return found.strip()


def _slots_of(period: ElementTree.Element, repeats: bool, room: int) -> Iterator[Slot]:
    """Where prices repeat, a position that is left out has the price of the one before."""
    start, end = (_time(_text(period, f"timeInterval/{{*}}{edge}")) for edge in ("start", "end"))
    if not (resolution := re.fullmatch(r"PT([1-9]\d{0,3})([MH])", _text(period, "resolution"))):
        raise ValueError(f"the resolution {_text(period, 'resolution')!r} is not one of minutes or hours")
    length = int(resolution[1]) * (_HOUR if resolution[2] == "H" else _HOUR / 60)
    if (count := (end - start) // length) > room:
        raise ValueError(f"it has over {_MAX_SLOTS:,} prices. Fetch a shorter time")
    points = period.findall("{*}Point")
    prices = {int(_text(point, "position")): _price(_text(point, "price.amount")) for point in points}
    if len(prices) < len(points) or not all(1 <= position <= count for position in prices):
        raise ValueError(f"the period from {start:%Y-%m-%d %H:%M} UTC has a position twice, or outside 1 to {count}")
    price = None
    for number in range(count):
        price = prices.get(number + 1, price if repeats else None)
        yield Slot(start + number * length, start + (number + 1) * length, price)


def _finest(slots: list[Slot]) -> list[Slot]:
    """Where a time is given both by the hour and in parts of it, the parts count."""
    split_hours = {slot.start.replace(minute=0) for slot in slots if slot.end - slot.start < _HOUR}
    return [slot for slot in slots if slot.end - slot.start < _HOUR or slot.start not in split_hours]
