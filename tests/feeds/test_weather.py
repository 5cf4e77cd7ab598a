"""A board's weather feed on a virtual clock, and the model of a roof."""

import asyncio
import json
import logging
from datetime import UTC, datetime

import numpy as np
import pytest

from edge_agent.casefiles import write_case
from edge_agent.rolling.board import Board
from edge_agent.weather.feed import WeatherFeed
from edge_agent.weather.open_meteo import read_forecast
from edge_agent.weather.pv import output_kw, sun_at
from edge_agent.weather.settings import Roof, read_weather_settings
from edge_agent.weather.stored import WeatherForecast
from messages.alarms import Alarm
from messages.horizon import Horizon
from messages.tariff import Tariff
from messages.timeline import minute_of
from mries_common.errors import InputError
from mries_common.virtual_clock import VirtualClock
from tests.builders import case_of
from tests.feeds.mocks import HOUR, MINUTE, moments

START = datetime(2026, 3, 28, 6, tzinfo=UTC)
"""The clocks change in the next night."""
ROOF = '[[weather.roofs]]\nprofile = "{}"\npeak_kw = {}\ntilt_deg = 0\nazimuth_deg = 180\nlosses = 0\n'


class Running:
    def __init__(self, mock, root):
        self.mock, self.root, self.clock, self.task = mock, root, VirtualClock(START), None
        self.runner = asyncio.Runner(loop_factory=self.clock.new_event_loop)
        mock.now = self.clock.now

    def start(self, more="", minutes=60):
        region = {"name": "home", "bus": "1", "sources": [{"name": "pv", "carrier": "electricity", "max_kw": "pv"}]}
        case = case_of(
            (0.1,),
            {"pv": (1.0,), "farm": (1.0,), "celsius": (10.0,), "sun": (100.0,)},
            step_hours=minutes / 60,
            regions=[region],
            generators=[{"name": "farm", "bus": "1", "max_kw": 50, "profile": "farm"}],
            weather={"temperature_c": "celsius", "irradiance_w_m2": "sun"},
        )
        write_case(case, self.root / "home")
        settings = f'[weather]\nlatitude = 52.5163\nlongitude = 13.3777\nurl = "{self.mock.url("open-meteo")}"\n'
        (self.root / "home/board.toml").write_text(f"format = 1\n{settings}{more}")
        if self.task:
            self.task.cancel()
        self.board = Board(self.root / "home", self.root / "out", self.clock)
        self.feed = WeatherFeed(self.board, read_weather_settings(self.root / "home"))
        self.task = self.runner.get_loop().create_task(self.feed.run())

    def until(self, hours):
        """The alarm's text."""
        self.runner.run(self.clock.sleep(self.clock.seconds_until(START + hours * HOUR)))
        assert not self.task.done()
        return self.board.alarms.texts.get((Alarm.STALE_WEATHER, ""))

    def planned(self, first_hour, steps):
        tariff = Tariff.of(("",) * steps, {"electricity": (0.1,) * steps, "gas": (0.04,) * steps})
        horizon = Horizon.of(tariff, start=minute_of(START + first_hour * HOUR), zone="Europe/Berlin")
        return self.board.case_for(horizon)[0].profiles


@pytest.fixture
def running(mock, tmp_path):
    running = Running(mock, tmp_path)
    with running.runner:
        yield running


@pytest.mark.parametrize("minutes", [15, 60])
def test_a_plan_gets_each_steps_own_weather_and_the_roofs_yield(mock, running, minutes):
    running.start(ROOF.format("pv", 4) + ROOF.format("pv", 6) + ROOF.format("farm", 1), minutes)
    assert running.until(0.5) is None and running.board.news.is_set()
    starts, step = moments(START + HOUR, START + 31 * HOUR, minutes * MINUTE), minutes * MINUTE
    true = np.array(
        [np.mean([mock.weather(at) for at in moments(s + MINUTE / 2, s + step, MINUTE)], 0) for s in starts]
    )
    profiles = running.planned(1, len(starts))
    assert profiles["celsius"] == pytest.approx(true[:, 0], abs=0.15)
    assert profiles["sun"] == pytest.approx(true[:, 1], abs=3)
    # Level panels get the ground's irradiance, less what the glass reflects.
    assert profiles["pv"] == pytest.approx(10 * true[:, 1] / 1000, abs=0.15)
    assert profiles["farm"] == pytest.approx(np.array(profiles["pv"]) / 10, abs=1e-4)


def test_the_position_and_the_key_stay_private(mock, running, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setenv("MRIES_OPEN_METEO_KEY", "secret")
    mock.fault = lambda request: len(mock.requests) == 1 and (400, json.dumps({"reason": str(request.query)}))
    running.start(ROOF.format("pv", 4))
    assert "HTTP 400" in running.until(0.01) and running.until(24) is None and len(mock.requests) == 9
    query = mock.requests[0].query
    assert (query["latitude"], query["longitude"], query["apikey"]) == (
        "52.5",
        "13.4",
        "secret",
    ) and "tilt" not in query
    assert "non-commercial" in caplog.text and not any(word in caplog.text for word in ("secret", "52.5", "13.4"))


def without(variable, *places):
    def edit(body):
        answer = json.loads(body)
        for place in places:
            answer["hourly"][variable][place] = None
        return json.dumps(answer)

    return edit


@pytest.mark.parametrize(
    ("change", "told"),
    [
        ({"fault": lambda request: (502, "<html>")}, "HTTP 502"),
        ({"edit": lambda body: body[:500]}, "cut short"),
        ({"edit": lambda body: f"[{body}]"}, "no forecast"),
        ({"edit": without("shortwave_radiation", 23)}, "does not cover"),
        ({"edit": lambda body: body.replace("u00b0C", "u00b0F")}, "temperature_2m is not"),
        ({"weather": lambda at: (281.0, 0.0)}, "temperature_2m is not"),
        ({"now": lambda: START - 100 * HOUR}, "does not cover"),
    ],
    ids=range(7),
)
def test_a_wrong_answer_leaves_the_last_good_one_until_that_is_stale(mock, running, change, told):
    running.start(ROOF.format("pv", 4))
    running.until(1)
    good, before = running.planned(26, 8), {name: getattr(mock, name) for name in change}
    vars(mock).update(change)
    assert running.until(11.9) is None and told in running.until(12.1)
    assert running.planned(26, 8) == good and len(mock.requests) < 30
    vars(mock).update(before)
    assert running.until(12.7) is None


def test_a_limit_and_the_forecast_outlast_a_restart(mock, running):
    running.start(ROOF.format("pv", 4))
    running.until(1)
    good, mock.fault = running.planned(26, 8), lambda request: (429, '{"error": true}')
    running.until(3.1)
    running.start(ROOF.format("pv", 4))
    assert running.until(3.9) is None and len(mock.requests) == 2 and running.planned(26, 8) == good


def test_local_times_and_missing_last_values_are_read():
    times = [f"{at:%FT%R}" for at in moments(datetime(2026, 3, 28), datetime(2026, 3, 31), HOUR)]
    hourly = {"time": times, "temperature_2m": [5] * 70 + [None] * 2, "shortwave_radiation": list(range(72))}
    units = {"temperature_2m": "°C", "shortwave_radiation": "W/m²"}
    found = read_forecast(json.dumps({"utc_offset_seconds": 3600, "hourly": hourly, "hourly_units": units}), START)
    assert found.span == (minute_of(START - 7 * HOUR), 69, 60) and found.irradiance_w_m2[:2] == (1, 2)


@pytest.mark.parametrize(
    ("more", "told"),
    [
        (ROOF.format("solar", 4), "no profile 'solar'"),
        (ROOF.format("pv", 4).replace("180", "-90"), "weather.roofs.0.azimuth_deg"),
        ("every_minutes = 1", "weather.every_minutes"),
    ],
)
def test_a_slip_in_the_settings_is_named(running, more, told):
    with pytest.raises(InputError, match=f"board.toml.*{told}"):
        running.start(more)


@pytest.mark.parametrize(
    ("place", "day", "tilt", "azimuth", "kwh", "best_hour"),
    [
        ((52.5, 13.4), "2026-06-21", 30, 180, 58.55, 11),
        ((52.5, 13.4), "2026-12-21", 60, 180, 35.26, 11),
        ((52.5, 13.4), "2026-03-20", 35, 90, 33.59, 8),
        ((-33.9, 151.2), "2026-01-15", 20, 0, 59.14, 2),
    ],
)
def test_a_roof_gives_what_pvlib_does_by_the_same_models(place, day, tilt, azimuth, kwh, best_hour):
    """The figures are pvlib 0.16's, by the minute, at 15 °C and with 65 % of the light that is above the air."""
    start = minute_of(datetime.fromisoformat(f"{day}T00:00Z"))
    _, _, up, beyond_air = sun_at(start + np.arange(1440).reshape(24, 60) + 0.5, *place)
    sun = (0.65 * beyond_air * np.maximum(up, 0)).mean(axis=1)
    forecast = WeatherForecast(start=start, minutes=60, temperature_c=[15] * 24, irradiance_w_m2=sun.tolist())
    roof = Roof(profile="pv", peak_kw=10, tilt_deg=tilt, azimuth_deg=azimuth)
    kw = output_kw(roof, *place, forecast)
    assert (kw.sum(), kw.argmax()) == (pytest.approx(kwh, rel=0.01), best_hour)
    assert output_kw(roof.model_copy(update={"inverter_kw": 3}), *place, forecast).max() == 3
