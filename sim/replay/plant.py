"""The plant of an open-loop replay. It does exactly what its set points say."""

from collections.abc import Mapping, Sequence
from datetime import datetime

from edge_agent.case import DEVICE_KINDS, Case
from edge_agent.rolling.giving_way import UNSERVED
from edge_agent.schedule import DECISIONS, Key
from messages.rounds import Array
from sim.partition import partition
from sim.replay.sites import Sites

Decisions = dict[Key, float]


class ObedientPlant:
    def __init__(self, case: Case, sites: Sites) -> None:
        self._sites = sites
        self._columns = {name: region.profiles.keys() for name, region in partition(case).regions.items()}
        self._readings: dict[str, dict[str, dict[str, float]]] = {}
        """By region, quantity and device: the states at the end of the step under way."""

    async def send_forecasts(self, times: Sequence[datetime], profiles: Mapping[str, Array]) -> None:
        for region, columns in self._columns.items():
            own = {name: values for name, values in profiles.items() if name in columns}
            await self._sites.send_forecast(region, times, own)

    async def begin_step(self, start: datetime) -> dict[str, Decisions | None]:
        """Send the readings that the last step has led to, and carry out the set points. None where there are none."""
        for region, readings in self._readings.items():
            await self._sites.send_readings(region, start, readings)
        self._readings = {}
        return {region: self._carry_out(region, start) for region in self._columns}

    def _carry_out(self, region: str, start: datetime) -> Decisions | None:
        message = self._sites.set_points[region]
        if not (message and message["start"] and datetime.fromisoformat(message["start"]) == start):
            return None
        unserved_kw = message.get("unserved_kw", {})
        decisions = {Key(region, "hub", region, carrier + UNSERVED): kw for carrier, kw in unserved_kw.items()}
        for kind, devices in message["setpoints"].items():
            for name, values in devices.items():
                for quantity, value in values.items():
                    if (kind, quantity) in DECISIONS:
                        decisions[Key(region, kind, name, quantity)] = value
                    elif quantity in DEVICE_KINDS[kind].measured:
                        self._readings.setdefault(region, {}).setdefault(quantity, {})[name] = value
        return decisions
