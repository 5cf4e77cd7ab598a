"""`mries check`: report all of a case's problems, or show how it is partitioned."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from edge_agent.case import Case


def command(case: Annotated[Path, typer.Argument(metavar="CASE", help="A case folder, or a region's.")]) -> None:
    """Validate a case, and show its partition into regions."""
    from edge_agent.casefiles.loading import load_checked
    from edge_agent.casefiles.problems import listing

    checked = load_checked(case)
    print("\n".join(_describe(checked.case)))
    if checked.warnings:
        print("", *(f"warning: {line}" for line in listing(checked.warnings)), sep="\n")
    print(f"\n{case} is valid" + (f", with {len(checked.warnings)} warning(s)." if checked.warnings else "."))


def _describe(case: "Case") -> Iterator[str]:
    from edge_agent.casefiles.problems import some
    from sim.partition import partition

    horizon = f"{case.steps} step(s) of {case.step_hours:g} h from {case.times[0]}"
    yield f"{case.name}: {len(case.regions)} region(s), {horizon}"
    if case.boundaries:
        yield f"This is the share of {case.regions[0].name}, with {len(case.boundaries)} boundaries."
        return
    parts = partition(case)
    nodes = defaultdict(list)
    for network, owners in parts.owners.items():
        for node, owner in owners.items():
            nodes[owner, network].append(node)
    for name, own in parts.regions.items():
        hub = own.regions[0]
        yield f"\n{name} (hub at bus {hub.bus})"
        rows = {
            "devices": [unit.name for units in (hub.converters, hub.storages, own.generators) for unit in units],
            **{
                label: sorted(nodes[name, network], key=lambda node: (len(node), node))
                for network, label in zip(parts.owners, ("buses", "gas nodes", "heat nodes"), strict=True)
            },
        }
        yield from (f"  {label + ':':<12}{some(names, 30)}" for label, names in rows.items() if names)
    counts = Counter(boundary.network for boundary in parts.system.boundaries)
    yield f"\nBoundaries: {', '.join(f'{count} {network}' for network, count in counts.items()) or 'none'}"
    yield from (f"  {b.name}: {b.upstream} to {b.downstream}" for b in parts.system.boundaries)
