"""Share a plan's spare room out as bands, in proportion to each hub's forecast error.

If every hub keeps inside its band, the connection's limits, the planned peak, the voltages, the lines and the heat
pipes all hold, whichever way each hub errs.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from cloud_broker.methods.tolerance import joined_by_pipes
from messages.bands import Grant, Reserve, Room
from messages.rounds import Array
from messages.system import System, channels

MOST_POWER_ERRORS, MOST_HEAT_ERRORS = 16.0, 4.0
"""A band's greatest width, in its hub's errors. Others must make the heat, so a hub may stray less from the plan."""
RESERVED_ERRORS = 1.0
"""Hubs err independently, so a plan keeps room for this many standard deviations of their sum."""


def less_mismatch(system: System, rooms: Mapping[str, Room], values: Mapping[str, Array]) -> dict[str, Room]:
    """Each region worked out its room from its own side of its boundaries. `values` has all sides, as answered."""
    apart = {channel: np.zeros(len(system.times)) for channel in channels(system.boundaries, "staged")}
    for region, rows in values.items():
        for channel, row in zip(channels(system.boundaries_of(region), "staged"), rows, strict=True):
            apart[channel] += row if channel.boundary.downstream == region else -row

    def summed(network: str, quantity: str) -> tuple[Array, Array]:
        rows = [row for (edge, name), row in apart.items() if (edge.network, name) == (network, quantity)]
        return np.sum(rows, axis=0), np.sum(np.abs(rows), axis=0)

    (more_kw, power_kw), (_, heat_kw) = summed("power", "p_kw"), summed("heat", "flow_kw")
    return {
        name: room._replace(
            connection_kw=room.connection_kw - np.array([[1.0], [-1.0]]) * more_kw,
            lines_kw=room.lines_kw - power_kw,
            voltages=room.voltages - summed("power", "voltage_sq_permille")[1],
            heat_kw=room.heat_kw - heat_kw,
        )
        for name, room in rooms.items()
    }


def grants_of(system: System, rooms: Mapping[str, Room], away: Mapping[str, Room]) -> dict[str, Grant]:
    """`rooms` are of this plan. `away` has the last ones of the regions that are not in it, which keep one error."""
    everyone = {**away, **rooms}
    path = {name: _path_to(system, name) for name in system.regions}

    def drop_per_kw(region: str, hub: str) -> float:
        return sum(everyone[name].voltage_per_kw for name in path[region] & path[hub] if name in everyone)

    # Nobody watches the limits inside a silent region, so the others keep to what the plan has reserved.
    is_whole = rooms.keys() == set(system.regions)
    trade = feeder = power = np.full((2, len(system.times)), MOST_POWER_ERRORS if is_whole else 1.0)
    errors_kw = {name: room.power_error_kw for name, room in everyone.items()}
    reserves = {}
    for region, room in rooms.items():
        behind_kw = {hub: kw for hub, kw in errors_kw.items() if region in path[hub]}
        drops = {hub: drop_per_kw(region, hub) * kw for hub, kw in errors_kw.items()}
        for spare, needs in ((room.lines_kw, behind_kw), (room.voltages, drops)):
            feeder = np.minimum(feeder, _errors_that_fit(spare, needs, away))
        power = np.minimum(np.minimum(power, feeder), _errors_that_fit(room.connection_kw, errors_kw, away))
        trade = np.minimum(trade, _errors_that_fit(room.trade_kw, errors_kw, ()))
        reserves[region] = Reserve(connection_kw=_reserved(errors_kw), voltage=_reserved(drops))
    balanced = joined_by_pipes(system.boundaries, {name for name, room in rooms.items() if room.balances_heat})
    heat = np.full_like(power, MOST_HEAT_ERRORS if is_whole else 1.0)
    heat_errors_kw = {name: everyone[name].heat_error_kw for name in balanced & everyone.keys()}
    for region in balanced & rooms.keys():
        heat = np.minimum(heat, _errors_that_fit(rooms[region].heat_kw, heat_errors_kw, away))
    return {
        name: Grant(room.run, reserves[name], power * kw, heat * heat_errors_kw.get(name, 0.0), feeder * kw, trade * kw)
        for name, room in rooms.items()
        for kw in [room.power_error_kw]
    }


def _errors_that_fit(spare: Array, needs: Mapping[str, float], away: Collection[str]) -> Array | float:
    kept = sum(need for name, need in needs.items() if name in away)
    shared = sum(need for name, need in needs.items() if name not in away)
    return np.maximum(spare - kept, 0.0) / shared if shared else math.inf


def _reserved(needs: Mapping[str, float]) -> float:
    return RESERVED_ERRORS * math.hypot(*needs.values())


def _path_to(system: System, region: str) -> set[str]:
    """The regions that its power passes through, and itself."""
    feeder_of = {edge.downstream: edge.upstream for edge in system.boundaries if edge.network == "power"}
    path = {region}
    while (region := feeder_of.get(region, region)) not in path:
        path.add(region)
    return path
