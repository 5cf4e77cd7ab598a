"""Choose which way heat flows in the pipes between regions.

A pipe cannot carry less than its minimum, so the relaxation's flows near zero have to go one way or the other.
Sending a little more round a ring changes no region's balance and costs only pumping, so that is tried first.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from messages.rounds import Array
from messages.system import Boundary


class HeatGraph:
    """The regions as nodes, and the heat boundaries as edges."""

    def __init__(self, boundaries: Sequence[Boundary]) -> None:
        regions = list(dict.fromkeys(name for edge in boundaries for name in (edge.upstream, edge.downstream)))
        self.incidence = np.zeros((len(regions), len(boundaries)))
        for column, edge in enumerate(boundaries):
            self.incidence[regions.index(edge.upstream), column] = -1
            self.incidence[regions.index(edge.downstream), column] = 1
        self.rings = _rings(boundaries)

    def nearest_flows(self, flows: Array, least: Array, most: Array, imbalance_price: float) -> Array:
        """Flows within their ranges, for one step, that pump little and change the regions' net imports little."""

        def allowed(candidates: Array) -> Array:
            return np.asarray(np.where(candidates < 0, -1, 1) * np.clip(np.abs(candidates), least, most))

        def cost(candidates: Array) -> Array:
            moved = allowed(candidates)
            imbalance = np.abs((moved - flows) @ self.incidence.T).sum(axis=-1)
            return np.asarray(np.abs(moved).sum(axis=-1) + imbalance_price * imbalance)

        shifted = flows
        for ring in self.rings * min(len(self.rings), 3):
            on = ring != 0
            to_edges = np.concatenate([(sign * least[on] - shifted[on]) * ring[on] for sign in (1, -1)])
            candidates = shifted + np.outer(np.append(0.0, to_edges), ring)
            shifted = candidates[cost(candidates).argmin()]
        return allowed(shifted)


def _rings(boundaries: Sequence[Boundary]) -> list[Array]:
    """A unit flow round each independent ring: one for each edge that a spanning forest leaves out."""
    unit = np.eye(len(boundaries))
    neighbours = defaultdict(list)
    for column, edge in enumerate(boundaries):
        neighbours[edge.upstream].append((edge.downstream, unit[column]))
        neighbours[edge.downstream].append((edge.upstream, -unit[column]))
    from_root: dict[str, Array] = {}
    for root in neighbours:
        queue = [] if root in from_root else [root]
        from_root.setdefault(root, np.zeros(len(boundaries)))
        for region in queue:
            for other, flow in neighbours[region]:
                if other not in from_root:
                    from_root[other] = from_root[region] + flow
                    queue.append(other)
    loops = [from_root[e.upstream] + unit[column] - from_root[e.downstream] for column, e in enumerate(boundaries)]
    return [loop for loop in loops if loop.any()]
