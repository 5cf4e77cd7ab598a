"""The simulated plant on the site topics: its meters become readings, and the boards' messages its set points."""

from datetime import datetime
from typing import Any

from edge_agent.equipment import Sample, SetPoint, SetPoints
from sim.plant import Plant
from sim.replay.sites import Sites

_DECIMALS = 3


class Wiring:
    def __init__(self, plant: Plant, sites: Sites) -> None:
        self._plant, self._sites = plant, sites
        self._shown: dict[str, object] = {}

    def overdue(self) -> list[str]:
        """The regions whose latest set points are not for the present step."""
        return [
            region
            for region, message in self._sites.set_points.items()
            if not (message and message["end"] and datetime.fromisoformat(message["end"]) > self._plant.now)
        ]

    def apply_set_points(self) -> None:
        for region, message in self._sites.set_points.items():
            if message:
                self._plant.apply(region, _set_points(message))

    async def send_readings(self, now: datetime, *, at_start: bool, from_all: bool = False) -> bool:
        """Unless `at_start` or `from_all`, only of the regions in which something has changed. Returns whether any."""
        has_sent = False
        for region in self._plant.hubs:
            shown = _nested(self._plant.read(region, with_totals=False))
            if at_start or from_all or shown != self._shown.get(region):
                self._shown[region], has_sent = shown, True
                meters = _nested(self._plant.read(region)) if at_start else shown
                if meters:
                    await self._sites.send_readings(region, now, {"meters": meters})
        return has_sent


def _set_points(message: dict[str, Any]) -> SetPoints:
    devices = {}
    for kind, named in message["setpoints"].items():
        for name, values in named.items():
            control = message.get("control", {}).get(kind, {}).get(name, {})
            kw = {quantity: value for quantity, value in values.items() if value is not None}
            follows, runs_free = control.get("follows", "joint_plan"), control.get("runs_free", False)
            devices[kind, name] = SetPoint(kw, follows, control.get("reason", ""), runs_free)
    return SetPoints(devices, datetime.fromisoformat(message["expires"]))


def _nested(sample: Sample) -> dict[str, dict[str, dict[str, float]]]:
    meters: dict[str, dict[str, dict[str, float]]] = {}
    for (kind, name, quantity), value in sample.values.items():
        meters.setdefault(kind, {}).setdefault(name, {})[quantity] = round(value, _DECIMALS) + 0.0
    return meters
