"""Devices on the owner's broker, in real time."""

import asyncio
import json

import aiomqtt
import pytest

from messages.alarms import Alarm
from mries_common.clock import Clock
from sim.brokers import open_broker
from tests.edge_agent.drivers.rig import Rig

SETTINGS = """poll_s = POLL
[[mqtt]]
meter = "connection"
template = "shelly-pro-3em"
broker = "URL"
prefix = "shelly/"
read.drawn_kwh = { topic = "total" }

[[mqtt]]
meter = "connection"
broker = "URL"
read.limit_kw = { topic = "relay", states = { ON = 4.2, OFF = "none" } }

[[mqtt]]
device = "battery"
broker = "URL"
read.level_percent = { topic = "battery", path = "packs.1.soc" }
write.set = { topic = "battery/set", payload = '{"power": {value}}', scale = -0.001, decimals = 0 }
write.release = { topic = "battery/mode", payload = "auto", value = 0 }
"""


class ShiftedClock(Clock):
    shift_s = 0.0

    def monotonic(self):
        return super().monotonic() + self.shift_s


@pytest.fixture(scope="module")
def broker():
    with open_broker("auto") as opened:
        yield opened


async def until(condition, meanwhile=None):
    async with asyncio.timeout(60):
        while not condition():
            if meanwhile:
                await meanwhile()
            await asyncio.sleep(0.03)


def latest(rig, key):
    return rig.station.latest.get(key) if rig.station.samples else None


def test_values_come_from_json_and_go_stale_and_set_points_go_out_once(tmp_path, broker):
    rig = Rig(tmp_path, ShiftedClock())
    rig.configure(SETTINGS.replace("URL", broker.url).replace("POLL", "0.1"))

    async def scenario():
        async with aiomqtt.Client("127.0.0.1", broker.port) as client:
            await client.subscribe("battery/+", qos=1)
            await client.publish("shelly/total", "99", qos=1, retain=True)

            async def report():
                await client.publish("shelly/status/em:0", json.dumps({"id": 0, "total_act_power": -1500.0}))
                await client.publish("battery", json.dumps({"packs": [{}, {"soc": "40"}]}))
                await client.publish("battery", json.dumps({"other": 1}))

            async with rig.drivers("battery"):
                keys = ("connection/electricity/kw", "storage/battery/level_kwh")
                await until(lambda: [latest(rig, key) for key in keys] == [-1.5, 4], report)
                await client.publish("shelly/total", "100.5")
                rig.station.order(battery=2.0)
                count = len(rig.station.samples)
                await until(lambda: len(rig.station.samples) > count + 4)
                await client.publish("battery", b"\xff{")
                await until(lambda: "not JSON" in rig.station.said(Alarm.DEVICE_UNREACHABLE))
                rig.clock.shift_s = 121
                await until(lambda: "no value on shelly/status/em:0" in rig.station.said(Alarm.DEVICE_UNREACHABLE))
            messages = [await anext(client.messages) for _ in range(2)]
            return [(message.topic.value, message.payload, message.qos) for message in messages]

    assert rig.run(scenario) == [("battery/set", b'{"power": -2000}', 0), ("battery/mode", b"auto", 1)]
    totals = [
        value
        for sample in rig.station.samples
        for point, value in sample.values.items()
        if point[::2] == ("connection", "drawn_kwh")
    ]
    assert totals == [100.5]


def test_a_limit_counts_when_retained_and_does_not_wait_for_the_next_poll(tmp_path, broker):
    rig = Rig(tmp_path, Clock())
    rig.configure(SETTINGS.replace("URL", broker.url).replace("POLL", "600"))

    async def scenario():
        async with aiomqtt.Client("127.0.0.1", broker.port) as client:
            await client.publish("relay", "ON", qos=1, retain=True)
            async with rig.drivers():
                await until(lambda: latest(rig, "connection/electricity/limit_kw") == 4.2)
                await client.publish("relay", "OFF")
                await until(lambda: latest(rig, "connection/electricity/limit_kw") == float("inf"))

    rig.run(scenario)
