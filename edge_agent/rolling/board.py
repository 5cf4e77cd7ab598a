"""What a board knows between runs, whether or not it has a link: its plan, its forecasts and its readings."""

import asyncio
import math
from collections.abc import Callable, Collection
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from edge_agent.alarms import Alarms
from edge_agent.case import Case
from edge_agent.equipment import LOAD, Sample
from edge_agent.forecasting.errors import ERRORS_FILE, Errors
from edge_agent.memos import Memos
from edge_agent.metering import Grid, Meters, oldest_usable
from edge_agent.metering.points import LIMIT
from edge_agent.outputs import SCHEDULE_FILE
from edge_agent.rolling.band import widened
from edge_agent.rolling.disk import Disk
from edge_agent.rolling.estimate import as_tracked, plant_at
from edge_agent.rolling.folder import step_minutes_of
from edge_agent.rolling.inputs import INPUTS_FILE, Forecast, Inputs, Measured, Readings
from edge_agent.rolling.metered import NewsWatch, measured_by, metered_peak
from edge_agent.rolling.networks import Networks
from edge_agent.rolling.outlook import Known, Outlook
from edge_agent.rolling.overrides import Overrides, under_limit
from edge_agent.rolling.plan import PLAN_FILE, Basis, Plan, Source, new_plan
from edge_agent.rolling.plant import Plant, starting_from, yielding_limits
from edge_agent.rolling.time_check import TimeCheck
from edge_agent.rolling.tracking import Tracking
from edge_agent.rolling.warning_log import WarningLog
from edge_agent.rolling.window import case_over
from edge_agent.schedule import Schedule
from edge_agent.schedule_file import schedule_text
from messages.bands import Grant, Reserve
from messages.horizon import Horizon, Request
from messages.memos import Subject, unpack_time
from messages.rounds import Array
from messages.timeline import Span, label_of, minute_of, minutes_of
from mries_common.clock import Clock
from mries_common.errors import InputError
from mries_common.timezones import local_zone, zone_named

LONGEST_HOLD = timedelta(minutes=5)
"""If the step's own plan has not come by then, the control layer goes on with the plan that it has."""


class Board:
    """Use it from the event loop's thread."""

    def __init__(self, folder: Path, out: Path, clock: Clock | None = None) -> None:
        self.out, self.clock = out, clock or Clock()
        self.on_plan: list[Callable[[Plan], None]] = []
        self.alarms, self.memos = Alarms(), Memos()
        self.disk = Disk(out, self.alarms)
        self.plan = self.disk.load(Plan, PLAN_FILE)
        self.overrides, self.tracking = Overrides(self.disk, self.alarms, self.clock.now()), Tracking(self.disk)
        self.time_check = TimeCheck(self.clock, self.alarms, self._last_alive())
        self.time_check.on_change.append(lambda: self.news.set())
        self.memos.readers[Subject.WELCOME] = lambda body: self.time_check.hear(unpack_time(body))
        self.news = asyncio.Event()
        """Set it when something has been learnt that the plan in force may not know. The own planner then looks."""
        self.replan_at: datetime | None = None
        """When the next own plan falls due, on a board that has meters to wait for."""
        self.joint_plan_at: datetime | None = None
        self.is_connected: Callable[[], bool] = lambda: False
        """To the shared broker."""
        self._grant: Grant | None = None
        self.memos.readers[Subject.GRANT] = self._take_grant
        self.on_request: list[Callable[[Request], None]] = []
        """Called when the board wants a new joint plan."""
        self.meters = Meters(out, self.alarms)
        self.on_sample: list[Callable[[Sample], None]] = []
        """Called with what the meters took of each sample."""
        self._news_watch, self._warning_log = NewsWatch(), WarningLog(self.clock)
        self._folder = self.networks = Networks(folder, self.disk, self.memos, self.on_plan)
        self._inputs = self.disk.load(Inputs, INPUTS_FILE) or Inputs()
        self._outlook = Outlook(self.disk.load(Errors, ERRORS_FILE), lambda text: self.disk.save(ERRORS_FILE, text))
        self.forecaster = self._outlook.forecaster

    @property
    def case(self) -> Case:
        """For its devices and their limits. InputError if the folder has never been usable."""
        return self._folder.latest().case

    @property
    def region(self) -> str:
        return self.case.regions[0].name

    @property
    def zone(self) -> ZoneInfo:
        return self.plan.zone if self.plan else local_zone()

    @property
    def is_replanning(self) -> bool:
        """While the step's own plan is awaited, the set points hold, so that no unit starts only to stop again."""
        return self.replan_at is not None and timedelta(0) <= self.clock.now() - self.replan_at < LONGEST_HOLD

    def take_forecast(self, forecast: Forecast) -> None:
        self._keep(self._inputs.with_forecast(forecast, self._folder.latest(), self.zone, self.clock.now()))

    def take_readings(self, readings: Readings) -> None:
        """Without `meters`, one bad value refuses the whole message, as the site topic has always promised."""
        self.take_sample(readings.sample(self.case.regions[0].devices), whole=not readings.meters)

    def take_sample(self, sample: Sample, *, whole: bool = False) -> None:
        """InputError if any value is refused. The others are still taken, unless it counts only as a `whole`."""
        if self.time_check.is_lost() and not self.time_check.wait_s:
            raise InputError("the board's clock is in doubt, so it takes no readings. Set the clock.")
        folder = self._folder.latest()
        first = self.plan.first if self.plan and self.plan.basis.horizon else folder.first_minute(self.zone)
        self.meters.ranges = folder.ranges
        self.meters.grid = Grid(60 * folder.step_minutes, 60 * (first % folder.step_minutes))
        taken, refusal = self.meters.take(sample, self.clock.now(), whole=whole)
        if self._news_watch.is_news(taken, self.meters, folder, self.plan):
            self.news.set()
        for listener in self.on_sample:
            listener(taken)
        if refusal:
            raise InputError(refusal)

    def close(self) -> None:
        """Save what is only in memory."""
        if self.meters.ranges:
            self._outlook.review(self._known(self.zone))
        self.meters.close()

    def forecast_error_kw(self, span: Span) -> dict[str, Array]:
        """By carrier: the standard deviation of the loads less the sources, for each step as it is seen from now."""
        return self._outlook.error_kw(self._known(self.zone), span)

    def _typical_errors_kw(self, span: Span) -> dict[str, float]:
        if not any(point.kind == LOAD for point in self.meters.points):
            return {}
        return {carrier: float(kw.mean()) for carrier, kw in self.forecast_error_kw(span).items()}

    def case_for(self, horizon: Horizon, span: Span | None = None) -> tuple[Case, Basis]:
        """The case of a plan, over the horizon's own steps unless others are given."""
        folder = self._folder.latest()
        is_joint, span = span is None, span or horizon.span(folder.step_minutes)
        timelines = self._outlook.timelines(self._known(zone_named(horizon.zone)), span)
        case, warnings = case_over(span, folder, timelines, horizon)
        # A one-off study of some other day says nothing about the plant.
        plan = self.plan if self.plan and (self.plan.basis.horizon or span.start <= self.plan.span.end) else None
        measured = self._measured(horizon)
        now = self.clock.now()
        plant = as_tracked(
            plant_at(span.start, case, plan, self._fresh_readings(measured)), span.start, case, plan, self.tracking, now
        )
        started = starting_from(self.overrides.applied_to(case, span, now), plant, last=horizon.last)
        started = under_limit(started, self.meters.latest(LIMIT))
        basis = Basis(
            first=span.start,
            step_minutes=span.step_minutes,
            zone=horizon.zone,
            horizon=horizon,
            profiles={name: case.profiles[name] for name in folder.profiles},
            measured=measured,
            overridden=self.overrides.in_words,
            errors_kw=self._typical_errors_kw(span) if is_joint else {},
            reserve=plan.basis.reserve if plan else Reserve(),
            filed_peak_kw=case.prices.peak_so_far_kw,
            warnings=(*warnings, *yielding_limits(started), *filter(None, [self._folder.problem])),
        )
        return started, basis

    @property
    def forecasts(self) -> object:
        """Another object whenever the site has sent one."""
        return self._inputs

    def profiles_at(self, step: Span, names: Collection[str]) -> dict[str, float]:
        """As profiles.csv and the site's forecasts have them for one step, or else as a plan would."""
        known = self._known(self.zone)
        values = {name: float(known.given(name, step)[0]) for name in names}
        if unknown := [name for name in names if math.isnan(values[name])]:
            lines = self._outlook.timelines(known, step)
            values |= {n: float(lines[n].filled(step.starts, step.step_minutes, self.zone).values[0]) for n in unknown}
        return values

    def plant_at(self, minute: int) -> Plant:
        """By the plan and the readings alone."""
        return plant_at(minute, self.case, self.plan, self._fresh_readings())

    def one_off_basis(self, case: Case) -> Basis:
        first = int(minutes_of([datetime.fromisoformat(case.times[0])], self.zone)[0])
        length = step_minutes_of(case)
        is_past = (end := first + case.steps * length) <= minute_of(self.clock.now())
        return Basis(
            first=first,
            step_minutes=length,
            zone=self.zone.key,
            filed_peak_kw=case.prices.peak_so_far_kw,
            warnings=(f"this horizon is in the past: it ended at {label_of(end, self.zone)}",) * is_past,
        )

    def adopt(self, run: str, basis: Basis, schedule: Schedule, source: Source = "agreed") -> None:
        """Put a plan in force. Doing so twice does no harm. A one-off run writes its own schedule.csv."""
        if source == "agreed":
            self.joint_plan_at = self.clock.now()
            self.news.set()
            if self._grant and (self._grant.run, self._grant.power_kw.shape[1]) == (run, len(schedule.times)):
                basis, schedule = (
                    basis.model_copy(update={"reserve": self._grant.reserve}),
                    widened(schedule, self._grant),
                )
        plan = new_plan(run, self.clock.now(), basis, schedule, source, self.plan)
        if basis.horizon:
            self.disk.save(SCHEDULE_FILE, schedule_text(plan.schedule))
        self.disk.save(PLAN_FILE, plan.model_dump_json() + "\n")
        self.plan = plan
        if not basis.horizon:  # No own plan follows a one-off run.
            self.replan_at = None
        self._warning_log.add(plan.warnings)
        for listener in self.on_plan:
            listener(plan)

    def _last_alive(self) -> tuple[datetime, datetime] | None:
        if self.plan is None or self.plan.basis.horizon is None:
            return None
        until = self.plan.made_at + timedelta(minutes=self.plan.step_minutes)
        return self.plan.made_at, max(until, datetime.fromtimestamp(self.tracking.until, UTC))

    def _take_grant(self, body: bytes) -> None:
        self._grant = Grant.of(body)

    def known(self) -> Known:
        return self._known(self.zone)

    def _known(self, zone: ZoneInfo) -> Known:
        return Known(self._folder.latest(), self._inputs, self.meters, zone, self.clock.now())

    def _measured(self, horizon: Horizon | None) -> Measured:
        folder = self._folder.latest()
        measured = measured_by(self.meters, folder, self._inputs.measured)
        peak = metered_peak(self.meters, measured.peak_kw, folder.case.prices.peak_so_far_kw, self.plan, horizon)
        return measured.model_copy(update={"peak_kw": peak})

    def _fresh_readings(self, measured: Measured | None = None) -> Measured:
        measured = measured or self._measured(self.plan.basis.horizon if self.plan else None)
        oldest = oldest_usable(self._folder.latest().step_minutes, self.clock.now())
        if self.plan and self.plan.basis.horizon:
            # The plan bridges the time since a reading, however long ago that was.
            return measured.since(self.plan.basis.measured, min(oldest, self.plan.start).timestamp())
        return measured.since(Measured(), oldest.timestamp())

    def _keep(self, inputs: Inputs) -> None:
        if inputs == self._inputs:
            return
        self._inputs = inputs
        self.disk.save(INPUTS_FILE, inputs.model_dump_json() + "\n")
        self.news.set()
