"""Cut the steps of a run into billing periods."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from messages.settlement.bills import Invoices
from messages.settlement.meters import HubMeters, OperatorMeters, loss_factor
from messages.settlement.prices import PeriodPrices
from messages.settlement.rule import invoices_of, shares_of
from messages.tariff import Series, Tariff


class Period(NamedTuple):
    steps: slice
    prices: PeriodPrices
    hubs: dict[str, HubMeters]
    operator: OperatorMeters
    invoices: Invoices

    def prices_alone(self, weights: Mapping[str, float]) -> dict[str, PeriodPrices]:
        """At which each owner works out its cost alone."""
        losses = loss_factor(self.hubs.values(), self.operator)
        return {name: self.prices.for_hub_alone(losses, share) for name, share in shares_of(weights).items()}


def periods_of(
    tariff: Tariff, prices: PeriodPrices, hubs: Mapping[str, HubMeters], operator: OperatorMeters, pumps_kw: Series
) -> Iterator[Period]:
    """Calendar months if the tariff has a `peak_period`. Otherwise all steps are one period."""
    months = [time[:7] if tariff.prices.peak_period else "" for time in tariff.times]
    peak_periods, pumping = tariff.peak_periods, prices.step_hours * tariff.electricity_price * pumps_kw
    for _, group in groupby(range(len(months)), months.__getitem__):
        first, *rest = group
        steps = slice(first, first + len(rest) + 1)
        earlier_kw = operator.connection[:first][peak_periods[:first] == peak_periods[first]]
        paid_kw = earlier_kw.max(initial=0.0 if peak_periods[first] else prices.peak_so_far_kw)
        own_prices = replace(prices.during(steps), peak_so_far_kw=float(paid_kw))
        own_hubs = {name: HubMeters(*(kw[steps] for kw in meters)) for name, meters in hubs.items()}
        own_operator = OperatorMeters(*(kw[steps] for kw in operator))
        invoices = invoices_of(own_prices, own_hubs.values(), own_operator, float(pumping[steps].sum()))
        yield Period(steps, own_prices, own_hubs, own_operator, invoices)
