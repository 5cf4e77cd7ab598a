"""Carry a schedule's decisions through hubs and networks, and price the result (Eq. 24)."""

from collections import defaultdict

from edge_agent.case import Carrier, Case
from edge_agent.ownership import owners_of
from edge_agent.schedule import Key, Schedule
from edge_agent.verify.audit import Audit
from edge_agent.verify.findings import Cost, Verification
from edge_agent.verify.gas import check_gas
from edge_agent.verify.heat import check_heat
from edge_agent.verify.hubs import hub_demand
from edge_agent.verify.power import check_power
from messages.errors import InputError
from messages.rounds import Array


def verify(case: Case, schedule: Schedule) -> Verification:
    """Check every limit and balance of a whole case. Only the schedule's decisions are read."""
    if case.boundaries:
        raise InputError(f"{case.name} is one region of a split case; verification needs the whole case.")
    audit = Audit(case, schedule)
    owners = owners_of(case)
    electricity_kw, gas_kw, heat_kw = _hub_demands_by_node(audit)

    generation_per_hour = 0.0
    for unit in case.generators:
        output_kw = audit.decision(Key(owners["power"][unit.bus], "generator", unit.name, "output_kw"))
        available_kw = unit.max_kw * case.series(unit.profile)
        audit.within("generators", f"generator {unit.name}: output", output_kw, 0.0, available_kw)
        electricity_kw[unit.bus] -= output_kw
        generation_per_hour += unit.cost_per_kwh * float(output_kw.sum())
    pumping_kw = check_heat(audit, case.heat, heat_kw, owners["heat"]) if case.heat else audit.zeros()
    audit.refuse_unread_decisions()
    if unusable := tuple(fault for fault in audit.faults if fault.check == "decisions"):
        # Whatever else failed may only follow from these.
        return Verification(unusable, (), None, schedule)

    gas_bought_kw = check_gas(audit, case.gas, gas_kw, owners["gas"]) if case.gas else audit.zeros()
    bought_kw = check_power(audit, electricity_kw, owners["power"])
    cost = None
    if bought_kw is not None:
        price = case.series(case.prices.electricity)
        parts = {
            "electricity": float(price @ bought_kw) * case.step_hours,
            "gas": float(case.series(case.prices.gas) @ gas_bought_kw) * case.step_hours,
            "pumping": float(price @ pumping_kw) * case.step_hours,
            "generation": generation_per_hour * case.step_hours,
        }
        cost = Cost(total=sum(parts.values()), **parts)
    return Verification(tuple(audit.faults), tuple(audit.checks.values()), cost, Schedule(case.times, audit.states))


def _hub_demands_by_node(audit: Audit) -> tuple[dict[str, Array], ...]:
    """Electricity, gas and heat. A carrier that reaches no network has to balance within its hub."""
    case = audit.case
    networks: dict[Carrier, dict[str, Array]] = {
        "electricity": defaultdict(audit.zeros),
        "gas": defaultdict(audit.zeros),
        "heat": defaultdict(audit.zeros),
    }
    for region in case.regions:
        nodes = {
            "electricity": region.bus,
            "gas": region.gas_node if case.gas else None,
            "heat": region.heat_node if case.heat else None,
        }
        for carrier, demand_kw in hub_demand(audit, region).items():
            if node := nodes.get(carrier):
                networks[carrier][node] += demand_kw
            else:
                audit.balanced(region.name, carrier, demand_kw)
    return tuple(networks.values())
