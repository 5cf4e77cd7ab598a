"""A month's meters and prices as they are known now, with an estimate for each missing reading.

A step with no reading takes that of the same time on the last like day, or 0 if the meter was never read. For the
connection, that is done with what it reads beyond the hubs, so that the hubs' real readings still count.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cloud_broker.folder import Site
from cloud_broker.settlement.ledger import Ledger
from cloud_broker.settlement.price_history import LIKE_DAYS_MINUTES, MonthTerms
from messages.rounds import Array
from messages.settlement.bills import Settlement
from messages.settlement.meters import HubMeters, OperatorMeters, summed
from messages.settlement.papers import CONNECTION, AloneTerms, Estimate
from messages.settlement.periods import Period
from messages.settlement.prices import PeriodPrices
from messages.settlement.rule import Owner, invoices_of, settle
from messages.timeline import Span, Timeline


@dataclass(frozen=True)
class Draft:
    month: str
    span: Span
    zone: str
    period: Period
    stays: dict[str, slice]
    """Of each owner, the steps from its joining to its leaving."""
    weights: dict[str, float]
    guaranteed_share: float
    estimates: dict[str, dict[str, Estimate]]
    """By owner and row."""
    connection_estimate: Estimate | None
    unreported: frozenset[str]
    """The owners whose readings do not yet reach the end."""
    estimated_price_steps: int

    @cached_property
    def terms(self) -> dict[str, AloneTerms]:
        return {
            name: AloneTerms.of(
                prices.during(self.stays[name]),
                month=self.month,
                start=self.span.start + self.stays[name].start * self.span.step_minutes,
                zone=self.zone,
                readings=hashlib.sha256(np.array(self.period.hubs[name]).tobytes()).hexdigest()[:8],
            )
            for name, prices in self.period.prices_alone(self.weights).items()
        }

    def settled(self, claims: Mapping[str, float]) -> Settlement:
        _, prices, hubs, operator, invoices = self.period
        owners = {name: Owner(hubs[name], weight, claims.get(name)) for name, weight in self.weights.items()}
        return settle(prices, owners, operator, invoices, self.guaranteed_share)


def draft_of(
    month: str, span: Span, site: Site, ledger: Ledger, terms: MonthTerms, prices: PeriodPrices, missing_prices: int
) -> Draft:
    is_member: dict[str, np.ndarray] = {}
    for name, since, until in ledger.memberships():
        if (steps := (since <= span.starts) & (span.starts < until)).any():
            is_member[name] = steps | is_member.get(name, False)
    stays = {
        name: slice(int(steps.argmax()), span.steps - int(steps[::-1].argmax())) for name, steps in is_member.items()
    }
    hubs, estimates, unreported, at_connection = {}, {}, set(), None
    for name, steps in is_member.items():
        reported = ledger.reported_until(name)
        if reported is None or min(reported.values(), default=span.end) < span.starts[steps][-1] + span.step_minutes:
            unreported.add(name)
        counted = {row: steps & ledger.is_fitted(name, row, span) for row in HubMeters._fields}
        counted |= {"electricity": steps} if reported is None else {}
        read = {row: _read(ledger, name, row, span, counts, site) for row, counts in counted.items() if counts.any()}
        hubs[name] = HubMeters(*(read[row][0] if row in read else np.zeros(span.steps) for row in HubMeters._fields))
        estimates[name] = {row: estimate for row, (_, estimate) in read.items() if estimate}
        at_connection = name if CONNECTION in (reported or ()) else at_connection
    operator, connection_estimate = _operator_meters(ledger, at_connection or "", hubs, span, site)
    period = Period(slice(0, span.steps), prices, hubs, operator, invoices_of(prices, hubs.values(), operator, 0.0))
    # An owner that was there for a part of the month has that part of its weight.
    weights = {name: weight * float(is_member[name].mean()) for name, weight in terms.contract.weights(hubs).items()}
    return Draft(
        month,
        span,
        site.zone.key,
        period,
        stays,
        weights,
        terms.contract.guaranteed_share,
        estimates,
        connection_estimate,
        frozenset(unreported),
        missing_prices,
    )


def _read(
    ledger: Ledger, owner: str, row: str, span: Span, counts: np.ndarray, site: Site
) -> tuple[Array, Estimate | None]:
    line = ledger.readings(owner, row, span.start - LIKE_DAYS_MINUTES, span.end)
    if not len(line.starts):
        line = ledger.readings(owner, row, 0, span.end)
    kw, is_missing = _filled(line, span, site)
    return kw * counts, _estimate(ledger, owner, row, span, kw, is_missing & counts)


def _filled(line: Timeline, span: Span, site: Site) -> tuple[Array, np.ndarray]:
    if not len(line.starts):
        return np.zeros(span.steps), np.ones(span.steps, dtype=bool)
    return line.filled(span.starts, span.step_minutes, site.zone)


def _estimate(ledger: Ledger, owner: str, row: str, span: Span, kw: Array, is_missing: np.ndarray) -> Estimate | None:
    spread = int(ledger.readings(owner, row, span.start, span.end, "is_spread").values.sum())
    if not (spread or is_missing.any()):
        return None
    kwh = round(float(kw[is_missing].sum()) * span.step_minutes / 60, 1)
    return Estimate(spread_steps=spread, missing_steps=int(is_missing.sum()), missing_kwh=kwh)


def _operator_meters(
    ledger: Ledger, owner: str, hubs: Mapping[str, HubMeters], span: Span, site: Site
) -> tuple[OperatorMeters, Estimate | None]:
    """What the connection reads beyond the hubs is the operator's own if it has loads. If not, it is losses."""
    hubs_kw, zeros = summed(hub.electricity for hub in hubs.values()), np.zeros(span.steps)
    read_kw = ledger.readings(owner, CONNECTION, span.start, span.end).means(span.starts, span.step_minutes)
    rest_kw, is_missing = _filled(Timeline.of(span.starts, read_kw - hubs_kw, span.step_minutes), span, site)
    connection_kw = np.where(is_missing, hubs_kw + rest_kw, read_kw)
    own_kw = rest_kw if ledger.site_facts()[1] else zeros
    meters = OperatorMeters(connection_kw, np.maximum(own_kw, 0.0), np.maximum(-own_kw, 0.0), zeros)
    return meters, _estimate(ledger, owner, CONNECTION, span, connection_kw, is_missing)
