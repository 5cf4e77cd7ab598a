"""A proven lower bound on the cost, from the regions' minima at the present multipliers.

Any multipliers give a valid bound, so they may be tidied first.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from graphlib import TopologicalSorter
from itertools import product

import numpy as np

from cloud_broker.methods.exchange import Exchange, Rounds
from messages.penalty import FLOWS
from messages.rounds import LARGEST, QUANTUM, Array
from messages.system import NO_BOUND_BELOW_ZERO, Channel, System, price_scale

# In typical prices.
NOISE = 0.02


def raise_lower_bound(exchange: Exchange, system: System) -> Rounds[None]:
    currents = _outlet_currents(system, {n: a.reach for n, a in exchange.first_answers.items() if a.reach is not None})
    if not currents and min(system.electricity_price) < 0:
        exchange.no_bound_reason = NO_BOUND_BELOW_ZERO
        return
    channels = exchange.consensus.channels
    tidy = _one_per_node(channels, _without_noise(system, channels, exchange.consensus.prices()))
    for prices in _candidates(channels, tidy):
        bound = yield from exchange.bound("bound", "bound", prices, currents)
        if bound is not None:
            exchange.lower_bound = bound if exchange.lower_bound is None else max(bound, exchange.lower_bound)
            return
    failed = ", ".join(name for name, times in exchange.failures.items() if times)
    exchange.no_bound_reason = (
        f"the solver of {failed} found no minimum at the agreed boundary prices: it failed numerically, "
        "or there is no finite one"
    )


def _outlet_currents(system: System, reach: Mapping[str, Array]) -> dict[str, Array]:
    """For each region, the most current that each of its outlets can take. Empty unless every region gave its reach."""
    if any(name not in reach or reach[name].shape != (1, 2) for name in system.regions):
        return {}
    fed = defaultdict(list)
    for boundary in sorted(system.boundaries, key=lambda boundary: boundary.name):
        if boundary.network == "power":
            fed[boundary.upstream].append(boundary.downstream)
    most: dict[str, float] = {}
    for name in TopologicalSorter({name: fed[name] for name in system.regions}).static_order():
        own, gain = np.abs(reach[name][0])
        most[name] = min(np.ceil((own + gain * sum(most[other] for other in fed[name])) / QUANTUM) * QUANTUM, LARGEST)
    return {name: np.outer([most[other] for other in fed[name]], np.ones(len(system.times))) for name in most}


def _candidates(channels: Sequence[Channel], prices: Array) -> Iterator[Array]:
    """The multipliers to try, best first.

    A source sells without limit, so a host on it has no minimum if a guest pays more than the source asks. Where a
    hub is connected is private, so each host that may be on a source is first taken not to be.
    """
    fed = {(channel.boundary.network, channel.boundary.downstream) for channel in channels}
    tried: list[Array] = []
    for gas_on_source, power_on_source in product((False, True), repeat=2):
        on_source = {"power": power_on_source, "gas": gas_on_source, "heat": False}
        candidate = prices.copy()
        for row, (boundary, quantity) in enumerate(channels):
            if boundary.lossless and on_source[boundary.network] and (boundary.network, boundary.upstream) not in fed:
                # At the export limit, power is worth less than its price.
                candidate[row] = np.minimum(prices[row], 0.0) if quantity == "p_kw" else 0.0
        if not any(np.array_equal(candidate, other) for other in tried):
            tried.append(candidate)
            yield candidate


def _without_noise(system: System, channels: Sequence[Channel], prices: Array) -> Array:
    """Unless a limit binds, the multipliers of gas are zero, and so are those of power while it is all but free.

    Noise there weakens the bound, and can pay a region for burning power in its lines.
    """
    prices = prices.copy()
    is_free = np.array(system.electricity_price) < NOISE * price_scale(system.electricity_price, system.gas_price)
    for network, steps in (("gas", np.ones_like(is_free)), ("power", is_free)):
        rows = np.array([channel.boundary.network == network for channel in channels], dtype=bool)
        prices[rows] *= ~steps | (np.abs(prices[rows]).max(axis=0, initial=0.0) > NOISE)
    return prices


def _one_per_node(channels: Sequence[Channel], prices: Array) -> Array:
    prices = prices.copy()
    at_one_node = defaultdict(list)
    for row, (boundary, quantity) in enumerate(channels):
        if boundary.lossless:
            at_one_node[boundary.network, boundary.upstream, quantity].append(row)
    for (_, _, quantity), rows in at_one_node.items():
        # A host could trade any amount between two guests whose prices differ. A guest's limits on voltage and
        # pressure only repeat its host's, so a price on those gains nothing.
        prices[rows] = prices[rows].mean(axis=0) if quantity in FLOWS else 0.0
    return prices
