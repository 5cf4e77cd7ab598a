"""The exact AC power flow of the feeder, in complex voltages and currents: no cone and no DistFlow."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.case import PowerLine
from edge_agent.trees import outward
from edge_agent.verify.audit import Audit
from messages.rounds import Array

Phasors = NDArray[np.complex128]
Branch = tuple[str, str, PowerLine]

MAX_SWEEPS = 300
SETTLED_PU = 1e-11


class Flow(NamedTuple):
    """Per unit, on a base of 1 kVA, so that powers read as kW."""

    voltage: dict[str, Phasors]
    current: dict[str, Phasors]
    """Into each bus from its parent; at the source, from the grid."""
    unsettled: NDArray[np.bool_]


def power_flow(
    branches: Sequence[Branch], source: str, source_pu: float, base_kv: float, kva: Mapping[str, Phasors]
) -> Flow:
    """Sum currents towards the source, drop voltages away from it, and repeat until nothing moves."""
    base_ohm = 1000 * base_kv**2
    voltage = {bus: np.full_like(load, source_pu) for bus, load in kva.items()}
    # A load beyond the feeder's capacity makes the sweeps diverge; `unsettled` reports that.
    with np.errstate(all="ignore"):
        for _ in range(MAX_SWEEPS):
            current = {bus: np.conj(load / voltage[bus]) for bus, load in kva.items()}
            for parent, child, _line in reversed(branches):
                current[parent] += current[child]
            moved = np.zeros(kva[source].shape)
            for parent, child, line in branches:
                dropped = voltage[parent] - complex(line.r_ohm, line.x_ohm) / base_ohm * current[child]
                moved = np.maximum(moved, np.abs(dropped - voltage[child]))
                voltage[child] = dropped
            if np.all(moved < SETTLED_PU):
                break
        return Flow(voltage, current, ~(moved < SETTLED_PU))


def check_power(audit: Audit, demand_kw: Mapping[str, Array], owner: Mapping[str, str]) -> Array | None:
    """Check the feeder under the net demand of hubs and generators. Returns the power bought, if a flow exists."""
    case, settings = audit.case, audit.case.power
    source = settings.source or ""
    branches = outward(case.power_lines, source)
    added_kva: dict[str, Phasors | complex] = defaultdict(complex)
    for load in case.power_loads:
        added_kva[load.bus] = added_kva[load.bus] + case.series(load.profile).astype(np.complex128) * complex(
            load.p_kw, load.q_kvar
        )
    buses = [source, *(child for _, child, _ in branches)]
    kva = {bus: demand_kw.get(bus, audit.zeros()).astype(np.complex128) + added_kva[bus] for bus in buses}
    flow = power_flow(branches, source, settings.source_voltage_pu, settings.base_kv, kva)
    if flow.unsettled.any():
        problem = "the AC power flow does not converge, so the feeder cannot carry this load"
        audit.fail("power flow", "feeder", problem, flow.unsettled.astype(np.float64))
        return None

    for bus in buses:
        voltage_pu = np.abs(flow.voltage[bus])
        audit.within("voltages", f"bus {bus}: voltage", voltage_pu, *settings.voltage_limits_pu, "pu")
        audit.record(owner[bus], "bus", bus, voltage_pu=voltage_pu)
    for parent, child, line in branches:
        forward = flow.current[child] if parent == line.start else -flow.current[child]
        entering = flow.voltage[line.start] * np.conj(forward)
        current_a = np.abs(forward) / (math.sqrt(3) * settings.base_kv)
        if line.max_a is not None:
            audit.within("line currents", f"line {line.name}: current", current_a, 0.0, line.max_a, "A")
        audit.record(
            owner[parent], "power_line", line.name, p_kw=entering.real, q_kvar=entering.imag, current_a=current_a
        )
    bought = flow.voltage[source] * np.conj(flow.current[source])
    audit.within("export", f"source bus {source}: export", -bought.real, -np.inf, settings.max_export_kw)
    audit.record(owner[source], "power_source", source, p_kw=bought.real, q_kvar=bought.imag)
    return np.asarray(bought.real)
