"""A source or a sink in a simulated plant."""

import math

from edge_agent.devices.machine import Machine
from edge_agent.devices.terminal import Terminal
from edge_agent.schema import Carrier, Steps


class TerminalMachine(Machine):
    device: Terminal

    def __init__(self, device: Terminal, case: Steps, hours: float) -> None:
        super().__init__(device, case, hours)
        self.duty, self._sign = ("yields", 1.0) if device.supplies else ("takes", -1.0)

    def possible_kw(self, wanted_kw: float) -> float:
        if self.is_tripped:
            return 0.0
        return min(max(wanted_kw, self.value(self.device.min_kw)), self.value(self.device.max_kw))

    def supplies_at(self, kw: float) -> dict[Carrier, float]:
        return {self.device.carrier: self._sign * kw}

    def kw_for(self, carrier: Carrier, supply_kw: float) -> float:
        return self._sign * supply_kw

    def cost_at(self, kw: float) -> float:
        return self.value(self.device.cost_per_kwh) * kw

    def readings(self) -> dict[str, float]:
        return super().readings() | ({"available_kw": self.possible_kw(math.inf)} if self.device.supplies else {})


machine_of = TerminalMachine
