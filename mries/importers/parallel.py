"""Make one branch of those that run in parallel."""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from mries.importers.network import Branch, Demand, Network


def without_parallels(network: Network) -> Network:
    groups = defaultdict(list)
    for branch in network.branches:
        groups[frozenset((branch.start, branch.end))].append(branch)
    new = replace(network, branches=[], cores=list(network.cores), obstacles=list(network.obstacles))
    for group in groups.values():
        alike = [branch if branch.start == group[0].start else branch.from_the_other_end() for branch in group]
        new.branches.append(_merged(alike, new) if len(group) > 1 else group[0])
    return new


def _merged(group: Sequence[Branch], network: Network) -> Branch:
    label = " and ".join(branch.label for branch in group)
    siemens = sum(1 / branch.ohm for branch in group if branch.ohm)
    ohm = 1 / siemens if siemens and all(branch.ohm for branch in group) else 0j
    network.account.assumed.append(f"{label} run in parallel, and became one.")
    tap, circling_a = group[0].tap, [0.0] * len(group)
    gains = [cmath.rect(1 / branch.tap, -math.radians(branch.shift_degree)) for branch in group]
    if ohm and not all(cmath.isclose(gain, gains[0]) for gain in gains):
        common = sum(gain * ohm / branch.ohm for gain, branch in zip(gains, group, strict=True))
        tap, volts = 1 / abs(common), 1000 * network.base_kv / math.sqrt(3)
        circling_a = [abs(volts * (gain - common) / branch.ohm) for gain, branch in zip(gains, group, strict=True)]
        lost_kva = sum(3 * amperes**2 * branch.ohm for amperes, branch in zip(circling_a, group, strict=True)) / 1000
        network.cores.append(Demand(group[0].start, lost_kva))
        network.account.assumed.append(
            f"The ratios of {label} differ, so a current circles between them. It counts among the no-load losses, "
            "and is taken off their limit in full."
        )
    limits, ratings = [], []
    for branch, amperes in zip(group, circling_a, strict=True):
        free = 1 - amperes / branch.max_a if branch.max_a else 1.0
        if free <= 0:
            network.obstacles.append(
                f"{label} run in parallel, and their taps or phase shifts differ so much that {branch.label} is "
                "overloaded with no load. Make them alike, or switch one off"
            )
        # Current divides by impedance, so the group is full as soon as one of its branches is.
        whole = free * (abs(branch.ohm / ohm) if ohm else 1)
        limits += [branch.max_a * whole] if branch.max_a is not None else []
        ratings += [branch.rating_kva * whole] if branch.rating_kva else []
    max_a, rating_kva = min(limits, default=None), min(ratings, default=None)
    return group[0]._replace(label=label, ohm=ohm, max_a=max_a, rating_kva=rating_kva, tap=tap)
