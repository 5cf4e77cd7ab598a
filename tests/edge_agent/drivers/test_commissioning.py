"""mries-edge --devices, --try and --control, with the mistakes that people make in board.toml."""

import re

import pytest

from edge_agent.alarms import Alarms
from edge_agent.cli import parser
from edge_agent.drivers.commissioning.commands import manage_devices
from edge_agent.drivers.switch import CONTROLLED, load_names
from edge_agent.equipment import Command
from edge_agent.rolling.disk import Disk
from edge_agent.rolling.overrides import Overrides
from mries_common.errors import ExitCode, InputError
from sim.modbus.units import DeviceUnit
from tests.edge_agent.drivers.rig import HOUSE, NOON

METER, BATTERY, PV = '"sunspec-meter"', '"sunspec-battery"', '"sunspec-inverter"'
NO_TOTALS = "read.drawn_kwh = false\nread.fed_kwh = false"


def commission(rig, *flags, change=None, **options):
    async def scenario():
        async with rig.plant(**options):
            if change:
                rig.configure(rig.settings.replace(change[0], "\n".join(change)))
            arguments = parser().parse_args([str(rig.folder), "--out", str(rig.out), *flags])
            code = await manage_devices(arguments, rig.clock)
            assert rig.runs_at("battery") is rig.runs_at("pv") is None
            return code

    return rig.run(scenario)


def test_it_shows_each_reading_in_kw_and_kwh_and_writes_nothing(rig, capsys):
    assert commission(rig, "--devices") == ExitCode.OK
    shown = re.sub(" +", " ", capsys.readouterr().out)
    for line in (
        "unit 1): mries simulated meter, SunSpec models 1, 203",
        "kw -1.100 kW feeding in",
        "level_kwh 5.000 kWh 50 %",
        "kw 2.300 kW",
        "limit_kw no limit",
        "only watched. Its timer ends a set point after 60 s, which mries sets.",
        "the load of electricity, from the readings above: 1.200 kW",
        "No problem was found.",
    ):
        assert line in shown
    assert not rig.writes


MISTAKES = {
    "a meter's sign": (METER, 'invert = "kw"', "counts energy the other way"),
    "a meter in W": (METER, "read.kw.scale = 1", "one in W or Wh needs 0.001"),
    "a meter's scale, twice": (METER, "read.kw.scale = 1e-6", "times the energy that its power gives"),
    "totals in Wh": (METER, "read.fed_kwh.scale = 1", "times the energy that its power gives"),
    "a meter, ten times": (
        METER,
        f"read.kw.scale = 0.01\n{NO_TOTALS}",
        "if the connection meter had a smaller scale",
    ),
    "the PV's sign": (PV, 'invert = "kw"', "cannot be negative"),
    "the PV too small": (PV, "read.kw.scale = 0.0001", "pv had a larger scale"),
    "a level as a fraction": (BATTERY, "read.level_percent.scale = 0.01", "multiply the scale by 100"),
    "a manual's number": (BATTERY, "read.kw = { address = 30001 }", "Addresses count from 0"),
    "the neighbouring address": (BATTERY, 'read.kw = { address = 40079, type = "uint32" }', "Check its address"),
    "a garbled float": (BATTERY, 'read.kw = { address = 40002, type = "float32" }', "no real reading"),
    "another device's unit": ("unit = 3", "read.kw.sunspec = '203.W'", "Its models are 1, 701, 702, 704"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_wrong_sign_scale_or_address_is_named(rig, capsys, mistake):
    *change, words = MISTAKES[mistake]
    assert commission(rig, "--devices", "--wait", "4", change=change) == ExitCode.BAD_INPUT
    assert words in capsys.readouterr().out


@pytest.mark.parametrize(("trial", "has_700_series"), [("battery=2", True), ("battery=-2", False), ("pv=1", True)])
def test_a_trial_sees_the_device_the_meter_and_the_timer(rig, capsys, trial, has_700_series):
    assert commission(rig, "--try", trial, "--wait", "1", has_700_series=has_700_series) == ExitCode.OK
    shown = capsys.readouterr().out
    assert all(words in shown for words in ("It follows", "The meter of electricity saw it", "Its timer has ended"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ((BATTERY, 'invert = "set_point"'), "One sign is wrong"),
        ((BATTERY, 'invert = ["kw", "set_point"]'), "both of this device's are"),
        ((METER, 'invert = ["kw", "totals"]'), "The sign of the meter is wrong"),
        (
            (BATTERY, "follow_s = 3\nwrite.set = { sunspec = '704.WSet', scale = -0.001 }"),
            "allows control from outside",
        ),
    ],
)
def test_a_trial_finds_what_readings_alone_cannot(rig, capsys, change, words):
    assert commission(rig, "--try", "battery=2", "--wait", "1", change=change) == ExitCode.BAD_INPUT
    assert words in capsys.readouterr().out


def test_a_trial_finds_a_timer_that_never_runs_out(rig, capsys, monkeypatch):
    monkeypatch.setattr(DeviceUnit, "on_write", lambda self, seconds: None)
    assert commission(rig, "--try", "battery=2", "--wait", "1") == ExitCode.BAD_INPUT
    assert "its timer does not work" in capsys.readouterr().out


def test_a_unit_that_is_not_there_ends_with_the_code_for_unreachable(rig, capsys):
    async def scenario():
        async with rig.plant():
            rig.configure(rig.settings.replace("unit = 2", "unit = 9"))
            return await manage_devices(parser().parse_args([str(rig.folder), "--devices", "--wait", "1"]), rig.clock)

    assert rig.run(scenario) == ExitCode.UNREACHABLE
    assert "Check its unit" in capsys.readouterr().out


def test_control_is_switched_by_device_and_bars_a_trial(rig, capsys):
    for flags, controlled in ((["on", "pv"], {"pv"}), (["on"], {"pv", "battery"}), (["off", "pv"], {"battery"})):
        assert commission(rig, "--control", *flags) == ExitCode.OK
        assert load_names(rig.out / CONTROLLED) == controlled
    for flags, words in (
        (["--try", "battery=2"], "--control off first"),
        (["--try", "pv=50"], "from 0 to 2.3 kW"),
        (["--try", "pv=nan"], "from 0 to 2.3 kW"),
        (["--try", "boiler"], "The devices are battery, pv"),
        (["--control", "on", "boiler"], "It writes to battery, pv"),
    ):
        with pytest.raises(InputError, match=words):
            commission(rig, *flags)
    assert commission(rig, "--control", "on", "pv", change=(BATTERY, "timer_s = 0")) == ExitCode.OK
    assert "battery: controlled. NO TIMER" in capsys.readouterr().out
    assert commission(rig, "--control", "off", change=(BATTERY, "not even TOML")) == ExitCode.OK
    assert load_names(rig.out / CONTROLLED) == set()


def test_a_device_that_is_out_of_service_is_not_tried(rig):
    Overrides(Disk(rig.out, Alarms()), Alarms(), NOON).take(
        Command(device="battery", mode="out_of_service"), HOUSE, NOON
    )
    with pytest.raises(InputError, match="out of service"):
        commission(rig, "--try", "battery=2")
    assert not rig.writes
