"""The state of each device from moment to moment: its last readings, and what it has been asked for since.

Set points are guarded from this state, and plans start from it. tracks.json keeps it.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from edge_agent.devices.device import Device
from edge_agent.devices.lever import State, Values
from edge_agent.rolling.disk import Disk

TRACKS_FILE = "tracks.json"
FOLLOWING_S = 300.0
"""How long a device may take to start, or to reach its set point."""
_SETTLING_S, _SETTLING_SHARE = 120.0, 0.1
_STOPPED_SHARE, _ASTRAY_SHARE, _LEAST_ASTRAY_KW = 0.2, 0.05, 0.1
_KEPT_CHANGES = 16
_LONG_AGO = 1.0


@dataclass
class Track:
    """Times are in seconds since 1970."""

    seconds: float
    state: State
    """At that time."""
    before: State
    """At the end of the step before."""
    kw: float
    """What it has run at since."""
    earlier: list[tuple[float, float]] = field(default_factory=list)
    """The latest powers before that, each with its end, for a reading that comes late."""
    read_at: dict[str, tuple[float, float]] = field(default_factory=dict)
    """By quantity, the time and value of the last reading that it has been given."""
    asked_kw: float | None = None
    """None while it runs free, or by its own controller."""
    asked_at: float = 0.0
    agreed_at: float = 0.0
    """When a reading last showed what was asked."""
    started_at: float | None = None
    """Since when it has been asked to run."""
    was_seen_running: bool = False
    astray_since: float | None = None
    astray_kw: float | None = None
    """What it reads, if that has long been something other than was asked."""
    is_starting: bool = False
    """It is asked to run, and so far reads as stopped."""


class _Stored(BaseModel):
    model_config = ConfigDict(defer_build=True)

    format: Literal[1] = 1
    start: float = 0.0
    until: float = 0.0
    tracks: dict[str, Track] = Field(default_factory=dict)


class Tracking:
    def __init__(self, disk: Disk) -> None:
        self._disk, stored = disk, disk.load(_Stored, TRACKS_FILE) or _Stored()
        self.start = self.end = stored.start
        """Of the present step."""
        self.until = stored.until
        """When the last set points expire."""
        self._tracks = stored.tracks
        self._value: Values | None = None
        self._is_unsaved = False

    def of(self, device: Device) -> Track | None:
        return self._tracks.get(_key(device))

    def in_step(self, seconds: float) -> float:
        """Plans count in whole steps, so what happens as a step begins counts as at its very start."""
        settling_s = min(_SETTLING_S, _SETTLING_SHARE * (self.end - self.start))
        return self.start if 0 <= seconds - self.start < settling_s else seconds

    def enter_step(self, devices: Iterable[Device], start: float, end: float, value: Values) -> None:
        """Also call it when the profiles of the present step have changed."""
        if start != self.start:
            tracked = [(device, track) for device in devices if (track := self.of(device))]
            self._tracks = {_key(device): track for device, track in tracked}
            for device, track in tracked:
                self._move(device, track, start, self._value or value)
                track.before = track.state
                if start < self.start:  # The clock has been set back, and every time in the track is wrong.
                    self._tracks[_key(device)] = Track(start, track.state, track.state, track.kw)
            self._is_unsaved = bool(tracked)
        self.start, self.end, self._value = start, end, value

    def begin(self, device: Device, state: State, kw: float) -> Track:
        """From its state at the step's start, and the power that it is taken to have had since."""
        track = self._tracks[_key(device)] = Track(self.start, state, state, kw)
        return track

    def forget(self, device: Device) -> None:
        self._is_unsaved |= self._tracks.pop(_key(device), None) is not None

    def state_at(self, device: Device, seconds: float) -> State:
        """If it goes on as it runs. Empty if it is not tracked."""
        if (track := self.of(device)) is None or self._value is None:
            return {}
        return device.state_after(track.state, track.kw, (seconds - track.seconds) / 3600, self._value)

    def state_later(self, device: Device, later_kw: Iterable[float]) -> State:
        """After the present step, and one more step at each of these powers."""
        state = self.state_at(device, self.end)
        for kw in later_kw if state else ():
            state = device.state_after(state, kw, (self.end - self.start) / 3600, self._values)
        return state

    def ask(self, device: Device, track: Track, kw: float | None, seconds: float, *, is_metered: bool) -> None:
        """With meters, a unit that runs unasked still counts as off, so that no false reading can start one."""
        running_kw = device.running_kw(self._values)
        if kw is None or kw < running_kw:
            track.started_at, track.was_seen_running, track.is_starting = None, False, False
        elif track.started_at is None:
            track.started_at, track.was_seen_running = seconds, track.kw >= running_kw and track.asked_kw is None
        if kw != track.asked_kw:
            track.asked_kw, track.asked_at = kw, seconds
        if kw is None:
            track.astray_since = track.astray_kw = None
            if not track.read_at.keys() >= set(device.decisions) and running_kw == math.inf:
                self._run(device, track, 0.0, seconds)
            return
        # A store may begin to follow at any moment, so its level is guarded as if it did.
        read_kw = track.astray_kw if device.decisions[0] in device.carried else None
        is_as_read = read_kw is not None and device.is_on(read_kw) and (device.is_on(kw) or not is_metered)
        self._is_unsaved |= not (is_metered or is_as_read) and kw != track.kw  # No reading would put it right.
        if is_metered and kw != track.kw and self._is_level_unread(device, track):
            # No reading may come to make up for counting this change from the step's start.
            self._move(device, track, max(seconds, track.seconds), self._values)
        self._run(device, track, read_kw if read_kw is not None and is_as_read else kw, seconds)

    def read_state(self, device: Device, track: Track, quantity: str, value: float, seconds: float) -> None:
        """Take a reading such as a level."""
        seconds = self.in_step(seconds)
        if seconds == self.start:  # As this reading counts from the step's start, so do the changes of power around it.
            track.seconds = self.in_step(track.seconds)
            track.earlier = [(end, kw) for end, kw in track.earlier if self.in_step(end) == end]
        if seconds > track.seconds:
            self._move(device, track, seconds, self._values)
        state = track.state | {quantity: value}
        for end, kw in track.earlier:
            if end > seconds:
                state, seconds = device.state_after(state, kw, (end - seconds) / 3600, self._values), end
        track.state = track.state | {quantity: state.get(quantity, value)}

    def read_power(self, device: Device, track: Track, kw: float, seconds: float) -> bool:
        """Take a reading of its power. True if that shows that it has stopped by itself."""
        if track.asked_kw is None:
            self._run(device, track, kw, max(seconds, track.seconds))
            return False
        running_kw = device.running_kw(self._values)
        if track.started_at is not None and seconds > track.started_at and running_kw < math.inf:
            track.is_starting = kw < _STOPPED_SHARE * running_kw
            if track.is_starting:
                return track.was_seen_running or seconds - track.started_at >= FOLLOWING_S
            track.was_seen_running = True
        excess_kw = kw - track.asked_kw
        allowed_kw = max(_ASTRAY_SHARE * max(device.rating_kw, abs(track.asked_kw)), _LEAST_ASTRAY_KW)
        if abs(excess_kw) <= allowed_kw or (excess_kw < 0 and device.uncertain):
            track.agreed_at, track.astray_since, track.astray_kw = seconds, None, None
        elif seconds > track.asked_at and (self.in_step(seconds) > self.start or track.astray_kw is not None):
            track.astray_since = track.astray_since or max(track.agreed_at, track.asked_at)
            if seconds - track.astray_since >= FOLLOWING_S:
                track.astray_kw = kw
        return False

    def lapse(self) -> None:
        """All devices have been handed back, at a time that is not known."""
        if self.until > _LONG_AGO:
            self._is_unsaved = bool(self._tracks)
            self.save(_LONG_AGO)

    def save(self, until: float) -> None:
        """Once in each step, and when a device has started or stopped."""
        self.until = until
        if self._is_unsaved:
            self._is_unsaved, stored = False, _Stored(start=self.start, until=until, tracks=self._tracks)
            self._disk.save(TRACKS_FILE, stored.model_dump_json() + "\n")

    @property
    def _values(self) -> Values:
        assert self._value is not None
        return self._value

    def _is_level_unread(self, device: Device, track: Track) -> bool:
        """It has a meter, which has not been read in this step."""
        return any(each not in device.decisions and at < self.start for each, (at, _) in track.read_at.items())

    def _run(self, device: Device, track: Track, kw: float, seconds: float) -> None:
        if kw != track.kw:
            self._move(device, track, max(self.in_step(seconds), track.seconds), self._values)
            self._is_unsaved |= device.is_on(kw) != device.is_on(track.kw)
            track.kw = kw

    def _move(self, device: Device, track: Track, seconds: float, value: Values) -> None:
        track.state = device.state_after(track.state, track.kw, (seconds - track.seconds) / 3600, value)
        if seconds > track.seconds:
            track.earlier = [*track.earlier[1 - _KEPT_CHANGES :], (seconds, track.kw)]
        track.seconds = seconds


def _key(device: Device) -> str:
    return f"{device.kind} {device.name}"
