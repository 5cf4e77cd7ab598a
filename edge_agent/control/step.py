"""The present step, as the control layer needs it: what the plan says, and the profiles and prices."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import cached_property

from edge_agent.case import Case, Profile
from edge_agent.devices.device import Device
from edge_agent.rolling.band import Limits
from edge_agent.rolling.board import Board
from edge_agent.rolling.folder import step_minutes_of
from edge_agent.rolling.plan import Plan
from messages.timeline import Span, minute_of, moment_at

GRACE_SHARE = 0.1
"""Set points outlive their step by this share of it, so that they do not lapse while the next are on their way."""


@dataclass(frozen=True)
class Step:
    case: Case
    plan: Plan | None
    start: datetime
    end: datetime
    profiles: Mapping[str, float]
    planned_profiles: Mapping[str, float]
    is_agreed: bool = False
    is_last: bool = False
    rows: Mapping[tuple[str, str], Mapping[str, float]] = field(default_factory=dict)
    """The plan's values, by kind and name and then by quantity. Empty if it does not cover this step."""
    bands: Mapping[str, Limits] = field(default_factory=dict)
    prices: Mapping[str, float] = field(default_factory=dict)

    @cached_property
    def carriers(self) -> tuple[str, ...]:
        """Those that the hub must follow. Gas is simply bought as it is needed."""
        return tuple(carrier for carrier in self.case.regions[0].carriers if carrier != "gas")

    @property
    def expires(self) -> datetime:
        return self.end + GRACE_SHARE * (self.end - self.start)

    @property
    def hours(self) -> float:
        return (self.end - self.start) / timedelta(hours=1)

    @property
    def hub(self) -> Mapping[str, float]:
        return self.rows.get(("hub", self.case.regions[0].name), {})

    def planned(self, device: Device) -> Mapping[str, float]:
        values = self.rows.get((device.kind, device.name), {})
        return values if all(quantity in values for quantity in device.decisions) else {}

    def value(self, profile: Profile) -> float:
        return self.profiles[profile] if isinstance(profile, str) else profile

    def planned_value(self, profile: Profile) -> float:
        return self.planned_profiles.get(profile, self.profiles[profile]) if isinstance(profile, str) else profile


def step_at(now: datetime, board: Board, case: Case, old: Step | None) -> Step:
    plan = board.plan
    first, length = (plan.first, plan.step_minutes) if plan else (0, step_minutes_of(case))
    minute = minute_of(now) - (minute_of(now) - first) % length
    start, end = moment_at(minute), moment_at(minute + length)
    planned = dict(old.planned_profiles) if old and old.start == start else {}
    if plan and (offset := (minute - plan.basis.first) // length) >= 0:
        planned |= {name: values[offset] for name, values in plan.basis.profiles.items() if offset < len(values)}
    # A limit counts as soon as it is known. A forecast counts once a plan has been made for it.
    devices = case.regions[0].devices
    forecast = {getattr(device, key) for device in devices for key in device.uncertain} & planned.keys()
    limits = case.power.columns().union(*(device.columns() for device in devices)) - forecast
    profiles = planned | board.profiles_at(Span(minute, 1, length), limits)
    if plan is None or (index := plan.step_at(now)) is None:
        return Step(case, plan, start, end, profiles, planned)
    rows: dict[tuple[str, str], dict[str, float]] = {}
    for key, values in plan.rows:
        if (value := values[index]) is not None:
            rows.setdefault((key.kind, key.name), {})[key.quantity] = value
    horizon = plan.basis.horizon
    is_last = end == plan.end and (horizon is None or horizon.last)
    prices = _tariff_at(plan, minute) | {name: row["price"] for (_, name), row in rows.items() if row.get("price")}
    is_agreed = plan.sources[index] == "agreed"
    return Step(case, plan, start, end, profiles, planned, is_agreed, is_last, rows, plan.limits_at(now), prices)


def _tariff_at(plan: Plan, minute: int) -> dict[str, float]:
    """A one-off run hands out no prices. Equal ones then favour the device that wastes least."""
    if (horizon := plan.basis.horizon) is None:
        return {"electricity": 1.0, "gas": 1.0}
    step = min(max(math.floor((minute - horizon.start) / plan.step_minutes), 0), horizon.steps - 1)
    return {carrier: horizon.tariff_values[carrier][step] for carrier in ("electricity", "gas")}
