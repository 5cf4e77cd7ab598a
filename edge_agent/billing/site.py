"""Settle a whole case and the schedule that was carried out, period by period."""

from collections.abc import Sequence
from typing import NamedTuple

from edge_agent.billing.alone import cost_alone
from edge_agent.billing.limits import limit_broken_alone
from edge_agent.billing.readings import Readings, readings_of
from edge_agent.billing.stretches import as_carried_out
from edge_agent.case import Case
from edge_agent.rounding import rounded_decisions
from edge_agent.schedule import Schedule
from edge_agent.statement import PeriodBill, Statement
from edge_agent.verify import verify
from messages.settlement.bills import Invoices
from messages.settlement.cents import apportioned, cents, whole
from messages.settlement.periods import Period, periods_of
from messages.settlement.prices import PeriodPrices
from messages.settlement.rule import Owner, settle


class SiteBills(NamedTuple):
    """The owners' bills and `network_bill` add up to the schedule's cost, to the cent."""

    accounts: dict[str, Statement]
    network_bill: float

    @property
    def alone_cost(self) -> float:
        return whole(sum(period.alone_cost for account in self.accounts.values() for period in account.periods))


def settle_schedule(case: Case, schedule: Schedule) -> SiteBills:
    """Only the schedule's decisions are read. It may break limits, but the case's loads must be those it served."""
    verification = verify(case, rounded_decisions(schedule))
    if verification.cost is None:
        raise ValueError(f"a schedule with no cost cannot be settled: {verification.faults[0]}")
    readings, series = readings_of(case, verification), verification.schedule.series
    prices = PeriodPrices.of(case.tariff, case.step_hours, case.settlement)
    periods = list(periods_of(case.tariff, prices, readings.hubs, readings.operator, readings.pumps_kw))
    weights = {region.name: region.weight for region in case.regions}
    rounded = iter(_in_cents(periods, readings))
    bills: dict[str, list[PeriodBill]] = {name: [] for name in weights}
    network_bill = 0.0
    for period in periods:
        invoices = Invoices(**{key: next(rounded) for key in Invoices.model_fields})
        generation, running = next(rounded), {name: next(rounded) for name in weights}
        stretch, terms = as_carried_out(case, series, period.steps), period.prices_alone(weights)
        alone = {hub.name: cost_alone(stretch, hub, terms[hub.name]) for hub in stretch.regions}
        owners = {
            name: Owner(period.hubs[name], w, whole(alone[name].cost) - running[name]) for name, w in weights.items()
        }
        settlement = settle(period.prices, owners, period.operator, invoices, case.settlement.guaranteed_share)
        generated = {key: kw[period.steps] for key, kw in series.items() if key.kind == "generator"}
        broken = limit_broken_alone(stretch, alone, generated)
        for name, bill in settlement.bills.items():
            own = PeriodBill(
                **dict(bill), start=stretch.times[0], running_costs=running[name], limit_broken_alone=broken
            )
            bills[name].append(own)
        network_bill += settlement.operator_part + generation
    return SiteBills({name: Statement.of(case.currency, own) for name, own in bills.items()}, whole(network_bill))


def _in_cents(periods: Sequence[Period], readings: Readings) -> list[float]:
    """Period by period: the invoices, the generators' costs and each hub's running costs. They keep their sum."""
    amounts: list[float] = []
    for period in periods:
        costs = (readings.generation_costs, *readings.running_costs.values())
        amounts += [*period.invoices.model_dump().values(), *(float(each[period.steps].sum()) for each in costs)]
    return [amount / 100 for amount in apportioned([100 * amount for amount in amounts], cents(sum(amounts)))]
