"""Forecasts and readings: as a site gives them. The board keeps the forecasts in inputs.json."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import AwareDatetime, Field

from edge_agent.casefiles import profile_problems
from edge_agent.devices.device import Device
from edge_agent.equipment import Point, Sample
from edge_agent.metering import PEAK
from edge_agent.metering import Reading as Reading
from edge_agent.rolling.folder import OpenFolder
from edge_agent.rolling.quantities import MEASURED, with_device_fields
from messages.system import Frozen
from messages.timeline import (
    DAY_MINUTES,
    SEARCHED_DAYS,
    Minutes,
    Span,
    Timeline,
    label_of,
    minute_of,
    minutes_of,
    row_minutes,
)
from mries_common.errors import InputError

INPUTS_FILE = "inputs.json"
FORECAST_DAYS = 14
KEPT_DAYS = SEARCHED_DAYS // 2 + 1
"""Of past forecasts: enough to hold a like day."""
# A load in W where kW are meant would leave every plan infeasible.
IMPLAUSIBLE_FACTOR = 100


class Forecast(Frozen):
    """Each value holds until the next time, and for no longer than the usual distance between the times."""

    times: tuple[datetime, ...]
    profiles: dict[str, tuple[float, ...]]


@with_device_fields(MEASURED, float)
class Readings(Frozen):
    """What a site reports. Its topic promises these fields, and a kind of device may measure more."""

    time: AwareDatetime
    level_kwh: dict[str, float] = Field(default_factory=dict)
    input_kw: dict[str, float] = Field(default_factory=dict)
    peak_so_far_kw: float | None = None
    meters: dict[str, dict[str, dict[str, float]]] = Field(default_factory=dict)
    """Any point, by kind, name and quantity."""

    @classmethod
    def of(cls, sample: Sample) -> "Readings":
        meters: dict[str, dict[str, dict[str, float]]] = {}
        for (kind, name, quantity), value in sample.values.items():
            meters.setdefault(kind, {}).setdefault(name, {})[quantity] = value
        return cls(time=sample.time, meters=meters)

    def sample(self, devices: Sequence[Device]) -> Sample:
        """InputError if it is empty, or names a device that is not there."""
        values = {} if self.peak_so_far_kw is None else {PEAK: self.peak_so_far_kw}
        for quantity in MEASURED:
            kinds = {unit.name: unit.kind for unit in devices if quantity in unit.measured}
            for name, value in getattr(self, quantity).items():
                if name not in kinds:
                    known = ", ".join(kinds) or "none"
                    raise InputError(f"{quantity}: there is no {name[:100]!r}. Name one of: {known}.")
                values[Point(kinds[name], name, quantity)] = value
        for kind, names in self.meters.items():
            values |= {Point(kind, name, key): value for name in names for key, value in names[name].items()}
        if not values:
            raise InputError(f"the readings are empty. Give meters, {', '.join(MEASURED)} or peak_so_far_kw.")
        return Sample(self.time, values)


@with_device_fields(MEASURED, Reading)
class Measured(Frozen):
    """The latest reading of each kind."""

    peak_kw: Reading | None = None

    def of(self, device: Device) -> dict[str, Reading]:
        """By quantity."""
        fields = ((quantity, getattr(self, quantity)) for quantity in device.measured)
        return {quantity: readings[device.name] for quantity, readings in fields if device.name in readings}

    def since(self, used: "Measured", seconds: float) -> "Measured":
        """Those that are later than both the used ones and this time."""

        def is_new(reading: Reading, known: Reading | None) -> bool:
            return reading.seconds >= seconds and (known is None or reading.seconds > known.seconds)

        fresh = {
            key: {name: r for name, r in getattr(self, key).items() if is_new(r, getattr(used, key).get(name))}
            for key in MEASURED
        }
        return Measured(peak_kw=self.peak_kw if self.peak_kw and is_new(self.peak_kw, used.peak_kw) else None, **fresh)


class Intervals(Frozen):
    starts: tuple[int, ...] = ()
    ends: tuple[int, ...] = ()
    values: tuple[float, ...] = ()

    @property
    def timeline(self) -> Timeline:
        return Timeline(np.array(self.starts, np.int64), np.array(self.ends, np.int64), np.array(self.values))


class Inputs(Frozen):
    format: Literal[1] = 1
    forecasts: dict[str, Intervals] = Field(default_factory=dict)
    measured: Measured = Measured()
    """As an earlier release left them. New readings go to the meters."""

    def timeline(self, name: str, folder: OpenFolder, zone: ZoneInfo, span: Span) -> Timeline:
        """A profile's forecast, and profiles.csv where there is none: enough of it to hold the span's like days."""
        filed = folder.timelines(zone)[name].during(span, (SEARCHED_DAYS + 1) * DAY_MINUTES // folder.step_minutes)
        return self.forecasts[name].timeline.over(filed) if name in self.forecasts else filed

    def with_forecast(self, forecast: Forecast, folder: OpenFolder, zone: ZoneInfo, now: datetime) -> "Inputs":
        starts, present = minutes_of(forecast.times, zone), minute_of(now)
        if not (len(starts) and forecast.profiles):
            raise InputError("the forecast is empty. Give its times, and at least one profile.")
        if (np.diff(starts) <= 0).any():
            raise InputError("the forecast's times do not rise by a minute or more. Sort them, and give each once.")
        length = row_minutes(starts, folder.step_minutes)
        if starts[-1] + length <= present:
            raise InputError(f"the forecast is stale: it ended at {label_of(int(starts[-1]) + length, zone)}.")
        if starts[-1] > present + FORECAST_DAYS * DAY_MINUTES:
            raise InputError(f"the forecast reaches more than {FORECAST_DAYS} days ahead. Shorten it.")
        _check_profiles(forecast, folder, self, starts, zone)
        forecasts = {}
        for name in folder.profiles.keys() & {*self.forecasts, *forecast.profiles}:
            merged = self.forecasts.get(name, Intervals()).timeline
            if name in forecast.profiles:
                merged = Timeline.of(starts, forecast.profiles[name], length).over(merged)
            kept = merged.since(present - KEPT_DAYS * DAY_MINUTES)
            forecasts[name] = Intervals(
                starts=kept.starts.tolist(), ends=kept.ends.tolist(), values=kept.values.tolist()
            )
        return self.model_copy(update={"forecasts": forecasts})


def _check_profiles(forecast: Forecast, folder: OpenFolder, inputs: Inputs, starts: Minutes, zone: ZoneInfo) -> None:
    for name, values in forecast.profiles.items():
        if name not in folder.profiles:
            known = ", ".join(folder.profiles) or "none"
            raise InputError(f"there is no profile {name[:100]!r} to forecast. Prices aside, this region has: {known}.")
        if len(values) != len(starts):
            raise InputError(f"the profile {name!r} has {len(values)} values for {len(starts)} times.")
        usual, largest = float(np.abs(np.nan_to_num(folder.profiles[name])).max()), max(map(abs, values))
        if usual and largest > IMPLAUSIBLE_FACTOR * usual and name not in folder.case.weather.columns():
            raise InputError(
                f"the profile {name!r} reaches {largest:g}, and in profiles.csv only {usual:g}. Check its unit."
            )
    others = {name: values * len(starts) for name, values in folder.case.profiles.items()}
    # Limits that tie two profiles together are judged with the other's values for the same times.
    devices = folder.case.regions[0].devices
    tied = {getattr(unit, key) for unit in devices for keys in unit.ordered_profiles() for key in keys}
    span = Span(int(starts[0]), int(starts[-1] - starts[0]) + 1, 1)
    for name in tied & others.keys():
        if len((line := inputs.timeline(name, folder, zone, span)).starts):
            others[name] = tuple(line.filled(starts, 1, zone).values.tolist())
    times = tuple(label_of(minute, zone) for minute in starts.tolist())
    case = folder.case.model_copy(update={"times": times, "profiles": others | forecast.profiles})
    if problems := profile_problems(case):
        raise InputError(f"the forecast is impossible, as it would be in {problems[0]}.")
