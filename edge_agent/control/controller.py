"""The board as its plant sees it. It decides on each sample, command and plan, and whenever something falls due."""

import asyncio
import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from functools import cache
from typing import NoReturn

from edge_agent.alarms import Alarms
from edge_agent.case import Case
from edge_agent.control import gaps
from edge_agent.control.balancing import Rank, taken_kw
from edge_agent.control.deciding import SAME_KW, Outcome, Unit, balance, keep_exclusive
from edge_agent.control.demand import Demand
from edge_agent.control.observing import Observer
from edge_agent.control.step import GRACE_SHARE, Step, step_at
from edge_agent.devices.device import LEVEL, Device
from edge_agent.equipment import Command, Follows, Sample, SetPoint, SetPoints
from edge_agent.rolling.board import Board
from edge_agent.rolling.folder import step_minutes_of
from edge_agent.rolling.overrides import described
from messages.alarms import Alarm
from mries_common.clock import Clock
from mries_common.errors import InputError

log = logging.getLogger("mries")

_DWELL_S = 300.0
"""A device that was started or stopped within a step is not switched back sooner, unless that is needed."""
_RETRY = timedelta(seconds=10)


class Controller:
    """Use it from the event loop's thread."""

    def __init__(self, board: Board) -> None:
        self.board = board
        self._demand, self._observer = Demand(board.meters), Observer(board)
        self._set_points = SetPoints({}, board.clock.now())
        self._listeners: list[Callable[[SetPoints], None]] = []
        self.units: Sequence[Unit] = ()
        """As the latest decision left them. Empty if it handed all devices back."""
        self._step: Step | None = None
        self._devices: Sequence[Device] = ()
        self._inputs: object = None
        self._limit_kw = self._demand.limit_kw
        self._watched: frozenset[str] = frozenset()
        self._switched_at: dict[str, float] = {}
        self._due: datetime | None = None
        self._is_due_sooner = asyncio.Event()
        board.on_plan.append(lambda plan: self.decide())
        board.time_check.on_change.append(self.decide)
        board.on_sample.append(lambda sample: self.decide())

    @property
    def case(self) -> Case:
        return self.board.case

    @property
    def clock(self) -> Clock:
        return self.board.clock

    @property
    def alarms(self) -> Alarms:
        return self.board.alarms

    @property
    def set_points(self) -> SetPoints:
        return self._set_points

    @property
    def watched(self) -> frozenset[str]:
        return self._watched

    def watch(self, listener: Callable[[SetPoints], None]) -> None:
        self._listeners.append(listener)

    def set_watched(self, names: Collection[str]) -> None:
        if self._watched != frozenset(names):
            self._watched = frozenset(names)
            self.decide()

    def take_sample(self, sample: Sample) -> None:
        self.board.take_sample(sample)

    def take_command(self, command: Command) -> None:
        self.board.overrides.take(command, self.case, self.clock.now())
        self.board.news.set()
        self.decide()

    async def run(self) -> NoReturn:
        """A real clock wakes it every few seconds, so it also notices when the folder is edited."""
        self.decide()
        while True:
            self._is_due_sooner.clear()
            await self.clock.sleep(self.clock.nap_s(self._due), wake=self._is_due_sooner)
            if not self._is_due_sooner.is_set():
                self.decide()

    def decide(self) -> None:
        """It never raises. If it fails, every device goes back to its own controller."""
        now, due, problem = self.clock.now(), self._due, None
        try:
            points = self._decided(now)
        except Exception as error:
            problem = f"the control layer has handed all devices back, since it failed: {error}"
            if not isinstance(error, InputError) and (Alarm.INTERNAL_ERROR, "control") not in self.alarms.texts:
                log.exception("the control layer failed")
            points, self._due = self._handed_back("the control layer has failed", now + 3 * _RETRY), now + _RETRY
        self.alarms.set(Alarm.INTERNAL_ERROR, problem, "control")
        if self._due and (due is None or self._due < due or due <= now):
            self._is_due_sooner.set()
        if points != self._set_points:
            self._set_points = points
            for listener in self._listeners:
                try:
                    listener(points)
                except Exception:
                    log.exception("the set points could not be handed on")

    def _handed_back(self, reason: str, expires: datetime) -> SetPoints:
        """Only what is out of service or has tripped is still held off."""
        overrides, devices, self.units = self.board.overrides, {}, ()
        for device in self._devices:
            command = overrides.commands.get(device.name)
            mode = command.mode if command else "auto"
            point = SetPoint({}, "own_controller", reason, mode=mode)
            if (command and not command.kw) or device.name in overrides.trips:
                follows: Follows = "command" if command else "own_plan"
                point = SetPoint(device.decisions_at(0.0), follows, "is held off", mode=mode, power_kw=0.0)
            devices[device.kind, device.name] = point
        return SetPoints(devices, expires)

    def _without_time(self, now: datetime) -> SetPoints:
        """Nothing is changed that would be wrong once the time is known again."""
        length = timedelta(minutes=step_minutes_of(self.case))
        self._step, end = None, now + length - (now - datetime.fromtimestamp(0, UTC)) % length
        self._due = now + timedelta(seconds=wait_s) if (wait_s := self.board.time_check.wait_s) else end
        self.board.tracking.lapse()
        return self._handed_back("the board's clock is in doubt", end + GRACE_SHARE * length)

    def _decided(self, now: datetime) -> SetPoints:
        board, old = self.board, self._set_points
        case = board.case
        self._devices = case.regions[0].devices
        if board.time_check.is_lost():
            return self._without_time(now)
        if self._step is None:
            board.news.set()
        step = self._step_at(now, case)
        if board.overrides.move_to(now):
            board.news.set()
        if 0 < board.tracking.until < now.timestamp():
            self._demand.lapse(now)
        metered = self._demand.metered(step, now)
        self._observer.observe(step, now, is_metered=bool(metered))
        has_new_limit = self._take_limit()
        is_held = board.is_replanning and bool(old.devices) and now < old.expires and not has_new_limit
        units = [self._unit(device, step, now, metered, is_held) for device in step.case.regions[0].devices]
        self.units = units
        keep_exclusive(units)
        unserved_kw = old.unserved_kw if is_held else self._balance(units, step, now, bool(metered))
        for unit in units:
            self._ask(unit, now, is_metered=bool(metered))
        board.tracking.save(step.expires.timestamp())
        self._raise_alarms(step, metered)
        self._due = self._next_due(units, step, now)
        follows: Follows = "joint_plan" if step.is_agreed else "own_plan"
        devices = {
            (unit.device.kind, unit.device.name): self._set_point(unit, step, follows, bool(metered)) for unit in units
        }
        points = SetPoints(devices | _generators(step, follows), step.expires, step.start, step.end, unserved_kw)
        if is_held and now < (renewal := old.expires - (step.expires - step.end) / 2):
            self._due = min(self._due, renewal)
            if all(old.devices.get(key, point).kw == point.kw or point.runs_free for key, point in devices.items()):
                return old
        return points

    def _step_at(self, now: datetime, case: Case) -> Step:
        board, old = self.board, self._step
        inputs = board.forecasts
        is_same = old is not None and old.case is case and inputs is self._inputs
        if old and is_same and old.plan is board.plan and old.start <= now < old.end:
            return old
        if old and old.case is not case:
            board.news.set()
        self._step, self._inputs = step_at(now, board, case, old), inputs
        return self._step

    def _take_limit(self) -> bool:
        """Whether the grid operator's limit has changed. The neighbours learn of it by a joint plan."""
        old_kw, self._limit_kw = self._limit_kw, self._demand.limit_kw
        if old_kw != self._limit_kw:
            self.board.news.set()
            for listener in self.board.on_request if self.case.power.source is not None else ():
                listener("band")
        return old_kw != self._limit_kw

    def _unit(self, device: Device, step: Step, now: datetime, metered: Mapping[str, bool], is_held: bool) -> Unit:
        board, name = self.board, device.name
        lever = device.lever(self._observer.situation(device, step, now, is_metered=bool(metered)))
        track, read_kw = board.tracking.of(device), self._observer.power_kw(device, step, now)
        is_known = track and not (lever.is_free_at_most and track.asked_kw is None)
        running_kw = read_kw if read_kw is not None else track.kw if track and is_known else lever.planned_kw
        unit = Unit(device, lever, step.planned(device), lever.planned_kw, running_kw)
        command, old = board.overrides.commands.get(name), self._set_points.devices.get((device.kind, name))
        unit.mode = command.mode if command else "auto"
        if name in self._watched:
            unit.given_kw = running_kw
        elif track:
            unit.given_kw, unit.is_starting = track.astray_kw, track.is_starting
        held_kw = old.power_kw if is_held and old and old.follows != "command" else None
        if command and not command.kw:
            unit.fix(0.0, described(command))
        elif name in board.overrides.trips:
            unit.fix(0.0, "stopped by itself, and is held off")
        elif doubt := self._doubt(device, step, now, metered, needs_plan=not command, is_held=held_kw is not None):
            unit.fix(lever.planned_kw if read_kw is None else read_kw, doubt)
            unit.is_handed_back, unit.given_kw, unit.is_starting = True, None, False
        else:
            if command and command.kw:
                unit.fix(command.kw, described(command))
            elif old and held_kw is not None:
                unit.kw, unit.reason = lever.most.kw if old.runs_free else held_kw, "waits for this step's plan"
            elif track and self._dwells(device, track.kw, unit.kw, step, now):
                unit.kw, unit.reason = track.kw, "was switched only just now"
            unit.guard()
        return unit

    def _dwells(self, device: Device, kw: float, planned_kw: float, step: Step, now: datetime) -> bool:
        since = max(now.timestamp() - _DWELL_S, step.start.timestamp())
        return device.is_on(kw) != device.is_on(planned_kw) and self._switched_at.get(device.name, 0.0) > since

    def _doubt(
        self, device: Device, step: Step, now: datetime, metered: Mapping[str, bool], needs_plan: bool, is_held: bool
    ) -> str:
        """Why the board cannot know what is right for it."""
        if metered and (quantity := self._observer.silent_quantity(device, step, now)):
            return f"its {quantity} has not been read lately"
        if needs_plan and (
            silent := [each for each, speaks in metered.items() if not speaks and each in device.carriers]
        ):
            return f"the {silent[0]} meter is silent"
        return "no plan covers the present" if needs_plan and not (is_held or step.planned(device)) else ""

    def _balance(self, units: Sequence[Unit], step: Step, now: datetime, is_metered: bool) -> dict[str, float]:
        """Returns the load that is left unserved, by carrier."""
        outcome, measured_kw = Outcome({}, ()), {}
        is_upset = any(unit.reason or unit.given_kw is not None or unit.is_starting for unit in units)
        if any(not unit.is_fixed for unit in units) or (step.rows and not units):
            running = cache(lambda: taken_kw([unit.lever for unit in units], [unit.running_kw for unit in units]))
            measured_kw = self._demand.loads_kw(step, now, running)
            needs = list(self._demand.needs(step, now, measured_kw, running))
            if is_metered or is_upset or any(need.rank == Rank.CONNECTION for need in needs):
                outcome = balance(units, needs, step.prices)
        unserved_kw = gaps.unserved_kw(outcome, step, measured_kw)
        short = ", ".join(f"{kw:.0f} kW of {carrier}" for carrier, kw in unserved_kw.items())
        self._alert(Alarm.SHORTFALL, short and f"the hub is short of {short}")
        self._alert(Alarm.OUTSIDE_BAND, gaps.outside(outcome, step, self._demand.bands(step, now), measured_kw))
        return unserved_kw

    def _alert(self, alarm: Alarm, text: str) -> None:
        if text and (alarm, "") not in self.alarms.texts:
            self.board.news.set()
        self.alarms.set(alarm, text or None)

    def _ask(self, unit: Unit, now: datetime, *, is_metered: bool) -> None:
        device, tracking, seconds = unit.device, self.board.tracking, now.timestamp()
        if device.uncertain:
            is_capped = not (unit.is_handed_back or unit.runs_free or device.name in self._watched)
            self.board.meters.capped(device.kind, device.name, unit.kw if is_capped else None, now)
        if (track := tracking.of(device)) is None:
            return
        is_own = unit.is_handed_back or device.name in self._watched
        if is_own and not is_metered and self.board.plan:
            tracking.forget(device)
            return
        if not is_own and device.is_on(unit.kw) != device.is_on(track.kw) and unit.reason:
            self._switched_at[device.name] = tracking.in_step(seconds)
        kw = None if is_own or unit.runs_free else round(unit.kw, 3)
        tracking.ask(device, track, kw, seconds, is_metered=is_metered)
        text = f"{device.name} is asked for {unit.kw:.0f} kW, and reads {track.astray_kw or 0.0:.0f}"
        self.alarms.set(Alarm.NOT_FOLLOWING, None if track.astray_kw is None else text, device.name)

    def _raise_alarms(self, step: Step, metered: Mapping[str, bool]) -> None:
        silent = ", ".join(carrier for carrier, speaks in metered.items() if not speaks)
        silent = ", ".join(filter(None, [silent, *self._observer.silent]))
        text = f"no readings come for {silent}, so devices are left to their own controllers"
        self.alarms.set(Alarm.NO_READINGS, text if silent else None)
        has_run_out = step.plan is not None and step.plan.basis.horizon is not None and step.plan.end <= step.start
        self.alarms.set(Alarm.NO_SET_POINTS, "the plan has run out" if has_run_out else None)

    def _next_due(self, units: Sequence[Unit], step: Step, now: datetime) -> datetime:
        start, present = step.start.timestamp(), self.board.tracking.in_step(now.timestamp())
        waits_s = [3600 * unit.lever.held_hours + present - now.timestamp() for unit in units if unit.lever.held_hours]
        waits_s += [seconds + _DWELL_S - now.timestamp() for seconds in self._switched_at.values() if seconds > start]
        times = [now + timedelta(seconds=wait_s) for wait_s in waits_s if wait_s > 0]
        return min(step.end, self.board.overrides.next_end or step.end, *times)

    def _set_point(self, unit: Unit, step: Step, follows: Follows, is_metered: bool) -> SetPoint:
        point = unit.set_point(follows)
        if LEVEL not in unit.device.carried or unit.is_handed_back:
            return point
        planned_kwh = unit.planned.get(LEVEL)
        if not (is_metered or unit.reason):
            return point._replace(level_kwh=planned_kwh)
        level_kwh = self.board.tracking.state_at(unit.device, step.end.timestamp()).get(LEVEL)
        if level_kwh is None or (planned_kwh is not None and abs(level_kwh - planned_kwh) < 10 * SAME_KW):
            return point._replace(level_kwh=planned_kwh)
        return point._replace(level_kwh=round(max(level_kwh, 0.0), 1))


def _generators(step: Step, follows: Follows) -> dict[tuple[str, str], SetPoint]:
    """Those on the feeder belong to no hub, and keep to the plan."""
    points = {}
    for unit in step.case.generators:
        if (kw := (row := step.rows.get(("generator", unit.name), {})).get("output_kw")) is not None:
            forecast_kw = unit.max_kw * step.planned_profiles.get(unit.profile or "", 1.0)
            is_free = unit.profile is not None and row.get("curtailed_kw", forecast_kw - kw) < 10 * SAME_KW
            reason = "runs free" if is_free else "runs as planned"
            points["generator", unit.name] = SetPoint({"output_kw": kw}, follows, reason, is_free, power_kw=kw)
    return points
