"""The most current that a real power flow can put through each line.

The cone of Eq. 5 bounds a current only from below, so its relaxation can burn any amount of power. But currents
add up with no loss, and a bus draws at most its largest apparent power over the lowest voltage.
"""

from dataclasses import dataclass

import numpy as np

from messages.rounds import Array


@dataclass(frozen=True)
class Currents:
    """In per unit. Node 0 is the root, and line k leads to node k + 1."""

    drawn: Array
    """The most that each node itself can draw or feed, in each step."""
    parents: list[int]
    taps: list[tuple[float, float]]
    """Each line's tap at its parent and at its child."""
    outlets: dict[str, int]
    """The node of each boundary that leads on, sorted by name."""

    def most(self, at_outlets: Array) -> tuple[Array, Array]:
        """The most current at the root, and in each line, if each outlet takes at most this."""
        nodes, lines = self.drawn.copy(), np.zeros(self.drawn[1:].shape)
        for node, current in zip(self.outlets.values(), at_outlets, strict=True):
            nodes[node] += current
        for line in reversed(range(len(lines))):
            near, far = self.taps[line]
            lines[line] = nodes[line + 1] * far
            nodes[self.parents[line]] += lines[line] / near
        return nodes[0], lines
