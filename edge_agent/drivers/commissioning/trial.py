"""Try one set point: does the device follow it, does the meter see that, and does the device's timer end it?"""

import math
from collections.abc import Callable, Sequence

from edge_agent.case import Case
from edge_agent.drivers.commissioning.checks import hub_points
from edge_agent.drivers.commissioning.observing import EVERY_S, Observed, observe
from edge_agent.drivers.driver import follows
from edge_agent.drivers.errors import DeviceError
from edge_agent.drivers.subjects import supplied_kw
from edge_agent.equipment import BOUNDARY, Point
from edge_agent.metering.points import KW
from mries_common.clock import Clock

_TRIAL_TIMER_S = 6
_SETTLING_S = 2.0
_TIMER_MARGIN_S = 3.0
_LEAST_CHANGE_SHARE, _LEAST_CHANGE_KW = 0.15, 0.2
_METER_FACTOR = 2.0


class Trial:
    """`everything` has been observed just before, and `tried` is among it. Each finding is also said."""

    def __init__(self, tried: Observed, everything: Sequence[Observed], case: Case, clock: Clock) -> None:
        self._subject, self._port, self._everything, self._case, self._clock = (
            tried.subject,
            tried.port,
            everything,
            case,
            clock,
        )
        entry = tried.subject.entry
        self._timer_s = int(min(entry.timer_s, _TRIAL_TIMER_S) if entry.writes_timer else entry.timer_s)
        self._written_at = -math.inf

    async def run(self, kw: float, say: Callable[[str], None]) -> list[str]:
        """Returns the faults. The device is handed back at the end, however that comes."""
        faults: list[str] = []
        try:
            try:
                await self._try(kw, say, faults)
            finally:
                await self._port.release()
        except DeviceError as error:
            faults.append(str(error))
        else:
            say("It is back with its own controller.")
        return faults

    async def _try(self, kw: float, say: Callable[[str], None], faults: list[str]) -> None:
        subject, before_kw, before = self._subject, self._values.get(KW), hub_points(self._everything, self._case)
        if before_kw is None:
            faults.append("has no reading of kw, so nothing would show whether it follows. Add read.kw")
            return
        change_kw = before_kw - kw if subject.takes_a_cap else abs(kw - before_kw)
        if change_kw < max(_LEAST_CHANGE_SHARE * max(subject.rating_kw, abs(kw)), _LEAST_CHANGE_KW):
            faults.append(f"runs at {before_kw:.4g} kW already, so {kw:g} kW would show nothing. Try another power")
            return
        say(f"Setting {subject.title} to {kw:g} kW: {await self._port.preview(subject.sent_kw(kw), self._timer_s)}")
        end = self._clock.monotonic() + subject.entry.follow_s
        while not (self._is_at(kw) or self._is_at(-kw)) and self._clock.monotonic() < end:
            await self._hold(kw, EVERY_S)
        await self._hold(kw, _SETTLING_S)
        if lost := await self._port.lost_writes():
            faults.append(f"does not keep its set point: {lost}")
        if not self._is_at(kw):
            hint = "Check the scale of write.set, and that it allows control from outside, and is not full or empty"
            if self._is_at(-kw):
                hint = 'One sign is wrong. If its display agrees with this reading, invert "set_point". If not, "kw"'
            faults.append(f"runs at {self._values.get(KW, math.nan):.4g} kW, and is set to {kw:g}. {hint}")
            return
        say(f"It follows: {self._values[KW]:.4g} kW.")
        faults += self._meter_faults(before, say)
        if self._timer_s:
            # Some devices restart their timer at any request, so nothing is even read.
            say(f"Now nothing is sent for {self._timer_s + _TIMER_MARGIN_S:g} s, as if mries had died.")
            await self._clock.sleep(self._timer_s + _TIMER_MARGIN_S)
            await observe(self._everything, _SETTLING_S, self._clock)
            if self._is_at(kw) and not await self._port.lost_writes():
                faults.append(
                    "still runs at the set point, so its timer does not work. Correct timer_s, or set it to 0"
                )
            else:
                say("Its timer has ended the set point.")

    def _meter_faults(self, before: dict[Point, float], say: Callable[[str], None]) -> list[str]:
        """A sign that is wrong both in reading and in writing shows only here."""
        after, device, faults = hub_points(self._everything, self._case), self._subject.device, []
        assert device
        for carrier in device.carriers:
            meter = Point(BOUNDARY, carrier, KW)
            seen_kw = after.get(meter, math.nan) - before.get(meter, math.nan)
            expected_kw = supplied_kw(device, before, carrier) - supplied_kw(device, after, carrier)
            if math.isnan(seen_kw + expected_kw) or not expected_kw:
                say(f"No meter of {carrier} could confirm that.")
            elif 1 / _METER_FACTOR < seen_kw / expected_kw < _METER_FACTOR:
                say(f"The meter of {carrier} saw it: {seen_kw:+.4g} kW.")
            else:
                cause = "The sign of the meter is wrong, or both of this device's are"
                if seen_kw / expected_kw > -1 / _METER_FACTOR:
                    cause = "A scale is wrong, or a load has changed meanwhile"
                faults.append(f"moved the meter of {carrier} by {seen_kw:+.4g} kW, not by {expected_kw:+.4g}. {cause}")
        return faults

    async def _hold(self, kw: float, seconds: float) -> None:
        if self._clock.monotonic() - self._written_at >= (self._timer_s / 3 or math.inf):
            await self._port.hold(self._subject.sent_kw(kw), self._timer_s)
            self._written_at = self._clock.monotonic()
        await observe(self._everything, seconds, self._clock)

    def _is_at(self, kw: float) -> bool:
        """A battery that is full is not excused here."""
        return KW in self._values and follows(self._subject, kw, {KW: self._values[KW]})

    @property
    def _values(self) -> dict[str, float]:
        own = (each for each in self._everything if each.subject.device is self._subject.device)
        return {quantity: value for each in own for quantity, value in each.values.items()}
