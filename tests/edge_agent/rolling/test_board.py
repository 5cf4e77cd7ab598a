"""One board with no link. Its plans are written by hand, so that every carried value can be checked by hand."""

import asyncio
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from edge_agent.casefiles import write_case
from edge_agent.rolling.board import Board
from edge_agent.rolling.inputs import Forecast, Readings
from edge_agent.rolling.own_planner import OwnPlanner
from edge_agent.rolling.plant import plants_along
from edge_agent.schedule import Key, Schedule
from edge_agent.schedule_file import read_schedule
from edge_agent.verify import verify_part
from messages.horizon import Horizon
from messages.timeline import minute_of
from mries_common.errors import InputError
from tests.builders import case_of
from tests.services.looping import SetClock

HEATER = {"name": "heater", "input": "electricity", "max_input_kw": 400, "min_input_kw": 100, "output": {"heat": [1]}}
TANK = {"name": "tank", "carrier": "heat", "capacity_kwh": 1000, "initial_kwh": 500, "max_power_kw": 300}
TANK |= {"charge_efficiency": [1], "discharge_efficiency": [1]}
REGION = {"name": "only", "bus": "1", "loads": {"heat": "heat"}, "converters": [HEATER], "storages": [TANK]}


def hour(hours):
    return datetime(2026, 3, 10, tzinfo=UTC) + timedelta(hours=hours)


def horizon(start, steps=4, **more):
    tariff = ((0.1,) * steps, (0.0,) * steps, (), (), ())
    return Horizon(start=minute_of(hour(start)), steps=steps, zone="UTC", tariff=tariff, **more)


@pytest.fixture
def board(tmp_path):
    write_case(case_of(prices=(0.5,) * 24, profiles={"heat": (100,) * 24}, regions=[REGION]), tmp_path / "folder")
    return Board(tmp_path / "folder", tmp_path / "out", SetClock(hour(0)))


def restarted(board):
    return Board(board.out.with_name("folder"), board.out, board.clock)


def commit(board, start, heater_kw, **more):
    """The tank takes what the load of 100 kW leaves."""
    board.clock.time = hour(start)
    case, basis = board.case_for(horizon(start, len(heater_kw), **more))
    surplus_kw = np.array(heater_kw, dtype=float) - 100
    decisions = {
        Key("only", "converter", "heater", "input_kw"): surplus_kw + 100,
        Key("only", "storage", "tank", "charge_kw"): np.maximum(surplus_kw, 0),
        Key("only", "storage", "tank", "discharge_kw"): np.maximum(-surplus_kw, 0),
    }
    schedule = verify_part(case, Schedule(case.times, decisions)).schedule
    board.adopt(f"run{start}", basis.model_copy(update={"plants": tuple(plants_along(case, schedule))}), schedule)


def state(board, start):
    case, _ = board.case_for(horizon(start))
    (heater,), (tank,) = case.regions[0].converters, case.regions[0].storages
    return tank.initial_kwh, heater.initial_input_kw, heater.initial_state_hours, case.prices.peak_so_far_kw


def test_the_state_carries_over_from_plan_to_plan_and_through_a_restart(board):
    commit(board, 0, [0, 300, 200, 0])
    assert [state(board, start) for start in (0, 1, 3)] == [(500, 0, None, 0), (400, 0, None, 0), (700, 200, 2, 300)]
    commit(board, 2, [100, 100, 0, 0])
    assert state(restarted(board), 4) == (600, 100, 3, 300)
    assert state(board, 9) == (400, 0, 5, 300), "after its end, a plan leaves all as it is"


MONTHLY = {"peak_per_kw": 10.0, "more_parts": {"peak_period": "month"}}
APRIL = 22 * 24


def peak_so_far(board, start):
    return round(board.case_for(horizon(start, **MONTHLY))[0].prices.peak_so_far_kw, 6)


def test_the_peak_so_far_starts_anew_with_each_period(board):
    commit(board, APRIL - 2, [300, 200, 100, 0], **MONTHLY)
    assert [peak_so_far(board, APRIL + hours) for hours in (-1, 0, 1, 9, 30 * 24)] == [300, 0, 100, 100, 0]
    board.take_readings(Readings(time=hour(APRIL - 2), peak_so_far_kw=900))
    assert [peak_so_far(board, APRIL + hours) for hours in (-1, 0, 1)] == [900, 0, 100]


def test_a_plan_that_ends_with_its_period_hands_on_no_peak(board):
    commit(board, APRIL - 2, [300, 200], **MONTHLY)
    assert (peak_so_far(board, APRIL), state(board, APRIL)[3]) == (0, 300)


@pytest.mark.parametrize(
    ("start", "more", "weighed"),
    [(APRIL, {}, 1), (APRIL - 6 * 24, {}, 5), (APRIL - 24, {}, 10), (APRIL, {"last": True}, 10)],
)
def test_a_plan_weighs_a_share_of_the_peak_charge_by_what_remains_of_the_period(board, start, more, weighed):
    assert board.case_for(horizon(start, 24, **MONTHLY, **more))[0].prices.peak_per_kw == pytest.approx(weighed)
    assert board.case_for(horizon(start, 24, peak_per_kw=10.0))[0].prices.peak_per_kw == 10


def test_a_reading_corrects_the_plan_once(board):
    commit(board, 0, [300, 300, 0, 0])
    board.clock.time = hour(0.5)
    readings = Readings(time=hour(0.5), level_kwh={"tank": 450}, input_kw={"heater": 280}, peak_so_far_kw=350)
    board.take_readings(readings)
    assert state(restarted(board), 1) == (550, 280, 1, 350)
    commit(board, 1, [200, 0, 0, 0])
    board.take_readings(readings)
    assert state(board, 2) == (650, 200, 2, 350)


@pytest.mark.parametrize(("planned_kw", "hours"), [([200, 200, 200, 200], 0.5), ([0, 200, 200, 200], None)])
def test_a_unit_that_tripped_or_never_started_is_off(board, planned_kw, hours):
    commit(board, 0, planned_kw)
    board.clock.time = hour(1.5)
    board.take_readings(Readings(time=hour(1.5), input_kw={"heater": 2}))
    assert state(board, 2)[1:3] == (0, hours)


def test_a_store_must_end_as_its_case_says_only_in_the_last_plan(board):
    board.take_readings(Readings(time=hour(0), level_kwh={"tank": 0}))

    def final_range(*more, **flags):
        return board.case_for(horizon(0, *more, **flags))[0].regions[0].storages[0].final_range_kwh

    assert (final_range(), final_range(2), final_range(last=True)) == ((500, 1000), (300, 1000), (500, 500))


def test_a_new_plan_replaces_only_its_own_steps_and_a_day_of_the_past_is_kept(board):
    def heater_kw():
        return read_schedule(board.out / "schedule.csv").series["only", "converter", "heater", "input_kw"].tolist()

    commit(board, 0, [110, 120, 130, 140])
    commit(board, 1, [0, 0])
    assert heater_kw() == [110, 0, 0, 140]
    for start in range(2, 60, 4):
        commit(board, start, [100] * 4)
    assert len(heater_kw()) == 28 and (board.plan.start, board.plan.end) == (hour(34), hour(62))


def test_the_window_has_the_handed_out_prices_the_forecast_then_its_own_and_at_last_a_like_day(board):
    board.clock.time = hour(22)
    board.take_forecast(Forecast(times=(hour(23), hour(23.5)), profiles={"heat": (50, 70)}))
    case, basis = restarted(board).case_for(horizon(22))
    assert case.series(case.prices.electricity).tolist() == [0.1] * 4
    assert case.profiles["heat"] == pytest.approx((100, 60, 100, 100)) and not basis.warnings
    board.clock.time = hour(96)
    case, basis = board.case_for(horizon(96))
    assert case.profiles["heat"] == (100,) * 4 and "heat has no value for 2026-03-14T00:00" in basis.warnings[0]


def test_a_warning_that_each_plan_repeats_is_logged_once(board, caplog):
    for start in (96, 97, 110, 130, 200):
        commit(board, start, [100] * 4)
        assert "has no value" in board.plan.warnings[0]
    logged = [line.split()[8] for line in caplog.messages if "has no value" in line]
    assert logged == ["2026-03-14T00:00+00:00.", "2026-03-18T08:00+00:00."]


def test_an_edited_folder_counts_at_once_and_a_broken_one_does_not_stop_the_board(board):
    path = board.out.with_name("folder") / "profiles.csv"
    assert board.region == "only"
    path.write_text("time,heat\n2026-03-10T00:00,7\n")
    assert board.case_for(horizon(0, 1))[0].profiles["heat"] == (7,)
    path.write_text("time,heat\n2026-03-10T00:00,seven\n")
    case, basis = board.case_for(horizon(0, 1))
    assert case.profiles["heat"] == (7,) and "as it was last read" in basis.warnings[0]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (Forecast(times=(hour(-3),), profiles={"heat": (1,)}), "stale"),
        (Forecast(times=(hour(400),), profiles={"heat": (1,)}), "14 days"),
        (Forecast(times=(hour(2), hour(1)), profiles={"heat": (1, 1)}), "do not rise"),
        (Forecast(times=(hour(1),), profiles={"price": (1,)}), "no profile 'price'"),
        (Forecast(times=(hour(1),), profiles={"heat": (1, 2)}), "2 values for 1 times"),
        (Forecast(times=(hour(1),), profiles={"heat": (100_000,)}), "Check its unit"),
        (Readings(time=hour(-3), level_kwh={"tank": 1}), "stale"),
        (Readings(time=hour(1), level_kwh={"tank": 1}), "future"),
        (Readings(time=hour(0), level_kwh={"tank": 2000}), "impossible"),
        (Readings(time=hour(0), level_kwh={"tank": 1}, input_kw={"kettle": 1}), "no 'kettle'"),
    ],
)
def test_unusable_input_is_refused_whole(board, given, words):
    with pytest.raises(InputError, match=words):
        board.take_forecast(given) if isinstance(given, Forecast) else board.take_readings(given)
    assert not (board.out / "inputs.json").exists()


def test_a_board_plans_alone_only_when_the_old_plan_no_longer_serves(board):
    def source_at(start):
        board.clock.time = hour(start)
        asyncio.run(OwnPlanner(board).plan())
        return board.plan.sources[board.plan.step_at(hour(start))]

    commit(board, 0, [100] * 4)
    assert [source_at(start) for start in range(5)] == ["agreed"] * 3 + ["alone"] * 2
    board.take_forecast(Forecast(times=(hour(5),), profiles={"heat": (250,)}))
    source_at(5)
    assert board.plan.end == hour(7)
    now = {key.quantity: values[5] for key, values in board.plan.series.items() if key.kind in ("converter", "storage")}
    assert now["input_kw"] + now["discharge_kw"] - now["charge_kw"] == pytest.approx(250, abs=0.1)


def test_damaged_files_cost_only_what_they_held(board, caplog):
    commit(board, 0, [100] * 4)
    (board.out / "plan.json").write_text("{")
    assert restarted(board).plan is None and "plan.json is not valid JSON" in caplog.text


def test_the_window_keeps_even_steps_through_a_change_of_the_clocks(board):
    rows = [f"2026-10-25T0{clock}:00,{kw}" for clock, kw in zip((1, 2, 2, 3), (10, 20, 30, 40), strict=True)]
    (board.out.with_name("folder") / "profiles.csv").write_text("\n".join(["time,heat", *rows]))
    start = minute_of(datetime(2026, 10, 24, 23, tzinfo=UTC))
    case, basis = board.case_for(horizon(0).model_copy(update={"start": start, "zone": "Europe/Berlin"}))
    assert [time[11:] for time in case.times] == ["01:00+02:00", "02:00+02:00", "02:00+01:00", "03:00+01:00"]
    assert (case.profiles["heat"], basis.warnings) == ((10, 20, 30, 40), ())
