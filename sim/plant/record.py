"""What a plant did, step by step, and that judged and priced by the exact physics."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edge_agent.case import Case
from edge_agent.rolling.giving_way import UNSERVED, unmet_in, with_soft_limits
from edge_agent.rounding import rounded_states
from edge_agent.schedule import Key, Schedule
from edge_agent.shortfall import Unmet
from edge_agent.verify import Verification, verify
from messages.rounds import Array
from sim.plant.plant import State

_DECIMALS = 4
_NOISE_KW = 0.05
"""Rounded set points leave a balance off by less."""
SURPLUS = "_surplus_kw"
_OFF = (UNSERVED, SURPLUS)


class PlantRecord:
    def __init__(self, case: Case) -> None:
        self._case = case
        self._series: dict[Key, Array] = defaultdict(lambda: np.zeros(case.steps))
        self.steps_without_set_points = 0
        """Summed over the regions."""

    def note(self, step: int, state: State) -> None:
        for key, kw in state.decisions.items():
            self._series[key][step] = kw
        for (region, carrier), kw in state.short_kw.items():
            if abs(kw) > _NOISE_KW:
                self._series[Key(region, "hub", region, carrier + (UNSERVED if kw > 0 else SURPLUS))][step] = abs(kw)
        self.steps_without_set_points += len({region for region, _, _ in state.uncontrolled})

    @property
    def schedule(self) -> Schedule:
        """The decisions, and what they left unserved or in surplus."""
        return Schedule(self._case.times, {key: np.round(kw, _DECIMALS) + 0.0 for key, kw in self._series.items()})


class Judged(NamedTuple):
    served: Case
    """With the loads that were served, and levels that may be missed."""
    verification: Verification
    unmet: tuple[Unmet, ...]
    starts: dict[str, dict[str, int]]

    @property
    def unserved_kwh(self) -> float:
        return sum(item.kwh for item in self.unmet if item.kind == "load")


def judge(case: Case, done: Schedule, starts: dict[str, dict[str, int]]) -> Judged:
    """Unserved loads, surpluses and missed reserves are results, and not faults. Stores may end at any level."""
    off_kw = {key: kw for key, kw in done.series.items() if key.kind == "hub" and key.quantity.endswith(_OFF)}
    lowered_kw: dict[Key, Array] = defaultdict(lambda: np.zeros(case.steps))
    for key, kw in off_kw.items():
        sign = 1 if key.quantity.endswith(UNSERVED) else -1
        lowered_kw[key._replace(quantity=key.quantity.replace(SURPLUS, UNSERVED))] += sign * kw
    served = with_soft_limits(with_lower_loads(case, lowered_kw))
    found = verify(served, done)
    if found.cost is None:
        return Judged(served, found, (), starts)
    loads = {
        Key(region.name, "hub", region.name, f"{carrier}_load_kw"): case.series(region.loads.get(carrier, 0.0))
        for region, own in zip(case.regions, served.regions, strict=True)
        for carrier in own.loads
    }
    unmet = [item for item in unmet_in(served, found.schedule) if "end level" not in item.what]
    for key, kw in off_kw.items():
        carrier, is_load = key.quantity.rsplit("_", 2)[0], key.quantity.endswith(UNSERVED)
        what, kwh = "the load" if is_load else "the hub", kw * case.step_hours
        unmet.append(Unmet.of(key.region, carrier, what, "load" if is_load else "surplus", kwh, case.times, is_load))
    schedule = Schedule(case.times, rounded_states(served, found.schedule).series | loads | off_kw)
    return Judged(served, Verification(found.faults, found.checks, found.cost, schedule), tuple(unmet), starts)


def with_lower_loads(case: Case, by_kw: Mapping[Key, Array]) -> Case:
    profiles, regions = dict(case.profiles), {region.name: region for region in case.regions}
    for key, kw in by_kw.items():
        region, carrier = regions[key.region], key.quantity.removesuffix(UNSERVED)
        # The columns of profiles.csv are trimmed, so none has such a name.
        column = f" served {len(profiles)}"
        profiles[column] = tuple((case.series(region.loads.get(carrier, 0.0)) - kw).tolist())
        regions[key.region] = region.model_copy(update={"loads": region.loads | {carrier: column}})
    return case.model_copy(update={"regions": tuple(regions.values()), "profiles": profiles})
