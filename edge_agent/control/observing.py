"""Bring each device's track up to date with the meters, and notice those that have tripped."""

from datetime import datetime

from edge_agent.control.demand import RECENT_S, REMOVED_S
from edge_agent.control.step import Step
from edge_agent.devices.device import Device
from edge_agent.devices.lever import Situation
from edge_agent.equipment import Point
from edge_agent.metering.meters import oldest_usable
from edge_agent.metering.points import AVAILABLE
from edge_agent.rolling.board import Board
from edge_agent.rolling.tracking import Track
from messages.timeline import minute_of


class Observer:
    def __init__(self, board: Board) -> None:
        self._board, self._meters, self._tracking = board, board.meters, board.tracking
        self._stored = {point: board.meters.latest(point) for point in board.meters.points}
        """The readings from before this process began. What a store has done since then is not known."""
        self.silent: set[str] = set()
        """The devices whose state is no longer read."""

    def observe(self, step: Step, now: datetime, *, is_metered: bool) -> None:
        tracking, devices, seconds = self._tracking, step.case.regions[0].devices, now.timestamp()
        self.silent.clear()
        if tracking.until < seconds:
            # The set points have lapsed. With no meters to ask, the plan is the best guess at what was done.
            for device in devices:
                if (track := tracking.of(device)) and (is_metered or step.plan is None):
                    track.asked_kw = track.started_at = None
                elif track:
                    tracking.forget(device)
        tracking.enter_step(devices, step.start.timestamp(), step.end.timestamp(), step.value)
        for device in devices:
            track = tracking.of(device)
            if track is None and (is_metered or step.planned(device) or device.name in self._board.overrides.commands):
                track = self._begin(device, step)
            if track and self._has_tripped(device, track, step, now) and device.name not in self._board.overrides.trips:
                self._board.overrides.trip(device.name, now)
                self._board.news.set()

    def situation(self, device: Device, step: Step, now: datetime, *, is_metered: bool) -> Situation:
        track, seconds = self._tracking.of(device), self._tracking.in_step(now.timestamp())
        quantities = (AVAILABLE, *device.decisions) if device.uncertain else ()
        return Situation(
            value=step.value,
            step_hours=step.hours,
            hours_left=(step.end.timestamp() - seconds) / 3600,
            state=self._tracking.state_at(device, seconds),
            before=track.before if track else {},
            planned=step.planned(device),
            planned_value=step.planned_value,
            measured={each: kw for each in quantities if (kw := self._read(device, each, step, now)) is not None},
            asked_kw=track.asked_kw if track else None,
            prices=step.prices,
            is_last=step.is_last,
            is_metered=is_metered,
        )

    def power_kw(self, device: Device, step: Step, now: datetime) -> float | None:
        """As it was read in this step, or just before."""
        read = {each: kw for each in device.decisions if (kw := self._read(device, each, step, now)) is not None}
        return device.power_of(read) if len(read) == len(device.decisions) else None

    def silent_quantity(self, device: Device, step: Step, now: datetime) -> str | None:
        """One that used to be read: a level that has long been silent, or any that a takeover must wait for."""
        oldest_s = (now - oldest_usable(round(60 * step.hours), now)).total_seconds()
        is_on_its_own = (track := self._tracking.of(device)) is None or track.asked_kw is None
        for quantity in device.measured:
            point = Point(device.kind, device.name, quantity)
            if (age_s := self._meters.age_s(point, now)) >= REMOVED_S:
                continue
            if age_s > oldest_s and (is_on_its_own or quantity not in device.decisions):
                self.silent.add(device.name)
                return quantity
            if is_on_its_own and self._read(device, quantity, step, now) is None:
                return quantity
            if quantity not in device.decisions and self._meters.latest(point) is self._stored.get(point):
                return quantity
        return None

    def _read(self, device: Device, quantity: str, step: Step, now: datetime) -> float | None:
        oldest_s = max((now - step.start).total_seconds(), RECENT_S)
        return self._meters.fresh(Point(device.kind, device.name, quantity), now, oldest_s)

    def _begin(self, device: Device, step: Step) -> Track:
        """From the plan and the readings so far. A store is taken to have followed the plan since the step began."""
        state = device.initial_state() | self._board.plant_at(minute_of(step.start)).state_of(device)
        planned, carries_power = step.planned(device), all(quantity in state for quantity in device.decisions)
        kw = device.power_of(state) if carries_power else device.power_of(planned) if planned else 0.0
        track = self._tracking.begin(device, state, kw)
        for quantity in device.measured:
            if reading := self._meters.latest(Point(device.kind, device.name, quantity)):
                track.read_at[quantity] = reading.seconds, reading.value
        return track

    def _has_tripped(self, device: Device, track: Track, step: Step, now: datetime) -> bool:
        """It takes each new reading."""
        powered_at = None
        for quantity in dict.fromkeys((*device.measured, *device.decisions)):
            reading = self._meters.latest(Point(device.kind, device.name, quantity))
            known = track.read_at.get(quantity, (0.0, 0.0))
            if reading is None or reading == known or reading.seconds < known[0]:
                continue
            track.read_at[quantity] = reading.seconds, reading.value
            seconds = min(reading.seconds, now.timestamp())
            if quantity in device.decisions:
                powered_at = seconds
            else:
                self._tracking.read_state(device, track, quantity, reading.value, seconds)
        if (kw := self.power_kw(device, step, now)) is None:
            track.astray_since, track.astray_kw, track.is_starting = None, None, False
            return False
        return powered_at is not None and self._tracking.read_power(device, track, kw, powered_at)
