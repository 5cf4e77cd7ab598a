"""What a run disclosed: the values that left the regions, and what the aggregator can infer from them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, get_args

import numpy as np

from cloud_broker.record import Exchange
from edge_agent.case import Case, Region
from messages.rounds import Array
from messages.system import DistributedMethod, Frozen, System
from sim.measure.disclosure import Disclosure, Sent, disclosure_table
from sim.measure.inference import by_region, estimate, infer
from sim.measure.leakage import Leakage, pool, score_hub
from sim.measure.prior import LOAD_CARRIERS, Calendar, Estimate, RoughSize, guess
from sim.measure.probes import final_values, meter_probes
from sim.partition import partition


class Privacy(Frozen):
    disclosure: tuple[Disclosure, ...]
    leakage: Leakage | None
    """None for a central run, in which the cloud is told everything."""


class Plan(NamedTuple):
    """One of a replay's plans, as the aggregator saw it."""

    first_step: int
    """Where its horizon begins in the whole case."""
    system: System
    transcript: Sequence[Exchange]


def assess_privacy(case: Case, transcript: Sequence[Exchange] | None, method: str) -> Privacy:
    return assess_plans(case, [Plan(0, partition(case).system, transcript or ())], method)


def assess_plans(case: Case, plans: Iterable[Plan], method: str) -> Privacy:
    """The plans come in order. The case is read only to count, to score and for the hubs' rough sizes."""
    system = partition(case).system
    distributed: DistributedMethod | None = next((m for m in get_args(DistributedMethod) if m == method), None)
    if distributed is None:
        return Privacy(disclosure=disclosure_table(case, system, None), leakage=None)
    sizes, sent = {region.name: rough_size(case, region) for region in case.regions}, Sent()
    estimates: dict[str, list[tuple[int, Estimate]]] = defaultdict(list)
    readings: dict[str, Array] = {}
    for recorded in plans:
        # What the aggregator made up for an absent region never left that region.
        plan = recorded._replace(transcript=[exchange for exchange in recorded.transcript if not exchange.assumed])
        sent.count(plan.system, plan.transcript, distributed)
        exchanges_of = by_region(plan.transcript)
        for name, found in infer(plan.system, plan.transcript, distributed, sizes).items():
            estimates[name].append((plan.first_step, found))
            if plan.system.boundaries_of(name) == system.boundaries_of(name):
                _read_meters(readings, plan._replace(transcript=exchanges_of[name]), name, distributed, case.steps)
    calendar, scores = Calendar.of(system), []
    for region in case.regions:
        name, size = region.name, sizes[region.name]
        metered = blind = guess(calendar, size)
        if name in readings:
            metered = estimate(meter_probes(system, name, readings[name], distributed), size, calendar)
        scores.append(score_hub(case, region, _merged(estimates[name], blind), metered, blind))
    return Privacy(disclosure=disclosure_table(case, system, sent), leakage=pool(scores))


def rough_size(case: Case, region: Region) -> RoughSize:
    means_kw = {carrier: float(np.abs(case.series(region.loads.get(carrier, 0.0))).mean()) for carrier in LOAD_CARRIERS}
    return RoughSize(frozenset(carrier for carrier, kw in means_kw.items() if kw), sum(means_kw.values()))


def _read_meters(readings: dict[str, Array], plan: Plan, region: str, method: DistributedMethod, steps: int) -> None:
    """Meters read what is carried out: in each step, the latest plan. `plan` holds this region's exchanges alone."""
    values = final_values(plan.system, region, plan.transcript, method)
    assert values is not None
    values = values[:, : steps - plan.first_step]
    padded = np.pad(values, ((0, 0), (plan.first_step, steps - plan.first_step - values.shape[1])), mode="edge")
    readings.setdefault(region, padded)[:, plan.first_step :] = padded[:, plan.first_step :]


def _merged(estimates: Sequence[tuple[int, Estimate]], blind: Estimate) -> Estimate:
    """Each step's load is the mean of the plans that cover it, and devices go by vote. A longer plan counts more."""
    if not estimates:
        return blind
    steps = len(blind.loads_kw["heat"])
    lengths = [len(found.loads_kw["heat"]) for _, found in estimates]
    sums, weights = np.zeros((len(LOAD_CARRIERS), steps)), np.zeros(steps)
    for (first, found), length in zip(estimates, lengths, strict=True):
        sums[:, first : first + length] += length * np.array(
            [found.loads_kw[c][: steps - first] for c in LOAD_CARRIERS]
        )
        weights[first : first + length] += length
    loads_kw = {
        carrier: np.where(weights > 0, total / np.maximum(weights, 1), blind.loads_kw[carrier])
        for carrier, total in zip(LOAD_CARRIERS, sums, strict=True)
    }
    votes = np.average([(found.has_chp, found.has_store) for _, found in estimates], axis=0, weights=lengths)
    return Estimate(loads_kw, bool(votes[0] >= 0.5), bool(votes[1] >= 0.5))
