"""Orient a radial network away from its source."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TypeVar

from edge_agent.case import Link

L = TypeVar("L", bound=Link)


def outward(links: Iterable[L], root: str) -> list[tuple[str, str, L]]:
    """The links as (parent, child, link), parents first.

    A plain walk, so that an agent on a board need not load networkx.
    """
    neighbours = defaultdict(list)
    for link in links:
        neighbours[link.start].append((link.end, link))
        neighbours[link.end].append((link.start, link))
    queue, seen, ordered = [root], {root}, []
    for parent in queue:
        for child, link in neighbours[parent]:
            if child not in seen:
                seen.add(child)
                queue.append(child)
                ordered.append((parent, child, link))
    return ordered
