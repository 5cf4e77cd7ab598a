"""A converter in a simulated plant. It keeps its minimum load, its minimum times and its ramp, whatever it is told."""

import math
from collections.abc import Iterable

from edge_agent.devices.converter import Converter
from edge_agent.devices.machine import Chords, Machine, corners_kw, efficiency_at
from edge_agent.schema import Carrier, Steps

_ROUNDING_HOURS = 1e-6


class ConverterMachine(Machine):
    duty = "converts"
    device: Converter

    def __init__(self, device: Converter, case: Steps, hours: float) -> None:
        super().__init__(device, case, hours)
        self.kw = self._last_tick_kw = device.initial_input_kw
        self._state_hours = math.inf if device.initial_state_hours is None else device.initial_state_hours
        corners = corners_kw(device.max_input_kw, device.segments)
        self._outputs = {
            carrier: Chords((kw, kw * efficiency_at(curve, kw)) for kw in corners)
            for carrier, curve in device.output.items()
        }
        self._rivals: list[Machine] = []

    def join(self, hub: Iterable[Machine]) -> None:
        if group := self.device.exclusive_group:
            others = (other for other in hub if isinstance(other, ConverterMachine) and other is not self)
            self._rivals = [other for other in others if other.device.exclusive_group == group]

    def possible_kw(self, wanted_kw: float) -> float:
        device = self.device
        least_kw, most_kw = device.min_input_kw, device.max_input_kw * self.value(device.availability)
        if self.is_tripped or most_kw < least_kw or any(rival.kw > 0 for rival in self._rivals):
            return 0.0
        if least_kw:
            is_on = self.kw > 0
            is_held = self._state_hours + _ROUNDING_HOURS < (device.min_up_hours if is_on else device.min_down_hours)
            if not (is_on if is_held else wanted_kw > least_kw / 2):
                return 0.0
        if device.ramp_kw_per_hour is not None and (self._last_tick_kw > 0 or not least_kw):
            ramp_kw = device.ramp_kw_per_hour * self.hours
            wanted_kw = min(max(wanted_kw, self._last_tick_kw - ramp_kw), self._last_tick_kw + ramp_kw)
        return min(max(wanted_kw, least_kw), most_kw)

    def supplies_at(self, kw: float) -> dict[Carrier, float]:
        scale = self.value(self.device.output_scale)
        supplies = {carrier: scale * curve.y_at(kw) for carrier, curve in self._outputs.items()}
        supplies[self.device.input] = supplies.get(self.device.input, 0.0) - kw
        return supplies

    def kw_for(self, carrier: Carrier, supply_kw: float) -> float:
        if carrier not in self._outputs:
            return -supply_kw
        scale = self.value(self.device.output_scale)
        return self._outputs[carrier].x_at(supply_kw / scale) if scale else 0.0

    def cost_at(self, kw: float) -> float:
        return self.value(self.device.cost_per_kwh) * kw

    @property
    def start_cost(self) -> float:
        return 0.0 if self.kw > 0 else self.device.start_cost

    def run(self, wanted_kw: float) -> None:
        was_on = self.kw > 0
        super().run(wanted_kw)
        if self.device.min_input_kw and was_on != (self.kw > 0):
            self._state_hours = 0.0
            self.starts += not was_on

    def advance(self) -> None:
        self._state_hours += self.hours
        self._last_tick_kw = self.kw


machine_of = ConverterMachine
