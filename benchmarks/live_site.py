"""What the scripts that run the loop live have in common: a small case, a plain MQTT client, and a fast clock.

As a program it starts the real mries-edge or mries-cloud on that clock:

    python benchmarks/live_site.py edge_agent|cloud_broker ORIGIN REAL_ORIGIN SPEED ARGUMENT...
"""

import importlib
import math
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING, NamedTuple

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from mries_common.clock import Clock

if TYPE_CHECKING:
    from edge_agent.case import Case


@dataclass(frozen=True)
class FastClock(Clock):
    origin: float
    real_origin: float
    speed: float

    def now(self) -> datetime:
        return datetime.fromtimestamp(self.origin + self.speed * (time.time() - self.real_origin), UTC)

    def origin_s(self) -> float:
        return self.origin

    def seconds_until(self, moment: datetime) -> float:
        return super().seconds_until(moment) / self.speed

    def program(self, package: str) -> list[str]:
        return [sys.executable, __file__, package, *map(repr, (self.origin, self.real_origin, self.speed))]


def small_town(start: datetime, step_minutes: int) -> "Case":
    """One day of two hubs on a feeder and a heat pipe, each with a heat pump and a tank."""
    from edge_agent.case import Case

    times = [start + timedelta(minutes=minute) for minute in range(0, 24 * 60, step_minutes)]

    def wave(mean: float, swing: float, hours: float) -> list[float]:
        return [round(mean + swing * math.sin(math.tau * at.timestamp() / 3600 / hours), 4) for at in times]

    pump = {"name": "heat_pump", "input": "electricity", "max_input_kw": 400}
    tank = {"name": "tank", "carrier": "heat", "capacity_kwh": 1000, "initial_kwh": 500, "max_power_kw": 400}
    tank |= {"charge_efficiency": [0.97], "discharge_efficiency": [0.97]}
    regions = [
        {"name": name, "bus": name, "heat_node": name, "loads": {"heat": f"{name}_heat"}, "storages": [tank]}
        | {"converters": [pump | {"output": {"heat": [cop]}}]}
        for name, cop in (("north", 3.2), ("south", 2.6))
    ]
    line = {"length_km": 1, "r_ohm": 0.8, "x_ohm": 0.5}
    pipe = {"length_km": 1, "resistance_km_k_per_kw": 25, "max_kw": 300, "pump_ratio": 0.006, "one_way": True}
    return Case.model_validate(
        {
            "name": "small-town",
            "step_hours": step_minutes / 60,
            "currency": "EUR",
            "prices": {"electricity": "price"},
            "power": {"base_kv": 10, "source": "grid"},
            "heat": {"supply_c": 80, "return_c": 50, "ambient_c": 10},
            "regions": regions,
            "times": [at.isoformat(timespec="minutes") for at in times],
            "profiles": {"price": wave(0.2, 0.08, 6), "north_heat": wave(450, 150, 24), "south_heat": wave(500, 90, 8)},
            "power_lines": [line | {"start": "grid", "end": "north"}, line | {"start": "north", "end": "south"}],
            "heat_pipes": [pipe | {"start": "north", "end": "south"}],
        }
    )


class Heard(NamedTuple):
    at: datetime
    topic: str
    payload: bytes


class PlainClient:
    """It knows nothing of mries, and keeps all that it hears on a loopback broker."""

    def __init__(self, port: int, clock: Clock) -> None:
        self.heard: list[Heard] = []
        self._news = threading.Condition()
        self._client = Client(CallbackAPIVersion.VERSION2)
        self._client.on_connect = lambda client, *_: client.subscribe("#")
        self._client.on_message = lambda _, __, message: self._hear(Heard(clock.now(), message.topic, message.payload))
        self._client.connect("127.0.0.1", port)
        self._client.loop_start()

    def _hear(self, message: Heard) -> None:
        with self._news:
            self.heard.append(message)
            self._news.notify_all()

    def publish(self, topic: str, payload: str) -> None:
        self._client.publish(topic, payload)

    def await_message(self, topic: str, wanted: Callable[[bytes], object], timeout_s: float) -> bytes:
        """The latest payload on the topic, once it is as wanted."""

        def latest() -> bytes | None:
            payload = next((message.payload for message in reversed(self.heard) if message.topic == topic), None)
            return payload if payload and wanted(payload) else None

        with self._news:
            if payload := self._news.wait_for(latest, timeout_s):
                return payload
        sys.exit(f"FAILED: what was expected on {topic} did not come within {timeout_s:g} s.")


if __name__ == "__main__":
    package, *settings = sys.argv[1:5]
    del sys.argv[1:5]
    importlib.import_module(f"{package}.cli").main(FastClock(*map(float, settings)))
