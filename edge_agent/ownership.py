"""Which region each node of each network belongs to (Eq. 1, section 3.2)."""

import heapq
from collections import defaultdict
from collections.abc import Iterable

from edge_agent.case import Case, Link
from messages.system import Network


def owners_of(case: Case) -> dict[Network, dict[str, str]]:
    return {
        "power": nearest_hub(case.power_lines, hub_nodes(case, "power")),
        "gas": nearest_hub(case.gas_pipes, hub_nodes(case, "gas")),
        "heat": nearest_hub(case.heat_pipes, hub_nodes(case, "heat")),
    }


def hub_nodes(case: Case, network: Network) -> dict[str, str]:
    """The node of each region that is on this network."""
    if network == "power":
        return {region.name: region.bus for region in case.regions}
    if network == "heat":
        return {region.name: region.heat_node for region in case.regions if region.heat_node and case.heat}
    hubs = {region.name: region.gas_node for region in case.regions if region.gas_node and case.gas}
    # A gas network that serves no hub still has to be paid for, so the first region takes it.
    return hubs or ({case.regions[0].name: case.gas.source} if case.gas and case.gas.source else {})


def nearest_hub(links: Iterable[Link], hubs: dict[str, str]) -> dict[str, str]:
    """Each node's region. Regions grow outward from their hubs, so each stays connected, even at ties."""
    neighbours = defaultdict(list)
    for link in links:
        # Whole micrometres, so that rounding cannot break a tie.
        length = round(link.length_km * 1e9)
        neighbours[link.start].append((link.end, length))
        neighbours[link.end].append((link.start, length))
    names = list(hubs)
    occupied = set(hubs.values())
    frontier = [(0, rank, node) for rank, node in enumerate(hubs.values())]
    owner: dict[str, str] = {}
    while frontier:
        distance, rank, node = heapq.heappop(frontier)
        if node in owner:
            continue
        owner[node] = names[rank]
        for other, length in neighbours[node]:
            if other not in owner and other not in occupied:
                heapq.heappush(frontier, (distance + length, rank, other))
    return owner
