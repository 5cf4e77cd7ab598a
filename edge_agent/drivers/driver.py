"""One device's driver. It runs as a task of its own, so a device that hangs holds up no other."""

import asyncio
import logging
import math
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import NamedTuple

from edge_agent.drivers.errors import DeviceError, RefusedError
from edge_agent.drivers.port import Port
from edge_agent.drivers.subjects import Subject
from edge_agent.equipment import Station
from edge_agent.metering.points import AVAILABLE, KW
from messages.alarms import Alarm
from mries_common.programs.process import printable

log = logging.getLogger("mries")

_HEARTBEATS_PER_TIMER = 3
_READ_BACK_S = 20.0
"""For a device with no timer."""
_FAILURES_FOR_ALARM, _FAILURES_FOR_HANDBACK = 2, 3
_DEADBAND_SHARE = 0.005
_FOLLOWING_SHARE, _FOLLOWING_KW = 0.1, 0.1
_NEARLY_EMPTY, _NEARLY_FULL = 0.15, 0.9
"""Beyond these a battery's own management cuts its power."""
_PREVIEW_S = 300.0
_DUSK_SHARE = 0.05


class _Written(NamedTuple):
    kw: float
    cut_short_by: datetime | None
    """The set points' expiry, if that came before the end of the device's usual timer."""


def follows(subject: Subject, wanted_kw: float, values: Mapping[str, float]) -> bool:
    """Whether its readings fit this set point, as far as they tell."""
    if KW not in values:
        return True
    gap_kw, share = values[KW] - wanted_kw, subject.level_share(values)
    is_held_back = share is not None and (share > _NEARLY_FULL if wanted_kw > 0 else share < _NEARLY_EMPTY)
    if subject.takes_a_cap or is_held_back:
        gap_kw = values[KW] - min(max(values[KW], min(wanted_kw, 0.0)), max(wanted_kw, 0.0))
    return abs(gap_kw) <= max(_FOLLOWING_SHARE * max(subject.rating_kw, abs(wanted_kw)), _FOLLOWING_KW)


class Driver:
    def __init__(self, subject: Subject, port: Port, station: Station, may_be_held: bool) -> None:
        """`may_be_held` if an earlier process may have left a set point in force."""
        self.subject, self._port, self._station, self._clock = subject, port, station, station.clock
        self.is_controlled, self.may_be_held = False, may_be_held
        self.before_holding: Callable[[], None] = lambda: None
        self.values: dict[str, float] = {}
        """Its latest readings."""
        self.has_read = asyncio.Event()
        self._unreported: dict[str, float] = {}
        self._failures = 0
        self._is_read_due = self._is_stopping = False
        self._wake = asyncio.Event()
        self._reading: asyncio.Task[None] | None = None
        self._written: _Written | None = None
        self._is_released_for_refusal = False
        self._dusk_at = self._clock.monotonic()
        """When it last gave next to nothing. An agent may start at night."""
        self._refresh_at = self._read_back_at = self._preview_at = -math.inf
        self._previewed_kw: float | None = None
        self._doubts: dict[str, tuple[float, str]] = {}
        """Signs that it does not follow, each with the time from which it counts."""

    @property
    def is_failing(self) -> bool:
        return self._failures > 0

    @property
    def problems(self) -> list[str]:
        return [text for (_, subject), text in self._station.alarms.texts.items() if subject == self.subject.label]

    @property
    def wanted_kw(self) -> float | None:
        """None if it is left to its own controller."""
        set_points = self._station.set_points
        own = set_points.devices.get((self.subject.kind, self.subject.name))
        if not (own and own.kw) or own.runs_free or self._clock.seconds_until(set_points.expires) < 1:
            return None
        if self._failures >= _FAILURES_FOR_HANDBACK and own.follows != "command":
            return None
        return self.subject.device.power_of(own.kw) if self.subject.device else None

    def ask_to_read(self) -> None:
        self._is_read_due = True
        self.has_read.clear()
        self.wake()

    def take_readings(self) -> dict[str, float]:
        """Those that have come since the last call."""
        values, self._unreported = self._unreported, {}
        return dict(values)

    def wake(self) -> None:
        self._wake.set()

    def stop(self) -> None:
        """`run` then hands the device back, and returns. A cancellation could end it between two writes."""
        self._is_stopping = True
        if self._reading:
            self._reading.cancel()
        self.wake()

    async def run(self) -> None:
        while not self._is_stopping:
            self._wake.clear()
            await self._take_turn()
            await self._clock.sleep(self._nap_s(), wake=self._wake)
        self.is_controlled = self._is_read_due = False
        await self._take_turn()
        if self.may_be_held:
            log.error("%s could not be handed back to its own controller", printable(self.subject.label))
        await self._port.close()
        for alarm in (Alarm.DEVICE_UNREACHABLE, Alarm.NOT_FOLLOWING, Alarm.INTERNAL_ERROR):
            self._alarm(alarm, None)

    def judge(self, values: Mapping[str, float]) -> None:
        """By the device's readings, which other entries may have brought."""
        if self._written and not follows(self.subject, self._written.kw, values):
            self._doubt("power", f"runs at {values[KW]:.4g} kW, and is set to {self._written.kw:.4g}")
        else:
            self._doubt("power", "")

    async def _take_turn(self) -> None:
        try:
            if self._is_read_due:
                self._reading = asyncio.create_task(self._read())
                await asyncio.wait([self._reading])
                if not self._reading.cancelled():
                    self._reading.result()
            if self.subject.entry.write:
                await self._steer()
        except Exception as error:  # No answer of one device may end the others' drivers.
            self._alarm(Alarm.INTERNAL_ERROR, f"broke its driver: {error!r}")
        else:
            self._alarm(Alarm.INTERNAL_ERROR, None)

    async def _read(self) -> None:
        self._is_read_due = False
        self._failures += 1
        try:
            readout = await self._port.read()
        except DeviceError as error:
            self.values, self._unreported, fault = {}, {}, str(error)
        else:
            self.values = self._unreported = self.subject.corrected(readout.values)
            fault = "; ".join(f"{why} ({quantity})" for quantity, why in readout.faults.items())
        finally:
            self.has_read.set()
        # The board's meters raise the alarm for an impossible value.
        if not (fault or self.subject.impossible(self.values)):
            self._failures = 0
        now, entry = self._clock.monotonic(), self.subject.entry
        if KW in self.values:
            is_dusk = abs(self.values[KW]) <= _DUSK_SHARE * self.subject.rating_kw and not self.may_be_held
            self._dusk_at = now if is_dusk else -math.inf
        elif fault and now - self._dusk_at < 3600 * entry.sleep_hours:
            self.values = self._unreported = dict.fromkeys(entry.read.keys() & {KW, AVAILABLE}, 0.0)
            fault = ""
        self._alarm(Alarm.DEVICE_UNREACHABLE, fault if self._failures >= _FAILURES_FOR_ALARM else None)

    async def _steer(self) -> None:
        kw = self.wanted_kw
        try:
            if kw is not None and self.is_controlled:
                await self._hold(kw)
            elif self.may_be_held:
                await self._release()
            elif not (self.is_controlled or self._is_stopping):
                await self._preview(kw)
        except DeviceError as error:
            self._doubt("write", str(error), wait_s=0 if isinstance(error, RefusedError) else self._period_s)

    async def _hold(self, kw: float) -> None:
        entry, now, expires = self.subject.entry, self._clock.monotonic(), self._station.set_points.expires
        last = self._written
        is_renewed = last and last.cut_short_by not in (None, expires)
        if last and now < self._refresh_at and not (is_renewed or self._differs(kw, last.kw)):
            return
        if last and not entry.timer_s and not self._differs(kw, last.kw):
            kw = last.kw
        self._refresh_at = now + self._period_s
        if now >= self._read_back_at:
            self._read_back_at = self._refresh_at
            self._doubt(
                "read back", (lost := await self._port.lost_writes()) and f"does not keep its set point: {lost}"
            )
        self.before_holding()
        self.may_be_held = True
        timer_s = max(int(min(entry.timer_s, self._clock.seconds_until(expires))), 1) if entry.timer_s else 0
        was_released, self._is_released_for_refusal = self._is_released_for_refusal, False
        try:
            await self._port.hold(self.subject.sent_kw(kw), timer_s)
        except RefusedError:
            # Trying again at every poll would wear a device's flash memory.
            self._written = _Written(kw, None)
            if not was_released:  # Its timer has been restarted, perhaps for an old set point.
                await self._port.release()
            self._is_released_for_refusal = True
            raise
        except DeviceError:
            self._written = None
            raise
        self._written = _Written(kw, expires if timer_s < int(entry.timer_s) else None)
        self._doubt("write", "")

    async def _release(self) -> None:
        self._written = None
        await self._port.release()
        self.may_be_held = False
        for sign in list(self._doubts):
            self._doubt(sign, "")

    async def _preview(self, kw: float | None) -> None:
        before, now = self._previewed_kw, self._clock.monotonic()
        if kw is None or now < self._preview_at or not (before is None or self._differs(kw, before)):
            return
        self._previewed_kw, self._preview_at = kw, now + _PREVIEW_S
        try:
            writes = await self._port.preview(self.subject.sent_kw(kw), int(self.subject.entry.timer_s))
        except DeviceError as error:
            writes = f"but it {error}"
        log.info("%s", printable(f"watching only. Would set {self.subject.title} to {kw:.4g} kW: {writes}"))

    def _differs(self, kw: float, other_kw: float) -> bool:
        given_kw = self.subject.entry.deadband_kw
        deadband_kw = _DEADBAND_SHARE * self.subject.rating_kw if given_kw is None else given_kw
        return abs(kw - other_kw) > deadband_kw or (kw == 0) != (other_kw == 0)

    @property
    def _period_s(self) -> float:
        return self.subject.entry.timer_s / _HEARTBEATS_PER_TIMER or _READ_BACK_S

    def _nap_s(self) -> float:
        """Each poll wakes it too."""
        if self._written is None:
            return math.inf
        until_expiry_s = self._clock.seconds_until(self._station.set_points.expires)
        return max(min(self._refresh_at - self._clock.monotonic(), until_expiry_s), 0.1)

    def _doubt(self, sign: str, text: str, wait_s: float | None = None) -> None:
        """An empty text takes it back."""
        now = self._clock.monotonic()
        before = self._doubts.pop(sign, None)
        if text:
            waited_at = now + (self.subject.entry.follow_s if wait_s is None else wait_s)
            self._doubts[sign] = (before[0] if before else waited_at, text)
        self._alarm(Alarm.NOT_FOLLOWING, "; ".join(text for since, text in self._doubts.values() if since <= now))

    def _alarm(self, alarm: Alarm, text: str | None) -> None:
        label = self.subject.label
        self._station.alarms.set(alarm, f"{label} {text}" if text else None, label)
