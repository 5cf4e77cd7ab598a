"""The heat network: pipe limits, losses and node balances (Eq. 14-15), and pumping (Eq. 17)."""

import math
from collections.abc import Mapping

import numpy as np

from edge_agent.case import HeatSettings
from edge_agent.schedule import Key
from edge_agent.verify.audit import Audit
from edge_agent.verify.water import Stream, water_state
from messages.rounds import Array


def check_heat(audit: Audit, heat: HeatSettings, demand_kw: Mapping[str, Array], owner: Mapping[str, str]) -> Array:
    """Check the network under the hubs' demand by node. Returns the pumps' power."""
    pipes = audit.case.heat_pipes
    nodes = list(dict.fromkeys([*demand_kw, *(node for pipe in pipes for node in (pipe.start, pipe.end))]))
    shortfall_kw = {node: audit.zeros() + demand_kw.get(node, 0.0) for node in nodes}
    pumping_kw = audit.zeros()
    sent, losses_kw = [], []
    for pipe in pipes:
        sent_kw = audit.decision(Key(owner[pipe.start], "heat_pipe", pipe.name, "sent_kw"))
        loss_kw = 2 * math.pi * (heat.supply_c - heat.ambient_c) / pipe.resistance_km_k_per_kw * pipe.length_km
        audit.within(
            "heat pipes", f"heat pipe {pipe.name}: heat sent", np.abs(sent_kw), pipe.least_kw(heat), pipe.max_kw
        )
        # Whichever end sends, the far end gets the loss less.
        shortfall_kw[pipe.start] += sent_kw + np.where(sent_kw < 0, loss_kw, 0.0)
        shortfall_kw[pipe.end] += -sent_kw + np.where(sent_kw < 0, 0.0, loss_kw)
        pumping_kw += pipe.pump_ratio * np.abs(sent_kw)
        sent.append(sent_kw)
        losses_kw.append(loss_kw)
    for node in nodes:
        audit.balanced(f"heat node {node} ({owner[node]})", "heat", shortfall_kw[node])
    if pipes:
        _record_water(audit, heat, nodes, sent, losses_kw, owner)
    return pumping_kw


def _record_water(
    audit: Audit,
    heat: HeatSettings,
    nodes: list[str],
    sent: list[Array],
    losses_kw: list[float],
    owner: Mapping[str, str],
) -> None:
    pipes = audit.case.heat_pipes
    number = {node: index for index, node in enumerate(nodes)}
    ends = [(number[pipe.start], number[pipe.end]) for pipe in pipes]
    states = []
    for step_kw in np.transpose(sent).tolist():
        streams = [
            Stream(*(pair if kw >= 0 else pair[::-1]), abs(kw), max(abs(kw) - loss_kw, 0.0))
            for pair, kw, loss_kw in zip(ends, step_kw, losses_kw, strict=True)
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
        loss_kw, mass_flow = audit.zeros() + losses_kw[index], np.copysign(pipe_kg[index], sent[index])
        audit.record(owner[pipe.start], "heat_pipe", pipe.name, loss_kw=loss_kw, mass_flow_kg_per_s=mass_flow)
