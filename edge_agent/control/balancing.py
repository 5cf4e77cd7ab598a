"""Move a hub's levers as little and as cheaply as meets its needs. No solver, and no I/O.

The needs are taken in their order. For each, every lever is tried, together with whatever the other levers must then
do for the needs that come first. The trial that costs least for each kW wins, until the need is met or nothing helps.
"""

from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

from edge_agent.devices.curves import along
from edge_agent.devices.lever import Lever

_EXACT_KW = 1e-4
_DEPTH = 2
"""How far a move is followed up: a chiller takes more heat, so a boiler takes more wood, so more wood is bought."""


class Rank(IntEnum):
    """A later one gives way to an earlier one."""

    CONNECTION = 0
    LOAD = 1
    RESERVE = 2
    HEAT_BAND = 3
    BAND = 4
    PEAK = 5


class Need(NamedTuple):
    """The devices together must take from `least_kw` to `most_kw` of a carrier."""

    rank: Rank
    carrier: str
    least_kw: float
    most_kw: float
    purpose: str
    """For a person, such as "to cover the heat load"."""


class Setting(NamedTuple):
    kw: Mapping[int, float]
    """By the lever's place."""
    taken_kw: Mapping[str, float]
    moved_for: Mapping[int, Need]

    def gap_kw(self, need: Need) -> float:
        """How much more the devices must take. Negative if they must take less, or give more."""
        taken_kw = self.taken_kw.get(need.carrier, 0.0)
        gap_kw = min(max(taken_kw, need.least_kw), need.most_kw) - taken_kw
        return gap_kw if abs(gap_kw) > _EXACT_KW else 0.0


class _Reach(IntEnum):
    """How far a move may go. Each is tried only when the one before is not enough."""

    ADJUST = 0
    SWITCH = 1
    RESERVE = 2


def taken_kw(levers: Sequence[Lever], kw: Sequence[float]) -> dict[str, float]:
    """By carrier."""
    total: dict[str, float] = {}
    for lever, power in zip(levers, kw, strict=True):
        for carrier, takes in lever.takes_kw.items():
            total[carrier] = total.get(carrier, 0.0) + along(lever.corners_kw, takes, power)
    return total


class Balancer:
    def __init__(self, levers: Sequence[Lever], needs: Sequence[Need], prices: Mapping[str, float]) -> None:
        self._levers, self._needs, self._prices = levers, sorted(needs, key=lambda need: need.rank), prices

    def settle(self, kw: Sequence[float], fixed: frozenset[int], *, may_switch: bool = True) -> Setting:
        """From these powers, of which all but the `fixed` ones keep their levers' limits."""
        setting = Setting(dict(enumerate(kw)), taken_kw(self._levers, kw), {})
        for need in self._needs:
            for reach in _Reach if may_switch else [_Reach.ADJUST]:
                if reach < _Reach.RESERVE or need.rank < Rank.RESERVE:
                    setting = self._met(setting, need, need, fixed, reach, _DEPTH)
        return setting

    def _met(
        self, setting: Setting, need: Need, aim: Need, fixed: frozenset[int], reach: _Reach, depth: int
    ) -> Setting:
        """`aim` is the need that it is all for."""
        for _ in range(2 * len(self._levers)):
            if not (gap_kw := abs(setting.gap_kw(need))):
                break
            faults, cost = self._faults(setting, need.rank), self._cost(setting)
            offers: list[tuple[float, int, Setting]] = []
            for place, kw in self._moves(setting, need, aim, fixed, reach):
                trial = self._moved(setting, place, kw, aim)
                trial = self._followed_up(setting, trial, place, need, aim, fixed, reach, depth)
                closed_kw = gap_kw - abs(trial.gap_kw(need))
                if closed_kw > _EXACT_KW and self._faults(trial, need.rank) < faults:
                    offers.append(((self._cost(trial) - cost) / closed_kw, len(offers), trial))
            if not offers:
                break
            setting = min(offers)[2]
        return setting

    def _followed_up(
        self,
        old: Setting,
        trial: Setting,
        place: int,
        need: Need,
        aim: Need,
        fixed: frozenset[int],
        reach: _Reach,
        depth: int,
    ) -> Setting:
        """Mend what moving one lever has upset, with the others. Failing that, take back part of the move."""
        for other in self._needs if depth else ():
            before_kw, after_kw = old.gap_kw(other), trial.gap_kw(other)
            if other.rank <= need.rank and (before_kw * after_kw < 0 or abs(after_kw) > abs(before_kw) + _EXACT_KW):
                for allowed in (step for step in _Reach if step <= reach):
                    trial = self._met(trial, other, aim, fixed | {place}, allowed, depth - 1)
                if other is not need and (other.rank < need.rank or not before_kw):
                    trial = self._met(trial, other, aim, frozenset(trial.kw) - {place}, _Reach.ADJUST, 0)
        return trial

    def _moves(
        self, setting: Setting, need: Need, aim: Need, fixed: frozenset[int], reach: _Reach
    ) -> Iterator[tuple[int, float]]:
        """For each lever, the power that comes nearest to meeting the need: as it runs, and started or stopped."""
        gap_kw = setting.gap_kw(need)
        for place, lever in enumerate(self._levers):
            if place in fixed or (takes := lever.takes_kw.get(need.carrier)) is None:
                continue
            kw, (least, most) = setting.kw[place], lever.reserve or (lever.least, lever.most)
            if reach == _Reach.RESERVE:
                least, most = lever.least, lever.most
            may_switch = reach >= _Reach.SWITCH and (aim.rank < Rank.RESERVE or not lever.is_slow)
            if lever.may_stop and kw and may_switch:
                yield place, 0.0
            if not kw and ((lever.may_stop and not may_switch) or self._is_excluded(setting, lever)):
                continue
            wanted_kw = along(lever.corners_kw, takes, kw) + gap_kw
            bounds = (min(least.kw, kw), max(most.kw, kw)) if lever.reserve else (least.kw, most.kw)
            if abs((found := _nearest(lever.corners_kw, takes, wanted_kw, *bounds, kw)) - kw) > _EXACT_KW / 100:
                yield place, found

    def _is_excluded(self, setting: Setting, lever: Lever) -> bool:
        return bool(lever.group) and any(kw and self._levers[at].group == lever.group for at, kw in setting.kw.items())

    def _moved(self, setting: Setting, place: int, kw: float, aim: Need) -> Setting:
        lever, taken = self._levers[place], dict(setting.taken_kw)
        for carrier, takes in lever.takes_kw.items():
            taken[carrier] += along(lever.corners_kw, takes, kw) - along(lever.corners_kw, takes, setting.kw[place])
        return Setting({**setting.kw, place: kw}, taken, {**setting.moved_for, place: aim})

    def _faults(self, setting: Setting, up_to: Rank) -> list[float]:
        """The kW that are missing at each rank. Lists compare by their first difference."""
        faults = [0.0] * (up_to + 1)
        for need in self._needs:
            if need.rank <= up_to:
                faults[need.rank] += abs(setting.gap_kw(need))
        return [round(kw, 3) for kw in faults]

    def _cost(self, setting: Setting) -> float:
        own = (along(lever.corners_kw, lever.costs, setting.kw[place]) for place, lever in enumerate(self._levers))
        return sum(own) + sum(self._prices.get(carrier, 0.0) * kw for carrier, kw in setting.taken_kw.items())


def _nearest(xs: Sequence[float], ys: Sequence[float], y: float, least: float, most: float, present: float) -> float:
    """The x from `least` to `most` at which the curve comes nearest to y. Of equals, that nearest to `present`."""
    points = [(x, along(xs, ys, x)) for x in (least, *(x for x in xs if least < x < most), most)]
    crossings = [
        x0 + (x1 - x0) * (y - y0) / (y1 - y0) for (x0, y0), (x1, y1) in pairwise(points) if (y0 < y) != (y1 < y)
    ]
    if crossings:
        return min(max(min(crossings, key=lambda x: abs(x - present)), least), most)
    return min(points, key=lambda point: (abs(point[1] - y), abs(point[0] - present)))[0]
