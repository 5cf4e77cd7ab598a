"""The simulated feeder: its own loads and generators, and what the meter at the grid connection shows."""

from collections.abc import Mapping

import numpy as np

from edge_agent.case import Case
from edge_agent.trees import outward
from edge_agent.verify.power import power_flow


class Feeder:
    def __init__(self, case: Case) -> None:
        self._settings, self.source = case.power, case.power.source or ""
        self._branches = outward(case.power_lines, self.source)
        buses = (self.source, *(bus for _, bus, _ in self._branches))
        self._loads_kva = {bus: np.zeros(case.steps, np.complex128) for bus in buses}
        for load in case.power_loads:
            self._loads_kva[load.bus] += case.series(load.profile) * complex(load.p_kw, load.q_kvar)
        self.available_kw = {unit.name: (unit.max_kw * case.series(unit.profile)).tolist() for unit in case.generators}

    def connection_kw(self, step: int, draws_kw: Mapping[str, float]) -> float:
        """With the lines' losses. `draws_kw` is of the hubs and generators, by bus."""
        kva = {bus: load[step : step + 1] + draws_kw.get(bus, 0.0) for bus, load in self._loads_kva.items()}
        flow = power_flow(self._branches, self.source, self._settings.source_voltage_pu, self._settings.base_kv, kva)
        if flow.unsettled[0]:  # The voltage has collapsed, and verification will say so.
            return float(sum(load[0].real for load in kva.values()))
        return float((flow.voltage[self.source] * np.conj(flow.current[self.source]))[0].real)
