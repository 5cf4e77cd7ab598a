"""A converter takes one carrier and gives others: a boiler, a heat pump, a chiller, a CHP."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field

from edge_agent.devices.curves import breakpoints_kw, corners, oversized, polynomial
from edge_agent.devices.device import Device, Flow, Mistake, Planned, State, Use
from edge_agent.devices.lever import Lever, Limit, Situation, Values
from edge_agent.schema import SPARSE, Carrier, Coefficients, Name, NonNegative, Profile, Steps, at_step
from messages.rounds import Array

_MAX_LIKELY_COP = 15
_ROUNDING_KW = _ROUNDING_HOURS = 1e-6
_RUNNING_SHARE = 0.1
"""Of its rating. A device with no minimum may well stand still when it is asked for less."""


class Converter(Device):
    kind = "converter"
    decisions = ("input_kw",)
    carried = ("input_kw", "state_hours")
    """The second is how long it has been on, or off. A state without it means long enough."""
    measured: ClassVar = {"input_kw": "max_input_kw"}

    input: Carrier
    max_input_kw: NonNegative
    segments: int = Field(default=1, ge=1)
    output: dict[Carrier, Coefficients] = Field(min_length=1)
    """For each carrier, c1, c2, ... of the output c1 x + c2 x^2 + ... at input x."""
    output_scale: Annotated[Profile, SPARSE] = 1.0
    availability: Annotated[Profile, SPARSE] = 1.0
    min_input_kw: Annotated[NonNegative, SPARSE] = 0.0
    """If above 0, the device is off, or takes at least this. Otherwise it is always on."""
    start_cost: Annotated[NonNegative, SPARSE] = 0.0
    min_up_hours: Annotated[NonNegative, SPARSE] = 0.0
    min_down_hours: Annotated[NonNegative, SPARSE] = 0.0
    ramp_kw_per_hour: Annotated[NonNegative | None, SPARSE] = None
    """Between two steps in which it is on."""
    initial_input_kw: Annotated[NonNegative, SPARSE] = 0.0
    """The input before the first step."""
    initial_state_hours: Annotated[NonNegative | None, SPARSE] = None
    """How long it has been on, or off, before the first step. None means long enough."""
    cost_per_kwh: Annotated[Profile, SPARSE] = 0.0
    """On the input."""
    exclusive_group: Annotated[Name | None, SPARSE] = None
    """Of a hub's converters with the same group, at most one runs in a step."""

    @property
    def initially_on(self) -> bool:
        return self.is_on(self.initial_input_kw)

    @property
    def held_hours(self) -> float:
        """How long its minimum time still keeps it in its initial state."""
        if self.initial_state_hours is None:
            return 0.0
        return max((self.min_up_hours if self.initially_on else self.min_down_hours) - self.initial_state_hours, 0.0)

    @property
    def rating_kw(self) -> float:
        return self.max_input_kw

    def available_kw(self, case: Steps) -> Array:
        return self.max_input_kw * case.series(self.availability)

    def held_steps(self, case: Steps) -> int:
        """For how many steps it stays in its initial state. Being unavailable ends a minimum running time."""
        steps = min(case.steps_in(self.held_hours), case.steps)
        outages = np.flatnonzero(self.available_kw(case)[:steps] < self.min_input_kw)
        return int(outages[0]) if self.initially_on and outages.size else steps

    def forced_fall_kw(self, case: Steps) -> Array:
        """By how much its availability makes it fall faster than its ramp, however early it turns down."""
        forced_kw, lowest_kw = np.zeros(case.steps), self.initial_input_kw
        if self.ramp_kw_per_hour is not None and self.initially_on:
            steps_on = self.held_steps(case) if self.min_input_kw else case.steps
            for step, available_kw in enumerate(self.available_kw(case)[:steps_on].tolist()):
                lowest_kw -= self.ramp_kw_per_hour * case.step_hours
                forced_kw[step] = max(lowest_kw - available_kw, 0.0)
                lowest_kw -= forced_kw[step]
        return forced_kw

    def excluded_among(self, devices: Iterable[Device]) -> list["Converter"]:
        """Those that cannot run while it does."""
        others = (device for device in devices if isinstance(device, Converter) and device is not self)
        return [other for other in others if self.exclusive_group and other.exclusive_group == self.exclusive_group]

    def is_on(self, kw: float) -> bool:
        return self.min_input_kw == 0 or kw > self.min_input_kw / 2

    def curve_kw(self, carrier: Carrier) -> Array:
        """One output at the breakpoints of the input, before `output_scale`."""
        input_kw = breakpoints_kw(self.max_input_kw, self.segments)
        return input_kw * polynomial(self.output[carrier], input_kw)

    def uses(self) -> Iterator[Use]:
        yield Use(self.input, "takes", "input")
        yield from (Use(carrier, "supplies", f"output.{carrier}") for carrier in self.output)

    def flows(self, series: Callable[[str], Array]) -> Iterator[Flow]:
        yield Flow(self.input, "converted_from", series("input_kw"))
        yield from (Flow(carrier, "converted_to", series(f"{carrier}_output_kw")) for carrier in self.output)

    def most_supply_kw(self, carrier: Carrier, series: Callable[[Profile], Array]) -> Array | float:
        return float(self.curve_kw(carrier).max()) * series(self.output_scale) if carrier in self.output else 0.0

    def mistakes(self) -> Iterator[Mistake]:
        if too_large := oversized(self.segments, self.output.values()):
            yield too_large
        elif self.segments >= 1 and self.max_input_kw >= 0:
            yield from self._output_mistakes()
        yield from self._above_limit("max_input_kw", "min_input_kw", "initial_input_kw")
        yield from self._switching_mistakes()

    def _output_mistakes(self) -> Iterator[Mistake]:
        input_kw = breakpoints_kw(self.max_input_kw, self.segments)
        for carrier, curve in self.output.items():
            key, output_kw = f"output.{carrier}", self.curve_kw(carrier)
            if output_kw.min() < -1e-9:
                worst = output_kw.argmin()
                text = f"gives {output_kw[worst]:.4g} kW at an input of {input_kw[worst]:g} kW"
                yield Mistake(key, f"{text}, and must not be negative. Correct the curve, or lower max_input_kw")
            elif (output_kw > _MAX_LIKELY_COP * input_kw).any():
                hint = "If it is in percent, divide by 100" if len(curve) == 1 else "For a fraction, write 0.8, not 0,8"
                yield Mistake(key, f"gives over {_MAX_LIKELY_COP} kW for each kW of input. {hint}", is_warning=True)
            elif carrier == self.input and (output_kw > input_kw).any():
                text = f"makes more {carrier} than it takes in, at no cost. Check the input carrier"
                yield Mistake(key, text, is_warning=True)

    def _switching_mistakes(self) -> Iterator[Mistake]:
        if self.min_input_kw == 0:
            text = "needs a min_input_kw above 0, as a device without one is never off. Add that, or remove this"
            keys = ("start_cost", "min_up_hours", "min_down_hours")
            yield from (Mistake(key, text) for key in keys if getattr(self, key) > 0)
        elif 0 < self.initial_input_kw < self.min_input_kw <= self.max_input_kw:
            text = f"{self.initial_input_kw:g} is neither off nor on. Give 0, or at least min_input_kw"
            yield Mistake("initial_input_kw", f"{text} = {self.min_input_kw:g}")
        elif self.min_input_kw <= 1 and self.max_input_kw >= 10:
            text = f"is only {self.min_input_kw:g} kW. If it is a share, multiply it by max_input_kw"
            yield Mistake("min_input_kw", text, is_warning=True)

    def mistakes_among(self, others: Sequence[Device]) -> Iterator[Mistake]:
        excluded = self.excluded_among(others)
        if self.exclusive_group and not excluded:
            text = f"no other converter of this hub is in {self.exclusive_group!r}, so it excludes nothing"
            yield Mistake("exclusive_group", f"{text}. Give the same name to each converter of the group")
        if self.initial_input_kw > 0 and (running := [other.name for other in excluded if other.initial_input_kw > 0]):
            text = f"is above 0, and so is that of {running[0]!r} in the same exclusive_group. Set one of them to 0"
            yield Mistake("initial_input_kw", text)

    def yielding_limits(self, case: Steps) -> Iterator[Mistake]:
        if (step := self.held_steps(case)) < min(case.steps_in(self.held_hours), case.steps):
            text = f"it is unavailable {at_step(case, step)}, so it stops before its {self.min_up_hours:g} h are over"
            yield Mistake("min_up_hours", text, is_warning=True)
        if (steps := np.flatnonzero(self.forced_fall_kw(case) > _ROUNDING_KW)).size:
            text = f"its availability makes it turn down faster than this {at_step(case, int(steps[0]))}"
            yield Mistake("ramp_kw_per_hour", text, is_warning=True)

    def initial_state(self) -> State:
        return _state(self.initial_input_kw, self.initial_state_hours)

    def next_state(self, state: State, value: Callable[[str], float], step_hours: float) -> State:
        input_kw = value("input_kw")
        if self.is_on(input_kw) != self.is_on(state["input_kw"]):
            return _state(input_kw, step_hours)
        return _state(input_kw, _hours_after(state, step_hours))

    def idle_state(self, state: State, hours: float) -> State:
        return state | {"state_hours": state["state_hours"] + hours} if "state_hours" in state else state

    def corrected_state(self, state: State, quantity: str, reading: float, planned: Planned) -> State:
        def agrees(expected: State) -> bool:
            return self.is_on(expected.get("input_kw", self.initial_input_kw)) == self.is_on(reading)

        if agrees(planned.after) and planned.has_later_step:
            return state  # It followed the plan, which knows better what came next.
        if agrees(state):
            return _state(reading, state.get("state_hours"))
        if agrees(planned.before):  # It never followed the plan's change.
            return _state(reading, _hours_after(planned.before, planned.hours_since_before))
        return _state(reading, planned.hours_since_reading)

    def starting_from(self, state: State, case: Steps, *, last: bool) -> Self:
        if (input_kw := state.get("input_kw")) is None:
            return self
        input_kw = min(max(input_kw, self.min_input_kw), self.max_input_kw) * self.is_on(input_kw)
        hours = state.get("state_hours") if self.min_input_kw else None
        return self.model_copy(update={"initial_input_kw": input_kw, "initial_state_hours": hours})

    def lever(self, now: Situation) -> Lever:
        curves = {name: corners(self.max_input_kw, self.segments, curve) for name, curve in self.output.items()}
        corners_kw, scale = [kw for kw, _ in next(iter(curves.values()))], now.value(self.output_scale)
        takes_kw = {self.input: corners_kw} | {
            carrier: [kw * (carrier == self.input) - scale * kw * share for kw, share in curve]
            for carrier, curve in curves.items()
        }
        is_on = self.is_on(now.state.get("input_kw", 0.0))
        held_hours = (self.min_up_hours if is_on else self.min_down_hours) - now.state.get("state_hours", math.inf)
        is_held = held_hours > _ROUNDING_HOURS
        least, most = self._running_range(now)
        if is_held and is_on and least.kw == self.min_input_kw:
            least = Limit(least.kw, f"must run for {self.min_up_hours:g} h once it has started")
        if is_held and not is_on:
            least = most = Limit(0.0, f"must rest for {self.min_down_hours:g} h once it has stopped")
        return Lever(
            now.planned.get("input_kw", 0.0),
            least,
            most,
            corners_kw,
            takes_kw,
            [now.value(self.cost_per_kwh) * kw for kw in corners_kw],
            may_stop=self.min_input_kw > 0 and not is_held,
            is_slow=bool(self.start_cost or self.min_up_hours or self.min_down_hours),
            group=self.exclusive_group,
            held_hours=held_hours if is_held else 0.0,
        )

    def _running_range(self, now: Situation) -> tuple[Limit, Limit]:
        """Its availability beats its ramp."""
        available_kw = self.max_input_kw * now.value(self.availability)
        if available_kw < self.min_input_kw - _ROUNDING_KW or not available_kw:
            return (unavailable := Limit(0.0, "is not available")), unavailable
        least, most = Limit(self.min_input_kw, "is at its minimum load"), Limit(available_kw, "is at full power")
        if self.ramp_kw_per_hour is not None and self.is_on(before_kw := now.before.get("input_kw", 0.0)):
            ramp_kw, ramping = self.ramp_kw_per_hour * now.step_hours, "changes as fast as its ramp allows"
            most = min(most, Limit(max(before_kw + ramp_kw, least.kw), ramping))
            least = max(least, Limit(before_kw - ramp_kw, ramping))
        return min(least, most), most

    def state_after(self, state: State, kw: float, hours: float, value: Values) -> State:
        has_switched = self.is_on(kw) != self.is_on(state.get("input_kw", 0.0))
        held = hours if has_switched else _hours_after(state, hours)
        return _state(kw, held and max(held, 0.0))

    def running_kw(self, value: Values) -> float:
        kw = self.min_input_kw or _RUNNING_SHARE * self.max_input_kw
        return kw if 0 < kw <= self.max_input_kw * value(self.availability) else math.inf

    def manual_mistake(self, kw: float) -> str | None:
        if kw == 0 or self.min_input_kw <= kw <= self.max_input_kw:
            return None
        return f"give {'0, or ' * (self.min_input_kw > 0)}{self.min_input_kw:g} to {self.max_input_kw:g} kW of input"

    def capped(self, kw: Array, case: Steps, column: Callable[[Array], Profile]) -> Self:
        share = (kw + _ROUNDING_KW * (kw > 0)) / (self.max_input_kw or 1.0)
        return self.model_copy(update={"availability": column(np.fmin(case.series(self.availability), share))})


def _state(input_kw: float, hours: float | None) -> State:
    return {"input_kw": input_kw} | ({} if hours is None else {"state_hours": hours})


def _hours_after(state: State, more_hours: float) -> float | None:
    return state["state_hours"] + more_hours if "state_hours" in state else None
