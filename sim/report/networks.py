"""The three networks as shapes for an SVG, coloured by region, with their virtual nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from edge_agent.case import Case, Link
from messages.system import Network
from sim.partition import Partition
from sim.report.layout import LARGEST_MESH, Edge, Point, feeder_layout, mesh_layout, spanning_forest

MARGIN_PX = 30


class Node(NamedTuple):
    x: float
    y: float
    label: str
    region: str
    is_hub: bool
    is_source: bool


class Stroke(NamedTuple):
    """One region's half of a link."""

    points: str
    region: str
    title: str
    is_virtual: bool


class VirtualNode(NamedTuple):
    x: float
    y: float
    title: str
    stalled: bool


@dataclass(frozen=True)
class Drawing:
    title: str
    width: int
    height: int
    nodes: list[Node]
    strokes: list[Stroke]
    virtual_nodes: list[VirtualNode]
    has_room_for_names: bool


def draw_networks(case: Case, cut: Partition, stalled: set[str]) -> list[Drawing]:
    """`stalled` names the boundaries to mark."""
    drawings = []
    if case.has_feeder:
        hubs = {r.name: r.bus for r in case.regions}
        drawings.append(_draw("power", case.power_lines, case.power.source, hubs, cut, stalled))
    if case.gas:
        hubs = {r.name: r.gas_node for r in case.regions if r.gas_node}
        drawings.append(_draw("gas", case.gas_pipes, case.gas.source, hubs, cut, stalled))
    if case.heat and (hubs := {r.name: r.heat_node for r in case.regions if r.heat_node}):
        drawings.append(_draw("heat", case.heat_pipes, None, hubs, cut, stalled))
    return drawings


def _draw(
    network: Network,
    links: Sequence[Link],
    source: str | None,
    hubs: Mapping[str, str],
    cut: Partition,
    stalled: set[str],
) -> Drawing:
    owner = cut.owners[network]
    names = sorted(owner, key=lambda name: name != source)
    number = {name: index for index, name in enumerate(names)}
    # A hub that shares its node with another is drawn beside it, at the end of its virtual line.
    guests = [(region, node) for region, node in hubs.items() if owner[node] != region]
    regions = [owner[name] for name in names] + [region for region, _ in guests]
    edges = [(number[link.start], number[link.end]) for link in links]
    edges += [(number[node], len(names) + index) for index, (_, node) in enumerate(guests)]
    points, is_tree, upright = _place(len(regions), edges)

    ports = [port for region in cut.regions.values() for port in region.boundaries if port.network == network]
    cut_links = {port.link: port.name for port in ports if not port.lossless}
    shared = {port.downstream: port.name for port in ports if port.lossless}
    boundaries = [cut_links.get(link.name) for link in links] + [shared[region] for region, _ in guests]
    titles = [link.name for link in links] + [f"virtual line at {node}" for _, node in guests]
    strokes, virtual_nodes = [], []
    for index, (edge, boundary, title) in enumerate(zip(edges, boundaries, titles, strict=True)):
        left, right = sorted(edge, key=lambda end: points[end])
        path = _route(points[left], points[right], is_tree)
        path = [point[::-1] for point in path] if upright else path
        for end, half in ((left, path[:3]), (right, path[2:])):
            strokes.append(Stroke(" ".join(f"{x},{y}" for x, y in half), regions[end], title, index >= len(links)))
        if boundary:
            between = f"{boundary}, between {regions[left]} and {regions[right]}"
            virtual_nodes.append(VirtualNode(*path[2], between, boundary in stalled))

    points = [point[::-1] for point in points] if upright else points
    hub_nodes = set(hubs.values())
    labels = names + [node for _, node in guests]
    nodes = [
        Node(*point, label, region, label in hub_nodes, index == 0 and source is not None)
        for index, (point, label, region) in enumerate(zip(points, labels, regions, strict=True))
    ]
    width, height = (max(point[axis] for point in points) + MARGIN_PX for axis in (0, 1))
    return Drawing(network.capitalize(), int(width), int(height), nodes, strokes, virtual_nodes, not upright)


def _route(start: Point, end: Point, is_tree: bool) -> list[Point]:
    """A link's start, corner, virtual node and end."""
    (x0, y0), (x1, y1) = start, end
    if not is_tree:
        return [start, start, ((x0 + x1) / 2, (y0 + y1) / 2), end]
    if x0 == x1:
        # Near the top, to leave room for the lower node's name.
        return [start, start, (x0, y0 + 16), end]
    return [start, (x0, y1), ((x0 + x1) / 2, y1), end]


def _place(nodes: int, edges: Sequence[Edge]) -> tuple[list[Point], bool, bool]:
    """Pixel positions; whether the network is a tree; and whether it is so bushy that it fits better turned."""
    parents = spanning_forest(nodes, edges)
    is_tree = len(edges) == sum(parent is not None for parent in parents.values())
    upright = False
    if is_tree or nodes > LARGEST_MESH:
        points = feeder_layout(parents)
        upright = max(row for _, row in points) > max(14, *(column for column, _ in points))
        across, down = (30, 30) if upright else (36 if nodes > 20 else 48, 46)
    else:
        points = mesh_layout(nodes, edges)
        across, down = (64, 44) if nodes > 8 else (100, 70)
    return [(round(MARGIN_PX + x * across), round(MARGIN_PX + y * down)) for x, y in points], is_tree, upright
