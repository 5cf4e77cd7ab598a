"""Let the deployed services operate the simulated plant, step by step."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path

from cloud_broker.plans import PlanRecord
from cloud_broker.record import load_record, load_transcript
from edge_agent.forecasting.errors import read_errors
from messages.timeline import minute_of, moment_at
from mries_common.pages.words import count, size
from mries_common.programs.process import printable
from sim.launch.display import Progress
from sim.measure.link_use import LinkUse
from sim.measure.transcripts import Plan, Transcripts
from sim.participants import cloud_folder
from sim.plant import Plant
from sim.plant.record import PlantRecord
from sim.replay.closed.folders import write_enrolled
from sim.replay.closed.knowledge import Knowledge
from sim.replay.closed.period import Period
from sim.replay.closed.wiring import Wiring
from sim.replay.deployment import Deployment, cloud_out, deploy, region_out
from sim.replay.options import ReplayOptions
from sim.runs.closed_loop import ForecastError, Starts
from sim.runs.replay import Replan

log = logging.getLogger("mries")

_TICK_S, _LEAST_TICKS, _MOST_TICKS = 5.0, 2, 8
_MOST_REFUSALS_SHOWN = 5


@dataclass
class Operated:
    record: PlantRecord
    transcripts: Transcripts
    """They last as long as the scratch folder."""
    broker: str = ""
    replans: list[Replan] = field(default_factory=list)
    link_use: tuple[LinkUse, LinkUse] | None = None
    max_mismatch_kw: float = 0.0
    starts: Starts = field(default_factory=dict)
    forecast_errors: dict[str, ForecastError] = field(default_factory=dict)
    refusals: int = 0
    ticks: Counter[int] = field(default_factory=Counter)
    """How many steps took so many ticks to settle."""


async def operate(period: Period, scratch: Path, options: ReplayOptions, progress: Progress) -> Operated:
    """The services have ended when this returns, and their files are in `scratch`."""
    knowledge = Knowledge(period, options.horizon_hours, options.seed)
    write_enrolled(knowledge.history(), scratch, options.run, period.zone.key)
    async with deploy(period.case, period.span, scratch, options) as deployment:
        done = await _Operation(period, scratch, options, knowledge, deployment).run(progress)
    # A board writes its forecast errors when it stops.
    for region in period.whole.regions:
        for name, shares in read_errors(region_out(scratch, region.name)).items():
            done.forecast_errors.setdefault(name, ForecastError(**shares))
    return done


class _Operation:
    def __init__(
        self, period: Period, scratch: Path, options: ReplayOptions, knowledge: Knowledge, deployment: Deployment
    ) -> None:
        self._span, self._case, self._scratch, self._options = period.span, period.case, scratch, options
        self._knowledge, self._deployment = knowledge, deployment
        self._clock, self._sites = deployment.clock, deployment.sites
        self._plant = Plant(self._case, moment_at(self._span.start))
        self._wiring = Wiring(self._plant, self._sites)
        self._done = Operated(PlantRecord(self._case), Transcripts(scratch), deployment.broker)
        self._step_length = timedelta(minutes=self._span.step_minutes)
        self._tick = min(timedelta(seconds=_TICK_S), self._step_length / (10 * _MOST_TICKS))
        self._sites.on_refusal = self._note_refusal

    async def run(self, progress: Progress) -> Operated:
        case, done = self._case, self._done
        progress.say(f"started {count(len(case.regions), 'agent')}; broker: {done.broker}")
        for step in range(case.steps):
            start = self._plant.now
            await self._approach(step, start)
            await self._begin(step, start)
            done.ticks[await self._settle()] += 1
            done.record.note(step, self._plant.advance())
            if step + 1 == case.steps or case.times[step + 1][:10] != case.times[step][:10]:
                progress.say(self._progress_line(step))
        # The last readings close the last step, for the boards' own accounts.
        await self._clock.run_up_to(self._plant.now)
        await self._wiring.send_readings(self._plant.now, at_start=True)
        await self._clock.run_until(self._plant.now + self._tick)
        done.link_use = self._clock.traffic.so_far()
        done.starts = self._plant.starts
        return done

    async def _approach(self, step: int, start: datetime) -> None:
        if step:
            await self._clock.run_until(start - self._step_length / 2)
            await self._deployment.cut_off(self._options.absent_at(step))
        for forecast in self._knowledge.forecasts_before(step):
            await self._sites.send_forecast(*forecast)
        await self._clock.run_up_to(start)

    async def _begin(self, step: int, start: datetime) -> None:
        self._knowledge.publish_prices(step, cloud_folder(self._scratch))
        for forecast in self._knowledge.news_at(step):
            await self._sites.send_forecast(*forecast)
        if step:
            self._wiring.apply_set_points()
        await self._wiring.send_readings(start, at_start=True)
        if step == 0:
            pace = ["--operate", "--horizon-hours", self._options.horizon_hours]
            pace += ["--effort", self._options.effort] if self._options.effort else []
            await self._deployment.start_aggregator(pace, self._note_plan)
            while not self._done.replans and self._clock.now() < start + _MOST_TICKS * self._tick:
                await self._clock.run_until(self._clock.now() + self._tick / 5)

    async def _settle(self) -> int:
        """Apply the set points and show their effect, until that changes nothing. Returns the number of ticks."""
        for tick in range(1, _MOST_TICKS + 1):
            await self._clock.run_until(self._clock.now() + self._tick)
            self._wiring.apply_set_points()
            if tick == _MOST_TICKS:
                # Their set points will expire early in the step.
                for region in self._wiring.overdue():
                    self._plant.apply(region, None)
            # A board that waits to see what its neighbours do must also learn that they have changed nothing.
            has_changed = await self._wiring.send_readings(self._clock.now(), at_start=False, from_all=tick == 1)
            if tick >= _LEAST_TICKS and not has_changed and not self._wiring.overdue():
                break
        return tick

    def _note_plan(self, plan: PlanRecord) -> None:
        span, done, run = self._span, self._done, load_record(cloud_out(self._scratch))
        step = min((minute_of(plan.start) - span.start) // span.step_minutes, span.steps - 1)
        away = {*plan.absent, *self._options.absent_at(self._plant.step)}
        replan = Replan(
            step=step,
            time=self._case.times[step],
            committed=plan.committed,
            reason=plan.trigger,
            failure=None if plan.committed else plan.reason,
            rounds=plan.rounds,
            edge_bytes=plan.edge_bytes,
            seconds=run.seconds,
            absent=tuple(name for name in self._plant.hubs if name in away),
        )
        done.replans.append(replan)
        done.transcripts.add(Plan(step, plan.steps, load_transcript(cloud_out(self._scratch))))
        if plan.committed:
            done.max_mismatch_kw = max(done.max_mismatch_kw, run.verdict.max_mismatch_kw or 0.0)

    def _note_refusal(self, refusal: str) -> None:
        """A real plant would carry on too."""
        self._done.refusals += 1
        if self._done.refusals <= _MOST_REFUSALS_SHOWN:
            log.warning("%s", printable(f"at {self._case.times[self._plant.step]}: {refusal}"))

    def _progress_line(self, step: int) -> str:
        case, plans = self._case, self._done.replans
        failed = sum(not plan.committed for plan in plans)
        effort = f"{count(len(plans), 'joint plan')}{f' ({failed} failed)' * bool(failed)}"
        share = 100 * (step + 1) // case.steps
        return (
            f"{case.times[step][:10]} done, {share:>3} %: {effort}, {size(self._clock.traffic.so_far()[0].mqtt_bytes)}"
        )
