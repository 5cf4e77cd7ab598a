"""The district heating network (Eq. 13-17), on any graph.

A pipe is described by the signed flow m at its middle. The end that sends gives |m| + loss / 2 and the other gets
|m| - loss / 2, so each end bears half the loss whichever way the heat goes. The middle is also where a pipe
between regions is cut, so half a pipe is a pipe with one end missing.
"""

from collections.abc import Sequence

import numpy as np

from edge_agent.case import HeatSettings
from edge_agent.physics.hub import AT_LIMIT_MW, Hub, describe_imbalance
from edge_agent.physics.model import KW_PER_MW, Expression, Model, placed, value_of
from edge_agent.schedule import Key
from messages.rounds import Array


def add_heat_network(model: Model, heat: HeatSettings, hubs: Sequence[Hub]) -> None:
    """Eq. 15: heat balances at every node, and none is dumped."""
    case = model.case
    ports = [port for port in case.boundaries if port.network == "heat"]
    virtual = {port.node for port in ports if not port.lossless}
    hub_at = {hub.region.heat_node: hub for hub in reversed(hubs)}
    named = [hub.region.heat_node for hub in hubs] + [end for p in case.heat_pipes for end in (p.start, p.end)]
    nodes = [node for node in dict.fromkeys(named) if node and node not in virtual]
    index = {node: row for row, node in enumerate(nodes)}
    demand: Expression = np.zeros((len(nodes), case.steps))
    spare: Expression = np.zeros((0, case.steps))
    if case.heat_pipes:
        demand, spare = _add_pipes(model, heat, index)
    for hub in hubs:
        if "heat" in hub.demand:
            demand = demand + placed([index[hub.region.heat_node or ""]], len(nodes)) @ hub.demand["heat"]
    for port in ports:
        if port.lossless:
            flow = model.variable()
            model.boundary[port.name, "flow_kw"] = flow, 0
            demand = demand + placed([index[port.node]], len(nodes)) @ (flow if port.upstream == model.owner else -flow)

    def describe(row: int, step: int, amount: float) -> tuple[str, str]:
        node = nodes[row % len(nodes)]
        limited = hub_at[node].at_limit("heat", step) if node in hub_at else []
        limited += [
            f"heat pipe {name}"
            for pipe, name, room in zip(case.heat_pipes, _uncut_names(model), value_of(spare)[:, step], strict=True)
            if node in (pipe.start, pipe.end) and room < AT_LIMIT_MW
        ]
        place = hub_at[node].region.name if node in hub_at else f"{model.region_at('heat', node)}node {node}"
        return describe_imbalance(place, "heat", amount, limited, short=row < len(nodes))

    imbalance = model.slack(2 * len(nodes), 1.0, describe)
    model.require(demand == imbalance[: len(nodes)] - imbalance[len(nodes) :])


def _uncut_names(model: Model) -> list[str]:
    uncut = {port.node: port.link for port in model.case.boundaries if port.network == "heat" and not port.lossless}
    return [uncut.get(pipe.start) or uncut.get(pipe.end) or pipe.name for pipe in model.case.heat_pipes]


def _add_pipes(model: Model, heat: HeatSettings, index: dict[str, int]) -> tuple[Expression, Expression]:
    """Eq. 14-15: a binary picks the direction, and the sender gives between the pipe's limits. Eq. 17: pumping.

    Returns what the pipes take from each node, and how much more each pipe could carry.
    """
    pipes, steps = model.case.heat_pipes, model.case.steps
    starts, ends = np.zeros((2, len(index), len(pipes)))
    for column, pipe in enumerate(pipes):
        for incidence, node in ((starts, pipe.start), (ends, pipe.end)):
            if node in index:
                incidence[index[node], column] = 1
    real_ends = (starts + ends).sum(axis=0)[:, None]
    end_loss = np.array([[pipe.loss_kw(heat)] for pipe in pipes]) / KW_PER_MW / real_ends
    least = np.maximum(np.array([[pipe.min_kw] for pipe in pipes]) / KW_PER_MW - end_loss, 0.0)
    most = np.array([[pipe.max_kw] for pipe in pipes]) / KW_PER_MW - end_loss
    flow, backward = model.variable(len(pipes)), model.variable(len(pipes))
    forward = flow + backward
    goes_forward = model.switch("direction", len(pipes))
    model.require(
        forward >= least * goes_forward,
        forward <= most * goes_forward,
        backward >= least * (1 - goes_forward),
        backward <= most * (1 - goes_forward),
    )
    carried = forward + backward
    pump_share = np.array([[pipe.pump_ratio] for pipe in pipes]) * real_ends / 2
    model.pay(pump_share * model.electricity_price, carried + np.repeat(end_loss, steps, axis=1))
    _publish(model, index, flow, goes_forward, end_loss)
    losses = np.repeat((starts + ends) @ end_loss, steps, axis=1)
    return (starts - ends) @ flow + losses, np.repeat(most, steps, axis=1) - carried


def _publish(model: Model, index: dict[str, int], flow: Expression, goes_forward: Expression, end_loss: Array) -> None:
    """Name the cut pipes' boundary values, and report each pipe from the region that holds its `from` end."""
    cut_at = {port.node: port.name for port in model.case.boundaries if port.network == "heat" and not port.lossless}
    for row, (pipe, name) in enumerate(zip(model.case.heat_pipes, _uncut_names(model), strict=True)):
        if boundary := cut_at.get(pipe.start) or cut_at.get(pipe.end):
            model.boundary[boundary, "flow_kw"] = flow, row
            model.directions[boundary] = goes_forward, row

        def sent_kw(row: int = row) -> Array:
            sign = np.where(value_of(goes_forward)[row] > 0.5, 1.0, -1.0)
            return np.asarray(KW_PER_MW * (value_of(flow)[row] + sign * end_loss[row]))

        if pipe.start in index:
            model.outputs[Key(model.owner, "heat_pipe", name, "sent_kw")] = sent_kw
