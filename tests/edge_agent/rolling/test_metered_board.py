"""What a board's meters and forecasts do to its plans."""

import json
import math

import numpy as np
import pytest

from edge_agent.casefiles import write_case
from edge_agent.equipment import Point, Sample
from edge_agent.forecasting.errors import read_errors
from edge_agent.rolling.board import Board
from edge_agent.rolling.inputs import Forecast, Readings
from edge_agent.site.intake import take_readings
from messages.timeline import minute_of
from mries_common.errors import InputError
from tests.builders import case_of
from tests.edge_agent.rolling.test_board import APRIL, MONTHLY, REGION, commit, horizon, hour, peak_so_far, restarted
from tests.services.looping import SetClock

HEAT, GRID = Point("load", "heat", "kw"), Point("connection", "electricity", "kw")
LEVEL = Point("storage", "tank", "level_kwh")


def board_with(tmp_path, rows=None, **parts):
    """`rows` are the cells of profiles.csv by hour, for the columns heat and outdoors."""
    profiles = {"heat": (100,) * 24, "outdoors": (5,) * 24}
    write_case(case_of(prices=(0.5,) * 24, profiles=profiles, regions=[REGION], **parts), tmp_path / "folder")
    if rows:
        lines = (f"{hour(at).isoformat()},{cells}" for at, cells in rows.items())
        (tmp_path / "folder" / "profiles.csv").write_text("\n".join(["time,heat,outdoors", *lines]))
    return Board(tmp_path / "folder", tmp_path / "out", SetClock(hour(0)))


def read(board, at, values):
    """Whether it was news."""
    board.clock.time = hour(at)
    board.news.clear()
    board.take_sample(Sample(hour(at), values))
    return board.news.is_set()


def test_each_step_takes_the_measurement_then_the_owners_forecast_then_the_file_then_its_own(tmp_path):
    board = board_with(tmp_path, {at: "100,5" if at < 0 else "70,5" if at < 3 else ",5" for at in range(-72, 9)})
    board.take_forecast(Forecast(times=(hour(0), hour(1)), profiles={"heat": (40, 50)}))
    read(board, 0, {HEAT: 100})
    case, basis = board.case_for(horizon(0))
    assert case.profiles["heat"] == pytest.approx((100, 50, 70, 100)) and not basis.warnings
    board.clock.time = hour(1)
    assert board.case_for(horizon(1))[0].profiles["heat"][0] == 50, "a reading tells only of its own step"


def test_with_no_history_at_all_the_first_reading_holds(tmp_path):
    board = board_with(tmp_path, {0: ",", 1: ","}, weather={"temperature_c": "outdoors"})
    case, basis = board.case_for(horizon(0))
    assert case.profiles["heat"] == (0,) * 4 and "the forecast of heat has no value" in basis.warnings[0]
    read(board, 0, {HEAT: 80})
    assert board.case_for(horizon(0))[0].profiles["heat"] == (80,) * 4


def test_it_learns_from_its_meters_and_weather_forecasts_and_records_its_errors(tmp_path):
    def celsius(at):
        return 5 + 8 * math.sin(at / 13)

    board = board_with(tmp_path, {0: "100,5"}, weather={"temperature_c": "outdoors"})
    for at in range(11 * 24):
        read(board, at, {HEAT: 10 * (15 - celsius(at))})
        if at % 24 == 0:
            ahead = range(at, at + 50)
            board.take_forecast(Forecast(times=map(hour, ahead), profiles={"outdoors": map(celsius, ahead)}))
        if at % 12 == 0:
            board.case_for(horizon(at))
    board.close()
    errors = read_errors(board.out)["heat"]
    assert errors["ours"] < errors["last_like_day"] / 4
    again = restarted(board)
    expected = [10 * (15 - celsius(at)) for at in range(264, 288)]
    assert again.case_for(horizon(264, 24))[0].profiles["heat"] == pytest.approx(expected, abs=8)
    deviation_kw = again.forecast_error_kw(horizon(263, 24).span(60))["heat"]
    assert 0 < deviation_kw[0] < deviation_kw[-1] < 50


def test_only_what_matters_to_the_plan_is_news(tmp_path):
    board = board_with(tmp_path)
    commit(board, 0, [300, 300, 100, 100])
    samples = [(0, 100, 500), (0.1, 104, 520), (0.5, 100, 610), (0.6, 130, 620), (0.7, 131, 640), (0.8, 130, 560)]
    news = [read(board, at, {HEAT: kw, LEVEL: kwh}) for at, kw, kwh in [*samples, (1, 100, 700)]]
    assert news == [True, False, False, True, False, True, True]
    for is_new in (True, False):
        board.news.clear()
        board.take_forecast(Forecast(times=(hour(2),), profiles={"heat": (40,)}))
        assert board.news.is_set() == is_new


def test_the_peak_so_far_is_what_was_metered_and_not_what_was_planned(tmp_path):
    board = board_with(tmp_path)
    peaks = []
    for at, kw in enumerate((250, 150, 280, 120, 90, 95), APRIL - 4):
        read(board, at, {GRID: kw})
        peaks.append(peak_so_far(board, at))
        commit(board, at, [300, 100] if at == APRIL - 3 else [100, 100], **MONTHLY)
    assert peaks == [0, 250, 250, 280, 0, 90]
    board.take_readings(Readings(time=hour(APRIL + 1), peak_so_far_kw=400))
    read(board, APRIL + 2, {GRID: 10})
    assert peak_so_far(restarted(board), APRIL + 2) == 400


def test_the_site_message_carries_every_point_and_one_bad_value_spares_the_rest(tmp_path):
    board = board_with(tmp_path)
    sample = Sample(hour(0), {HEAT: 90, GRID: 50, LEVEL: 1e6})
    with pytest.raises(InputError, match=r"level_kwh of 'tank' is impossible.*other values were taken"):
        take_readings(board, Readings.of(sample).model_dump_json(exclude_defaults=True).encode())
    assert set(board.meters.points) == {HEAT, GRID}


def test_the_readings_that_an_earlier_release_stored_still_count(tmp_path):
    (tmp_path / "out").mkdir()
    stored = {"format": 1, "measured": {"level_kwh": {"tank": [60 * minute_of(hour(0)), 123]}, "input_kw": {}}}
    (tmp_path / "out" / "inputs.json").write_text(json.dumps(stored))
    assert np.isclose(board_with(tmp_path).case_for(horizon(0))[0].regions[0].storages[0].initial_kwh, 123)
