"""Presolve: the inputs that a hub's own balances leave open to a converter."""

import numpy as np

from edge_agent.case import Carrier, Case, Converter, Region
from edge_agent.physics.curves import breakpoints_kw, output_kw
from messages.rounds import Array


def input_range_kw(case: Case, region: Region, converter: Converter, isolated: set[Carrier]) -> tuple[Array, Array]:
    """The least and the most that a converter can take in each step.

    Where a carrier has no network and no other taker, the converters' outputs add up to the load. So each gives
    at most the load, and at least what the others cannot. A hub's only chiller is thus fixed, and needs no
    binaries. The narrower range also has a tighter convex hull.
    """
    inputs = breakpoints_kw(converter.max_input_kw, converter.segments)
    low, high = np.zeros(case.steps), np.full(case.steps, converter.max_input_kw)
    for carrier, coefficients in converter.output.items():
        curve = output_kw(converter, coefficients)
        others = [output_kw(c, c.output[carrier]) for c in region.converters if c != converter and carrier in c.output]
        has_other_taker = (
            any(store.carrier == carrier for store in region.storages)
            or any(other.input == carrier for other in region.converters)
            or any(other.min() < 0 for other in others)
        )
        if carrier not in isolated or has_other_taker or np.any(np.diff(curve) <= 0):
            continue
        load = case.series(region.loads.get(carrier, 0.0))
        high = np.minimum(high, np.interp(load, curve, inputs))
        low = np.maximum(low, np.interp(load - sum(other.max() for other in others), curve, inputs))
    # An empty range is an infeasible case, which the balances will show and explain.
    return np.minimum(low, high), high
