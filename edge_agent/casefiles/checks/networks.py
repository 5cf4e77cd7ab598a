"""Check the three networks: their settings, their shape, and what is attached to them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from edge_agent.case import ONE_BUS, Case, Link
from edge_agent.casefiles.checks.places import placed_regions
from edge_agent.casefiles.graphs import Forest, forest
from edge_agent.casefiles.limits import MAX_NODES
from edge_agent.casefiles.problems import TOP, Findings, Place, some
from messages.system import Network

Attachment = tuple[str | None, Place]
_TABLE: dict[Network, str] = {"power": "power_lines", "gas": "gas_pipes", "heat": "heat_pipes"}


def check_networks(case: Case, findings: Findings) -> None:
    _check_boundaries(case, findings)
    _check_power(case, findings)
    _check_gas(case, findings)
    _check_heat(case, findings)


def _check_boundaries(case: Case, findings: Findings) -> None:
    if case.boundaries and len(case.regions) != 1:
        findings.error(TOP.at("boundaries"), "belong only in the folder of a single region. Remove them")
        return
    seen = set()
    for index, port in enumerate(case.boundaries):
        place, own = TOP.at("boundaries").item(port.name, index), case.regions[0].name
        if (port.upstream == own) == (port.downstream == own):
            findings.error(place, f"must have {own!r} on exactly one side. Run `mries split` again")
        if port.name in seen:
            findings.error(place, "is a duplicate. Run `mries split` again")
        if port.network in ("gas", "heat") and getattr(case, port.network) is None:
            findings.error(place, f"needs a [{port.network}] section. Run `mries split` again")
        seen.add(port.name)


def _ports(case: Case, network: Network) -> list[Attachment]:
    ports = enumerate(case.boundaries)
    return [(p.node, TOP.at("boundaries").item(p.name, i).at("node")) for i, p in ports if p.network == network]


def _rows_at(case: Case, table: str, column: str, findings: Findings) -> list[Attachment]:
    return [(getattr(row, column), findings.row(table, i).at(column)) for i, row in enumerate(getattr(case, table))]


def _check_power(case: Case, findings: Findings) -> None:
    if case.power.voltage_limits_pu:
        low, high = case.power.voltage_limits_pu
        if low > high:
            findings.error(TOP.at("power.voltage_limits_pu"), f"{low:g} is above {high:g}. Put the lower limit first")
        elif case.power.source_voltage_pu < low or case.power.source_voltage_pu > high:
            text = f"{case.power.source_voltage_pu:g} is outside voltage_limits_pu, {low:g} to {high:g}. Change either"
            findings.error(TOP.at("power.source_voltage_pu"), text)
    attached: list[Attachment] = [(region.bus, place.at("bus")) for region, place in placed_regions(case)]
    attached += _rows_at(case, "power_loads", "bus", findings) + _rows_at(case, "generators", "bus", findings)
    if case.power_lines and case.power.source == ONE_BUS:
        findings.error(
            findings.table("power_lines"), "needs a [power] section in case.toml. Add it, or remove this file"
        )
        return
    if case.power_lines or case.power.source not in (ONE_BUS, None):
        attached = _with_a_bus(attached, findings)
    if case.power_lines and "base_kv" not in case.power.model_fields_set:
        findings.error(TOP.at("power.base_kv"), "is missing. Add the voltage that the lines' ohms and amperes refer to")
    for index, line in enumerate(case.power_lines):
        if abs(line.tap - 1) > 0.25:
            text = f"is {line.tap:g}. Give a ratio near 1, such as 1.025, and not a position or a ratio of voltages"
            findings.warn(findings.row("power_lines", index).at("tap"), text)
    _check_radial(case, "power", case.power.source, case.power_lines, attached, findings)


def _with_a_bus(attached: list[Attachment], findings: Findings) -> list[Attachment]:
    for bus, place in attached:
        if bus == ONE_BUS:
            findings.error(place, "is missing. Name a bus of the feeder")
    return [(bus, place) for bus, place in attached if bus != ONE_BUS]


def _check_gas(case: Case, findings: Findings) -> None:
    if case.gas is None:
        for table in ("gas_pipes", "gas_loads"):
            if getattr(case, table):
                findings.error(findings.table(table), "needs a [gas] section in case.toml. Add it, or remove this file")
        return
    if case.gas.min_pressure_bar > case.gas.source_pressure_bar:
        text = f"{case.gas.min_pressure_bar:g} is above source_pressure_bar = {case.gas.source_pressure_bar:g}"
        findings.error(TOP.at("gas.min_pressure_bar"), f"{text}. Lower it")
    attached = [(region.gas_node, place.at("gas_node")) for region, place in placed_regions(case)]
    attached += _rows_at(case, "gas_loads", "node", findings)
    _check_radial(case, "gas", case.gas.source, case.gas_pipes, attached, findings)


def _check_radial(
    case: Case,
    network: Network,
    source: str | None,
    links: Sequence[Link],
    attached: list[Attachment],
    findings: Findings,
) -> None:
    table, place = _TABLE[network], TOP.at(f"{network}.source")
    feeds = [p.node for p in case.boundaries if p.network == network and p.downstream in {r.name for r in case.regions}]
    feeds += [] if source is None else [source]
    if not feeds:
        findings.error(place, f"is missing. Name the node at which {network} enters the network")
    elif len(feeds) > 1:
        findings.error(
            place, f"the region is fed at {some(feeds)}, and can have only one feed. Run `mries split` again"
        )
    if (shape := _check_links(table, links, findings, radial=True)) is None:
        return
    root = feeds[0] if feeds else ""
    if not links:
        if root and (
            elsewhere := {node: None for node, _ in attached + _ports(case, network) if node and node != root}
        ):
            text = f"is missing or has no rows, so nothing joins {some(elsewhere)} to the source {root!r}. Add the rows"
            findings.error(findings.table(table), text)
        return
    _check_attached([(root, place), *attached, *_ports(case, network)], shape.island_of, table, findings)
    islands = _islands(shape)
    main = shape.island_of.get(root) or max(islands, key=lambda island: len(islands[island]), default="")
    for island, index in _first_links(links, shape).items():
        if island != main:
            text = f"{some(islands[island])} form an island, cut off from the source. Connect them, or remove them"
            findings.error(findings.row(table, index), text)


def _check_links(table: str, links: Sequence[Link], findings: Findings, *, radial: bool) -> Forest | None:
    """The network's shape, or None if it cannot be known."""
    if table in findings.unread:
        return None
    ends: dict[int, tuple[str, str]] = {}
    first: dict[frozenset[str] | str, int] = {}
    for index, link in enumerate(links):
        if not link.start or not link.end:
            continue
        pair = frozenset((link.start, link.end))
        if len(pair) == 1:
            findings.error(findings.row(table, index), f"joins {link.start!r} to itself. Correct one end")
        elif (earlier := first.setdefault(pair, index)) != index:
            text = f"{link.name} is a duplicate of {findings.row(table, earlier).key}. Remove one, or merge the two"
            findings.error(findings.row(table, index), text)
        else:
            if (earlier := first.setdefault(link.name, index)) != index:
                text = f"its name {link.name!r} is also that of {findings.row(table, earlier).key}. Rename a node"
                findings.error(findings.row(table, index), text)
            ends[index] = (link.start, link.end)
    shape = forest(list(ends.values()))
    if len(shape.island_of) > MAX_NODES:
        text = f"{len(shape.island_of):,} nodes are over the limit of {MAX_NODES:,}. Reduce the network"
        findings.error(findings.table(table), text)
        return None
    indices = list(ends)
    for count, position in enumerate(shape.closing if radial else ()):
        index = indices[position]
        path = f" ({some(shape.loop(*ends[index]), 40)})" if count < 10 else ""
        text = f"{links[index].name} closes a loop{path}. The network must be radial: remove one of the loop's rows"
        findings.error(findings.row(table, index), text)
    return shape


def _islands(shape: Forest) -> dict[str, list[str]]:
    islands = defaultdict(list)
    for node, island in shape.island_of.items():
        islands[island].append(node)
    return islands


def _first_links(links: Sequence[Link], shape: Forest) -> dict[str, int]:
    first: dict[str, int] = {}
    for index, link in enumerate(links):
        if link.start in shape.island_of:
            first.setdefault(shape.island_of[link.start], index)
    return first


def _check_attached(attached: Iterable[Attachment], nodes: Collection[str], table: str, findings: Findings) -> None:
    file = findings.table(table).file
    for node, place in attached:
        if node and node not in nodes:
            hint = "" if node.isdigit() else findings.suggest(node, nodes)
            findings.error(place, f"{node!r} is not in {file}.{hint} Move this to a node of the network")


def _check_heat(case: Case, findings: Findings) -> None:
    table, heat = "heat_pipes", case.heat
    if heat is None:
        if case.heat_pipes:
            findings.error(findings.table(table), "needs a [heat] section in case.toml. Add it, or remove this file")
        return
    for key, colder_c in (("return_c", heat.return_c), ("ambient_c", heat.ambient_c)):
        if colder_c > heat.supply_c or (key == "return_c" and colder_c == heat.supply_c):
            findings.error(TOP.at(f"heat.{key}"), f"{colder_c:g} must be below supply_c = {heat.supply_c:g}. Lower it")
    for index, pipe in enumerate(case.heat_pipes):
        place = findings.row(table, index).at("min_kw")
        if pipe.min_kw is None:
            if pipe.max_kw < (loss_kw := pipe.loss_kw(heat)):
                text = f"{pipe.max_kw:g} is below the pipe's heat loss of {loss_kw:.2f} kW, so nothing could arrive"
                findings.error(findings.row(table, index).at("max_kw"), f"{text}. Raise it")
            continue
        if pipe.min_kw > pipe.max_kw:
            findings.error(place, f"{pipe.min_kw:g} is above max_kw = {pipe.max_kw:g}. Lower it")
        if pipe.min_kw < (loss_kw := pipe.loss_kw(heat)):
            text = (
                f"{pipe.min_kw:g} is below the pipe's heat loss of {loss_kw:.2f} kW, so less than nothing could arrive"
            )
            findings.error(place, f"{text}. Leave it empty, which means the loss")
    shape = _check_links(table, case.heat_pipes, findings, radial=False)
    if shape is None:
        return
    if not case.heat_pipes:
        if len({region.heat_node for region in case.regions if region.heat_node}) > 1:
            findings.warn(findings.table(table), "is missing or has no rows, so no heat passes between the heat nodes")
        return
    hubs = [(region.heat_node, place.at("heat_node")) for region, place in placed_regions(case)]
    _check_attached(hubs + _ports(case, "heat"), shape.island_of, table, findings)
    served, islands = {shape.island_of.get(node or "") for node, _ in hubs}, _islands(shape)
    for island, index in _first_links(case.heat_pipes, shape).items():
        if island not in served:
            text = f"{some(islands[island])} form an island with no hub. Make one a region's heat_node, or remove them"
            findings.error(findings.row(table, index), text)
