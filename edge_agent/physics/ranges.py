"""Presolve: the inputs that a converter's limits and its hub's own balances leave open to it."""

import numpy as np

from edge_agent.case import Carrier, Case, Converter, Region
from edge_agent.physics.curves import breakpoints_kw, output_kw
from messages.rounds import Array


def input_range_kw(case: Case, region: Region, converter: Converter, isolated: set[Carrier]) -> tuple[Array, Array]:
    """The least and the most that a converter can take in each step, while it is on.

    Where a carrier has no network and no other taker, the converters' outputs add up to the load. So each gives
    at most the load, and at least what the others cannot. A hub's only chiller is thus fixed, and needs no
    binaries. The narrower range also has a tighter convex hull.
    """
    inputs = breakpoints_kw(converter.max_input_kw, converter.segments)
    low, high = np.zeros(case.steps), converter.max_input_kw * case.series(converter.availability)
    scale = case.series(converter.output_scale)
    yields = scale > 0
    for carrier, coefficients in converter.output.items():
        curve = output_kw(converter, coefficients)
        others = [
            np.outer(output_kw(other, other.output[carrier]), case.series(other.output_scale))
            for other in region.converters
            if other is not converter and carrier in other.output
        ]
        has_other_taker = (
            any(device.carrier == carrier for devices in (region.storages, region.sinks) for device in devices)
            or any(other.input == carrier for other in region.converters)
            or any(other.min() < 0 for other in others)
        )
        if carrier not in isolated or has_other_taker or np.any(np.diff(curve) <= 0):
            continue
        load = case.series(region.loads.get(carrier, 0.0))
        rest = load - sum(other.max(axis=0) for other in others)
        rest -= sum(case.series(source.max_kw) for source in region.sources if source.carrier == carrier)
        high[yields] = np.minimum(high[yields], np.interp(load[yields] / scale[yields], curve, inputs))
        low[yields] = np.maximum(low[yields], np.interp(rest[yields] / scale[yields], curve, inputs))
    # An empty range is an infeasible case, which the balances will show and explain.
    return np.maximum(np.minimum(low, high), converter.min_input_kw), np.maximum(high, converter.min_input_kw)
