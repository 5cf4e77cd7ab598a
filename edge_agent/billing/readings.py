"""What the meters read while a schedule is carried out."""

from typing import NamedTuple

import numpy as np

from edge_agent.case import Case
from edge_agent.schedule import Key
from edge_agent.verify import Verification
from messages.rounds import Array
from messages.settlement.meters import HubMeters, OperatorMeters


class Readings(NamedTuple):
    """Of a whole site, or of one region's part. The parts add up to the whole. Costs are those of each step."""

    hubs: dict[str, HubMeters]
    operator: OperatorMeters
    pumps_kw: Array
    running_costs: dict[str, Array]
    generation_costs: Array


def readings_of(case: Case, verification: Verification) -> Readings:
    series, zeros = verification.schedule.series, np.zeros(case.steps)
    assert verification.pumps_kw is not None

    def of_hub(name: str, quantity: str) -> Array:
        return series[Key(name, "hub", name, quantity)]

    def named(kind: str, quantity: str) -> dict[str, Array]:
        return {key.name: kw for key, kw in series.items() if (key.kind, key.quantity) == (kind, quantity)}

    names = [region.name for region in case.regions]
    generated_kw, crossing_kw = named("generator", "output_kw"), named("boundary", "p_kw")
    loads_kw = [load.p_kw * case.series(load.profile) for load in case.power_loads]
    inflows_kw = [
        crossing_kw[port.name] * (1 if port.downstream == names[0] else -1)
        for port in case.boundaries
        if port.network == "power"
    ]
    operator = OperatorMeters(
        connection=sum([*named("power_source", "p_kw").values(), *inflows_kw], zeros),
        drawn=sum((np.maximum(kw, 0.0) for kw in loads_kw), zeros),
        fed=sum([*generated_kw.values(), *(np.maximum(-kw, 0.0) for kw in loads_kw)], zeros),
        gas=sum((load.kw * case.series(load.profile) for load in case.gas_loads), zeros),
    )
    return Readings(
        {name: HubMeters(*(of_hub(name, f"{carrier}_import_kw") for carrier in HubMeters._fields)) for name in names},
        operator,
        verification.pumps_kw,
        {name: of_hub(name, "operating_cost") for name in names},
        case.step_hours * sum((unit.cost_per_kwh * generated_kw[unit.name] for unit in case.generators), zeros),
    )
