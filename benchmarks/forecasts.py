"""How well a board forecasts a case's loads and sources, beside the last like day.

    python benchmarks/forecasts.py CASE --from 2019-02-01 --to 2019-03-01 [--zone Europe/London] [--seed 0]

Each region gets a real board, with the rows before --from as its history. In each step it is sent the true loads, and
is asked for a plan's case. Every six hours it gets a weather forecast, whose error has a standard deviation of 1.5 K
and 25 % a day ahead. Half of that error's variance is shared by all steps of one forecast. The board is never told the
true weather. The figures are the board's own record: the mean absolute error over the next 24 hours, as a share of the
mean.
"""

import argparse
import math
import tempfile
import time
from datetime import datetime
from pathlib import Path

import numpy as np

from edge_agent.case import Case
from edge_agent.casefiles import load_open, write_case
from edge_agent.equipment import Sample
from edge_agent.forecasting.errors import read_errors
from edge_agent.metering import profile_points
from edge_agent.rolling.board import Board
from edge_agent.rolling.folder import step_minutes_of
from edge_agent.rolling.inputs import Forecast
from messages.horizon import Horizon
from messages.timeline import minutes_of, moment_at
from mries_common.clock import Clock
from mries_common.timezones import zone_named
from sim.partition import partition

KELVIN_A_DAY_AHEAD, SUN_A_DAY_AHEAD = 1.5, 0.25
WEATHER_EVERY_HOURS, WEATHER_HOURS = 6, 36


class SetClock(Clock):
    time = moment_at(0)

    def now(self) -> datetime:
        return self.time


def weather_forecast(case: Case, times: list[datetime], step: int, random: np.random.Generator) -> Forecast:
    steps = slice(step, step + case.steps_in(WEATHER_HOURS))
    growth = np.sqrt((1 + np.arange(len(times[steps]))) * case.step_hours / 24)
    profiles = {}
    for key, name in case.weather.profile_items():
        true = np.array(case.profiles[str(name)][steps])
        error = growth * (random.normal() + random.normal(size=len(true))) / math.sqrt(2)
        sun = np.clip(true * (1 + SUN_A_DAY_AHEAD * error), 0, 1400)
        profiles[str(name)] = (true + KELVIN_A_DAY_AHEAD * error if key == "temperature_c" else sun).tolist()
    return Forecast(times=tuple(times[steps]), profiles=profiles)


def run_region(case: Case, arguments: argparse.Namespace, work: Path) -> None:
    zone = zone_named(arguments.zone)
    minutes = minutes_of(map(datetime.fromisoformat, case.times), zone)
    times = list(map(moment_at, minutes.tolist()))
    first, end = np.searchsorted(minutes, minutes_of([arguments.start, arguments.end], zone)).tolist()
    points = {name: found[0] for name, found in profile_points(case).items()}
    hidden, blanks = {*points, *case.weather.columns()}, (math.nan,) * (case.steps - first)
    known = {name: row[:first] + blanks if name in hidden else row for name, row in case.profiles.items()}
    write_case(case.model_copy(update={"profiles": known}), work / "folder")
    table = work / "folder" / "profiles.csv"
    table.write_text(table.read_text().replace(",nan", ","))
    clock, random, day = SetClock(), np.random.default_rng(arguments.seed), case.steps_in(24)
    board = Board(work / "folder", work / "out", clock)
    tariff, sampling_s, planning_s = ((0.0,) * day, (0.0,) * day, (), (), ()), [], []
    for step in range(first, end):
        clock.time = times[step]
        if case.weather.columns() and (step - first) % case.steps_in(WEATHER_EVERY_HOURS) == 0:
            board.take_forecast(weather_forecast(case, times, step, random))
        began = time.process_time()
        board.take_sample(Sample(clock.time, {point: case.profiles[name][step] for name, point in points.items()}))
        sampled = time.process_time()
        sampling_s.append(sampled - began)
        if (step - first) % arguments.every == 0:
            board.case_for(Horizon(start=int(minutes[step]), steps=day, zone=zone.key, tariff=tariff))
            planning_s.append(time.process_time() - sampled)
    board.close()
    for name, shares in read_errors(board.out).items():
        ours, like = shares["ours"], shares["last_like_day"]
        print(f"| {name} | {ours:.1%} | {like:.1%} | {1 - ours / like:.0%} |" if like else f"| {name} | {ours:.1%} |")
    if arguments.times:
        print(f"CPU ms in each step of {step_minutes_of(case)} minutes:", end=" ")
        print(f"sample {1e3 * np.mean(sampling_s[1:]):.2f}, a plan's case {1e3 * np.mean(planning_s[1:]):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("case", type=Path)
    parser.add_argument("--from", dest="start", type=datetime.fromisoformat, required=True)
    parser.add_argument("--to", dest="end", type=datetime.fromisoformat, required=True)
    parser.add_argument("--zone", default="UTC")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every", type=int, default=1, metavar="STEPS", help="forecast only this often, to save time")
    parser.add_argument("--times", action="store_true", help="also show CPU times")
    arguments = parser.parse_args()
    print("| profile | ours | last like day | less by |\n|---|---|---|---|")
    for region in partition(load_open(arguments.case)).regions.values():
        with tempfile.TemporaryDirectory() as work:
            run_region(region, arguments, Path(work))


if __name__ == "__main__":
    main()
