"""A device that hangs or answers nonsense disturbs no other."""

import asyncio
import random

import pytest

from messages.alarms import Alarm
from mries_common.clock import Clock
from sim.brokers.mosquitto import free_port
from sim.modbus.server import serve
from tests.edge_agent.drivers.rig import Registers, Rig, broken_device

WEATHER = '\n[[modbus]]\nmeter = "weather"\ntimeout_s = {timeout_s}\n{place}read.temperature_c = {register}\n'
PLAIN, SUNSPEC = '{ address = 0, type = "float32" }', '{ sunspec = "203.W" }'


def framed(body):
    return lambda request: request[:4] + (1 + len(body)).to_bytes(2) + request[6:7] + body


def endless_models(request):
    is_marker = request[8:10] == (40000).to_bytes(2)
    return framed(b"\3\4" + (b"SunS" if is_marker else b"\0\7\0\0"))(request)


ANSWERS = {
    "silence": (lambda request: b"", PLAIN, "no valid answer"),
    "noise": (lambda request: random.Random(1).randbytes(40), PLAIN, "no valid answer"),
    "a web server": (lambda request: b"HTTP/1.1 400 Bad Request\r\n\r\n", PLAIN, "no valid answer"),
    "a cut frame": (framed(b"\3\x20\1"), PLAIN, "no valid answer"),
    "an unknown function": (framed(b"\x63\0\0"), PLAIN, "no valid answer"),
    "too few registers": (framed(b"\3\2\0\1"), PLAIN, "1 registers at 0, where 2"),
    "an exception": (framed(b"\x83\2"), PLAIN, "no such address"),
    "a dead gateway": (framed(b"\x83\x0b"), PLAIN, "behind its gateway"),
    "infinity": (framed(b"\3\4\x7f\x80\0\0"), PLAIN, "not a number"),
    "no SunSpec": (framed(b"\3\4\0\0\0\0"), SUNSPEC, "no SunSpec models"),
    "models without end": (endless_models, SUNSPEC, "without end"),
}


@pytest.mark.parametrize("fault", ANSWERS)
def test_the_others_go_on_and_the_alarm_names_the_cause(rig, fault, caplog):
    answer, register, words = ANSWERS[fault]
    # Real seconds: short where no answer will count, and long where one must arrive.
    timeout_s = 0.03 if words == "no valid answer" else 20

    async def scenario():
        async with rig.plant(), broken_device(answer) as place:
            rig.configure(rig.settings + WEATHER.format(place=place, register=register, timeout_s=timeout_s))
            async with rig.drivers("battery"):
                rig.station.order(battery=2.0)
                await rig.clock.sleep(6)
                assert (rig.runs_at("battery"), rig.station.latest["load/electricity/kw"]) == pytest.approx((2, 1.2))
                assert [alarm for alarm, _ in rig.station.alarms.texts] == [Alarm.DEVICE_UNREACHABLE]
                assert words in rig.station.said(Alarm.DEVICE_UNREACHABLE)

    rig.run(scenario)
    assert [record.name for record in caplog.records if record.name != "mries"] == []


def test_in_real_time_the_others_are_polled_and_written_while_one_request_hangs(tmp_path):
    rig, asked = Rig(tmp_path, Clock()), []

    async def scenario():
        async with (
            Registers({0: 0, 10: 0}).served() as plc,
            broken_device(lambda each: asked.append(each) or b"") as place,
        ):
            battery = f'[[modbus]]\ndevice = "battery"\ntimer_s = 60\n{plc.place}'
            battery += "read.kw.address = 0\nwrite.set.address = 10\n"
            rig.configure("poll_s = 0.1\n" + battery + WEATHER.format(place=place, register=PLAIN, timeout_s=30))
            async with rig.drivers("battery") as fleet, asyncio.timeout(25):
                while len(rig.station.samples) < 3 or not asked:
                    await asyncio.sleep(0.02)
                rig.station.order(battery=3.0)
                while plc.words[10] != 3:
                    await asyncio.sleep(0.02)
                assert len(asked) == 1
                began = rig.clock.monotonic()
        assert not fleet.views()
        return rig.clock.monotonic() - began

    assert rig.run(scenario) < 25, "the agent must not wait for the hanging request when it stops"


def test_a_load_is_not_worked_out_from_a_missing_or_impossible_reading(rig):
    async def scenario():
        async with rig.plant() as site:
            refresh = site.refresh
            async with rig.drivers():
                await rig.clock.sleep(1)
                assert "load/electricity/kw" in rig.station.latest
                site.refresh = lambda region, unit: (refresh(region, unit), rig.unit(2)._models[701].put(10, 30000))
                await rig.clock.sleep(5)
                assert rig.station.latest["storage/battery/discharge_kw"] == 30
                assert "load/electricity/kw" not in rig.station.latest

    rig.run(scenario)


@pytest.mark.parametrize(("last_w", "is_asleep"), [(20, True), (2000, False)])
def test_an_inverter_that_falls_silent_at_dusk_gives_nothing_until_its_night_is_over(rig, last_w, is_asleep):
    answers = [framed(b"\3\2" + last_w.to_bytes(2))]

    async def scenario():
        async with broken_device(lambda request: answers[-1](request)) as place:
            entry = f'[[modbus]]\ndevice = "pv"\n{place}sleep_hours = 1\nread.kw = {{ address = 0, scale = 0.001 }}\n'
            rig.configure(f"poll_s = 600\n{entry}timeout_s = 20\n")
            async with rig.drivers():
                await rig.clock.sleep(1)
                answers.append(ANSWERS["a dead gateway"][0])
                await rig.clock.sleep(3000)
                assert rig.station.latest["source/pv/output_kw"] == (0 if is_asleep else 2)
                assert bool(rig.station.alarms.texts) != is_asleep
                await rig.clock.sleep(1200)
                assert "behind its gateway" in rig.station.said(Alarm.DEVICE_UNREACHABLE)

    rig.run(scenario)


def test_a_device_that_comes_back_is_read_and_controlled_again(rig):
    async def scenario():
        async with rig.plant():
            away = rig.settings.replace(f"port = {rig.port}", f"port = {(port := free_port())}")
        rig.configure(away)
        async with rig.drivers("battery"):
            rig.station.order(battery=2.0)
            await rig.clock.sleep(60)
            assert "takes no connection" in rig.station.said(Alarm.DEVICE_UNREACHABLE)
            async with serve(rig.site, port):
                await rig.clock.sleep(11)
                assert (rig.runs_at("battery"), rig.station.alarms.texts) == (2.0, {})

    rig.run(scenario)
