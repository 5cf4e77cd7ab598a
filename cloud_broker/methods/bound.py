"""A proven lower bound on the cost, from the regions' minima at the present multipliers."""

import numpy as np

from cloud_broker.methods.exchange import Exchange, Rounds
from messages.system import NO_BOUND_BELOW_ZERO, System

GAS_NOISE = 0.02


def raise_lower_bound(exchange: Exchange, system: System) -> Rounds[None]:
    if min(system.electricity_price) < 0:
        exchange.no_bound_reason = NO_BOUND_BELOW_ZERO
        return
    consensus = exchange.consensus
    # Any multipliers give a valid bound. Those of gas are zero unless a limit binds, and noise there weakens it.
    prices = consensus.prices()
    gas = np.array([channel.boundary.network == "gas" for channel in consensus.channels], dtype=bool)
    prices[gas] *= np.abs(prices[gas]).max(axis=0, initial=0.0) > GAS_NOISE
    bounds = [exchange.lower_bound, (yield from exchange.bound("bound", "bound", prices))]
    exchange.lower_bound = max((bound for bound in bounds if bound is not None), default=None)
    exchange.no_bound_reason = "a region has no finite minimum at the agreed boundary prices"
