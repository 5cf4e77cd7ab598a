"""Cut a case into one self-contained case per region (Eq. 1, section 3.2)."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, TypeVar

from edge_agent.case import Case, GasPipe, HeatPipe, HeatSettings, Link, Port, PowerLine, Region
from edge_agent.ownership import hub_nodes, nearest_hub
from edge_agent.trees import outward
from messages.settlement.prices import SettlementSettings
from messages.system import Boundary, Network, System

L = TypeVar("L", bound=Link)


@dataclass(frozen=True)
class Partition:
    system: System
    regions: dict[str, Case]
    owners: dict[Network, dict[str, str]]
    """The region of each node of each network."""


@dataclass
class _Cut(Generic[L]):
    """One network, shared out."""

    owner: dict[str, str]
    links: dict[str, list[L]] = field(default_factory=lambda: defaultdict(list))
    ports: dict[str, list[Port]] = field(default_factory=lambda: defaultdict(list))
    boundaries: list[Boundary] = field(default_factory=list)

    def join(self, boundary: Boundary, node: str, link: str = "") -> None:
        self.boundaries.append(boundary)
        for region in (boundary.upstream, boundary.downstream):
            self.ports[region].append(Port(**boundary.model_dump(), node=node, link=link))


def partition(case: Case) -> Partition:
    """Give each node to the nearest hub, and cut the lines between regions at their middle."""
    gas_source = case.gas.source if case.gas else None
    power = _cut("power", case.power_lines, hub_nodes(case, "power"), case.power.source, _half_line)
    gas_hubs, heat_hubs = hub_nodes(case, "gas"), hub_nodes(case, "heat")
    gas = _cut("gas", case.gas_pipes, gas_hubs, gas_source, _half_gas_pipe)
    heat = _cut("heat", case.heat_pipes, heat_hubs, None, partial(_half_heat_pipe, case.heat))
    system = System.of(
        case.tariff,
        name=case.name,
        currency=case.currency,
        regions=tuple(region.name for region in case.regions),
        boundaries=(*power.boundaries, *gas.boundaries, *heat.boundaries),
        step_hours=case.step_hours,
    )
    power_loads = _rows_by_region(case.power_loads, lambda load: power.owner[load.bus])
    generators = _rows_by_region(case.generators, lambda unit: power.owner[unit.bus])
    gas_loads = _rows_by_region(case.gas_loads, lambda load: gas.owner[load.node])
    on_gas = set(gas.owner.values()) | set(gas_hubs)

    balanced = _joined_to(case.heat.balanced_by if case.heat else None, heat.boundaries)

    def own_case(region: Region) -> Case:
        name = region.name
        gas_settings = None
        if case.gas and name in on_gas:
            has_source = gas.owner.get(gas_source or "") == name
            gas_settings = case.gas if has_source else case.gas.model_copy(update={"source": None})
        connection = case.power
        if power.owner.get(case.power.source or "") != name:
            connection = connection.model_copy(update={"source": None, "max_export_kw": 0.0, "max_import_kw": None})
        heat_settings = case.heat if name in heat_hubs else None
        if heat_settings and name not in balanced:
            heat_settings = heat_settings.model_copy(update={"balanced_by": None})
        own = case.model_copy(
            update={
                "power": connection,
                "gas": gas_settings,
                "heat": heat_settings,
                "settlement": SettlementSettings(),
                "regions": (region,),
                "boundaries": (*power.ports[name], *gas.ports[name], *heat.ports[name]),
                "power_lines": tuple(power.links[name]),
                "power_loads": tuple(power_loads[name]),
                "generators": tuple(generators[name]),
                "gas_pipes": tuple(gas.links[name]),
                "gas_loads": tuple(gas_loads[name]),
                "heat_pipes": tuple(heat.links[name]),
            }
        )
        return own.model_copy(update={"profiles": {column: case.profiles[column] for column in sorted(own.columns())}})

    regions = {region.name: own_case(region) for region in case.regions}
    return Partition(system, regions, {"power": power.owner, "gas": gas.owner, "heat": heat.owner})


def _joined_to(region: str | None, boundaries: Sequence[Boundary]) -> set[str]:
    """The regions on the same island of a network as this one."""
    pairs = [{boundary.upstream, boundary.downstream} for boundary in boundaries]
    joined = {region} if region else set()
    while touching := [pair for pair in pairs if len(pair & joined) == 1]:
        joined = joined.union(*touching)
    return joined


Row = TypeVar("Row")


def _rows_by_region(rows: Iterable[Row], region_of: Callable[[Row], str]) -> dict[str, list[Row]]:
    shares = defaultdict(list)
    for row in rows:
        shares[region_of(row)].append(row)
    return shares


def _cut(
    network: Network, links: Sequence[L], hubs: dict[str, str], source: str | None, halve: Callable[[L, str, str], L]
) -> _Cut[L]:
    cut: _Cut[L] = _Cut(nearest_hub(links, hubs))
    taken = set(cut.owner)

    def unique(label: str) -> str:
        name = f"{network}:{label}"
        while name in taken:
            name += "'"
        taken.add(name)
        return name

    directed = outward(links, source) if source else [(link.start, link.end, link) for link in links]
    for near, far, link in directed:
        upstream, downstream = cut.owner[near], cut.owner[far]
        if upstream == downstream:
            cut.links[upstream].append(link)
            continue
        middle = unique(link.name)
        cut.links[upstream].append(halve(link, near, middle))
        cut.links[downstream].append(halve(link, middle, far))
        cut.join(Boundary(name=middle, network=network, upstream=upstream, downstream=downstream), middle, link.name)
    for guest, node in hubs.items():
        if (host := cut.owner[node]) != guest:
            name = unique(f"{node}@{guest}")
            cut.join(Boundary(name=name, network=network, upstream=host, downstream=guest, lossless=True), node)
    return cut


def _half_line(line: PowerLine, start: str, end: str) -> PowerLine:
    """The tap stays at its bus, which is the `from` end of the half that has it."""
    tap = line.tap if line.start in (start, end) else 1.0
    if tap != 1 and end == line.start:
        start, end = end, start
    return _half(line, start, end, r_ohm=line.r_ohm / 2, x_ohm=line.x_ohm / 2, tap=tap)


def _half_gas_pipe(pipe: GasPipe, start: str, end: str) -> GasPipe:
    return _half(pipe, start, end, weymouth_kw_per_bar=pipe.weymouth_kw_per_bar * math.sqrt(2))


def _half_heat_pipe(heat: HeatSettings | None, pipe: HeatPipe, start: str, end: str) -> HeatPipe:
    """An empty min_kw stands for the whole pipe's loss, which a half cannot tell."""
    return _half(pipe, start, end, min_kw=pipe.least_kw(heat) if heat else None)


def _half(link: L, start: str, end: str, **changes: object) -> L:
    return link.model_copy(update={"start": start, "end": end, "length_km": link.length_km / 2, **changes})
