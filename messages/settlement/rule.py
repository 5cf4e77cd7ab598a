"""The rule, as a pure function of meters, public prices and one number from each owner.

    payment = min(energy + peak + w L, ceiling)
    ceiling = c - g w S

w is the owner's share, and c its cost alone less its own running costs. S is the site's saving: the sum of c, less
what the owners owe together. g is the guaranteed share. L is the one number that makes the payments add up.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from messages.settlement.bills import Bill, EnergyLine, Invoices, Settlement
from messages.settlement.cents import apportioned, cents, whole
from messages.settlement.meters import HubMeters, OperatorMeters, drawn_and_fed_kw, loss_factor, summed
from messages.settlement.prices import PeriodPrices
from messages.tariff import Series

NEAR_PEAK = 0.95
"""The steps whose import is at least this share of the highest bear the peak charge."""


class Owner(NamedTuple):
    meters: HubMeters
    weight: float
    """Above 0. Its share is this over the sum of all weights."""
    alone: float | None
    """Its cost alone, less its own running costs. Without it, the owner has no ceiling and saves nothing."""


def shares_of(weights: Mapping[str, float]) -> dict[str, float]:
    total = math.fsum(weights.values())
    return {name: weight / total for name, weight in weights.items()}


def invoices_of(prices: PeriodPrices, hubs: Iterable[HubMeters], operator: OperatorMeters, pumping: float) -> Invoices:
    """Not yet rounded. `pumping` is what the heat network's pumps cost."""
    import_kw, export_kw = np.maximum(operator.connection, 0.0), np.maximum(-operator.connection, 0.0)
    return Invoices(
        electricity=prices.step_hours * float(prices.electricity @ import_kw - prices.export @ export_kw),
        peak=prices.peak_per_kw * max(float(import_kw.max()) - prices.peak_so_far_kw, 0.0),
        gas=prices.step_hours * float(prices.gas @ summed([operator.gas, *(hub.gas for hub in hubs)])),
        pumping=pumping,
    )


def settle(
    prices: PeriodPrices,
    owners: Mapping[str, Owner],
    operator: OperatorMeters,
    invoices: Invoices,
    guaranteed_share: float,
) -> Settlement:
    """Share out the invoices of one period."""
    hubs = [owner.meters for owner in owners.values()]
    invoices, losses = _in_cents(invoices), loss_factor(hubs, operator)
    drawn_price, fed_price = prices.electricity * (1 + losses), _feed_in_price(prices, hubs, operator)

    def line(kw: Series, drawn: Series, fed: Series) -> EnergyLine:
        drawn_kwh, fed_kwh = prices.step_hours * np.maximum(kw, 0.0), prices.step_hours * np.maximum(-kw, 0.0)
        amount = whole(float(drawn @ drawn_kwh - fed @ fed_kwh))
        return EnergyLine(drawn_kwh=round(drawn_kwh.sum(), 1), fed_kwh=round(fed_kwh.sum(), 1), amount=amount)

    energy = [
        {
            "electricity": line(hub.electricity, drawn_price, fed_price),
            "gas": line(hub.gas, prices.gas, prices.gas),
            "heat": line(hub.heat, prices.heat, prices.heat),
        }
        for hub in hubs
    ]
    energy_cents = [sum(cents(part.amount) for part in lines.values()) for lines in energy]
    operator_energy = cents(
        prices.step_hours * float(drawn_price @ operator.drawn - fed_price @ operator.fed + prices.gas @ operator.gas)
    )
    shares = list(shares_of({name: owner.weight for name, owner in owners.items()}).values())
    claims = [None if owner.alone is None else cents(owner.alone) for owner in owners.values()]
    # A name decides who gets a spare cent only between owners whose figures are the same.
    ties = list(zip(energy_cents, [claim or 0 for claim in claims], shares, owners, strict=True))
    *peak, operator_peak = _peak_cents(cents(invoices.peak), hubs, operator, ties)
    metered = [one + other for one, other in zip(energy_cents, peak, strict=True)]

    owed = cents(invoices.total) - operator_energy - operator_peak
    ceilings = _ceilings(claims, shares, owed, guaranteed_share)
    common = _common_costs(metered, shares, ceilings, owed)
    uncapped = [cost + share * common for cost, share in zip(metered, shares, strict=True)]
    payments = apportioned(list(map(min, uncapped, ceilings)), owed, ties)

    alone = [payment if claim is None else claim for claim, payment in zip(claims, payments, strict=True)]
    bills = {}
    for i, name in enumerate(owners):
        credit = round(round(min(ceilings[i] - uncapped[i], 0.0), 6))
        bills[name] = Bill(
            energy=energy[i],
            peak=peak[i] / 100,
            common=(payments[i] - metered[i] - credit) / 100,
            guarantee=credit / 100,
            alone=alone[i] / 100,
            share=round(shares[i], 6),
            site_saving=(sum(alone) - owed) / 100,
        )
    return Settlement(
        bills=bills,
        invoices=invoices,
        operator_energy=operator_energy / 100,
        operator_peak=operator_peak / 100,
        loss_factor=losses,
        highest_import_kw=float(operator.connection.max(initial=0.0)),
    )


def _in_cents(invoices: Invoices) -> Invoices:
    parts = invoices.model_dump()
    rounded = apportioned([100 * amount for amount in parts.values()], cents(invoices.total))
    return Invoices(**{key: amount / 100 for key, amount in zip(parts, rounded, strict=True)})


def _feed_in_price(prices: PeriodPrices, hubs: Sequence[HubMeters], operator: OperatorMeters) -> Series:
    """The import price, and the export price for the share that leaves the site."""
    _, fed_kw = drawn_and_fed_kw(hubs, operator)
    leaving = np.clip(np.divide(-operator.connection, fed_kw, out=np.zeros(len(fed_kw)), where=fed_kw > 0), 0.0, 1.0)
    return np.asarray((1 - leaving) * prices.electricity + leaving * prices.export)


def _peak_cents(
    charge: int, hubs: Sequence[HubMeters], operator: OperatorMeters, ties: Sequence[tuple[object, ...]]
) -> list[int]:
    """Of each owner, and then of the operator. If nobody drew anything, the charge is left to the common costs."""
    is_near = operator.connection >= NEAR_PEAK * operator.connection.max()
    draws = [float(np.maximum(kw, 0.0)[is_near].sum()) for kw in (*(hub.electricity for hub in hubs), operator.drawn)]
    if not (total := math.fsum(draws)):
        return [0] * len(draws)
    return apportioned([charge * draw / total for draw in draws], charge, [*ties, ()])


def _ceilings(claims: Sequence[int | None], shares: Sequence[float], owed: int, guaranteed_share: float) -> list[float]:
    """While a claim is missing the saving is unknown. The others are then sure only to pay no more than alone."""
    known = [claim for claim in claims if claim is not None]
    saving = sum(known) - owed if len(known) == len(claims) else 0
    guaranteed = saving * (guaranteed_share if saving > 0 else 1.0)
    return [math.inf if c is None else c - w * guaranteed for c, w in zip(claims, shares, strict=True)]


def _common_costs(metered: Sequence[int], shares: Sequence[float], ceilings: Sequence[float], owed: int) -> float:
    """L. As it rises, one owner after another reaches its ceiling. If all must, it is the least L at which they do."""
    owners = sorted(zip(metered, shares, ceilings, strict=True), key=lambda own: ((own[2] - own[0]) / own[1], own))
    rest = float(owed)
    for first, (cost, share, ceiling) in enumerate(owners):
        free = owners[first:]
        common = (rest - sum(own[0] for own in free)) / math.fsum(own[1] for own in free)
        if cost + share * common <= ceiling:
            break
        rest -= ceiling
    return common
