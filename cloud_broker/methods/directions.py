"""Choose which way heat flows in the pipes between regions.

A pipe cannot carry less than its minimum, so the relaxation's flows near zero have to go one way or the other.
Sending a little more round a ring changes no region's balance and costs only pumping, so that is tried first.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cloud_broker.methods.consensus import Consensus, Side
from messages.rounds import Array
from messages.system import Boundary

# Moving a kW of supply to another region is taken to cost as much as pumping it through this many pipes.
IMBALANCE_PRICE = 3.0
NO_FLOW = 1e-5
# Until the minimums have shown, as a share of the largest flow.
GUESSED_MINIMUM = 0.02


class Directions:
    """The wanted sign of each cut pipe's flow. A larger magnitude is a firmer wish, and 0 is none."""

    def __init__(self, consensus: Consensus, paid_to_pump: NDArray[np.bool_], circulate: bool) -> None:
        self._consensus, self._paid_to_pump = consensus, paid_to_pump
        self._rows = np.flatnonzero(consensus.is_heat)
        edges = [consensus.channels[row].boundary for row in self._rows]
        self._is_pipe = consensus.is_heat & ~np.array([c.boundary.lossless for c in consensus.channels], dtype=bool)
        self.any_pipes = bool(self._is_pipe.any())
        self._wishes, self.least = np.zeros_like(consensus.z), np.zeros(len(edges))
        self.most = 0.0
        self._released = np.zeros(consensus.steps, dtype=bool)
        self._rings = _rings(edges) if circulate else []
        regions = {name: row for row, name in enumerate(consensus.sides)}
        self._incidence = np.zeros((len(regions), len(edges)))
        for column, edge in enumerate(edges):
            self._incidence[[regions[edge.upstream], regions[edge.downstream]], column] = -1, 1

    def wishes_of(self, side: Side) -> Array:
        return np.asarray(np.where(self._released, 0.0, self._wishes[side.rows[self._is_pipe[side.rows]]]))

    def learn_maximum(self) -> None:
        """The aggregator is not told the pipes' limits. The largest flow that any has carried stands in for all."""
        flows = (np.abs(side.values[self._is_pipe[side.rows]]) for side in self._consensus.sides.values())
        self.most = max(self.most, *(float(own.max(initial=0.0)) for own in flows))

    def learn_minimums(self) -> None:
        """The smallest flow with whole binaries stands in for each pipe's minimum.

        That says little of a pipe whose z was no lower there. It is taken to be like those that were held up.
        """
        consensus = self._consensus
        flows = np.full(consensus.z.shape, np.inf)
        for side in consensus.sides.values():
            own = np.abs(side.values)
            flows[side.rows] = np.minimum(flows[side.rows], np.where(own > NO_FLOW, own, np.inf))
        wanted = np.abs((consensus.z - consensus.movement)[self._rows, flows[self._rows].argmin(axis=1)])
        is_pipe, seen = self._is_pipe[self._rows], np.nan_to_num(flows[self._rows].min(axis=1), posinf=NO_FLOW)
        if self.least.any():
            seen = np.minimum(seen, self.least)
        elif (held_up := is_pipe & (wanted < 0.8 * seen)).any():
            seen = np.where(held_up, seen, np.minimum(seen, np.median(seen[held_up])))
        self.least = seen * is_pipe

    def choose(self, failures: Array) -> None:
        """Move z's heat flows out of the gaps round zero: in all steps, or in those that have failed to settle.

        With each failure, a step would rather pump than disturb the regions. What a region has turned stays so.
        """
        if not self.any_pipes:
            return
        consensus = self._consensus
        least = self.least if self.least.any() else (GUESSED_MINIMUM * self.most + NO_FLOW) * self._is_pipe[self._rows]
        z, most = consensus.z.copy(), max(self.most, least.max())
        for step in np.flatnonzero((failures > 0) | ~failures.any()):
            if np.abs(self._wishes[:, step]).max() > 1 and failures[step]:
                continue
            pumping = -1.0 if self._paid_to_pump[step] else 1.0
            z[self._rows, step] = self._nearest_flows(z[self._rows, step], least, most, pumping / 8 ** failures[step])
            self._wishes[:, step] = np.sign(z[:, step]) * self._is_pipe
        consensus.move_to(z)

    def _nearest_flows(self, flows: Array, least: Array, most: float, pumping_price: float) -> Array:
        """Flows within the limits, for one step, that pump little and change the regions' net imports little."""

        def allowed(candidates: Array) -> Array:
            return np.asarray(np.where(candidates < 0, -1, 1) * np.clip(np.abs(candidates), least, most))

        def cost(candidates: Array) -> Array:
            moved = allowed(candidates)
            imbalance = np.abs((moved - flows) @ self._incidence.T).sum(axis=-1)
            return np.asarray(pumping_price * np.abs(moved).sum(axis=-1) + IMBALANCE_PRICE * imbalance)

        shifted = flows
        for ring in self._rings * min(len(self._rings), 3):
            on = ring != 0
            limits = (least[on], -least[on], most, -most)
            to_limits = np.concatenate([(limit - shifted[on]) * ring[on] for limit in limits])
            candidates = shifted + np.outer(np.append(0.0, to_limits), ring)
            shifted = candidates[cost(candidates).argmin()]
        return allowed(shifted)

    def turn_idle(self) -> bool:
        """Turn the pipes that carry hardly more than their minimum, if there are any."""
        z, least = self._consensus.z.copy(), self.least[:, None]
        idle = (np.abs(z[self._rows]) < 1.2 * least) & (np.abs(self._wishes[self._rows]) == 1)
        self._wishes[self._rows] *= np.where(idle, -1, 1)
        z[self._rows] = np.where(idle, self._wishes[self._rows] * least, z[self._rows])
        self._consensus.move_to(z)
        return bool(idle.any())

    def most_contested(self) -> tuple[int, int] | None:
        """The row and step of the pipe that has been turned most often, if any has been turned and turned back."""
        row, step = np.unravel_index(np.abs(self._wishes).argmax(), self._wishes.shape) if self.any_pipes else (0, 0)
        return (int(row), int(step)) if self.any_pipes and abs(self._wishes[row, step]) > 2 else None

    def only(self, row: int, step: int, sign: int) -> dict[str, Array]:
        """For each region, the wishes that give one pipe a direction in one step, and leave all else open."""
        wishes = np.zeros_like(self._wishes)
        wishes[row, step] = sign
        return {name: wishes[side.rows[self._is_pipe[side.rows]]] for name, side in self._consensus.sides.items()}

    def release(self, steps: NDArray[np.bool_]) -> None:
        """Leave these steps' directions to the regions for one round. One that is hurt by a pipe will turn it."""
        self._released = steps

    def heed_vetoes(self) -> NDArray[np.bool_]:
        """Turn each pipe that either of its regions has turned, more firmly than before. Returns the steps."""
        vetoed = np.zeros(self._wishes.shape, dtype=bool)
        for side in self._consensus.sides.values():
            vetoed[side.rows] |= side.values * np.sign(self._wishes[side.rows]) < -NO_FLOW
        self._wishes = np.where(vetoed, -self._wishes - np.sign(self._wishes), self._wishes)
        self._released = np.zeros_like(self._released)
        return np.asarray(vetoed.any(axis=0))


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
