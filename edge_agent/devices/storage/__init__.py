"""A store holds one carrier: a battery, a hot water tank, a fleet of cars."""

from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate, pairwise
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, PrivateAttr

from edge_agent.devices.curves import along, breakpoints_kw, corners, oversized, polynomial
from edge_agent.devices.device import LEVEL, Device, Flow, Missed, Mistake, Penalties, State, Use
from edge_agent.devices.lever import Lever, Limit, Situation, Values
from edge_agent.schema import SPARSE, Carrier, Coefficients, NonNegative, Profile, Steps, at_step
from messages.rounds import Array

_ROUNDING_KWH = 1e-6
_WORTH_A_WARNING_KWH = 0.05
_NOISE_KWH, _NOISE_SHARE = 0.75, 5e-3
"""Rounded set points leave a level off by less than this, and by less than this share of the capacity."""


class Storage(Device):
    kind = "storage"
    decisions = ("charge_kw", "discharge_kw")
    carried = (LEVEL,)
    measured: ClassVar = {LEVEL: "capacity_kwh"}

    carrier: Carrier
    capacity_kwh: NonNegative
    initial_kwh: NonNegative
    max_power_kw: NonNegative
    segments: int = Field(default=1, ge=1)
    charge_efficiency: Coefficients
    """c0, c1, ... of the efficiency c0 + c1 x + ... at power x."""
    discharge_efficiency: Coefficients
    loss_per_hour: Annotated[NonNegative, SPARSE] = 0.0
    drain_kw: Annotated[Profile, SPARSE] = 0.0
    min_kwh: Annotated[Profile, SPARSE] = 0.0
    """For the level at each step's end."""
    final_kwh: Annotated[NonNegative | None, SPARSE] = None
    """The least level at the end."""
    exact_final_kwh: Annotated[NonNegative | None, SPARSE] = None
    """The level at the end. With neither of the two, that is `initial_kwh`."""
    availability: Annotated[Profile, SPARSE] = 1.0
    max_discharge_kw: Annotated[NonNegative | None, SPARSE] = None
    cost_per_kwh: Annotated[Profile, SPARSE] = 0.0
    """On the discharge."""
    _penalties: Penalties | None = PrivateAttr(default=None)

    @property
    def penalties(self) -> Penalties | None:
        """Set in a plan, where min_kwh, the final level and at last the drain may give way."""
        return self._penalties

    @property
    def discharge_limit_kw(self) -> float:
        return self.max_power_kw if self.max_discharge_kw is None else self.max_discharge_kw

    @property
    def final_range_kwh(self) -> tuple[float, float]:
        if self.final_kwh is not None:
            return self.final_kwh, self.capacity_kwh
        level = self.initial_kwh if self.exact_final_kwh is None else self.exact_final_kwh
        return level, level

    @property
    def rating_kw(self) -> float:
        return self.max_power_kw

    def starts_below_reserve(self, case: Steps) -> bool:
        """A min_kwh that falls again after the first step is a level to reach by then, as for a fleet that leaves."""
        return bool(self.initial_kwh < case.series(self.min_kwh)[:2].min() - _ROUNDING_KWH)

    def is_behind(self, case: Steps) -> bool:
        """Whether min_kwh is a level to get back to as fast as it can, and no longer a limit."""
        out_of_reach = self.highest_levels_kwh(case) < case.series(self.min_kwh) - _ROUNDING_KWH
        return self.starts_below_reserve(case) or bool((out_of_reach & (case.series(self.min_kwh) > 0)).any())

    def required_levels_kwh(self, case: Steps) -> tuple[Array, tuple[float, float]]:
        """The least level at each step's end, and the range of the last level.

        A store that is behind may find nothing to charge with. It must only keep what doing nothing would leave.
        """
        if self.penalties:
            return np.zeros(case.steps), (0.0, self.capacity_kwh)
        reserve_kwh, (least_kwh, most_kwh) = case.series(self.min_kwh), self.final_range_kwh
        if not self.is_behind(case):
            return reserve_kwh, (least_kwh, most_kwh)
        idle_kwh = np.maximum(self._levels_kwh(case, np.zeros(case.steps)), 0.0)
        least_kwh = least_kwh if least_kwh > reserve_kwh[-1] else 0.0
        most_kwh = self.capacity_kwh if self.exact_final_kwh is None else most_kwh
        return np.minimum(reserve_kwh, idle_kwh), (least_kwh, most_kwh)

    def wanted_levels_kwh(self, case: Steps) -> Array:
        """min_kwh, and at the end the least final level too."""
        wanted_kwh = case.series(self.min_kwh)
        wanted_kwh[-1] = max(wanted_kwh[-1], self.final_range_kwh[0])
        return wanted_kwh

    def highest_levels_kwh(self, case: Steps) -> Array:
        """At each step's end, if it charges all it can."""
        kw = breakpoints_kw(self.max_power_kw, self.segments)
        limit_kw = self.max_power_kw * case.series(self.availability)
        return self._levels_kwh(case, _highest(kw, kw * polynomial(self.charge_efficiency, kw), limit_kw))

    def _levels_kwh(self, case: Steps, kept_kw: Array) -> Array:
        left = (1 - self.loss_per_hour) ** case.step_hours
        gains_kwh = (case.step_hours * (kept_kw - case.series(self.drain_kw))).tolist()
        empty_kwh = 0.0 if self.penalties else -np.inf
        levels = accumulate(
            gains_kwh,
            lambda level, gain: min(max(left * level + gain, empty_kwh), self.capacity_kwh),
            initial=self.initial_kwh,
        )
        return np.array(list(levels)[1:])

    def uses(self) -> Iterator[Use]:
        yield Use(self.carrier, "takes" if self.drain_kw != 0 else "holds", "carrier")
        # A store that need not end where it began, such as an oil tank, can be run down or filled.
        least_kwh, most_kwh = self.final_range_kwh
        if least_kwh < self.initial_kwh:
            yield Use(self.carrier, "supplies", "carrier")
        if most_kwh > self.initial_kwh:
            yield Use(self.carrier, "takes", "carrier")

    def flows(self, series: Callable[[str], Array]) -> Iterator[Flow]:
        yield Flow(self.carrier, "stored", series("charge_kw") - series("discharge_kw"))

    def most_supply_kw(self, carrier: Carrier, series: Callable[[Profile], Array]) -> Array | float:
        return self.max_power_kw if carrier == self.carrier else 0.0

    def level_limits_kwh(self, case: Steps) -> tuple[Array | float, ...]:
        return (*self.final_range_kwh, case.series(self.min_kwh), self.capacity_kwh)

    @classmethod
    def shown_set_points(cls, decisions: Mapping[str, Array]) -> Mapping[str, Array]:
        return {"charge_kw": decisions.get("charge_kw", 0.0) - decisions.get("discharge_kw", np.zeros(1))}

    def mistakes(self) -> Iterator[Mistake]:
        yield from self._above_limit("capacity_kwh", "initial_kwh", "final_kwh", "exact_final_kwh")
        yield from self._above_limit("max_power_kw", "max_discharge_kw")
        if self.final_kwh is not None and self.exact_final_kwh is not None:
            yield Mistake("exact_final_kwh", "cannot go with final_kwh, the least level at the end. Keep one")
        if self.loss_per_hour >= 1:
            yield Mistake("loss_per_hour", f"is {self.loss_per_hour:g}, and must be a share below 1. Write 1 % as 0.01")
        curves = {"charge_efficiency": self.charge_efficiency, "discharge_efficiency": self.discharge_efficiency}
        if too_large := oversized(self.segments, curves.values()):
            yield too_large
        elif self.segments >= 1 and self.max_power_kw >= 0:
            power_kw = breakpoints_kw(self.max_power_kw, self.segments)
            for key, efficiency in ((key, polynomial(curve, power_kw)) for key, curve in curves.items() if curve):
                if (outside := np.flatnonzero((efficiency <= 0) | (efficiency > 1))).size:
                    text = f"is {efficiency[outside[0]]:.4g} at {power_kw[outside[0]]:g} kW"
                    yield Mistake(key, f"{text}, and must be above 0 and at most 1. Write 95 % as 0.95")

    def ordered_profiles(self) -> Iterator[tuple[str, str]]:
        yield "min_kwh", "capacity_kwh"

    def unreachable_limits(self, case: Steps) -> Iterator[Mistake]:
        kw, available = breakpoints_kw(self.max_power_kw, self.segments), case.series(self.availability)
        drawn_kw = _highest(kw, kw / polynomial(self.discharge_efficiency, kw), self.discharge_limit_kw * available)
        drain_kw, reserve_kwh = case.series(self.drain_kw), case.series(self.min_kwh)
        floor_kwh, (least_kwh, most_kwh) = (
            self.required_levels_kwh(case) if self.starts_below_reserve(case) else (reserve_kwh, self.final_range_kwh)
        )
        left, hours = (1 - self.loss_per_hour) ** case.step_hours, case.step_hours
        more = "or raise initial_kwh, max_power_kw or availability"
        lowest = highest = self.initial_kwh
        for step, highest in enumerate(self.highest_levels_kwh(case).tolist()):
            wanted_kwh = min(reserve_kwh[step], highest)
            lowest = max(left * lowest - hours * (drawn_kw[step] + drain_kw[step]), wanted_kwh)
            if highest < floor_kwh[step] - _ROUNDING_KWH:
                when, short_kwh = at_step(case, step), floor_kwh[step] - highest
                key, cause = (
                    ("min_kwh", f"{floor_kwh[step]:g} kWh cannot be reached")
                    if floor_kwh[step]
                    else ("drain_kw", "empties the store")
                )
                text = f"{cause} {when}: charging all it can, it is {short_kwh:.4g} kWh short. Lower it, {more}"
                yield Mistake(key, text)
                return
        given = next((key for key in ("final_kwh", "exact_final_kwh") if getattr(self, key) is not None), None)
        key, goal = given or "final_kwh", f"{least_kwh:g} kWh"
        if not given:
            goal = f"is not given, so the store must end at initial_kwh = {least_kwh:g}, which"
        if highest < least_kwh - _ROUNDING_KWH:
            text = f"{goal} cannot be reached: charging all it can, it ends at {highest:.6g} kWh"
            yield Mistake(key, f"{text}. Give a lower one, or raise max_power_kw or availability")
        elif lowest > most_kwh + _ROUNDING_KWH:
            text = f"{goal} cannot be reached: min_kwh and its limit on discharge leave it at {lowest:.6g} kWh or more"
            yield Mistake(key, f"{text}. Give final_kwh, which lets it end higher")

    def yielding_limits(self, case: Steps) -> Iterator[Mistake]:
        reserve_kwh = case.series(self.min_kwh)
        short_kwh = reserve_kwh - np.maximum(self.highest_levels_kwh(case), 0.0)
        facts = []
        if self.starts_below_reserve(case) and reserve_kwh[0] - self.initial_kwh > _WORTH_A_WARNING_KWH:
            facts.append(f"it starts at {round(self.initial_kwh, 2):g} kWh, below its reserve of {reserve_kwh[0]:g}")
        if short_kwh[step := int(short_kwh.argmax())] > _WORTH_A_WARNING_KWH:
            facts.append(f"it will be at least {short_kwh[step]:.4g} kWh short {at_step(case, step)}")
        if facts:
            text = f"{', and '.join(facts)}. It charges as fast as its power and the supply of {self.carrier} allow"
            yield Mistake("min_kwh", text, is_warning=True)

    def initial_state(self) -> State:
        return {LEVEL: self.initial_kwh}

    def starting_from(self, state: State, case: Steps, *, last: bool) -> Self:
        """Unless the plan is the last, its final level is only a least one, lowered to what is within easy reach."""
        level_kwh = min(max(state.get(LEVEL, self.initial_kwh), 0.0), self.capacity_kwh)
        started = self.model_copy(update={"initial_kwh": level_kwh})
        (least_kwh, _), reserve_kwh = self.final_range_kwh, float(case.series(self.min_kwh)[-1])
        if not last:
            reach_kwh = reserve_kwh if started.is_behind(case) else started._at_half_power_kwh(case)
            return started.model_copy(update={"final_kwh": min(least_kwh, reach_kwh), "exact_final_kwh": None})
        if self.final_kwh is not None:
            return started
        return started.model_copy(update={"exact_final_kwh": max(least_kwh, reserve_kwh)})

    def ending_with(self, state: State) -> Self:
        if LEVEL not in state:
            return self
        level_kwh = min(max(state[LEVEL], 0.0), self.capacity_kwh)
        return self.model_copy(update={"final_kwh": level_kwh, "exact_final_kwh": None})

    def giving_way(self, penalties: Penalties) -> Self:
        copy = self.model_copy()
        copy._penalties = penalties
        return copy

    def missed_limits(self, case: Steps, series: Callable[[str], Array]) -> Iterator[Missed]:
        if not (self.penalties or self.is_behind(case)):
            return
        level_kwh, noise_kwh = series(LEVEL), min(_NOISE_KWH, _NOISE_SHARE * self.capacity_kwh)
        reserve_kwh, (least_kwh, most_kwh) = case.series(self.min_kwh), self.final_range_kwh
        is_last, could_be_higher = np.arange(case.steps) == case.steps - 1, self.highest_levels_kwh(case) - level_kwh
        gaps = [("min_kwh", reserve_kwh - level_kwh, could_be_higher)]
        if self.penalties:
            gaps.append(
                ("the end level", is_last * (least_kwh > reserve_kwh) * (least_kwh - level_kwh), could_be_higher)
            )
            gaps.append(("the highest end level", is_last * (level_kwh - most_kwh), level_kwh - most_kwh))
        for key, kwh, avoidable_kwh in gaps:
            if (is_missed := kwh > noise_kwh).any():
                is_scarce = bool((avoidable_kwh[is_missed] > noise_kwh).any())
                yield Missed(key, self.carrier, kwh * is_missed, is_level=True, is_scarce=is_scarce)
        if self.penalties and self.drain_kw != 0 and (kwh := series("unserved_kw") * case.step_hours).sum() > noise_kwh:
            yield Missed("drain_kw", self.carrier, kwh, is_level=False, is_scarce=True)

    def power_of(self, decisions: Mapping[str, float]) -> float:
        return decisions["charge_kw"] - decisions["discharge_kw"]

    def decisions_at(self, kw: float) -> dict[str, float]:
        return {"charge_kw": max(kw, 0.0), "discharge_kw": max(0.0 - kw, 0.0)}

    def lever(self, now: Situation) -> Lever:
        """Whatever power it allows can be held until the step ends."""
        corners_kw, gains_kw = self._gains_kw()
        planned_kw, available = self.power_of(now.planned) if now.planned else 0.0, now.value(self.availability)
        resting_kwh = self.state_after(now.state, 0.0, now.hours_left, now.value)[LEVEL]
        noise_kwh = 0.0 if now.is_metered else min(_NOISE_KWH, _NOISE_SHARE * self.capacity_kwh)

        def power_to(level_kwh: float) -> float:
            gain_kw = (level_kwh - resting_kwh) / now.hours_left
            if abs(gain_kw - along(corners_kw, gains_kw, planned_kw)) * now.hours_left < noise_kwh:
                return planned_kw
            return _first_power(corners_kw, gains_kw, gain_kw)

        full_power = "is at full power" if available else "is not available"
        most = min(
            Limit(self.max_power_kw * available, full_power),
            Limit(max(power_to(self.capacity_kwh), 0.0), "will be full when the step ends"),
        )
        least = max(
            Limit(0.0 - self.discharge_limit_kw * available, full_power),
            Limit(min(power_to(0.0), 0.0), "will be empty when the step ends"),
        )
        # Where later steps ask for more, or none follows, only the plan knows how much must be in it by now.
        is_tied = now.is_last or self.drain_kw != 0 or isinstance(self.min_kwh, str)
        floor_kw = power_to(max(now.value(self.min_kwh), now.planned.get(LEVEL, 0.0) * is_tied))
        floor = Limit(min(floor_kw, max(planned_kw, 0.0)), "keeps its reserve")
        ceiling = most
        if now.is_last and self.final_kwh is None:
            ceiling = min(most, max(least, Limit(planned_kw, "must end at its final level")))
        worth, wear = now.prices.get(self.carrier, 0.0), now.value(self.cost_per_kwh)
        costs = [wear * max(-kw, 0.0) - worth * gain for kw, gain in zip(corners_kw, gains_kw, strict=True)]
        reserve = min(max(least, floor), ceiling), ceiling
        return Lever(planned_kw, least, most, corners_kw, {self.carrier: corners_kw}, costs, reserve=reserve)

    def state_after(self, state: State, kw: float, hours: float, value: Values) -> State:
        gain_kw = along(*self._gains_kw(), kw) - value(self.drain_kw)
        level_kwh = min(max(state.get(LEVEL, self.initial_kwh), 0.0), self.capacity_kwh)
        return {LEVEL: (1 - self.loss_per_hour) ** hours * level_kwh + hours * gain_kw}

    def manual_mistake(self, kw: float) -> str | None:
        if -self.discharge_limit_kw <= kw <= self.max_power_kw:
            return None
        return f"give {0.0 - self.discharge_limit_kw:g} to {self.max_power_kw:g} kW. It discharges below 0"

    def capped(self, kw: Array, case: Steps, column: Callable[[Array], Profile]) -> Self:
        share = np.abs(kw) / np.where(kw < 0, self.discharge_limit_kw or 1.0, self.max_power_kw or 1.0)
        return self.model_copy(update={"availability": column(np.fmin(case.series(self.availability), share))})

    def _gains_kw(self) -> tuple[list[float], list[float]]:
        """Powers from full discharge to full charge, and how fast the level rises at each."""
        drawn = corners(self.max_power_kw, self.segments, self.discharge_efficiency)[:0:-1]
        kept = corners(self.max_power_kw, self.segments, self.charge_efficiency)
        return (
            [-kw for kw, _ in drawn] + [kw for kw, _ in kept],
            [-kw / share for kw, share in drawn] + [kw * share for kw, share in kept],
        )

    def _at_half_power_kwh(self, case: Steps) -> float:
        """Where charging at half power ends. A horizon may end at any hour, such as just after a fleet has driven."""
        power_kw = np.array(self.max_power_kw / 2)
        kept_kw = power_kw * polynomial(self.charge_efficiency, power_kw) * case.series(self.availability)
        return max(float(self._levels_kwh(case, kept_kw)[-1]), 0.0)


def _first_power(corners_kw: list[float], gains_kw: list[float], gain_kw: float) -> float:
    """The power nearest to 0 at which the level changes this fast, or full power if there is none."""
    middle = len(corners_kw) // 2
    side, sign = (slice(middle, None), 1) if gain_kw >= 0 else (slice(middle, None, -1), -1)
    for (near_kw, near), (far_kw, far) in pairwise(zip(corners_kw[side], gains_kw[side], strict=True)):
        if sign * far > sign * gain_kw:
            return near_kw + (far_kw - near_kw) * (gain_kw - near) / (far - near)
    return corners_kw[side][-1]


def _highest(corners_kw: Array, curve_kw: Array, limit_kw: Array) -> Array:
    """The highest point of the interpolated curve up to each limit."""
    passed = np.maximum.accumulate(curve_kw)[np.searchsorted(corners_kw, limit_kw, side="right") - 1]
    return np.asarray(np.maximum(passed, np.interp(limit_kw, corners_kw, curve_kw)))
