"""The safety rules: commands, trips, readings that contradict a plan, and what a board does when it cannot know."""

import asyncio
from datetime import timedelta

import pytest

from edge_agent.rolling.inputs import Forecast
from edge_agent.service.supervision import supervise
from edge_agent.site.intake import take_command
from mries_common.errors import InputError
from mries_common.virtual_clock import VirtualClock
from tests.edge_agent.control.rig import BATTERY, BOILER, CHP, TANK, at

WIDE = {"electricity": (-1000, 1000)}


@pytest.fixture
def running(hub):
    """The CHP started half an hour ago, and must run for three."""
    rig = hub(converters=[CHP, BOILER])
    rig.agree(WIDE, chp=800)
    rig.go(0, 30)
    return rig


def test_a_unit_that_is_made_unavailable_stops_at_once_within_its_minimum_time(running):
    running.write(converters=[CHP | {"availability": 0}, BOILER])
    running.station.decide()
    assert running.kw == {"chp": 0, "boiler": 500} and running.document["source"] == "alone"
    running.replan()
    assert running.planned("chp") == [0] * 6


def test_out_of_service_beats_a_minimum_time_enters_the_plan_and_outlasts_a_restart(running):
    running.command("chp", "out_of_service", until=at(3))
    assert running.kw == {"chp": 0, "boiler": 500}
    running.restart()
    assert (running.kw["chp"], running.point("chp").follows) == (0, "command")
    assert [entry.text for entry in running.board.overrides.log] == ["is out of service until 2026-03-10T03:00+00:00"]
    running.replan()
    assert running.planned("chp")[:4] == [0, 0, 0, 800]
    running.go(3)
    assert (running.kw["chp"], running.point("chp").mode) == (800, "auto")


@pytest.mark.parametrize(("device", "kw"), [("boiler", 250), ("battery", 60), ("battery", -60)])
def test_a_manual_power_is_set_and_planned_for(hub, device, kw):
    rig = hub(converters=[CHP | {"min_input_kw": 100}, BOILER], storages=[BATTERY | {"max_discharge_kw": 100}])
    rig.agree(WIDE, chp=800)
    rig.command(device, "manual", kw=kw, until=at(2))
    assert rig.kw[device] == kw
    rig.replan()
    assert rig.planned(device)[:2] == [kw, kw] and rig.planned(device)[2] != kw


def test_a_manual_power_keeps_the_devices_limits(hub):
    rig = hub(converters=[BOILER], storages=[BATTERY | {"initial_kwh": 950}])
    rig.agree(boiler=500)
    rig.command("battery", "manual", kw=300)
    assert rig.kw["battery"] == 50
    assert rig.point("battery").reason == "is set to 300 kW by hand, but will be full when the step ends"


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        ('{"device": "kettle", "mode": "auto"}', "Name one of: chp, boiler"),
        ('{"device": "chp", "mode": "off"}', "mode"),
        ('{"device": "chp", "mode": "manual"}', "kw goes with"),
        ('{"device": "chp", "mode": "out_of_service", "kw": 0}', "kw goes with"),
        ('{"device": "chp", "mode": "manual", "kw": 300}', "0, or 500 to 1000"),
        ('{"device": "chp", "mode": "manual", "kw": NaN}', "kw"),
        ('{"device": "chp", "mode": "out_of_service", "until": "2026-03-10T00:00:00Z"}', "in the past"),
        ('{"device": "chp", "mode": "out_of_service", "until": "2026-03-11T00:00:00"}', "timezone"),
        ('{"format": 2, "device": "chp", "mode": "auto"}', "format"),
    ],
)
def test_a_bad_command_is_refused_and_changes_nothing(running, payload, words):
    with pytest.raises(InputError, match=words):
        take_command(running.station, payload.encode())
    assert running.kw["chp"] == 800 and not running.board.overrides.log


def test_a_unit_that_stops_unasked_gets_no_start_pulse(running):
    running.published.clear()
    running.read(chp=0)
    running.replan()
    running.restart()
    running.go(1, 29)
    assert running.alarms == {"TRIPPED"} and running.kw == {"chp": 0, "boiler": 500}
    running.go(2, 29)
    assert not running.alarms
    assert {points.devices["converter", "chp"].power_kw for points in running.published} == {0}


def test_a_trip_is_released_by_auto_and_by_no_other_command(hub):
    rig = hub(converters=[CHP | {"min_down_hours": 0}, BOILER])
    rig.agree(chp=800)
    rig.read(chp=800)
    rig.read(chp=0)
    rig.command("chp", "manual", kw=800)
    assert rig.kw["chp"] == 0
    rig.command("chp", "auto")
    assert rig.kw["chp"] == 800 and not rig.alarms


def test_a_unit_has_five_minutes_to_start_and_others_cover_for_it_meanwhile(hub):
    rig = hub(converters=[CHP, BOILER])
    rig.agree(chp=800)
    rig.go(0, 4)
    rig.read(chp=0, heat=400)
    assert rig.kw == {"chp": 800, "boiler": 500} and not rig.alarms
    rig.go(0, 5)
    rig.read(chp=0, heat=400)
    assert rig.kw == {"chp": 0, "boiler": 500} and rig.alarms == {"TRIPPED"}


def test_a_device_that_does_not_follow_is_named_and_made_up_for(running):
    running.read(chp=560, heat=400)
    assert running.kw == {"chp": 800, "boiler": 150} and running.alarms == {"NOT_FOLLOWING"}
    running.read(chp=800, heat=400)
    assert running.kw == {"chp": 800, "boiler": 0} and not running.alarms


def test_a_store_that_reads_below_its_reserve_stops_discharging_and_then_recharges(hub):
    rig = hub(converters=[BOILER], storages=[BATTERY])
    rig.agree(WIDE, boiler=500, battery=[-200, -200, 0, 0, 0, 0])
    rig.read(battery=40)
    assert rig.kw["battery"] == 0 and rig.document["source"] == "alone"
    rig.replan()
    assert rig.kw["battery"] >= 60


def test_cars_that_read_too_empty_charge_at_full_power_and_show_their_true_level(hub):
    cars = TANK | {"name": "cars", "carrier": "electricity", "max_power_kw": 220, "min_kwh": "due", "initial_kwh": 900}
    rig = hub(converters=[BOILER], storages=[cars], profiles={"due": (0, 0, 950, *[0] * 21)})
    rig.agree(WIDE, boiler=500, cars=[50, 0, 0, 0, 0, 0])
    rig.read(cars=100)
    rig.replan()
    assert rig.planned("cars")[:3] == [220] * 3
    assert rig.document["setpoints"]["storage"]["cars"] == {"charge_kw": 220, "discharge_kw": 0, "level_kwh": 320}


def test_a_forecast_beyond_the_plant_gets_full_heat_and_a_warning(hub):
    rig = hub(converters=[BOILER])
    rig.agree(WIDE, boiler=500)
    rig.board.take_forecast(Forecast(times=(at(0), at(1)), profiles={"heat": (895, 400)}))
    rig.replan()
    assert rig.kw == {"boiler": 1000} and rig.document["unserved_kw"] == {"heat": 95}
    assert "95" in rig.board.plan.warnings[0] and rig.alarms == {"SHORTFALL"}


def test_an_impossible_peak_is_refused(hub):
    rig = hub(converters=[BOILER], power={"max_import_kw": 1600})
    with pytest.raises(InputError, match="impossible"):
        rig.read(peak=650_000)
    assert rig.board.case_for(rig.horizon(0))[0].prices.peak_so_far_kw == 0


def test_a_plan_starts_from_what_the_control_layer_did(hub):
    rig = hub(converters=[CHP, BOILER | {"max_input_kw": 500}], storages=[TANK | {"max_power_kw": 100}])
    rig.agree(boiler=500)
    rig.read(heat=1000, tank=500)
    rig.go(0, 55)
    (chp, _), (tank,) = (hub := rig.board.case_for(rig.horizon(1))[0].regions[0]).converters, hub.storages
    assert (chp.initial_input_kw, chp.initial_state_hours, tank.initial_kwh) == pytest.approx((1000, 1, 400))


def test_devices_go_back_to_their_own_controllers_while_their_meters_are_silent(hub):
    rig = hub(converters=[CHP, BOILER], storages=[BATTERY])
    rig.agree(boiler=500)
    rig.command("chp", "out_of_service")
    rig.read(heat=480)
    rig.go(1)
    assert rig.kw == {"chp": 0, "boiler": 500, "battery": 0}
    rig.go(3)
    assert rig.kw == {"chp": 0, "boiler": None, "battery": 0} and rig.alarms == {"NO_READINGS"}
    assert rig.document["setpoints"]["converter"].keys() == {"chp"}
    rig.read(heat=480)
    assert rig.kw["boiler"] == 600 and not rig.alarms


def test_a_clock_that_is_set_wrong_is_noticed_and_costs_no_command(running):
    running.command("boiler", "out_of_service", until=at(1))
    running.board.time_check.hear(running.clock.time)
    for hours in (2, -2):
        running.clock.origin_s = lambda hours=hours: 3600.0 * hours
        running.clock.time = at(hours, 30)
        running.station.decide()
        assert running.kw == {"chp": None, "boiler": 0} and "DOUBTFUL_CLOCK" in running.alarms
    running.clock.origin_s, running.clock.time = lambda: 0.0, at(0, 31)
    running.station.decide()
    assert running.kw == {"chp": 800, "boiler": 0} and not running.alarms


def test_a_board_that_starts_before_its_last_plan_was_made_doubts_its_clock(running):
    running.clock.time -= timedelta(hours=2)
    running.restart()
    assert set(running.kw.values()) == {None} and running.alarms == {"DOUBTFUL_CLOCK"}


def test_while_a_level_goes_unread_a_change_early_in_a_step_counts_from_when_it_was_made(hub):
    rig = hub(converters=[BOILER], storages=[BATTERY])
    rig.agree(WIDE, boiler=500, battery=[0, 300, 0, 0, 0, 0])
    rig.go(0, 59)
    rig.read(heat=400, electricity=200, battery=500)
    rig.go(1, 1.5)
    rig.command("battery", "manual", kw=-300)
    assert rig.point("battery").level_kwh == 500 + 300 * 1.5 / 60 - 300 * 58.5 / 60
    rig.read(battery=500)
    assert rig.point("battery").level_kwh == 500 - 300


def test_a_fault_in_the_control_layer_hands_all_back_but_what_is_out_of_service(running, monkeypatch):
    running.command("chp", "out_of_service")
    with monkeypatch.context() as patch:
        patch.setattr("edge_agent.control.controller.balance", lambda *_: 1 / 0)
        running.read(heat=400)
    assert running.kw == {"chp": 0, "boiler": None} and running.alarms == {"INTERNAL_ERROR"}
    running.read(heat=400)
    assert running.kw == {"chp": 0, "boiler": 500} and not running.alarms


def test_a_companion_that_fails_is_started_again_and_its_alarm_ends(running):
    clock, starts = VirtualClock(at()), []

    async def driver():
        starts.append(clock.monotonic())
        if len(starts) < 4:
            raise OSError("the port is gone")
        await asyncio.Event().wait()

    async def scenario():
        job = asyncio.create_task(supervise("the driver", driver, running.board.alarms, clock))
        await clock.sleep(30)
        assert running.alarms == {"INTERNAL_ERROR"}
        await clock.sleep(60)
        assert not running.alarms and not job.done()

    with asyncio.Runner(loop_factory=clock.new_event_loop) as runner:
        runner.run(scenario())
    assert starts == [0, 1, 3, 7]
