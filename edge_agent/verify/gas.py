"""Gas flows by node balance (Eq. 8), and pressures by the Weymouth equality (Eq. 9)."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from edge_agent.case import GasSettings
from edge_agent.trees import outward
from edge_agent.verify.audit import Audit
from messages.rounds import Array


def check_gas(audit: Audit, gas: GasSettings, demand_kw: Mapping[str, Array], owner: Mapping[str, str]) -> Array:
    """Check the network under the hubs' demand by node. Returns the gas bought."""
    source = gas.source or ""
    pipes = outward(audit.case.gas_pipes, source)
    beyond_kw: dict[str, Array] = defaultdict(audit.zeros, {node: kw.copy() for node, kw in demand_kw.items()})
    for load in audit.case.gas_loads:
        beyond_kw[load.node] += load.kw * audit.case.series(load.profile)
    for parent, child, _ in reversed(pipes):
        beyond_kw[parent] += beyond_kw[child]

    squared_bar = {source: audit.zeros() + gas.source_pressure_bar**2}
    for parent, child, pipe in pipes:
        flow_kw = beyond_kw[child]
        audit.within("gas flows", f"gas pipe {pipe.name}: flow", flow_kw, 0.0, pipe.max_kw)
        audit.record(owner[parent], "gas_pipe", pipe.name, flow_kw=flow_kw if parent == pipe.start else -flow_kw)
        squared_bar[child] = squared_bar[parent] - (flow_kw / pipe.weymouth_kw_per_bar) ** 2
    for node, squared in squared_bar.items():
        # Signed, so that a flow which no pressure can drive fails even where the minimum is zero.
        pressure_bar = np.sign(squared) * np.sqrt(np.abs(squared))
        audit.within("gas pressures", f"gas node {node}: pressure", pressure_bar, gas.min_pressure_bar, np.inf, "bar")
        audit.record(owner[node], "gas_node", node, pressure_bar=np.maximum(pressure_bar, 0.0))
    audit.within("gas flows", f"gas source {source}: flow", beyond_kw[source], 0.0, np.inf)
    audit.record(owner[source], "gas_source", source, flow_kw=beyond_kw[source])
    return beyond_kw[source]
