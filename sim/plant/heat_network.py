"""The simulated heat network. Substations draw what they need, and the pipes' flows follow from that.

The node that holds the pressure is the root of a tree of pipes. A pipe that closes a ring is pumped as it is told.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from edge_agent.case import Case
from sim.plant.hub import NOISE_KW, Hub, nudge

_SLACK_KW = 0.1
"""A flow this close to a pipe's limit counts as within it."""


class _Pipe(NamedTuple):
    name: str
    start: str
    end: str
    loss_kw: float
    least_kw: float
    most_kw: float
    one_way: bool

    def taken_kw(self, node: str, sent_kw: float) -> float:
        """What it takes from one of its ends."""
        outward_kw = sent_kw if node == self.start else -sent_kw
        return outward_kw if (node == self.start) == (sent_kw >= 0) else outward_kw + self.loss_kw

    def deliveries_kw(self, node: str) -> Iterator[tuple[float, float, float]]:
        """For each direction: the least and the most that one end can get, and the sign of `sent_kw`."""
        for sign in (1.0,) if self.one_way else (1.0, -1.0):
            if (node == self.end) == (sign > 0):
                yield self.least_kw - self.loss_kw, self.most_kw - self.loss_kw, sign
            else:
                yield -self.most_kw, -self.least_kw, sign

    def nearest_sent_kw(self, kw: float) -> float:
        size_kw = min(max(kw if self.one_way else abs(kw), self.least_kw), self.most_kw)
        return size_kw if self.one_way or kw >= 0 else -size_kw


class _Tree(NamedTuple):
    root: str
    branches: list[tuple[str, str, _Pipe]]
    """As (near, far, pipe), the furthest first."""
    rings: list[_Pipe]
    beyond: dict[str, list[Hub]]
    """The hubs at each node and past it, the nearest first."""


class _Misfit(NamedTuple):
    node: str
    changes_kw: list[float]
    """By how much more the hubs from there on would have to draw for their pipe to carry it, the least first."""


@dataclass
class HeatFlows:
    sent_kw: dict[str, float] = field(default_factory=dict)
    short_kw: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    """By hub: heat that nobody supplies. Negative for heat that nobody takes."""


class HeatNetwork:
    def __init__(self, case: Case, hubs: Sequence[Hub]) -> None:
        self.hubs = [hub for hub in hubs if hub.heat_node]
        self.balancer = next((hub for hub in self.hubs if case.heat and hub.name == case.heat.balanced_by), None)
        self._pipes = [
            _Pipe(p.name, p.start, p.end, p.loss_kw(heat), p.least_kw(heat), p.max_kw, p.one_way)
            for heat in filter(None, [case.heat])
            for p in case.heat_pipes
        ]
        self._in_service = [case.series(pipe.in_service).tolist() for pipe in case.heat_pipes]
        self._layouts: dict[tuple[object, ...], list[_Tree]] = {}

    def balance(self, step: int, pumped_kw: Mapping[str, float]) -> HeatFlows:
        """Where a pipe cannot carry what the hubs beyond it would draw, their running machines give way."""
        flows = HeatFlows(dict.fromkeys((pipe.name for pipe in self._pipes), 0.0))
        for tree in self._trees(step):
            ring_kw, tried = self._ring_flows_kw(tree, pumped_kw), set()
            for _ in range(len(tree.branches) ** 2 + 2 * len(tree.branches) + 1):
                sent_kw, root_kw, misfits = _follow(tree, _draws_kw(tree, flows.short_kw), ring_kw)
                if not (misfits and (hubs := tree.beyond[node := misfits[0].node])):
                    break
                # The further hubs have had their turn, and it has led to a misfit of their own pipes.
                _give_way(hubs[:1] if node in tried else hubs, misfits[0].changes_kw, flows.short_kw)
                tried.add(node)
            flows.sent_kw |= sent_kw
            flows.short_kw[tree.beyond[tree.root][0].name] += root_kw
        return flows

    def drawn_from_balancer_kw(self, step: int, pumped_kw: Mapping[str, float]) -> float:
        if self.balancer is None:
            return 0.0
        tree = self._trees(step)[0]
        _, root_kw, _ = _follow(tree, _draws_kw(tree, {}), self._ring_flows_kw(tree, pumped_kw))
        return root_kw - self.balancer.draw_kw("heat")

    def parts(self, step: int) -> list[list[Hub]]:
        """The hubs that pipes in service join."""
        return [tree.beyond[tree.root] for tree in self._trees(step)]

    def losses_kw(self, step: int, hub: Hub) -> float:
        """Of this hub's part of the network."""
        return sum(pipe.loss_kw for pipe in self._pipes_with(step, hub))

    def draw_range_kw(self, step: int, hub: Hub) -> tuple[float, float]:
        """The least and the most that the pipes at its node can deliver there."""
        node = hub.heat_node or ""
        ways = [list(p.deliveries_kw(node)) for p in self._pipes_with(step, hub) if node in (p.start, p.end)]
        if not ways or sum(other.heat_node == node for other in self.hubs) > 1:
            return -math.inf, math.inf
        return sum(min(way[0] for way in own) for own in ways), sum(max(way[1] for way in own) for own in ways)

    def _pipes_with(self, step: int, hub: Hub) -> list[_Pipe]:
        tree = next(tree for tree in self._trees(step) if hub.heat_node in tree.beyond)
        return [*tree.rings, *(pipe for _, _, pipe in tree.branches)]

    def _ring_flows_kw(self, tree: _Tree, pumped_kw: Mapping[str, float]) -> dict[str, float]:
        """As near to their set points as lets the other pipes keep their limits."""
        chosen = {pipe.name: pipe.nearest_sent_kw(pumped_kw.get(pipe.name, 0.0)) for pipe in tree.rings}
        draws_kw = _draws_kw(tree, {}) if tree.rings else {}

        def misfit_kw(name: str, kw: float) -> float:
            return sum(abs(misfit.changes_kw[0]) for misfit in _follow(tree, draws_kw, chosen | {name: kw})[2])

        for pipe in tree.rings:
            if misfit_kw(pipe.name, chosen[pipe.name]):
                changes = (sign * pipe.most_kw * (n / 40) ** 2 for n in range(57) for sign in (1, -1))
                tried = (pipe.nearest_sent_kw(chosen[pipe.name] + change) for change in changes)
                chosen[pipe.name] = min(tried, key=lambda kw: round(misfit_kw(pipe.name, kw), 3))
        return chosen

    def _trees(self, step: int) -> list[_Tree]:
        """One for each part of the network. Where no hub has the job, the one that feeds most holds the pressure."""
        serving = tuple(bool(flags[step]) for flags in self._in_service)
        first = self.balancer or min(self.hubs, key=lambda hub: hub.draw_kw("heat"), default=None)
        if (key := (serving, first)) not in self._layouts:
            pipes = [pipe for pipe, is_serving in zip(self._pipes, serving, strict=True) if is_serving]
            hubs, trees = sorted(self.hubs, key=lambda hub: hub is not first), list[_Tree]()
            for hub in hubs:
                if not any(hub.heat_node in tree.beyond for tree in trees):
                    trees.append(_tree(hub.heat_node or "", pipes, hubs))
            self._layouts[key] = trees
        return self._layouts[key]


def _tree(root: str, pipes: Sequence[_Pipe], hubs: Sequence[Hub]) -> _Tree:
    tree, nodes, left = _Tree(root, [], [], {}), [root], list(pipes)
    for near in nodes:
        tree.beyond[near] = [hub for hub in hubs if hub.heat_node == near]
        for pipe in [pipe for pipe in left if near in (pipe.start, pipe.end)]:
            left.remove(pipe)
            if (far := pipe.end if near == pipe.start else pipe.start) in nodes:
                tree.rings.append(pipe)
            else:
                nodes.append(far)
                tree.branches.insert(0, (near, far, pipe))
    for near, far, _ in tree.branches:
        tree.beyond[near] += tree.beyond[far]
    return tree


def _draws_kw(tree: _Tree, short_kw: Mapping[str, float]) -> dict[str, float]:
    draws_kw = dict.fromkeys(tree.beyond, 0.0)
    for hub in tree.beyond[tree.root]:
        draws_kw[hub.heat_node or ""] += hub.draw_kw("heat") - short_kw.get(hub.name, 0.0)
    return draws_kw


def _follow(
    tree: _Tree, draws_kw: Mapping[str, float], ring_kw: Mapping[str, float]
) -> tuple[dict[str, float], float, list[_Misfit]]:
    """What each pipe sends, what is missing at the root, and the pipes that cannot carry their part."""
    needs_kw, sent_kw, misfits = dict(draws_kw), dict(ring_kw), []
    for pipe in tree.rings:
        for node in (pipe.start, pipe.end):
            needs_kw[node] += pipe.taken_kw(node, ring_kw[pipe.name])
    for near, far, pipe in tree.branches:
        need_kw = needs_kw[far]
        ways = [(min(max(need_kw, low), high) - need_kw, sign) for low, high, sign in pipe.deliveries_kw(far)]
        ways.sort(key=lambda way: abs(way[0]))
        change_kw, sign = ways[0]
        if abs(change_kw) > _SLACK_KW:
            misfits.append(_Misfit(far, [change_kw for change_kw, _ in ways]))
            need_kw += change_kw
        size_kw = need_kw + pipe.loss_kw if (far == pipe.end) == (sign > 0) else -need_kw
        sent_kw[pipe.name] = sign * max(size_kw, 0.0)
        needs_kw[near] += need_kw + pipe.loss_kw
    return sent_kw, needs_kw[tree.root], misfits


def _give_way(hubs: Sequence[Hub], changes_kw: Sequence[float], short_kw: dict[str, float]) -> None:
    """Make the hubs draw more by one of these amounts."""
    machines = [unit for hub in hubs for unit in sorted(hub.machines.values(), key=lambda u: len(u.device.carriers))]
    is_in_gap = min(changes_kw) < 0 < max(changes_kw)
    # Nothing makes a machine give more because its pipe is too small.
    left_kw = changes_kw[0]
    if is_in_gap or left_kw > 0:
        left_kw = -nudge(machines, "heat", -left_kw)
    if is_in_gap and abs(left_kw) > _SLACK_KW:
        left_kw = -nudge(machines, "heat", -(left_kw + changes_kw[1] - changes_kw[0]))
    for hub in hubs:
        own_kw = hub.draw_kw("heat") - short_kw[hub.name]
        if own_kw * left_kw < 0:
            share_kw = min(-left_kw, own_kw, key=abs)
            short_kw[hub.name] += share_kw
            left_kw += share_kw
    if abs(left_kw) > NOISE_KW:
        short_kw[hubs[0].name] -= left_kw
