"""Signs of a wrong sign, scale or address. Each finding ends with what to change."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from edge_agent.case import Case
from edge_agent.drivers.commissioning.observing import Observed
from edge_agent.drivers.port import is_total
from edge_agent.drivers.settings import ModbusEntry
from edge_agent.drivers.subjects import PERCENT, Subject, implied_load_kw, with_derived
from edge_agent.equipment import BOUNDARY, LOAD, Point
from edge_agent.metering.points import DRAWN, FED, KW, Range
from edge_agent.rolling.folder import OpenFolder

_OVER_RATING = 1.25
_GARBLED = 1e-9
"""A float that is this small, and not 0, is made of the wrong words."""
_TOTALS_FACTOR = 3.0
_BALANCE_SHARE, _BALANCE_KW = 0.1, 0.15
_CHANGES = {"the other sign": (-1,), "a smaller scale": (0.1, 0.01, 0.001), "a larger scale": (10, 100, 1000)}
INVERT = 'Add invert = "kw", or take it out if it is there'


def own_faults(observed: Observed) -> Iterator[str]:
    """What one device's readings show by themselves."""
    subject, values = observed.subject, observed.values
    if observed.unreachable:
        yield observed.unreachable
        return
    for quantity, why in observed.faults.items():
        yield f"{why} ({quantity}){_numbering_hint(subject, quantity)}"
    for quantity in subject.entry.read.keys() - values.keys() - observed.faults.keys():
        if not is_total(quantity):
            yield f"has sent no {quantity}. Check topic and path, or give a longer --wait"
    for quantity, value in values.items():
        if hint := _value_hint(value, _likely_range(subject, quantity), quantity):
            yield f"reports {quantity} = {value:.6g}, {hint}"
    if (ratio := totals_ratio(observed)) is not None:
        if ratio < 0:
            yield 'counts energy the other way than its power says. Put "kw" or "totals" in invert, or take it out'
        elif not 1 / _TOTALS_FACTOR < ratio < _TOTALS_FACTOR:
            yield f"counts {ratio:.3g} times the energy that its power gives. Check the scales of kw and of the totals"


def totals_ratio(observed: Observed) -> float | None:
    """The rise of its totals over the energy of its power. None if they have not moved often enough to tell."""
    drawn, fed, powers = (observed.series.get(quantity, []) for quantity in (DRAWN, FED, KW))
    fed_at = dict(fed)
    net = [(at, kwh - fed_at.get(at, 0.0)) for at, kwh in drawn if at in fed_at or not fed] or [
        (at, -kwh) for at, kwh in fed
    ]
    # Between two ticks of a counter, its rounding does not matter.
    ticks = [after for before, after in pairwise(net) if after[1] != before[1]]
    if len(ticks) < 2:
        return None
    (start, first_kwh), (end, last_kwh) = ticks[0], ticks[-1]
    if not (during := [kw for at, kw in powers if start <= at <= end]) or min(during) < 0 < max(during):
        return None
    kwh = sum(during) / len(during) * (end - start) / 3600
    return (last_kwh - first_kwh) / kwh if kwh else math.inf


def balance_faults(everything: Sequence[Observed], folder: OpenFolder) -> Iterator[str]:
    """What the hub draws and its devices give must be its load, which is not negative."""
    powered = [observed for observed in everything if KW in observed.values]
    for carrier in folder.case.regions[0].loads:
        if not (fault := _imbalance(powered, folder, carrier)):
            continue
        suspects = [
            f"{suspect.subject.title} had {change}"
            for change, factors in _CHANGES.items()
            for suspect in powered
            if any(not _imbalance(powered, folder, carrier, suspect, factor) for factor in factors)
        ]
        yield f"{fault}. " + (f"It would fit if {', or if '.join(suspects[:4])}" if suspects else "Check each reading")


def hub_points(
    everything: Sequence[Observed], case: Case, suspect: Observed | None = None, factor: float = 1
) -> dict[Point, float]:
    points: dict[Point, float] = {}
    for observed in everything:
        changed = {KW: factor * observed.values[KW]} if observed is suspect else {}
        points.update(observed.subject.points(observed.values | changed))
    return with_derived(points, case, [observed.subject for observed in everything])


def _imbalance(
    powered: Sequence[Observed], folder: OpenFolder, carrier: str, suspect: Observed | None = None, factor: float = 1
) -> str:
    if suspect and not _likely_range(suspect.subject, KW).holds(factor * suspect.values[KW]):
        return "impossible"
    points = hub_points(powered, folder.case, suspect, factor)
    if (implied_kw := implied_load_kw(points, folder.case, carrier)) is None:
        return ""
    load, allowed = Point(LOAD, carrier, KW), folder.ranges[Point(LOAD, carrier, KW)]
    largest_kw = max(abs(points[load]), abs(points[Point(BOUNDARY, carrier, KW)]), abs(implied_kw))
    error_kw, said = _BALANCE_SHARE * largest_kw + _BALANCE_KW, f"By the meter and the devices, the load of {carrier}"
    if abs(implied_kw - points[load]) > error_kw:
        return f"{said} is {implied_kw:.4g} kW, but its own meter reads {points[load]:.4g}"
    profile = folder.case.regions[0].loads[carrier]
    least_kw = float(np.nan_to_num(folder.profiles[profile] if isinstance(profile, str) else [profile]).min(initial=0))
    if implied_kw < least_kw - error_kw or not allowed.holds(implied_kw):
        return f"{said} is {implied_kw:.4g} kW, which " + ("is negative" if implied_kw < 0 else "is far too much")
    return ""


def _likely_range(subject: Subject, quantity: str) -> Range:
    """Narrower than what the board refuses, since a person looks at the result."""
    allowed = subject.ranges[quantity]
    if quantity == KW:
        allowed = allowed._replace(error=min(allowed.error, _BALANCE_KW))
    if quantity == KW and subject.rating_kw and not subject.takes_a_cap:
        most_kw = _OVER_RATING * subject.rating_kw
        return allowed._replace(low=max(allowed.low, -most_kw), high=min(allowed.high, most_kw))
    return allowed


def _value_hint(value: float, likely: Range, quantity: str) -> str:
    if 0 < abs(value) < _GARBLED:
        return "which is no real reading. Check its address, its type and low_word_first"
    if quantity == KW and likely.low == 0 and value < -_BALANCE_KW and likely.holds(-value):
        return f"which cannot be negative. {INVERT}"
    if quantity == PERCENT and 0 < value < 1:
        return "which is nearly empty. If it is not, the device gives a fraction: multiply the scale by 100"
    if likely.holds(value):
        return ""
    outside = f"which is not from {likely.low:g} to {likely.high:g}"
    if likely.holds(value / 1000):
        return f"{outside}. Check its scale: one in W or Wh needs 0.001"
    return f"{outside}. Check its address, its type and its scale"


def _numbering_hint(subject: Subject, quantity: str) -> str:
    entry = subject.entry
    if isinstance(entry, ModbusEntry) and any(part.address is not None for part in entry.read[quantity]):
        return ". Addresses count from 0: a manual's 40001 is holding 0, and its 30001 is input 0"
    return ""
