"""Carry a schedule's decisions through hubs and networks, and price the result (Eq. 24)."""

from collections import defaultdict
from collections.abc import Mapping
from typing import get_args

import numpy as np

from edge_agent.case import Carrier, Case
from edge_agent.ownership import owners_of
from edge_agent.schedule import Key, Schedule
from edge_agent.verify.audit import Audit
from edge_agent.verify.findings import Cost, Verification
from edge_agent.verify.gas import buy_gas, check_gas
from edge_agent.verify.heat import check_heat
from edge_agent.verify.hubs import hub_demand
from edge_agent.verify.power import check_power
from messages.rounds import Array
from messages.system import Network
from mries_common.errors import InputError


def verify(case: Case, schedule: Schedule) -> Verification:
    """Check every limit and balance of a whole case. Only the schedule's decisions are read."""
    if case.boundaries:
        raise InputError(f"{case.name} is one region of a split case; verification needs the whole case.")
    return _judge(Audit(case, schedule), owners_of(case))


def verify_part(case: Case, schedule: Schedule) -> Verification:
    """Check one region's own case, from its decisions and the values at its boundaries (rows of kind `boundary`).

    The decisions must keep the region's limits, and give those values. If that holds in every region, and the two
    sides of every boundary match, the whole schedule is feasible. The cost is the region's share of the total: what
    is bought at a source counts where the source is, and each side pumps half of a cut pipe.
    """
    if len(case.regions) != 1:
        raise InputError(f"{case.name} has {len(case.regions)} regions; a part is the case of one.")
    own: dict[str, str] = defaultdict(lambda: case.regions[0].name)
    return _judge(Audit(case, schedule), dict.fromkeys(get_args(Network), own))


def verify_hub(case: Case, schedule: Schedule) -> Verification:
    """Check one region's devices alone. What its hub then takes from the networks is recorded, and not judged."""
    audit = Audit(case, schedule)
    _hub_demands(audit)
    return Verification(tuple(audit.faults), tuple(audit.checks.values()), None, Schedule(case.times, audit.states))


def _judge(audit: Audit, owners: Mapping[Network, Mapping[str, str]]) -> Verification:
    case = audit.case
    demand_kw, gas_kw = _hub_demands(audit)
    generation_per_hour = 0.0
    for unit in case.generators:
        output_kw = audit.decision(Key(owners["power"][unit.bus], "generator", unit.name, "output_kw"))
        available_kw = unit.max_kw * case.series(unit.profile)
        audit.within("generators", f"generator {unit.name}: output", output_kw, 0.0, available_kw)
        demand_kw["electricity"][unit.bus] -= output_kw
        generation_per_hour += unit.cost_per_kwh * float(output_kw.sum())
    pumping_kw = check_heat(audit, case.heat, demand_kw["heat"], owners["heat"]) if case.heat else audit.zeros()
    audit.refuse_unread_decisions()
    if case.gas:
        gas_kw = check_gas(audit, case.gas, demand_kw["gas"], owners["gas"])
    power_kw = check_power(audit, demand_kw["electricity"], owners["power"])
    if unusable := tuple(fault for fault in audit.faults if fault.check == "decisions"):
        # Whatever else failed may only follow from these.
        return Verification(unusable, (), None, audit.schedule)
    cost = None if power_kw is None else _cost(audit, power_kw, gas_kw, pumping_kw, generation_per_hour)
    schedule = Schedule(case.times, audit.states)
    return Verification(tuple(audit.faults), tuple(audit.checks.values()), cost, schedule, pumping_kw)


def _cost(audit: Audit, power_kw: Array, gas_kw: Array, pumping_kw: Array, generation_per_hour: float) -> Cost:
    case, tariff = audit.case, audit.case.tariff
    import_kw, export_kw = np.maximum(power_kw, 0.0), np.maximum(-power_kw, 0.0)

    def priced(price: Array, kw: Array) -> float:
        return float(price @ kw) * case.step_hours

    def recorded(quantity: str) -> float:
        return sum(float(values.sum()) for key, values in audit.states.items() if key.quantity == quantity)

    parts = {
        "electricity": priced(tariff.electricity_price, import_kw) - priced(tariff.export_price, export_kw),
        "gas": priced(tariff.gas_price, gas_kw),
        "pumping": priced(tariff.electricity_price, pumping_kw),
        "generation": generation_per_hour * case.step_hours,
        "operation": recorded("operating_cost"),
        "peak": tariff.peak_charge(import_kw),
        "carbon": case.prices.carbon_per_kg * recorded("emissions_kg"),
    }
    return Cost(total=sum(parts.values()), **parts)


def _hub_demands(audit: Audit) -> tuple[dict[Carrier, dict[str, Array]], Array]:
    """What hubs take from each network by node, and the gas that they buy where it has none.

    Any other carrier that reaches no network has to balance within its hub.
    """
    case = audit.case
    by_node: dict[Carrier, dict[str, Array]] = defaultdict(lambda: defaultdict(audit.zeros))
    gas_kw = audit.zeros()
    for region in case.regions:
        nodes = {
            "electricity": region.bus,
            "gas": region.gas_node if case.gas else None,
            "heat": region.heat_node if case.heat else None,
        }
        for carrier, demand_kw in hub_demand(audit, region).items():
            if node := nodes.get(carrier):
                by_node[carrier][node] += demand_kw
            elif carrier == "gas" and not case.gas and carrier in region.carriers:
                gas_kw += buy_gas(audit, region.name, region.name, demand_kw)
            else:
                audit.balanced(region.name, carrier, demand_kw)
    return by_node, gas_kw
