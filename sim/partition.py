"""Cut a case into one self-contained case per region (Eq. 1, section 3.2)."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from edge_agent.case import Case, GasPipe, HeatPipe, Link, Port, PowerLine, Region
from edge_agent.ownership import hub_nodes, nearest_hub
from edge_agent.trees import outward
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
    heat = _cut("heat", case.heat_pipes, heat_hubs, None, _half_heat_pipe)
    system = System(
        name=case.name,
        currency=case.currency,
        regions=tuple(region.name for region in case.regions),
        boundaries=(*power.boundaries, *gas.boundaries, *heat.boundaries),
        times=case.times,
        step_hours=case.step_hours,
        electricity_price=tuple(case.series(case.prices.electricity)),
        gas_price=tuple(case.series(case.prices.gas)),
    )
    power_loads = _share_out(case.power_loads, lambda load: power.owner[load.bus])
    generators = _share_out(case.generators, lambda unit: power.owner[unit.bus])
    gas_loads = _share_out(case.gas_loads, lambda load: gas.owner[load.node])
    on_gas = set(gas.owner.values()) | set(gas_hubs)

    def own_case(region: Region) -> Case:
        name = region.name
        gas_settings = None
        if case.gas and name in on_gas:
            has_source = gas.owner.get(gas_source or "") == name
            gas_settings = case.gas if has_source else case.gas.model_copy(update={"source": None})
        fed_through_boundary = power.owner.get(case.power.source or "") != name
        used = {case.prices.electricity, case.prices.gas, *region.loads.values()}
        used |= {row.profile or "" for rows in (power_loads, generators, gas_loads) for row in rows[name]}
        return case.model_copy(
            update={
                "power": case.power.model_copy(
                    update={"source": None, "max_export_kw": 0.0} if fed_through_boundary else {}
                ),
                "gas": gas_settings,
                "heat": case.heat if name in heat_hubs else None,
                "regions": (region,),
                "boundaries": (*power.ports[name], *gas.ports[name], *heat.ports[name]),
                "profiles": {
                    column: case.profiles[column] for column in sorted(c for c in used if isinstance(c, str) and c)
                },
                "power_lines": tuple(power.links[name]),
                "power_loads": tuple(power_loads[name]),
                "generators": tuple(generators[name]),
                "gas_pipes": tuple(gas.links[name]),
                "gas_loads": tuple(gas_loads[name]),
                "heat_pipes": tuple(heat.links[name]),
            }
        )

    regions = {region.name: own_case(region) for region in case.regions}
    return Partition(system, regions, {"power": power.owner, "gas": gas.owner, "heat": heat.owner})


Row = TypeVar("Row")


def _share_out(rows: Iterable[Row], region_of: Callable[[Row], str]) -> dict[str, list[Row]]:
    shares = defaultdict(list)
    for row in rows:
        shares[region_of(row)].append(row)
    return shares


def _cut(
    network: Network, links: Sequence[L], hubs: dict[str, str], source: str | None, halve: Callable[[L], L]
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
        cut.links[upstream].append(halve(link).model_copy(update={"start": near, "end": middle}))
        cut.links[downstream].append(halve(link).model_copy(update={"start": middle, "end": far}))
        cut.join(Boundary(name=middle, network=network, upstream=upstream, downstream=downstream), middle, link.name)
    for guest, node in hubs.items():
        if (host := cut.owner[node]) != guest:
            name = unique(f"{node}@{guest}")
            cut.join(Boundary(name=name, network=network, upstream=host, downstream=guest, lossless=True), node)
    return cut


def _half_line(line: PowerLine) -> PowerLine:
    return line.model_copy(update={"length_km": line.length_km / 2, "r_ohm": line.r_ohm / 2, "x_ohm": line.x_ohm / 2})


def _half_gas_pipe(pipe: GasPipe) -> GasPipe:
    constant = pipe.weymouth_kw_per_bar * math.sqrt(2)
    return pipe.model_copy(update={"length_km": pipe.length_km / 2, "weymouth_kw_per_bar": constant})


def _half_heat_pipe(pipe: HeatPipe) -> HeatPipe:
    return pipe.model_copy(update={"length_km": pipe.length_km / 2})
