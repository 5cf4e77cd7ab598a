"""Settle a one-off run, from the meters that each board's prepared schedule would give."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace

import numpy as np

from cloud_broker.settlement.contract import HEAT_PRICES_FILE, Contract
from messages.encoding.settlement_frames import unpack_as
from messages.limits import Dropped
from messages.rounds import Array
from messages.settlement import papers as p
from messages.settlement.bills import Bill
from messages.settlement.meters import HubMeters, OperatorMeters, summed
from messages.settlement.periods import periods_of
from messages.settlement.rule import Owner, settle
from messages.system import System
from mries_common.errors import InputError

AskAll = Callable[[Mapping[str, p.Paper]], Awaitable[dict[str, bytes]]]
"""Sends each region its paper, and gives each one's reply."""


def check_covers(contract: Contract, system: System) -> None:
    contract.check_names(system.regions)
    if any(len(values) != len(system.times) or np.isnan(values).any() for values in contract.columns.values()):
        raise InputError(f"{HEAT_PRICES_FILE} needs a price for each row of prices.csv. Give both the same rows.")


async def settle_run(ask_all: AskAll, system: System, contract: Contract) -> None:
    """Dropped if a reply does not fit."""
    replies = await ask_all(dict.fromkeys(system.regions, p.MeterRequest(0, {})))
    reports = {name: unpack_as(p.MeterReport, body) for name, body in replies.items()}

    def row(region: str, name: str) -> Array:
        kw = reports[region].rows[name].kw if name in reports[region].rows else np.zeros(len(system.times))
        if len(kw) != len(system.times) or np.isnan(kw).any():
            raise Dropped("wrong_shape")
        return kw

    hubs = {region: HubMeters(*(row(region, name) for name in HubMeters._fields)) for region in system.regions}
    *operator, pumps_kw = (summed(row(region, name) for region in reports) for name in (*p.OPERATOR_ROWS, p.PUMPS))
    prices = contract.terms.prices(system.tariff, system.step_hours, contract.columns)
    prices = replace(prices, peak_so_far_kw=max(report.peak_so_far_kw for report in reports.values()))
    weights = contract.terms.weights(system.regions)
    bills: dict[str, list[tuple[int, int, Bill]]] = {name: [] for name in weights}
    for period in periods_of(system.tariff, prices, hubs, OperatorMeters(*operator), pumps_kw):
        start, stop = period.steps.start, period.steps.stop
        terms = {name: p.AloneTerms.of(own, start=start) for name, own in period.prices_alone(weights).items()}
        claims = {name: unpack_as(p.Claim, body).alone for name, body in (await ask_all(terms)).items()}
        owners = {name: Owner(period.hubs[name], weight, claims[name]) for name, weight in weights.items()}
        settlement = settle(period.prices, owners, period.operator, period.invoices, contract.terms.guaranteed_share)
        for name, bill in settlement.bills.items():
            bills[name].append((start, stop, bill))
    await ask_all({name: p.RunBills(periods=tuple(own)) for name, own in bills.items()})
