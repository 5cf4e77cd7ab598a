"""Solve a few days of a hub alone, with a backup or a dump only where it cannot manage otherwise."""

from typing import NamedTuple

import numpy as np

from edge_agent.billing.alone_case import LastResorts, Need, with_last_resorts
from edge_agent.billing.stretches import with_devices
from edge_agent.case import Case
from edge_agent.devices.device import Penalties
from edge_agent.physics.model import KW_PER_MW, value_of
from edge_agent.schedule import Key
from edge_agent.solving.cone import InfeasibleError, SolveError
from edge_agent.solving.integer import solve_integer
from edge_agent.solving.objective import Objective, picking
from edge_agent.solving.program import Program
from messages.rounds import Array

# A limit on nodes, and none on time, keeps the result the same on every machine. Without searches of sub-problems
# (RENS), the best schedule at that limit may set a needless peak.
_EFFORT = {"limits/totalnodes": 200, "heuristics/rens/freq": 0}
_ANY_SCHEDULE = {"limits/gap": 0.05}
_LAST_RESORT_PRICE = 100.0
"""In highest prices, so that a hub first tries all that it has."""
_AMPLE_KW, _NOISE_KW = 1e6, 1e-4


class Solved(NamedTuple):
    series: dict[Key, Array]
    last_resorts: LastResorts
    cost: float
    """Without the peak charge."""
    import_kw: Array


class Window:
    """`gap` is the share by which a solution may miss the least cost. With None, on/off choices are relaxed."""

    def __init__(self, case: Case, last_resorts: dict[Need, Key], gap: float | None) -> None:
        self._program, self._last_resorts, self._gap = Program(case), last_resorts, gap
        self.solved = self.solve()

    def solve(self, free_kw: float = 0.0) -> Solved:
        """`free_kw` more of peak is paid for already."""
        program, model = self._program, self._program.model
        assert model.connection is not None
        rows, peak = program.rows, model.connection.peak
        peak_columns = program.switches[:0] if peak is None else program.columns(peak).ravel()
        if free_kw:
            rows = rows.with_inequalities(-picking(peak_columns, program.size), np.array([-free_kw / KW_PER_MW]))
        problem = rows, Objective.of(program.cost), program.free(), program.switches[: None if self._gap else 0]
        try:
            x = solve_integer(*problem, _EFFORT | {"limits/gap": self._gap or 0.0}, True).x
        except InfeasibleError:
            raise
        except SolveError:
            x = solve_integer(*problem, _ANY_SCHEDULE, True).x
        program.load(x)
        series = {key: np.round(read(), 6) + 0.0 for key, read in model.outputs.items()}
        return Solved(
            series,
            {need: np.maximum(series.pop(key), 0.0) for need, key in self._last_resorts.items()},
            program.in_currency(float(np.delete(program.cost * x, peak_columns).sum())),
            KW_PER_MW * value_of(model.connection.bought)[0],
        )


def solved_window(case: Case, backup_price: Array, gap: float | None) -> Window:
    """If the hub cannot manage, find the least help that it needs, and then its least cost with just that help."""
    try:
        return Window(case, {}, gap)
    except InfeasibleError:
        pass
    tariff, hub = case.tariff, case.regions[0]
    own = [case.series(v) for unit in hub.devices for key, v in unit.profile_items() if key == "cost_per_kwh"]
    highest = float(np.abs([tariff.electricity_price, tariff.gas_price, backup_price, *own]).max()) or 1.0
    dear = _LAST_RESORT_PRICE * highest + 10 * tariff.peak_per_kw / case.step_hours
    # A level that no help can reach, as when a meter has contradicted a device's data, gives way last of all.
    case = with_devices(case, lambda device, _: device.giving_way(Penalties(10 * dear, 10 * dear, 100 * dear)))
    needs = [Need(carrier, is_backup=False) for carrier in hub.carriers if carrier != "gas"]
    needs += [Need(need.carrier, is_backup=True) for need in needs if need.carrier != "electricity"]
    ample = dict.fromkeys(needs, case.series(_AMPLE_KW))
    needed = Window(*with_last_resorts(case, ample, backup_price + dear, case.series(dear)), gap).solved.last_resorts
    limits = {need: kw + _NOISE_KW * (kw > 0) for need, kw in needed.items() if kw.any()}
    return Window(*with_last_resorts(case, limits, backup_price, case.series(0.0)), gap)
