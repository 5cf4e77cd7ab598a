"""Where to draw the nodes of a network, in units of one link."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

Point = tuple[float, float]
Edge = tuple[int, int]

LARGEST_MESH = 300
"""Beyond this many nodes a meshed network is laid out by its spanning tree, which takes linear time."""


def spanning_forest(nodes: int, edges: Sequence[Edge]) -> dict[int, int | None]:
    """Each node's parent, parents first. Node 0 is the first root."""
    neighbours = defaultdict(list)
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    parents: dict[int, int | None] = {}
    for root in range(nodes):
        if root in parents:
            continue
        parents[root] = None
        queue = [root]
        for node in queue:
            for other in neighbours[node]:
                if other not in parents:
                    parents[other] = node
                    queue.append(other)
    return parents


def feeder_layout(parents: dict[int, int | None]) -> list[Point]:
    """As in a one-line diagram: the longest branch runs straight on, and each lateral takes the first free row."""
    children: dict[int | None, list[int]] = defaultdict(list)
    reach: dict[int, int] = defaultdict(int)
    for node, parent in reversed(parents.items()):
        children[parent].append(node)
        if parent is not None:
            reach[parent] = max(reach[parent], reach[node] + 1)
    points: list[Point] = [(0.0, 0.0)] * len(parents)
    lowest_row: dict[int, int] = defaultdict(lambda: -1)
    branches = [(root, 0, 0) for root in children[None]]
    while branches:
        node, joint, first = branches.pop()
        columns = range(joint, first + reach[node] + 1)
        row = 1 + max(lowest_row[column] for column in columns)
        lowest_row.update(dict.fromkeys(columns, row))
        for column in range(first, columns.stop):
            points[node] = (column, row)
            if ranked := sorted(children[node], key=lambda child: -reach[child]):
                node = ranked[0]
                # A lone lateral starts right below its node. Several share that line, and start beside it.
                branches += [(lateral, column, column + (len(ranked) > 2)) for lateral in ranked[1:]]
    return points


def mesh_layout(nodes: int, edges: Sequence[Edge]) -> list[Point]:
    """Distances on the page follow distances along the network (stress majorization), so a ring is round."""
    hops = np.full((nodes, nodes), np.inf)
    for a, b in edges:
        hops[a, b] = hops[b, a] = 1.0
    np.fill_diagonal(hops, 0.0)
    for via in range(nodes):
        hops = np.minimum(hops, hops[:, via, None] + hops[via])
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centring = np.eye(nodes) - 1 / nodes
    spread, axes = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = axes[:, :-3:-1] * np.sqrt(np.abs(spread[:-3:-1]))
    # Twin leaves start on one spot, and would stay there.
    points += 0.05 * np.column_stack([np.cos(np.arange(nodes)), np.sin(np.arange(nodes))])
    weights = np.divide(1.0, hops**2, out=np.zeros_like(hops), where=hops > 0)
    laplacian_inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(50):
        apart = np.linalg.norm(points[:, None] - points, axis=2)
        pull = weights * hops / np.maximum(apart, 1e-9)
        points = laplacian_inverse @ (np.diag(pull.sum(axis=1)) - pull) @ points
    return [(x, y) for x, y in (points - points.min(axis=0)).tolist()]
