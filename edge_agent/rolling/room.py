"""A region's own limits and the hubs' errors: what a joint plan keeps in reserve, and what room it then leaves."""

import math
from collections.abc import Mapping

import numpy as np

from edge_agent.case import Case
from edge_agent.devices.device import LEVEL
from edge_agent.rolling.band import SITE, balances_heat, band_key
from edge_agent.schedule import Key, Schedule, key_of
from edge_agent.trees import outward
from messages.bands import Reserve, Room
from messages.resolution import quantize
from messages.rounds import Array

_LOSS_ALLOWANCE = 1.2
"""More load brings more losses and lower voltages, so a kW at a hub is more than a kW upstream."""
_ERROR_HOURS = 4.0
"""For how long a store must be able to take up an error."""
_HELD_LIMIT = " import limit less the reserve"


def holding_back(case: Case, reserve: Reserve, *, from_limits: bool) -> Case:
    """The case that a joint plan solves. Without `from_limits` only the peak is lowered, so that no load gives way."""
    if reserve == Reserve():
        return case
    power, profiles = case.power, dict(case.profiles)
    peak_kw = max(case.prices.peak_so_far_kw - reserve.connection_kw, 0.0)
    if from_limits:
        (low, high), source = power.voltage_limits_pu, power.source_voltage_pu
        raised, lowered = (
            math.sqrt(max(pu**2 + sign * reserve.voltage / 1000, 0)) for pu, sign in ((low, 1), (high, -1))
        )
        changes: dict[str, object] = {
            "voltage_limits_pu": (max(min(raised, source), low), min(max(lowered, source), high)),
            "max_export_kw": max(power.max_export_kw - reserve.connection_kw, 0.0),
        }
        if power.max_import_kw is not None:
            limit_kw = np.maximum(case.series(power.max_import_kw) - reserve.connection_kw, 0.0)
            profiles[_HELD_LIMIT], changes["max_import_kw"] = tuple(limit_kw.tolist()), _HELD_LIMIT
        power = power.model_copy(update=changes)
    prices = case.prices.model_copy(update={"peak_so_far_kw": peak_kw})
    return case.model_copy(update={"power": power, "prices": prices, "profiles": profiles})


def errors_told(case: Case, errors_kw: Mapping[str, float]) -> Array:
    """As `Answer.errors`. What the balancing plant misses by stays inside its own hub."""
    heat_kw = 0.0 if balances_heat(case) else errors_kw.get("heat", 0.0)
    return quantize(np.array([[errors_kw.get("electricity", 0.0)], [heat_kw], [balances_heat(case)]]), bits=3)


def room_in(run: str, case: Case, schedule: Schedule, errors_kw: Mapping[str, float]) -> Room:
    """Of a verified schedule that has its bands."""
    unlimited = np.full((2, case.steps), np.inf)
    connection_kw = trade_kw = unlimited
    if band_key(case, SITE, "agreed_kw") in schedule.series:
        agreed_kw, least_kw, most_kw = (
            schedule.series[band_key(case, SITE, field)] for field in ("agreed_kw", "least_kw", "most_kw")
        )
        connection_kw = np.array([most_kw - agreed_kw, agreed_kw - least_kw])
        trade_kw = np.array([-agreed_kw, agreed_kw])
    allowance = _LOSS_ALLOWANCE if case.has_feeder else 1.0
    return Room(
        run=run,
        power_error_kw=errors_kw.get("electricity", 0.0),
        heat_error_kw=0.0 if balances_heat(case) else errors_kw.get("heat", 0.0),
        balances_heat=balances_heat(case),
        voltage_per_kw=allowance * _voltage_per_kw(case),
        connection_kw=connection_kw / allowance,
        lines_kw=np.minimum(unlimited, _line_room_kw(case, schedule) / allowance),
        voltages=_voltage_room(case, schedule) if case.has_feeder else unlimited,
        heat_kw=np.minimum(unlimited, _heat_room_kw(case, schedule)),
        trade_kw=trade_kw,
    )


def _carrying_paths(case: Case) -> list[list[int]]:
    """For the hub and each outlet, the numbers of the lines that lead to it. No other line's flow follows a hub."""
    name = case.regions[0].name
    ports = [port for port in case.boundaries if port.network == "power"]
    root = next((port.node for port in ports if port.downstream == name), case.power.source or "")
    paths: dict[str, list[int]] = {root: []}
    for parent, child, line in outward(case.power_lines, root):
        paths[child] = [*paths[parent], case.power_lines.index(line)]
    return [paths[node] for node in (case.regions[0].bus, *(port.node for port in ports))]


def _voltage_per_kw(case: Case) -> float:
    ohms = max(sum(case.power_lines[number].r_ohm for number in path) for path in _carrying_paths(case))
    return 2 * ohms / case.power.base_kv**2


def _voltage_room(case: Case, schedule: Schedule) -> Array:
    """The source holds its own voltage, whatever the hubs do."""
    low, high = case.power.voltage_limits_pu
    is_voltage = (key for key in schedule.series if key.quantity == "voltage_pu" and key.name != case.power.source)
    squared = np.array([schedule.series[key] ** 2 for key in is_voltage]).reshape(-1, case.steps)
    lowest, highest = squared.min(axis=0, initial=np.inf), squared.max(axis=0, initial=-np.inf)
    return np.asarray(1000 * np.array([lowest - low**2, high**2 - highest]))


def _line_room_kw(case: Case, schedule: Schedule) -> Array:
    room_kw, base_kv = case.series(math.inf), case.power.base_kv
    cuts = {port.node: port.link for port in case.boundaries if port.network == "power" and not port.lossless}
    for line in (case.power_lines[number] for number in set().union(*_carrying_paths(case))):
        if (limit_a := line.limit_a(base_kv)) is not None:
            name = cuts.get(line.start) or cuts.get(line.end) or line.name
            loading = schedule.series[Key(case.regions[0].name, "power_line", name, "loading_percent")] / 100
            room_kw = np.minimum(room_kw, (1 - loading) * limit_a * math.sqrt(3) * base_kv)
    return room_kw


def _heat_room_kw(case: Case, schedule: Schedule) -> Array:
    """What its pipes can carry besides, and how much more and less the balancing plant can give."""
    region, room_kw = case.regions[0], np.full((2, case.steps), np.inf)
    for pipe in case.heat_pipes:
        name = next((port.link for port in case.boundaries if port.node == pipe.end and port.link), pipe.name)
        if (sent_kw := schedule.series.get(Key(region.name, "heat_pipe", name, "sent_kw"))) is not None:
            room_kw = np.minimum(room_kw, pipe.max_kw * case.series(pipe.in_service) - np.abs(sent_kw))
            # A pipe that need carry no more than its loss may idle, or turn.
            if pipe.one_way or (case.heat and (pipe.min_kw or 0.0) > 2 * pipe.loss_kw(case.heat) + 1):
                room_kw = np.minimum(room_kw, np.abs(sent_kw) - (pipe.min_kw or 0.0))
    return np.minimum(room_kw, _balancing_kw(case, schedule)) if balances_heat(case) else room_kw


def _balancing_kw(case: Case, schedule: Schedule) -> Array:
    region, more_kw, less_kw = case.regions[0], case.series(0.0), case.series(0.0)
    for unit in (unit for unit in region.devices if "heat" in unit.carriers):
        given_kw = sum(flow.supplied_kw for flow in schedule.flows(region.name, unit) if flow.carrier == "heat")
        less_kw += np.maximum(given_kw, 0.0)
        if LEVEL in unit.carried:
            free_kwh = max(map(np.max, unit.level_limits_kwh(case))) - schedule.series[key_of(region.name, unit, LEVEL)]
            less_kw += np.clip(free_kwh / _ERROR_HOURS, 0.0, unit.rating_kw + np.minimum(given_kw, 0.0))
        else:
            more_kw += unit.most_supply_kw("heat", case.series) - given_kw
    return np.array([more_kw, less_kw])
