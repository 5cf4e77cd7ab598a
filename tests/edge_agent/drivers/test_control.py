"""Drivers read the plant, write only when allowed and needed, and leave no set point without an end."""

import logging
import subprocess
import sys

import pytest
from pymodbus.constants import ExcCodes

from edge_agent.drivers.driver import Driver
from messages.alarms import Alarm
from tests.edge_agent.drivers.rig import BATTERY, LIMIT_BOX, Registers

BOTH_SERIES = pytest.mark.parametrize("has_700_series", [True, False], ids=["700 series", "100 series"])
PLC = """[[modbus]]
device = "battery"
{place}read.kw = {{ address = 0, type = "int16", scale = 0.01 }}
write.set = [{{ address = 10, type = "int16", scale = 0.01 }}, {{ address = 20, value = 1 }}]
write.release = {{ address = 20, value = 0 }}
"""


@BOTH_SERIES
def test_a_house_is_read_whole_from_three_devices_and_only_watched(rig, has_700_series, caplog):
    caplog.set_level(logging.INFO, "mries")

    async def scenario():
        async with rig.plant(has_700_series=has_700_series), rig.drivers():
            rig.station.order(battery=2.5, pv=1.0)
            await rig.clock.sleep(61)

    rig.run(scenario)
    expected = {
        "connection/electricity/kw": -1.1,
        "boundary/electricity/kw": -1.1,
        "connection/electricity/fed_kwh": 1.1 / 60,
        "load/electricity/kw": 1.2,
        "source/pv/output_kw": 2.3,
        "storage/battery/charge_kw": 0,
        "storage/battery/discharge_kw": 0,
        "storage/battery/level_kwh": 5,
        "connection/electricity/limit_kw": float("inf"),
    }
    assert {key: rig.station.latest[key] for key in expected} == pytest.approx(expected, abs=1e-3)
    assert len(rig.station.samples) == 13
    assert (rig.writes, rig.station.watched, rig.station.alarms.texts) == ([], {"battery", "pv"}, {})
    (line,) = (line for line in caplog.messages if "Would set battery to 2.5 kW" in line)
    assert ("704.WSet = -2500" if has_700_series else "124.OutWRte = -5000, 124.InWRte = 5000") in line


@BOTH_SERIES
def test_set_points_are_carried_out_at_once_and_end_with_the_switch(rig, has_700_series):
    async def scenario():
        async with rig.plant(has_700_series=has_700_series):
            async with rig.drivers("battery", "pv") as fleet:
                for battery_kw, pv_kw in ((2.5, 1.15), (-4.0, 0.0), (0.0, None), (None, 2.0), (1.0, 1.0)):
                    rig.station.order(battery=battery_kw, pv=pv_kw)
                    await rig.clock.sleep(0.01)
                    assert (rig.runs_at("battery"), rig.runs_at("pv")) == (battery_kw, pv_kw)
                fleet.switch("battery", False)
                await rig.clock.sleep(70)
                assert (rig.runs_at("battery"), rig.runs_at("pv"), rig.station.watched) == (None, 1.0, {"battery"})
                assert not rig.station.alarms.texts
            assert rig.runs_at("pv") is None
            async with rig.drivers():
                await rig.clock.sleep(1)
                assert (rig.runs_at("battery"), rig.runs_at("pv")) == (None, 1.0)

    rig.run(scenario)


@BOTH_SERIES
@pytest.mark.parametrize(("valid_s", "ends_by_s"), [(3600, 60), (45, 15)])
def test_a_battery_lets_go_by_its_own_timer_and_never_after_the_expiry(
    rig, monkeypatch, has_700_series, valid_s, ends_by_s
):
    async def dead(self):
        pass

    async def scenario():
        async with rig.plant(has_700_series=has_700_series), rig.drivers("battery"):
            rig.station.order(battery=2.0, for_s=valid_s)
            await rig.clock.sleep(30)
            monkeypatch.setattr(Driver, "_take_turn", dead)
            await rig.clock.sleep(10)
            assert rig.runs_at("battery") == 2.0
            await rig.clock.sleep(ends_by_s - 10)
            assert rig.runs_at("battery") is None

    rig.run(scenario)


def test_a_steady_set_point_costs_only_its_heartbeat_and_outlives_a_short_timer_when_renewed(rig):
    async def scenario():
        async with rig.plant(), rig.drivers("battery"):
            rig.station.order(battery=2.0, for_s=8)
            await rig.clock.sleep(4)
            for tick in range(40):
                rig.station.order(battery=2.0 + 0.01 * (tick % 2))
                await rig.clock.sleep(5)
                assert rig.runs_at("battery") in (2.0, 2.01)
            timer = rig.unit(BATTERY).writable[-2]
            assert sum(position == timer for _, position, _ in rig.writes) == 1 + 200 // 20

    rig.run(scenario)


def test_a_device_with_no_timer_is_written_once_and_handed_back_at_the_expiry(rig, caplog):
    async def scenario():
        async with Registers({0: 200, 10: 0, 20: 0}).served() as plc:
            rig.configure(PLC.format(place=plc.place))
            async with rig.drivers("battery"):
                rig.station.order(battery=2.0, for_s=302)
                await rig.clock.sleep(300)
                assert plc.writes == [(16, 10, [200]), (16, 20, [1])]
                await rig.clock.sleep(2.1)
                assert plc.writes[2:] == [(16, 20, [0])]
            assert len(plc.writes) == 3

    rig.run(scenario)
    assert "has no timer" in caplog.text


def test_a_set_point_that_a_dead_agent_left_is_ended_by_the_next_even_with_control_off(rig, monkeypatch):
    async def dead(self):
        pass

    async def scenario():
        async with Registers({0: 200, 10: 0, 20: 0}).served() as plc:
            rig.configure(PLC.format(place=plc.place))
            with monkeypatch.context() as patch:
                async with rig.drivers("battery") as fleet:
                    rig.station.order(battery=2.0)
                    await rig.clock.sleep(1)
                    patch.setattr(Driver, "_take_turn", dead)
                    fleet.switch("battery", False)
            assert plc.words[20] == 1
            for _ in range(2):
                async with rig.drivers():
                    await rig.clock.sleep(10)
            assert plc.writes[2:] == [(16, 20, [0])]

    rig.run(scenario)


@pytest.mark.parametrize(
    ("reads", "ignored", "words"),
    [(0, (), "runs at 0 kW, and is set to 2"), (200, (20,), "holding 20 is 0, not 1")],
)
def test_a_device_that_does_not_follow_raises_an_alarm_until_it_does(rig, reads, ignored, words):
    async def scenario():
        async with Registers({0: reads, 10: 0, 20: 0}).served() as plc:
            plc.ignored = set(ignored)
            rig.configure(PLC.format(place=plc.place))
            async with rig.drivers("battery"):
                rig.station.order(battery=2.0)
                await rig.clock.sleep(110)
                assert not rig.station.alarms.texts
                await rig.clock.sleep(55)
                assert words in rig.station.said(Alarm.NOT_FOLLOWING)
                plc.words[0], plc.ignored = 195, set()
                await rig.clock.sleep(45)
                assert not rig.station.alarms.texts

    rig.run(scenario)


def test_a_full_battery_and_a_shaded_roof_raise_no_alarm(rig):
    async def scenario():
        async with rig.plant() as site, rig.drivers("battery", "pv"):
            site.plant.machines["house"]["storage", "battery"].level_kwh = 10
            rig.station.order(battery=4.0, pv=2.3)
            site.plant.trip("house", "source", "pv")
            await rig.clock.sleep(200)
            assert (rig.runs_at("battery"), rig.runs_at("pv"), rig.station.alarms.texts) == (0, 0, {})

    rig.run(scenario)


def test_a_battery_that_does_not_keep_its_timer_gets_no_set_point(rig):
    async def scenario():
        async with rig.plant() as site, rig.drivers("battery"):
            write, timer = site.write, rig.unit(BATTERY).writable[-2]
            site.write = lambda unit, position, words: position == timer or write(unit, position, words)
            rig.station.order(battery=2.0)
            await rig.clock.sleep(50)
            assert rig.runs_at("battery") is None
            assert "does not keep its timer" in rig.station.said(Alarm.NOT_FOLLOWING)
            rig.configure(rig.settings.replace('"sunspec-battery"', '"sunspec-battery"\ntimer_s = 0'))
            await rig.clock.sleep(6)
            assert (rig.runs_at("battery"), rig.station.alarms.texts) == (2.0, {})

    rig.run(scenario)


def test_a_power_that_does_not_fit_its_register_is_never_wrapped_round(rig):
    async def scenario():
        async with Registers({0: 0, 10: 0, 20: 0}).served() as plc:
            rig.configure(PLC.format(place=plc.place).replace('10, type = "int16"', "10"))
            async with rig.drivers("battery"):
                rig.station.order(battery=2.0)
                await rig.clock.sleep(1)
                rig.station.order(battery=-2.0)
                await rig.clock.sleep(1)
                assert plc.words == {0: 0, 10: 200, 20: 0}
                assert "cannot take -200 in holding 10" in rig.station.said(Alarm.NOT_FOLLOWING)

    rig.run(scenario)


def test_an_old_set_point_is_ended_when_a_new_one_is_refused_after_a_lost_write(rig):
    async def scenario():
        async with Registers({0: 200, 10: 0, 20: 0}).served() as plc:
            rig.configure(PLC.format(place=plc.place))
            async with rig.drivers("battery"):
                rig.station.order(battery=2.0)
                await rig.clock.sleep(1)
                for refusal in (ExcCodes.GATEWAY_NO_RESPONSE, ExcCodes.ILLEGAL_VALUE):
                    plc.refusals[10] = refusal
                    rig.station.order(battery=-2.0)
                    await rig.clock.sleep(1)
                await rig.clock.sleep(60)
                assert plc.writes[2:] == [(16, 20, [0])]

    rig.run(scenario)


def test_a_device_that_shares_its_connection_is_handed_back_when_the_agent_stops(rig):
    async def scenario():
        async with Registers({0: 200, 1: 1, 10: 0, 20: 0}).served() as plc:
            rig.configure(PLC.format(place=plc.place) + f'[[modbus]]\ndevice = "pv"\n{plc.place}read.kw.address = 1\n')
            async with rig.drivers("battery"):
                rig.station.order(battery=2.0)
                await rig.clock.sleep(1)
            assert plc.writes[1:] == [(16, 20, [1]), (16, 20, [0])]

    rig.run(scenario)


def test_a_reading_just_outside_its_range_is_a_sensors_error_and_ends_no_control(rig):
    async def scenario():
        async with Registers({0: 0, 1: 0xFFFF, 2: 101, 3: 1, 10: 0, 20: 0}).served() as plc:
            rig.configure(
                PLC.format(place=plc.place)
                + f'read.level_percent.address = 2\n[[modbus]]\nmeter = "connection"\n{plc.place}read.kw.address = 3\n'
                + f'[[modbus]]\ndevice = "pv"\n{plc.place}read.kw = {{ address = 1, type = "int16", scale = 0.01 }}\n'
            )
            async with rig.drivers("battery"):
                rig.station.order(battery=0.0)
                await rig.clock.sleep(21)
                assert (plc.words[20], rig.station.latest["load/electricity/kw"]) == (1, pytest.approx(0.99))

    rig.run(scenario)


@pytest.mark.parametrize("is_running", [True, False])
def test_a_limit_is_lifted_once_when_its_entry_is_deleted(rig, is_running):
    async def scenario():
        async with Registers({0: 4}).served() as box:
            rig.configure(f'[[modbus]]\nmeter = "connection"\n{box.place}read.limit_kw.address = 0\n')
            async with rig.drivers():
                await rig.clock.sleep(1)
                if is_running:
                    rig.configure("")
                    await rig.clock.sleep(5)
                    assert len(rig.station.samples) == 2
            rig.configure("")
            for _ in range(2):
                async with rig.drivers():
                    await rig.clock.sleep(1)

    rig.run(scenario)
    assert [list(sample.values.values()) for sample in rig.station.samples] == [[4], [float("inf")]]


@pytest.mark.parametrize(("follows", "switch"), [("own_plan", 0), ("command", 1)])
def test_a_device_that_reads_nonsense_is_handed_back_unless_a_person_holds_it(rig, follows, switch):
    async def scenario():
        async with Registers({0: 0, 10: 0, 20: 0}).served() as plc:
            rig.configure(PLC.format(place=plc.place))
            async with rig.drivers("battery"):
                rig.station.order(battery=0.0, follows=follows)
                await rig.clock.sleep(1)
                plc.words[0] = 0x7FFF
                await rig.clock.sleep(16)
                assert plc.words[20] == switch

    rig.run(scenario)


def test_an_edit_of_board_toml_leaves_the_other_devices_alone_and_a_broken_one_changes_nothing(rig):
    async def scenario():
        async with rig.plant(), rig.drivers("battery") as fleet:
            rig.station.order(battery=2.0)
            await rig.clock.sleep(1)
            written = len(rig.writes)
            rig.configure(rig.settings.replace('"sunspec-meter"', '"sunspec-meter"\ninvert = "kw"'))
            rig.unit(LIMIT_BOX).words[0] = 42
            await rig.clock.sleep(5)
            assert rig.station.latest["connection/electricity/kw"] == pytest.approx(-0.9)
            assert rig.station.latest["connection/electricity/limit_kw"] == pytest.approx(4.2)
            rig.configure(rig.settings.replace('"battery"', '"batery"'))
            await rig.clock.sleep(5)
            assert "no device of this name" in rig.station.said(Alarm.DEVICE_UNREACHABLE)
            assert (len(rig.writes), rig.runs_at("battery")) == (written, 2.0)
            (view,) = (view for view in fleet.views() if view.is_controlled)
            assert (view.device, view.timer_s, view.set_point_kw, view.readings["kw"]) == ("battery", 60, 2.0, 2.0)

    rig.run(scenario)


def test_a_board_with_no_modbus_device_never_loads_pymodbus():
    script = "import sys, edge_agent.service.lifecycle, edge_agent.drivers.mqtt; sys.exit('pymodbus' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)
