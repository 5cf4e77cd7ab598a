"""What a run disclosed: the values that left the regions, and how well each observer can tell the hubs' loads."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import get_args

import numpy as np

from cloud_broker.record import Exchange
from edge_agent.case import Carrier, Case, Region
from edge_agent.schedule import Key, Schedule
from messages.rounds import Array
from messages.system import Channel, DistributedMethod, Frozen, channels
from sim.measure.answers import Heard, draws_in
from sim.measure.disclosure import Disclosure, Sent, disclosure_table
from sim.measure.inference import Background, View, estimates
from sim.measure.leakage import Errors, Estimator, Leakage, Observer, leakage_of
from sim.measure.projection import Draws, equipment_of
from sim.measure.regression import Known
from sim.measure.transcripts import Plan
from sim.partition import partition

_METERED: tuple[Carrier, ...] = ("electricity", "gas", "heat")


class Privacy(Frozen):
    disclosure: tuple[Disclosure, ...]
    leakage: Leakage | None
    """None for a central run, in which the cloud is told everything."""


def assess_privacy(
    case: Case, transcript: Sequence[Exchange] | None, method: str, done: Schedule | None = None
) -> Privacy:
    """Of a run that planned for the true loads. The meters read `done`, a verified schedule, if there is one."""
    distributed: DistributedMethod | None = next((m for m in get_args(DistributedMethod) if m == method), None)
    if distributed is None:
        return Privacy(disclosure=disclosure_table(case, partition(case).system, None), leakage=None)
    observers = _Observers(case, distributed, done)
    observers.answers = observers.hear(Plan(0, case.steps, transcript or ()))
    return observers.assessed()


def assess_plans(case: Case, plans: Iterable[Plan], done: Schedule | None) -> Privacy:
    """Of a replay, whose plans rest on forecasts and come in order. `case` has the loads that were served."""
    observers = _Observers(case, "staged", done)
    for plan in plans:
        observers.hear(plan)
    return observers.assessed()


class _Observers:
    def __init__(self, case: Case, method: DistributedMethod, done: Schedule | None) -> None:
        self._case, self._method, self._cut, self._sent = case, method, partition(case), Sent()
        system = self._cut.system
        self._rows = {name: channels(system.boundaries_of(name), method) for name in system.regions}
        self._heard = {name: Heard(case.steps) for name in system.regions}
        self._meters = _meters(case, done) if done else {}
        self._timing = np.zeros((2, case.steps))
        """In each step, how many plans began, and how many answers they took."""
        self._training = (case.steps + 1) // 3
        self.answers: dict[str, list[Exchange]] = {}
        """Those that meet the true loads, by region."""

    def hear(self, plan: Plan) -> dict[str, list[Exchange]]:
        # What the aggregator made up for an absent region never left that region.
        real, by_region = [exchange for exchange in plan.transcript if not exchange.assumed], defaultdict(list)
        self._sent.count(self._cut.system, plan.steps, real, self._method)
        self._timing[:, plan.first_step : plan.first_step + 1] += [[1], [len(real)]]
        for exchange in real:
            by_region[exchange.region].append(exchange)
        for name, own in by_region.items():
            self._heard[name].note(plan.first_step, plan.steps, name, self._rows[name], [each.answer for each in own])
        return by_region

    def assessed(self) -> Privacy:
        case = self._case
        errors = {hub.name: self._errors(hub) for hub in case.regions}
        leakage = leakage_of(case, errors, slice(self._training, None))
        return Privacy(disclosure=disclosure_table(case, self._cut.system, self._sent), leakage=leakage)

    def _errors(self, hub: Region) -> Errors:
        case, first, carriers = self._case, self._training, list(dict.fromkeys([*_METERED, *hub.carriers]))
        true_kw = {carriers.index(carrier): case.series(load) for carrier, load in hub.loads.items()}
        known = Background(
            case.times,
            case.step_hours,
            equipment_of(case, hub, carriers),
            {row: Known.of(kw, first) for row, kw in true_kw.items()},
        )
        views = self._views(hub.name, carriers)
        views["telemetry"] = View(np.array(list(true_kw.values())))
        names: list[Estimator] = ["guess", *views]
        found = zip(names, estimates(known, views.values()), strict=True)
        return {name: {carriers[row]: (kw[row] - true_kw[row])[first:] for row in true_kw} for name, kw in found}

    def _views(self, name: str, carriers: Sequence[Carrier]) -> dict[Observer, View]:
        rows, heard, meters = self._rows[name], self._heard[name], View(np.zeros((0, self._case.steps)))
        if self._meters:
            read_kw = np.pad(self._meters[name], ((0, len(carriers) - len(_METERED)), (0, 0)))[None]
            meters = View(np.vstack(list(self._meters.values())), Draws(read_kw, read_kw))

        def draws(seen: Sequence[int]) -> Draws | None:
            if not (seen and (own := self.answers.get(name))):
                return None
            answered = draws_in(self._cut.regions[name], rows, seen, own, carriers)
            return answered.joined(meters.draws) if meters.draws else answered

        shared = _shared_with_closest_neighbour(rows, name)
        return {
            "meters": meters,
            "sealed_broker": View(self._timing),
            "neighbour": View(heard.series(shared), draws(shared)),
            "aggregator": View(heard.series(), draws(range(len(rows) + 1))),
        }


def _meters(case: Case, done: Schedule) -> dict[str, Array]:
    return {
        hub.name: np.array(
            [done.series[Key(hub.name, "hub", hub.name, f"{carrier}_import_kw")] for carrier in _METERED]
        )
        for hub in case.regions
    }


def _shared_with_closest_neighbour(rows: Sequence[Channel], region: str) -> list[int]:
    """The closest is the one that shares the most rows."""
    others = [row.boundary.upstream if row.boundary.downstream == region else row.boundary.downstream for row in rows]
    closest = [name for name, _ in Counter(others).most_common(1)]
    return [row for row, other in enumerate(others) if other in closest]
