"""Read a pandapower network as a feeder. Buses are named by their index."""

import cmath
import math
from collections.abc import Iterable
from pathlib import Path

from edge_agent.casefiles.graphs import forest
from messages.errors import InputError
from mries.importers.editing import Account
from mries.importers.feeder import Branch, Demand, Network, Unit, refuse
from mries.importers.pandapower_json import Element, Net, read_net

_MODELLED = {"bus", "line", "switch", "trafo", "ext_grid", "load", "sgen", "gen", "shunt", "poly_cost"}
_NO_PHYSICS = ("geodata", "measurement", "group")
_NO_LIMIT_KA = 1000
_SWITCH_R_OVER_X = 2.0  # pandapower's default for a switch with an impedance


class _Topology:
    """Which elements are live, and which buses closed switches make one."""

    def __init__(self, net: Net, account: Account) -> None:
        self.net, self.account = net, account
        self.buses = {bus.index: bus for bus in net["bus"]}
        self.opened = {
            (str(switch.values.get("et")), switch.reference("element"))
            for switch in net["switch"]
            if not switch.values.get("closed", True)
        }
        couplers = [switch for switch in net["switch"] if switch.values.get("et") == "b"]
        self.couplers = [s for s in couplers if s.values.get("closed", True) and self._has_buses(s, "bus", "element")]
        ideal = [(s.reference("bus"), s.reference("element")) for s in self.couplers if s.number("z_ohm", 0) <= 0]
        islands = forest(ideal).island_of
        first: dict[str, str] = {}
        self.fused = {bus: first.setdefault(islands.get(bus, bus), bus) for bus in self.buses}
        if merged := [f"{bus} into {kept}" for bus, kept in self.fused.items() if bus != kept]:
            account.assumed.append(f"Closed switches merge buses: {', '.join(merged)}.")
        _name("Open bus switches", [s for s in couplers if not s.values.get("closed", True)], account)

    def _has_buses(self, element: Element, *columns: str) -> bool:
        for column in columns:
            if element.reference(column) not in self.buses:
                raise InputError(f"{element.path}, {element}: {column} is not in the bus table. Correct it")
        return all(self.buses[element.reference(column)].in_service for column in columns)

    def live(self, table: str, *columns: str) -> list[Element]:
        """The table's elements that are switched on. The others are named in the account."""
        switch_kind = {"line": "l", "trafo": "t", "trafo3w": "t3"}.get(table)
        on: list[Element] = []
        off: list[Element] = []
        for element in self.net[table]:
            is_on = element.in_service and (switch_kind, element.index) not in self.opened
            (on if is_on and self._has_buses(element, *columns) else off).append(element)
        _name("Out of service or switched off", off, self.account)
        return on

    def bus(self, element: Element, column: str = "bus") -> str:
        return self.fused[element.reference(column)]

    def kv(self, bus: str) -> float:
        return self.buses[bus].number("vn_kv", positive=True)


def _name(reason: str, elements: Iterable[Element], account: Account) -> None:
    if names := ", ".join(map(str, elements)):
        account.dropped.append(f"{reason}: {names}.")


def read_pandapower(path: Path) -> Network:
    net, account = read_net(path), Account()
    account.assumed.append("Buses are named by their pandapower index.")
    topology = _Topology(net, account)
    _name("Out of service", [bus for bus in net["bus"] if not bus.in_service], account)
    generators = topology.live("gen", "bus")
    grids = topology.live("ext_grid", "bus") + [unit for unit in generators if unit.values.get("slack")]
    if len(grids) != 1:
        found = f"{', '.join(map(str, grids))} are all" if grids else "no ext_grid is"
        refuse(path, [f"{found} in service. A feeder has one source: keep exactly one in service"])
    bus = topology.bus(grids[0])
    network = Network(path, bus, topology.kv(bus), grids[0].number("vm_pu", 1.0), account)
    _add_lines(network, topology)
    _step_down(network, topology)
    _add_loads(network, topology)
    _add_generators(network, topology, topology.live("sgen", "bus") + [g for g in generators if g is not grids[0]])
    _name_the_rest(network, topology)
    limits = [(bus.optional("min_vm_pu") or 0, bus.optional("max_vm_pu") or 2) for bus in net["bus"]]
    # pandapower fills in 0 and 2 for no limit, and pins the source's bus with two equal ones.
    if real := [(low, high) for low, high in limits if 0 < low < high < 2]:
        network.voltage_limits_pu = (max(low for low, _ in real), min(high for _, high in real))
    return network


def _add_lines(network: Network, topology: _Topology) -> None:
    for line in topology.live("line", "from_bus", "to_bus"):
        start, end = topology.bus(line, "from_bus"), topology.bus(line, "to_bus")
        if not math.isclose(topology.kv(start), topology.kv(end)):
            network.obstacles.append(f"{line} joins buses of different vn_kv. Correct them")
        length_km, parallel = line.number("length_km"), line.number("parallel", 1, positive=True)
        ohm = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * length_km / parallel
        limit_ka = line.optional("max_i_ka") or _NO_LIMIT_KA
        share = line.number("df", 1) * (line.optional("max_loading_percent") or 100) / 100
        max_a = 1000 * limit_ka * share * parallel if limit_ka < _NO_LIMIT_KA else None
        network.branches.append(Branch(str(line), start, end, ohm, length_km, max_a))
        susceptance_us = 2 * math.pi * topology.net.frequency_hz * line.number("c_nf_per_km", 0) / 1000
        kva = complex(line.number("g_us_per_km", 0), -susceptance_us) * length_km * parallel * topology.kv(start) ** 2
        network.shunts += [Demand(bus, kva / 2000) for bus in (start, end)]
    for switch in topology.couplers:
        if (z_ohm := switch.number("z_ohm", 0)) > 0:
            ohm = z_ohm * complex(_SWITCH_R_OVER_X, 1) / math.hypot(_SWITCH_R_OVER_X, 1)
            ends = topology.bus(switch), topology.bus(switch, "element")
            network.branches.append(Branch(str(switch), *ends, ohm, 0.0, None))


def _step_down(network: Network, topology: _Topology) -> None:
    """Move the source to the low-voltage side of the substation, if there is one."""
    transformers = topology.live("trafo", "hv_bus", "lv_bus")
    island_of = forest([(branch.start, branch.end) for branch in network.branches]).island_of
    sides = {(topology.bus(unit, "hv_bus"), topology.bus(unit, "lv_bus")) for unit in transformers}
    if not sides:
        return
    high, low = min(sides)
    grid, high_side, low_side = (island_of.get(bus, bus) for bus in (network.source, high, low))
    if len(sides) > 1 or high_side != grid or low_side == grid:
        network.obstacles.append(
            f"{', '.join(map(str, transformers))}: only one substation, between the grid and the feeder, can be "
            "modelled. Take the other transformers out of service, and put their load on their high-voltage bus"
        )
        return
    unit = transformers[0]
    ratio = _winding_kv(unit, "lv") / _winding_kv(unit, "hv") * topology.kv(high) / topology.kv(low)
    network.source, network.base_kv = low, topology.kv(low)
    network.source_voltage_pu *= ratio
    names = ", ".join(map(str, transformers))
    network.account.assumed.append(
        f"The feeder starts at bus {low}, the low-voltage side of {names}, which holds its no-load voltage of "
        f"{network.source_voltage_pu:.4g} pu. If it does not regulate, lower source_voltage_pu by its drop under load."
    )
    network.account.dropped.append(f"The impedance, losses and rating of {names}, and the grid above it.")


def _winding_kv(unit: Element, side: str) -> float:
    rated_kv = unit.number(f"vn_{side}_kv", positive=True)
    # pandapower 3 ignores the tap of a transformer with no tap_changer_type. pandapower 2 has no such column.
    changes_ratio = unit.values.get("tap_changer_type", "Ratio") in ("Ratio", "Symmetrical")
    position = unit.optional("tap_pos")
    if (
        unit.values.get("tap_side") != side
        or position is None
        or not changes_ratio
        or unit.values.get("tap_phase_shifter")
    ):
        return rated_kv
    step = cmath.rect(unit.number("tap_step_percent", 0) / 100, math.radians(unit.number("tap_step_degree", 0)))
    return rated_kv * abs(1 + (position - unit.number("tap_neutral", 0)) * step) or rated_kv


def _kva(element: Element) -> complex:
    return 1000 * complex(element.number("p_mw"), element.number("q_mvar", 0)) * element.number("scaling", 1)


def _add_loads(network: Network, topology: _Topology) -> None:
    loads = topology.live("load", "bus")
    network.loads += [Demand(topology.bus(load), _kva(load)) for load in loads]
    dependent = [load for load in loads if any(load.optional(key) for key in load.values if key.startswith("const_"))]
    _name("The dependence on voltage, since all loads draw constant power", dependent, network.account)
    _name("The flexibility of loads", [load for load in loads if load.values.get("controllable")], network.account)
    for shunt in topology.live("shunt", "bus"):
        bus = topology.bus(shunt)
        voltage = topology.kv(bus) / shunt.number("vn_kv", topology.kv(bus), positive=True)
        network.shunts.append(Demand(bus, _kva(shunt) * shunt.number("step", 1) * voltage**2))
        network.account.assumed.append(f"{shunt} stays at its present step.")


def _add_generators(network: Network, topology: _Topology, units: list[Element]) -> None:
    costs = {(str(cost.values.get("et")), cost.reference("element")): cost for cost in topology.net["poly_cost"]}
    for unit in units:
        name, bus, kva = f"{unit.table}_{unit.index}", topology.bus(unit), _kva(unit)
        if kva.real < 0:
            network.loads.append(Demand(bus, -kva))
            network.account.assumed.append(f"{unit} has a negative output, and became a load.")
            continue
        limit_mw = unit.optional("max_p_mw") if unit.values.get("controllable", unit.table == "gen") else None
        max_kw = 1000 * limit_mw if limit_mw else kva.real
        per_mwh = 0.0
        if cost := costs.get((unit.table, unit.index)):
            per_mwh = cost.number("cp1_eur_per_mw", 0) + cost.number("cp2_eur_per_mw2", 0) * max_kw / 1000
        network.units.append(Unit(name, bus, max_kw, per_mwh / 1000))
    reactive = [unit for unit in units if unit.table == "gen" or (_kva(unit).imag and _kva(unit).real >= 0)]
    _name("Reactive power and voltage control, since generators run at unit power factor", reactive, network.account)
    _name("The minimum output", [unit for unit in units if unit.optional("min_p_mw")], network.account)
    if network.units:
        network.account.to_do.append(
            f"{', '.join(unit.name for unit in network.units)} can give full output at any hour. "
            "In generators.csv, give solar and wind a profile, and the others a cost."
        )


def _name_the_rest(network: Network, topology: _Topology) -> None:
    """Go by the tables' shape, so that elements that pandapower adds later are named too."""
    for table, elements in topology.net.tables.items():
        if table in _MODELLED or table.endswith(_NO_PHYSICS) or not elements:
            continue
        if {"from_bus", "hv_bus"} & elements[0].values.keys():
            network.obstacles += [
                f"{element} joins buses, and cannot be modelled. Replace it by a line, or take it out of service"
                for element in topology.live(table)
            ]
        elif "bus" in elements[0].values:
            stand_in = "a hub's [[regions.storages]]" if table == "storage" else "a load or a generator"
            live = [f"{element} at bus {element.reference('bus')}" for element in topology.live(table)]
            network.account.dropped += [
                f"{name} cannot be modelled. If it matters, add it as {stand_in}." for name in live
            ]
        else:
            network.account.dropped.append(f"The table {table}, of {len(elements)} row(s): a case has no place for it.")
