"""Find the islands and loops of a network in about linear time. Plain code, so that a board need not load networkx."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Forest:
    island_of: dict[str, str]
    """For each node, one node that stands for its island."""
    closing: list[int]
    """The positions of the edges that close a loop with earlier ones."""
    neighbours: dict[str, list[str]]
    """Along the other edges."""

    def loop(self, start: str, end: str) -> list[str]:
        """The nodes of the loop that this edge closes."""
        towards_end, queue = {end: end}, [end]
        for node in queue:
            for other in self.neighbours[node]:
                if other not in towards_end:
                    towards_end[other] = node
                    queue.append(other)
        path = [start]
        while path[-1] != end:
            path.append(towards_end[path[-1]])
        return path


def forest(edges: Sequence[tuple[str, str]]) -> Forest:
    leader: dict[str, str] = {}

    def find(node: str) -> str:
        while leader.setdefault(node, node) != node:
            leader[node] = leader[leader[node]]
            node = leader[node]
        return node

    closing, neighbours = [], defaultdict(list)
    for position, (start, end) in enumerate(edges):
        first, second = find(start), find(end)
        if first == second:
            closing.append(position)
        else:
            leader[second] = first
            neighbours[start].append(end)
            neighbours[end].append(start)
    return Forest({node: find(node) for node in leader}, closing, neighbours)
