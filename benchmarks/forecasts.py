"""How well a board's forecaster does on a case's loads and sources, beside the last like day.

    python benchmarks/forecasts.py CASE --from 2019-02-01 --to 2019-03-01 [--zone Europe/London] [--seed 0]

In each step it knows the loads up to that step's. Every six hours it gets a weather forecast, whose error is a random
walk that reaches a standard deviation of 1.5 K and 25 % a day ahead. From --from on, it never learns the true weather.
The figures are a board's own score: the mean absolute error over the next 24 hours, as a share of the mean.
"""

import argparse
import math
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from edge_agent.case import Case
from edge_agent.casefiles import load_open
from edge_agent.forecasting import Forecaster, Weather, forecast_profiles
from edge_agent.forecasting.errors import Errors, Issued, Scorer
from edge_agent.rolling.folder import step_minutes_of
from messages.rounds import Array
from messages.timeline import Span, Timeline, minutes_of
from mries_common.timezones import zone_named

KELVIN_A_DAY_AHEAD, SUN_A_DAY_AHEAD = 1.5, 0.25
WEATHER_EVERY_HOURS, WEATHER_HOURS = 6, 36


class Site:
    """The forecaster's `Past`. It withholds every load from `now` on."""

    def __init__(self, case: Case, zone: ZoneInfo, seed: int) -> None:
        self.case, self.random, self.now = case, np.random.default_rng(seed), 0
        self.starts = minutes_of(map(datetime.fromisoformat, case.times), zone)
        self.true = {name: Timeline.of(self.starts, row, step_minutes_of(case)) for name, row in case.profiles.items()}
        self.told = {
            key: Timeline.of(self.starts, case.profiles[str(name)], step_minutes_of(case))
            for key, name in case.weather.profile_items()
        }

    def values(self, name: str, span: Span) -> Array:
        return np.where(span.starts < self.now, self.true[name].means(span.starts, span.step_minutes), np.nan)

    def weather(self, span: Span) -> Weather:
        return Weather(**{key: line.means(span.starts, span.step_minutes) for key, line in self.told.items()})

    def forecast_weather(self, step: int) -> None:
        steps = slice(step, step + self.case.steps_in(WEATHER_HOURS))
        for key, name in self.case.weather.profile_items():
            true = self.true[str(name)].values[steps]
            error = np.cumsum(self.random.normal(size=len(true))) * math.sqrt(self.case.step_hours / 24)
            sun = true * np.maximum(1 + SUN_A_DAY_AHEAD * error, 0)
            self.told[key].values[steps] = true + KELVIN_A_DAY_AHEAD * error if key == "temperature_c" else sun


def errors_of(case: Case, arguments: argparse.Namespace) -> Errors:
    zone, names, day = zone_named(arguments.zone), sorted(forecast_profiles(case)), case.steps_in(24)
    site, forecaster, scorer = Site(case, zone, arguments.seed), Forecaster(), Scorer(Errors())
    first, end = np.searchsorted(site.starts, minutes_of([arguments.start, arguments.end], zone)).tolist()
    for count, step in enumerate(range(first, end)):
        site.now = int(site.starts[step])
        if count % case.steps_in(WEATHER_EVERY_HOURS) == 0:
            site.forecast_weather(step)
        if count % arguments.every == 0:
            span = Span(site.now, day + 1, step_minutes_of(case))
            found = forecaster.forecast(names, site, span, zone, {name: case.profiles[name][step] for name in names})
            scorer.note(Issued(span, found, found))
        if count % day == 0 or step == end - 1:
            scorer.score(site.now, site.values, {}, zone)
    return scorer.errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", type=Path)
    parser.add_argument("--from", dest="start", type=datetime.fromisoformat, required=True)
    parser.add_argument("--to", dest="end", type=datetime.fromisoformat, required=True)
    parser.add_argument("--zone", default="UTC")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, metavar="STEPS", help="forecast only this often, to save time")
    arguments = parser.parse_args()
    print("| profile | ours | last like day | less by |\n|---|---|---|---|")
    for name, shares in errors_of(load_open(arguments.case), arguments).shares.items():
        ours, like = shares["ours"], shares["last_like_day"]
        print(f"| {name} | {ours:.1%} | {like:.1%} | {1 - ours / like if like else math.nan:.0%} |")


if __name__ == "__main__":
    main()
