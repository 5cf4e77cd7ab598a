"""What a curious aggregator can infer about each hub."""

from collections.abc import Sequence

import numpy as np

from cloud_broker.record import Exchange
from messages.system import DistributedMethod, System, channels
from sim.measure.prior import Estimate, guess


def infer(system: System, transcript: Sequence[Exchange], method: DistributedMethod) -> dict[str, Estimate]:
    """A first, weak estimator: the most heat that a region ever took is a floor under its heat load."""
    blind, estimates = guess(system), {}
    for region in system.regions:
        rows = channels(system.boundaries_of(region), method)
        signs = np.array(
            [(r.boundary.network == "heat") * (1 if r.boundary.downstream == region else -1) for r in rows]
        )
        taken = [signs @ e.answer.values for e in transcript if e.region == region and e.answer.values.size]
        heat_kw = np.max([blind.loads_kw["heat"], *taken], axis=0)
        estimates[region] = Estimate(blind.loads_kw | {"heat": heat_kw}, blind.has_chp, blind.has_store)
    return estimates
