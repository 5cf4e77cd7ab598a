"""Forecasts of made-up buildings, whose rules are known."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from edge_agent.forecasting import Forecaster, Weather
from edge_agent.forecasting.errors import Errors, Issued, Scorer
from messages.timeline import Span, Timeline, minute_of, moment_at

BERLIN = ZoneInfo("Europe/Berlin")
FIRST = minute_of(datetime(2026, 2, 16, tzinfo=UTC))
"""A Monday. The clocks change 41 days later."""


class Site:
    def __init__(self, step_minutes=60, days=46):
        self.span = Span(FIRST, days * 1440 // step_minutes, step_minutes)
        local = [moment_at(minute).astimezone(BERLIN) for minute in self.span.starts.tolist()]
        day, random = (self.span.starts - FIRST) / 1440, np.random.default_rng(1)
        self.celsius = np.interp(day, np.arange(days), random.uniform(-5, 12, days))
        self.sun = (
            600 * np.maximum(-np.cos(2 * np.pi * day), 0).round(6) * random.uniform(0.1, 1, days)[day.astype(int)]
        )
        is_open = np.array([time.weekday() < 5 and 8 <= time.hour < 18 for time in local])
        self.profiles = {"heat": 20 * (15 - self.celsius) + 100 * is_open, "pv": 0.2 * self.sun}

    def values(self, name, span):
        return self._cut(self.profiles[name], span)

    def weather(self, span):
        return Weather(self._cut(self.celsius, span), self._cut(self.sun, span))

    def day(self, number):
        return Span(FIRST + 1440 * number, 1440 // self.span.step_minutes, self.span.step_minutes)

    def forecast(self, number, forecaster=None, **present):
        return (forecaster or Forecaster()).forecast(self.profiles, self, self.day(number), BERLIN, present)

    def _cut(self, values, span):
        length = self.span.step_minutes
        return Timeline.of(self.span.starts, values, length).means(span.starts, span.step_minutes)


def share_missed(forecast, truth):
    return np.abs(forecast - truth).mean() / truth.mean()


@pytest.mark.parametrize("step_minutes", [60, 15])
def test_it_learns_the_weather_and_local_opening_hours_through_a_change_of_the_clocks(step_minutes):
    site = Site(step_minutes)
    found = site.forecast(43)
    for name in site.profiles:
        assert share_missed(found[name], site.values(name, site.day(43))) < 0.05
    assert found["pv"].min() == found["pv"][0] == 0


def test_it_does_not_look_ahead():
    site = Site()
    before = site.forecast(30)
    site.profiles["heat"][30 * 24 :] = 0
    assert site.forecast(30)["heat"].tolist() == before["heat"].tolist()


def test_the_latest_error_corrects_the_next_hours_most():
    site = Site()
    usual = site.forecast(30)["heat"]
    change = site.forecast(30, heat=usual[0] + 100)["heat"] - usual
    assert change[1] > 50 > change[12]


def test_gaps_a_spike_and_a_lost_weather_forecast_do_little_harm():
    site = Site()
    truth = site.values("heat", site.day(30))
    site.profiles["heat"][400:500], site.profiles["heat"][650] = np.nan, 5000
    assert share_missed(site.forecast(30)["heat"], truth) < 0.05
    site.celsius[30 * 24 :] = site.sun[30 * 24 :] = np.nan
    assert share_missed(site.forecast(30)["heat"], truth) < 0.35


def test_a_prior_serves_until_there_is_history():
    site, forecaster = Site(), Forecaster()
    forecaster.priors.append(lambda name, span, weather: 0.5 * weather.irradiance_w_m2 if name == "pv" else None)
    assert list(site.forecast(0, forecaster)) == ["pv"]
    for number, kw_per_w_m2 in ((2, 0.5), (9, 0.2)):
        sun = site.weather(site.day(number)).irradiance_w_m2
        assert site.forecast(number, forecaster)["pv"].sum() == pytest.approx(kw_per_w_m2 * sun.sum(), rel=0.1)


def test_errors_are_scored_once_beside_the_last_like_day_and_by_lead_time():
    def metered(name, span):
        """100 kW in the first week and 200 kW after it; the PV gives 50 kW."""
        return np.full(span.steps, 50.0) if name == "pv" else np.where(span.starts < FIRST + 7 * 1440, 100.0, 200.0)

    scorer, span, signs = Scorer(Errors()), Span(FIRST + 7 * 1440 - 60, 25, 60), {"power": {"load": 1, "pv": -1}}
    forecast = {"load": metered("load", span) - np.arange(25), "pv": np.full(25, 50.0) + np.arange(25)}
    scorer.note(Issued(span, forecast, forecast))
    for until in (span.start + 600, span.end, span.end + 600):
        scorer.score(until, metered, signs, ZoneInfo("UTC"))
    assert scorer.errors.shares["load"] == pytest.approx({"ours": 12.5 / 200, "last_like_day": 0.5})
    deviation = scorer.errors.deviation_kw("power", np.array([0, 1, 24, 48]), guess_kw=0)
    assert deviation * np.sqrt(13) == pytest.approx([0, 2, 48, 48])
