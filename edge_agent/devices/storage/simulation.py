"""A store in a simulated plant. A full one takes no more, and an empty one gives nothing. It knows of no reserve."""

import math
from collections.abc import Mapping

from edge_agent.devices.device import LEVEL
from edge_agent.devices.machine import Chords, Machine, corners_kw, efficiency_at
from edge_agent.devices.storage import Storage
from edge_agent.schema import Carrier, Steps


class StorageMachine(Machine):
    """It charges at a positive `kw`."""

    duty = "stores"
    device: Storage

    def __init__(self, device: Storage, case: Steps, hours: float) -> None:
        super().__init__(device, case, hours)
        self.level_kwh, self.capacity_kwh = device.initial_kwh, device.capacity_kwh
        curves = (device.charge_efficiency, device.discharge_efficiency)
        self.round_trip_share = math.prod(efficiency_at(curve, device.max_power_kw) for curve in curves)
        corners = corners_kw(device.max_power_kw, device.segments)
        self._kept = Chords((kw, kw * efficiency_at(device.charge_efficiency, kw)) for kw in corners)
        self._drawn = Chords((kw, kw / efficiency_at(device.discharge_efficiency, kw)) for kw in corners)

    def _level_after_kwh(self, kw: float) -> float:
        gain_kw = (self._kept.y_at(kw) if kw > 0 else -self._drawn.y_at(-kw)) - self.value(self.device.drain_kw)
        return float(self.level_kwh * (1 - self.device.loss_per_hour) ** self.hours + gain_kw * self.hours)

    def _kw_to_reach(self, level_kwh: float) -> float:
        gain_kw = (level_kwh - self._level_after_kwh(0.0)) / self.hours
        return self._kept.x_at(gain_kw) if gain_kw > 0 else -self._drawn.x_at(-gain_kw)

    def possible_kw(self, wanted_kw: float) -> float:
        device = self.device
        share = 0.0 if self.is_tripped else self.value(device.availability)
        if wanted_kw >= 0:
            return min(wanted_kw, share * device.max_power_kw, max(self._kw_to_reach(device.capacity_kwh), 0.0))
        return max(wanted_kw, -share * device.discharge_limit_kw, min(self._kw_to_reach(0.0), 0.0))

    def supplies_at(self, kw: float) -> dict[Carrier, float]:
        return {self.device.carrier: -kw}

    def kw_for(self, carrier: Carrier, supply_kw: float) -> float:
        return -supply_kw

    def cost_at(self, kw: float) -> float:
        return self.value(self.device.cost_per_kwh) * max(-kw, 0.0)

    @property
    def resting_kw(self) -> float:
        """One that is drained, as a fleet is, charges on arrival. Any other only keeps its reserve."""
        return math.inf if self.device.drain_kw != 0 else max(self.reserve_kw, 0.0)

    @property
    def reserve_kw(self) -> float:
        return self._kw_to_reach(self.value(self.device.min_kwh))

    @property
    def room_kwh(self) -> float:
        return self.capacity_kwh - self.level_kwh

    def advance(self) -> None:
        self.level_kwh = min(max(self._level_after_kwh(self.kw), 0.0), self.device.capacity_kwh)

    def kw_of(self, decisions: Mapping[str, float]) -> float:
        return decisions.get("charge_kw", 0.0) - decisions.get("discharge_kw", 0.0)

    def decisions_at(self, kw: float) -> dict[str, float]:
        return {"charge_kw": max(0.0, kw), "discharge_kw": max(0.0, -kw)}

    def readings(self) -> dict[str, float]:
        return super().readings() | {LEVEL: self.level_kwh}


machine_of = StorageMachine
