"""Settle a whole case and the schedule that was carried out, period by period."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

from edge_agent.billing.alone import Alone, cost_alone
from edge_agent.billing.limits import limit_broken_alone
from edge_agent.billing.readings import Readings, readings_of
from edge_agent.billing.stretches import between, during, states_after
from edge_agent.case import Case
from edge_agent.schedule import Schedule
from edge_agent.statement import Account, PeriodBill
from edge_agent.verify import verify
from messages.settlement.bills import Invoices
from messages.settlement.cents import apportioned, cents, whole
from messages.settlement.meters import HubMeters, OperatorMeters, loss_factor
from messages.settlement.prices import PeriodPrices
from messages.settlement.rule import Owner, invoices_of, settle, shares_of


class SiteBills(NamedTuple):
    """The owners' bills and `network_bill` add up to the schedule's cost, to the cent."""

    accounts: dict[str, Account]
    network_bill: float
    alone: list[dict[str, Alone]]
    """For each period, how each hub would have managed alone."""

    @property
    def alone_cost(self) -> float:
        return whole(sum(account.alone_cost for account in self.accounts.values()))


class _Period(NamedTuple):
    steps: slice
    prices: PeriodPrices
    hubs: dict[str, HubMeters]
    operator: OperatorMeters
    invoices: Invoices


def settle_schedule(case: Case, schedule: Schedule) -> SiteBills:
    """Only the schedule's decisions are read. It may break limits, but the case's loads must be those it served."""
    verification = verify(case, schedule)
    if verification.cost is None:
        raise ValueError(f"a schedule with no cost cannot be settled: {verification.faults[0]}")
    readings, series = readings_of(case, verification), verification.schedule.series
    periods = list(_periods(case, readings))
    weights = {region.name: region.weight for region in case.regions}
    rounded = iter(_in_cents(periods, readings))
    bills: dict[str, list[PeriodBill]] = {name: [] for name in weights}
    network_bill, all_alone = 0.0, []
    for steps, prices, hubs, operator, invoices in periods:
        invoices = Invoices(**{key: next(rounded) for key in Invoices.model_fields})
        generation, running = next(rounded), {name: next(rounded) for name in weights}
        first = states_after(case, series, steps.start) if steps.start else {}
        last = states_after(case, series, steps.stop) if steps.stop < case.steps else {}
        stretch = between(during(case, steps), first, last)
        alone = _costs_alone(stretch, prices, loss_factor(hubs.values(), operator), weights)
        owners = {name: Owner(hubs[name], weights[name], whole(alone[name].cost) - running[name]) for name in weights}
        settlement = settle(prices, owners, operator, invoices, case.settlement.guaranteed_share)
        generated = {key: kw[steps] for key, kw in series.items() if key.kind == "generator"}
        broken = limit_broken_alone(stretch, alone, generated)
        for name, bill in settlement.bills.items():
            own = {"start": stretch.times[0], "running_costs": running[name], "limit_broken_alone": broken}
            bills[name].append(PeriodBill(**dict(bill), **own))
        network_bill += settlement.operator_part + generation
        all_alone.append(alone)
    accounts = {name: Account(currency=case.currency, periods=tuple(own)) for name, own in bills.items()}
    return SiteBills(accounts, whole(network_bill), all_alone)


def billing_periods(case: Case) -> list[slice]:
    """Calendar months if the tariff has a `peak_period`. Otherwise all steps are one period."""
    months = [time[:7] if case.prices.peak_period else "" for time in case.times]
    runs = [list(steps) for _, steps in groupby(range(case.steps), months.__getitem__)]
    return [slice(steps[0], steps[-1] + 1) for steps in runs]


def _periods(case: Case, readings: Readings) -> Iterator[_Period]:
    all_prices, peak_periods = PeriodPrices.of(case.tariff, case.step_hours, case.settlement), case.tariff.peak_periods
    for steps in billing_periods(case):
        earlier_kw = readings.operator.connection[: steps.start][
            peak_periods[: steps.start] == peak_periods[steps.start]
        ]
        paid_kw = earlier_kw.max(initial=0.0 if peak_periods[steps.start] else case.prices.peak_so_far_kw)
        prices = replace(all_prices.during(steps), peak_so_far_kw=float(paid_kw))
        hubs = {name: HubMeters(*(kw[steps] for kw in meters)) for name, meters in readings.hubs.items()}
        operator = OperatorMeters(*(kw[steps] for kw in readings.operator))
        pumping = float(readings.pumping_costs[steps].sum())
        yield _Period(steps, prices, hubs, operator, invoices_of(prices, hubs.values(), operator, pumping))


def _in_cents(periods: list[_Period], readings: Readings) -> list[float]:
    """Period by period: the invoices, the generators' costs and each hub's running costs. They keep their sum."""
    amounts: list[float] = []
    for period in periods:
        costs = (readings.generation_costs, *readings.running_costs.values())
        amounts += [*period.invoices.model_dump().values(), *(float(each[period.steps].sum()) for each in costs)]
    return [amount / 100 for amount in apportioned([100 * amount for amount in amounts], cents(sum(amounts)))]


def _costs_alone(case: Case, prices: PeriodPrices, losses: float, weights: Mapping[str, float]) -> dict[str, Alone]:
    shares = shares_of(weights)
    return {hub.name: cost_alone(case, hub, prices.for_hub_alone(losses, shares[hub.name])) for hub in case.regions}
