"""Assemble the model of a case: of one region, or of the whole system."""

from edge_agent.case import Carrier, Case
from edge_agent.physics.gas import add_gas_network
from edge_agent.physics.heat import add_heat_network
from edge_agent.physics.hub import add_hub
from edge_agent.physics.model import Model, Owners
from edge_agent.physics.power import add_power_network


def build_model(case: Case, owners: Owners | None = None) -> Model:
    model = Model(case, owners or {})
    hubs = []
    for region in case.regions:
        networked: set[Carrier] = {"electricity"}
        if case.gas and region.gas_node:
            networked.add("gas")
        if case.heat and region.heat_node:
            networked.add("heat")
        hubs.append(add_hub(model, region, networked))
    on_heat = [hub for hub in hubs if hub.region.heat_node]
    if case.heat and on_heat:
        add_heat_network(model, case.heat, on_heat)
    model.hub_variables += model.variables
    add_power_network(model, hubs)
    if case.gas:
        add_gas_network(model, case.gas, [hub for hub in hubs if hub.region.gas_node])
    model.hub_variables += model.draws
    return model
