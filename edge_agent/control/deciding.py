"""One decision of the control layer: from each device's lever and the hub's needs to set points with reasons."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from edge_agent.control.balancing import Balancer, Need, Setting
from edge_agent.devices.device import Device
from edge_agent.devices.lever import Lever, Limit
from edge_agent.equipment import Follows, Mode, SetPoint

SAME_KW = 0.01


@dataclass
class Unit:
    """A device in one decision."""

    device: Device
    lever: Lever
    planned: Mapping[str, float]
    kw: float
    """What it is to be asked for. If it is handed back, what it is thought to run at."""
    running_kw: float
    """What it runs at now."""
    reason: str = ""
    """Empty while it does as planned."""
    mode: Mode = "auto"
    is_fixed: bool = False
    is_handed_back: bool = False
    given_kw: float | None = None
    """What it does, if that is not what it is asked."""
    is_starting: bool = False

    def fix(self, kw: float, reason: str) -> None:
        self.kw, self.reason, self.is_fixed = kw, reason, True

    def guard(self) -> None:
        if (allowed := self.lever.allowed(self.kw)).reason and abs(allowed.kw - self.kw) > SAME_KW:
            self.reason = f"{self.reason}, but {allowed.reason}" if self.reason else allowed.reason
        self.kw = allowed.kw

    @property
    def runs_free(self) -> bool:
        return self.lever.is_free_at_most and not self.is_fixed and self.kw >= self.lever.most.kw - SAME_KW

    def set_point(self, plan: Follows) -> SetPoint:
        if self.is_handed_back:
            return SetPoint({}, "own_controller", self.reason, mode=self.mode)
        device, is_free, kw = self.device, self.runs_free, round(self.kw, 3) + 0.0
        decisions = device.decisions_at(kw)
        if self.planned and abs(self.kw - device.power_of(self.planned)) < SAME_KW / 10:
            decisions = {quantity: self.planned[quantity] for quantity in device.decisions}
        follows: Follows = "command" if self.mode != "auto" else "own_plan" if self.reason else plan
        reason = self.reason or ("runs free" if is_free else "runs as planned")
        return SetPoint(decisions, follows, reason, is_free, self.mode, device.power_of(decisions))


class Outcome(NamedTuple):
    taken_kw: Mapping[str, float]
    """By carrier, what the devices will take once those that are starting run."""
    gaps: Sequence[tuple[Need, float]]
    """The needs that are not met, each with what more the devices would have to take."""


def keep_exclusive(units: Sequence[Unit]) -> None:
    """Of each group one may run: one that cannot be stopped, else one set by hand, else one that is wanted."""

    def claim(unit: Unit) -> tuple[bool, bool, bool]:
        is_unstoppable = bool(unit.kw if unit.is_handed_back else unit.given_kw or unit.lever.allowed(0.0).kw)
        is_unstoppable &= unit.is_handed_back or bool(unit.given_kw or unit.kw)
        return is_unstoppable, unit.is_fixed and unit.kw > 0, unit.kw > 0

    for group in {unit.lever.group for unit in units} - {None}:
        members = [unit for unit in units if unit.lever.group == group]
        first = max(members, key=lambda unit: (*claim(unit), unit.running_kw > 0))
        for unit in members:
            if unit is not first and not unit.is_handed_back and (unit.kw or any(claim(first)[:2])):
                reason = f"cannot run while {first.device.name} does" if unit.kw else unit.reason
                unit.fix(0.0, reason)
                unit.lever = unit.lever._replace(least=Limit(0.0, reason), most=Limit(0.0, reason))


def balance(units: Sequence[Unit], needs: Sequence[Need], prices: Mapping[str, float]) -> Outcome:
    """First as if all did what they are asked. Then the others make up for those that do not.

    Nothing is started or stopped to make up for a device that is itself still starting.
    """
    balancer = Balancer([unit.lever for unit in units], needs, prices)
    fixed = frozenset(place for place, unit in enumerate(units) if unit.is_fixed)
    given = {place: unit.given_kw for place, unit in enumerate(units) if unit.given_kw is not None}
    starting = {place: 0.0 for place, unit in enumerate(units) if unit.is_starting}
    setting = balancer.settle([unit.kw for unit in units], fixed)
    _take(units, setting, fixed)
    judged = setting
    for known in filter(None, (given, starting and given | starting)):
        busy = {units[place].lever.group for place in known if units[place].kw} - {None}
        held = fixed.union(known, (place for place, unit in enumerate(units) if unit.lever.group in busy))
        kw = [known.get(place, unit.kw) for place, unit in enumerate(units)]
        _take(units, setting := balancer.settle(kw, held, may_switch=known is given), held)
        judged = setting if known is given else judged
    return Outcome(judged.taken_kw, [(need, gap_kw) for need in needs if (gap_kw := judged.gap_kw(need))])


def _take(units: Sequence[Unit], setting: Setting, fixed: frozenset[int]) -> None:
    for place, need in setting.moved_for.items():
        unit = units[place]
        if place not in fixed:
            unit.kw = setting.kw[place]
            if abs(change_kw := unit.kw - unit.lever.planned_kw) > SAME_KW:
                size = f"{abs(change_kw):.{0 if abs(change_kw) >= 10 else 2}f} kW"
                unit.reason = f"is {size} {'above' if change_kw > 0 else 'below'} its plan, {need.purpose}"
