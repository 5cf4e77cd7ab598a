"""What the services of a closed loop may know of its case, and from when. All else is the plant's alone."""

import math
import zlib
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from pathlib import Path

import numpy as np

from cloud_broker.folder import PRICES_FILE
from edge_agent.case import Case, Emissions, Prices
from messages.rounds import Array
from messages.tariff import SERIES_KEYS
from messages.timeline import DAY_MINUTES, SEARCHED_DAYS, minute_of, moment_at
from mries_common.files.atomic import write_atomically
from mries_common.tables import csv_text
from sim.partition import partition
from sim.replay.closed.period import Period
from sim.replay.forecasts import profile_uses

FORECAST_EVERY_HOURS = 6
TEMPERATURE_ERROR_K, IRRADIANCE_ERROR = 1.5, 0.25
"""Standard deviations a day ahead. They grow with the root of the lead time."""
PRICES_COME_AT = time(12)

Forecast = tuple[str, list[datetime], dict[str, Array]]
"""A region, times, and profiles."""


class Knowledge:
    def __init__(self, period: Period, horizon_hours: float, seed: int) -> None:
        self._period, self._seed, self._case = period, seed, period.case
        case = self._case
        self._series = {name: case.series(name) for name in case.profiles}
        self._every = case.steps_in(FORECAST_EVERY_HOURS)
        self._reach = case.steps_in(horizon_hours + 2 * FORECAST_EVERY_HOURS)
        self._prices_until = 0
        hidden = {name for name, is_uncertain in profile_uses(case) if is_uncertain} - case.weather.columns()
        self._known: dict[str, list[str]] = {}
        self._unmetered: dict[str, list[str]] = {}
        for name, own in partition(case).regions.items():
            columns = own.model_copy(update={"prices": Prices(electricity=0.0), "emissions": Emissions()}).columns()
            metered = {column for column, is_uncertain in profile_uses(own.regions[0]) if is_uncertain}
            self._known[name] = sorted(columns - hidden)
            self._unmetered[name] = sorted(columns & hidden - metered)

    def history(self) -> Case:
        """For the boards' folders. With no rows before the period, they get its first, which they see at once."""
        before = self._period.rows.start
        return self._period.timed(-before, 0 if before else 1)

    def forecasts_before(self, step: int) -> Iterator[Forecast]:
        """The weather, with its errors, and the profiles that are known ahead."""
        if step % self._every == 0:
            steps = range(step, min(step + self._reach, self._case.steps))
            for region, columns in self._known.items():
                yield region, self._times(steps), {name: self._forecast(name, steps) for name in columns}

    def news_at(self, step: int) -> Iterator[Forecast]:
        """The present values of a feeder's loads and generators, for which a board has no meter of its own."""
        for region, columns in self._unmetered.items():
            present = {name: self._series[name][step : step + 1] for name in columns}
            yield region, self._times(range(step, step + 1)), present

    def publish_prices(self, step: int, cloud_folder: Path) -> None:
        """To the end of the day, and from noon to the end of the next. Two weeks back serve to fill what is missing."""
        period, span = self._period, self._period.span
        now = moment_at(span.start + step * span.step_minutes).astimezone(period.zone)
        end = datetime.combine(now.date() + timedelta(days=1 + (now.time() >= PRICES_COME_AT)), time(), period.zone)
        until = min(math.ceil((minute_of(end) - span.start) / span.step_minutes), span.steps)
        if until > self._prices_until:
            self._prices_until = until
            known = period.timed(
                max(step - SEARCHED_DAYS * DAY_MINUTES // span.step_minutes, -period.rows.start), until
            )
            prices = {key: values for key, values in known.tariff.values().items() if key in SERIES_KEYS}
            rows = zip(known.times, *prices.values(), strict=True)
            write_atomically(cloud_folder / PRICES_FILE, csv_text(("time", *prices), rows))

    def _times(self, steps: range) -> list[datetime]:
        return [moment_at(self._period.span.start + step * self._period.span.step_minutes) for step in steps]

    def _forecast(self, name: str, steps: range) -> Array:
        truth, weather = self._series[name][steps.start : steps.stop], self._case.weather
        if name not in weather.columns():
            return truth
        made_at = minute_of(self._times(steps[:1])[0])
        random = np.random.default_rng([self._seed, abs(made_at), zlib.crc32(ascii(name).encode())])
        error = np.cumsum(random.standard_normal(len(steps))) * math.sqrt(self._case.step_hours / 24)
        if name == weather.temperature_c:
            return np.round(truth + TEMPERATURE_ERROR_K * error, 2)
        return np.round(truth * np.maximum(1 + IRRADIANCE_ERROR * error, 0.0), 3)
