"""A hub's marginal bill: its running costs, plus what it draws less what it feeds in, at its nodes' marginal prices."""

from collections.abc import Mapping

import numpy as np

from edge_agent.case import Carrier, Case, Region
from edge_agent.rounding import NOISE_KW, rounded_decisions
from edge_agent.schedule import Key, Schedule
from edge_agent.statement import CarrierBill, Statement
from edge_agent.verify.audit import Audit
from edge_agent.verify.hubs import hub_demand
from messages.rounds import Array


def statement_of(
    case: Case, schedule: Schedule, prices: Mapping[Carrier, Array] | None, region: Region | None = None
) -> Statement | None:
    """`prices` are per kWh. Only the schedule's decisions are read. `region` is needed if the case has several.

    None if a carrier that the hub trades has no price, since part of a bill would pass for the whole.
    """
    region = region or case.regions[0]
    audit = Audit(case, rounded_decisions(schedule))
    demand_kw = hub_demand(audit, region)
    gas_tariff, parts = case.tariff.gas_with_carbon, {}
    for carrier in _traded(case, region):
        price = (prices or {}).get(carrier)
        if carrier == "gas" and not case.gas:
            price = gas_tariff
        if price is None or not np.isfinite(price).all():
            return None
        if carrier == "gas":
            # Where no gas flows, the solver may give any price up to the tariff. One more kWh would cost the tariff.
            price = np.where(np.abs(demand_kw[carrier]) < NOISE_KW, np.maximum(price, gas_tariff), price)
        kwh = demand_kw[carrier] * case.step_hours
        parts[carrier] = CarrierBill(
            drawn_kwh=round(float(np.maximum(kwh, 0).sum()), 1),
            fed_kwh=round(float(np.maximum(-kwh, 0).sum()), 1),
            amount=float(price @ kwh),
            prices=tuple(np.round(price, 6).tolist()),
        )
    operation = float(audit.states[Key(region.name, "hub", region.name, "operating_cost")].sum())
    return Statement(currency=case.currency, operation=operation, carriers=parts)


def _traded(case: Case, region: Region) -> list[Carrier]:
    is_joined = {"electricity": True, "gas": region.gas_node or not case.gas, "heat": region.heat_node and case.heat}
    return [carrier for carrier in region.carriers if is_joined.get(carrier)]
