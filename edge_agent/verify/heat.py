"""The heat network: pipe limits, losses and node balances (Eq. 14-15), and pumping (Eq. 17)."""

import math
from collections.abc import Mapping

import numpy as np

from edge_agent.case import HeatPipe, HeatSettings
from edge_agent.schedule import Key
from edge_agent.verify.audit import Audit
from edge_agent.verify.edges import Edges
from edge_agent.verify.water import Stream, water_state
from messages.rounds import Array


def check_heat(audit: Audit, heat: HeatSettings, demand_kw: Mapping[str, Array], owner: Mapping[str, str]) -> Array:
    """Check the network under the hubs' demand by node. Returns the pumps' power."""
    case, edges = audit.case, Edges(audit.case, "heat")
    ends = (node for pipe in case.heat_pipes for node in (pipe.start, pipe.end))
    shortfall_kw = {node: audit.zeros() + demand_kw.get(node, 0.0) for node in dict.fromkeys([*demand_kw, *ends])}
    for sign, ports in ((-1, edges.inlets), (1, edges.outlets)):
        for port in (port for port in ports if port.lossless):
            shortfall_kw[port.node] += sign * audit.stated(port, "flow_kw")
    pumping_kw = audit.zeros()
    sent, losses_kw = [], []
    for pipe in case.heat_pipes:
        share = 0.5 if edges.cut_of(pipe) else 1.0
        own_loss_kw = 2 * math.pi * (heat.supply_c - heat.ambient_c) / pipe.resistance_km_k_per_kw * pipe.length_km
        loss_kw = own_loss_kw / share * case.series(pipe.in_service)
        sent_kw = _sent_kw(audit, edges, pipe, loss_kw, owner[pipe.start])
        # Whichever end sends, the far end gets the loss less.
        shortfall_kw[pipe.start] += sent_kw + np.where(sent_kw < 0, loss_kw, 0.0)
        shortfall_kw[pipe.end] += -sent_kw + np.where(sent_kw < 0, 0.0, loss_kw)
        pumping_kw += share * pipe.pump_ratio * np.abs(sent_kw)
        sent.append(sent_kw)
        losses_kw.append(loss_kw)
    for node, kw in shortfall_kw.items():
        if node not in edges.cuts:
            audit.balanced(f"heat node {node} ({owner[node]})", "heat", kw)
    # Temperatures depend on the whole network, and have no limits.
    if case.heat_pipes and not edges.inlets + edges.outlets:
        _record_water(audit, heat, list(shortfall_kw), sent, losses_kw, owner)
    return pumping_kw


def _sent_kw(audit: Audit, edges: Edges, pipe: HeatPipe, loss_kw: Array, region: str) -> Array:
    """What the whole pipe sends. The region at its `from` end decides that; the other knows the flow at its middle."""
    if cut := edges.cuts.get(pipe.start):
        middle_kw = audit.stated(cut, "flow_kw")
        return middle_kw + np.where(middle_kw < 0, -loss_kw, loss_kw) / 2
    name, serving = edges.name_of(pipe), audit.case.series(pipe.in_service)
    sent_kw = audit.decision(Key(region, "heat_pipe", name, "sent_kw"))
    least_kw = loss_kw if pipe.min_kw is None else pipe.min_kw * serving
    size_kw = sent_kw if pipe.one_way else np.abs(sent_kw)
    audit.within("heat pipes", f"heat pipe {name}: heat sent", size_kw, least_kw, pipe.max_kw * serving)
    if cut := edges.cuts.get(pipe.end):
        middle_kw = sent_kw - np.where(sent_kw < 0, -loss_kw, loss_kw) / 2
        audit.as_stated(cut, "flow", middle_kw, audit.stated(cut, "flow_kw"))
    return sent_kw


def _record_water(
    audit: Audit,
    heat: HeatSettings,
    nodes: list[str],
    sent: list[Array],
    losses_kw: list[Array],
    owner: Mapping[str, str],
) -> None:
    pipes = audit.case.heat_pipes
    number = {node: index for index, node in enumerate(nodes)}
    ends = [(number[pipe.start], number[pipe.end]) for pipe in pipes]
    states = []
    for step_kw, step_losses_kw in zip(np.transpose(sent).tolist(), np.transpose(losses_kw).tolist(), strict=True):
        streams = [
            Stream(*(pair if kw >= 0 else pair[::-1]), abs(kw), max(abs(kw) - loss_kw, 0.0))
            for pair, kw, loss_kw in zip(ends, step_kw, step_losses_kw, strict=True)
        ]
        states.append(water_state(len(nodes), streams, heat.supply_c - heat.return_c))
    lift_k, pipe_kg, hub_kg, bypass_kg = (np.transpose(part) for part in zip(*states, strict=True))
    for index, node in enumerate(nodes):
        audit.record(
            owner[node],
            "heat_node",
            node,
            temperature_c=heat.return_c + lift_k[index],
            feed_kg_per_s=hub_kg[index],
            bypass_kg_per_s=bypass_kg[index],
        )
    for index, pipe in enumerate(pipes):
        loss_kw, mass_flow = losses_kw[index], np.copysign(pipe_kg[index], sent[index])
        audit.record(owner[pipe.start], "heat_pipe", pipe.name, loss_kw=loss_kw, mass_flow_kg_per_s=mass_flow)
