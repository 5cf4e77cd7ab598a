"""What the meters read while a schedule is carried out."""

from typing import NamedTuple

import numpy as np

from edge_agent.case import Case
from edge_agent.schedule import Key
from edge_agent.verify import Verification
from messages.rounds import Array
from messages.settlement.meters import HubMeters, OperatorMeters


class Readings(NamedTuple):
    """Of a whole site, or of one region's part of it. Costs are those of each step."""

    hubs: dict[str, HubMeters]
    operator: OperatorMeters
    running_costs: dict[str, Array]
    generation_costs: Array
    pumping_costs: Array


def readings_of(case: Case, verification: Verification) -> Readings:
    series, zeros = verification.schedule.series, np.zeros(case.steps)

    def of_hub(name: str, quantity: str) -> Array:
        return series[Key(name, "hub", name, quantity)]

    def named(kind: str, quantity: str) -> dict[str, Array]:
        return {key.name: kw for key, kw in series.items() if (key.kind, key.quantity) == (kind, quantity)}

    names = [region.name for region in case.regions]
    generated_kw, sent_kw = named("generator", "output_kw"), named("heat_pipe", "sent_kw")
    pumps_kw = sum((pipe.pump_ratio * np.abs(sent_kw.get(pipe.name, zeros)) for pipe in case.heat_pipes), zeros)
    return Readings(
        {name: HubMeters(*(of_hub(name, f"{carrier}_import_kw") for carrier in HubMeters._fields)) for name in names},
        operator_meters(case, sum(named("power_source", "p_kw").values(), zeros), sum(generated_kw.values(), zeros)),
        {name: of_hub(name, "operating_cost") for name in names},
        case.step_hours * sum((unit.cost_per_kwh * generated_kw[unit.name] for unit in case.generators), zeros),
        case.step_hours * case.tariff.electricity_price * pumps_kw,
    )


def operator_meters(case: Case, connection_kw: Array, generated_kw: Array) -> OperatorMeters:
    """The loads outside the hubs are those that the case's profiles give."""
    zeros = np.zeros(case.steps)
    loads_kw = [load.p_kw * case.series(load.profile) for load in case.power_loads]
    return OperatorMeters(
        connection=connection_kw,
        drawn=sum((np.maximum(kw, 0.0) for kw in loads_kw), zeros),
        fed=sum((np.maximum(-kw, 0.0) for kw in loads_kw), generated_kw),
        gas=sum((load.kw * case.series(load.profile) for load in case.gas_loads), zeros),
    )
