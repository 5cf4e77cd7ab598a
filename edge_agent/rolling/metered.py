"""What the meters mean for the plans: the readings that a plan starts from, the peak so far, and what is news."""

from datetime import datetime

import numpy as np

from edge_agent.devices.device import LEVEL
from edge_agent.equipment import CONNECTION, Point, Sample
from edge_agent.metering import PEAK, Meters, Reading
from edge_agent.metering.history import KEPT_DAYS
from edge_agent.metering.points import DRAWN, KW, LIMIT
from edge_agent.rolling.folder import OpenFolder
from edge_agent.rolling.inputs import Measured
from edge_agent.rolling.plan import Plan
from edge_agent.rolling.quantities import MEASURED
from edge_agent.schedule import Key
from messages.horizon import Horizon
from messages.timeline import DAY_MINUTES, minute_of, moment_at
from mries_common.timezones import zone_named

NEWS_SHARE_OF_LOAD = 0.1
"""Of the profile's highest value in the plan."""
NEWS_SHARE_OF_STORE = 0.05
"""Of its capacity."""
_NEWS_PAUSE_S = 60


def measured_by(meters: Meters, folder: OpenFolder, stored: Measured) -> Measured:
    """The latest readings. Earlier releases `stored` theirs in inputs.json."""
    latest = {quantity: dict(getattr(stored, quantity)) for quantity in MEASURED}
    for device in folder.case.regions[0].devices:
        for quantity in device.measured:
            if reading := meters.latest(Point(device.kind, device.name, quantity)):
                latest[quantity][device.name] = reading
    return Measured(peak_kw=meters.latest(PEAK) or stored.peak_kw, **latest)


def metered_peak(
    meters: Meters, told: Reading | None, filed_kw: float, plan: Plan | None, horizon: Horizon | None
) -> Reading | None:
    """The peak so far, at the end of the last metered step. It goes on from what the site `told`, or the plan knew."""
    imports = (meters.latest(PEAK._replace(quantity=quantity)) for quantity in (KW, DRAWN))
    if horizon is None or not (read_at := [reading.seconds for reading in imports if reading]):
        return told
    until = meters.grid.start_of(max(read_at)) // 60
    if told and told.seconds >= 60 * until:
        return told
    begins = _period_start(until - 1, horizon)
    since, floor_kw = begins, filed_kw
    if plan and plan.basis.filed_peak_kw == filed_kw:
        floor_kw = (plan.plants[0].peak_kw or 0.0) if plan.first >= begins else 0.0
        if known := max(filter(None, [told, plan.basis.measured.peak_kw]), default=None):
            since, floor_kw = (int(known.seconds // 60), known.value) if known.seconds > 60 * begins else (begins, 0.0)
            if since >= until:
                return known
    elif plan:
        since = max(begins, plan.basis.first)
    elif told and told.seconds > 60 * begins:
        since, floor_kw = int(told.seconds // 60), told.value
    peak_kw = meters.peak_kw(since, until)
    return told if peak_kw is None else Reading(60.0 * until, max(floor_kw, peak_kw))


def _period_start(minute: int, horizon: Horizon) -> int:
    if (period := horizon.tariff_values.get("peak_period")) is None:
        return minute - KEPT_DAYS * DAY_MINUTES
    local = moment_at(minute).astimezone(zone := zone_named(horizon.zone))
    return minute_of(datetime(local.year, local.month if period == "month" else 1, 1, tzinfo=zone))


class NewsWatch:
    """Tells the few samples that are worth a look from the planner."""

    def __init__(self) -> None:
        self._step: int | None = None
        self._told: dict[Point, Reading] = {}
        """How far from the plan each point was, when it last was news."""
        self._limits: dict[Point, float] = {}
        self._plan: Plan | None = None

    def is_news(self, sample: Sample, meters: Meters, folder: OpenFolder, plan: Plan | None) -> bool:
        seconds = sample.time.timestamp()
        step = meters.grid.start_of(seconds)
        is_news = step != self._step and bool(sample.values)
        if is_news or plan is not self._plan:
            self._told = {} if is_news else {point: told._replace(value=0.0) for point, told in self._told.items()}
            self._step, self._plan = step, plan
        for point, value in sample.values.items():
            if point.kind == CONNECTION and point in (PEAK, LIMIT):
                is_news |= self._limits.get(point) != value
                self._limits[point] = value
            elif plan and (off := _off_plan(point, value, sample.time, meters, folder, plan)) is not None:
                told = self._told.get(point, Reading(-np.inf, 0.0))
                if abs(off - told.value) > 1 and abs(seconds - told.seconds) >= _NEWS_PAUSE_S:
                    self._told[point], is_news = Reading(seconds, off), True
        return is_news


def _off_plan(
    point: Point, value: float, time: datetime, meters: Meters, folder: OpenFolder, plan: Plan
) -> float | None:
    """How far a level or a profile is from the plan, where 1 is enough to matter."""
    if point.quantity == LEVEL:
        if (step := plan.step_at(time)) is None or not (capacity_kwh := meters.ranges[point].high):
            return None
        levels = plan.series.get(Key(folder.case.regions[0].name, *point))
        before = getattr(plan.plants[step], LEVEL).get(point.name)
        if levels is None or before is None:
            return None
        share = (time.timestamp() / 60 - plan.first) / plan.step_minutes - step
        return float(value - before - share * (levels[step] - before)) / (NEWS_SHARE_OF_STORE * capacity_kwh)
    point = point._replace(quantity=KW) if point.quantity == DRAWN else point
    planned = plan.basis.profiles.get(folder.profile_of.get(point, ""), ())
    step = (minute_of(time) - plan.basis.first) // plan.step_minutes
    if not 0 <= step < len(planned) or (present := meters.in_this_step(point, time)) is None:
        return None
    return (present - planned[step]) / max(NEWS_SHARE_OF_LOAD * max(map(abs, planned)), 0.1)
