"""Read a pandapower network as a feeder. Buses are named by their index."""

import cmath
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from edge_agent.casefiles.graphs import forest
from edge_agent.casefiles.problems import some
from messages.errors import InputError
from mries.importers.editing import Account
from mries.importers.network import Branch, Demand, Network, Regulation, Source, Unit, refuse
from mries.importers.pandapower_json import Element, Net, read_net

_MODELLED = {"bus", "line", "switch", "trafo", "ext_grid", "load", "sgen", "gen", "shunt", "poly_cost"}
_NO_PHYSICS = ("geodata", "measurement", "group")
_TAP_TABLES = ("tap_dependency_table", "tap_dependent_impedance")
_SWITCH_KINDS = {"line": "l", "trafo": "t", "trafo3w": "t3"}
_NO_LIMIT_KA = 1000
_SWITCH_R_OVER_X = 2.0  # pandapower's default for a switch with an impedance


class _Topology:
    """Which elements are live, and which buses closed switches make one."""

    def __init__(self, net: Net, account: Account) -> None:
        self.net, self.account = net, account
        self.buses = {bus.index: bus for bus in net["bus"]}
        self.opened: dict[tuple[str, str], set[str]] = {}
        for switch in net["switch"]:
            if not switch.values.get("closed", True):
                element = str(switch.values.get("et")), switch.reference("element")
                self.opened.setdefault(element, set()).add(switch.reference("bus"))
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
        switch_kind = _SWITCH_KINDS.get(table, "")
        on: list[Element] = []
        off: list[Element] = []
        for element in self.net[table]:
            is_on = element.in_service and (switch_kind, element.index) not in self.opened
            (on if is_on and self._has_buses(element, *columns) else off).append(element)
        _name("Out of service or switched off", off, self.account)
        return on

    def open_at_one_end(self, table: str, *columns: str) -> Iterator[tuple[Element, str]]:
        """Elements that carry nothing but are still under voltage, each with the bus that gives it."""
        for element in self.net[table]:
            opened = self.opened.get((_SWITCH_KINDS[table], element.index), set())
            closed = [column for column in columns if element.reference(column) not in opened]
            if element.in_service and len(closed) == 1 and self._has_buses(element, *closed):
                yield element, self.bus(element, closed[0])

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
    if not grids:
        refuse(path, ["no ext_grid is in service. A feeder needs a source: put one in service"])
    sources = [Source(topology.bus(grid), grid.number("vm_pu", 1.0)) for grid in grids]
    # Most lines then keep their own ohms. Of levels with as many buses, the lowest counts.
    levels = Counter(sorted(topology.kv(bus.index) for bus in net["bus"] if bus.in_service))
    network = Network(path, sources, levels.most_common(1)[0][0], account)
    limited = [grid for grid in grids if any(grid.optional(key) for key in ("max_p_mw", "min_p_mw", "max_q_mvar"))]
    _name("The power limits, for which [power] has max_import_kw and max_export_kw", limited, account)
    _add_lines(network, topology)
    _add_transformers(network, topology)
    _add_loads(network, topology)
    _add_generators(network, topology, topology.live("sgen", "bus") + [g for g in generators if g not in grids])
    _name_the_rest(network, topology)
    limits = [(bus.optional("min_vm_pu") or 0, bus.optional("max_vm_pu") or 2) for bus in net["bus"]]
    # pandapower fills in 0 and 2 for no limit, and pins the source's bus with two equal ones.
    if real := [(low, high) for low, high in limits if 0 < low < high < 2]:
        network.voltage_limits_pu = (max(low for low, _ in real), min(high for _, high in real))
    return network


def _add_lines(network: Network, topology: _Topology) -> None:
    for line in topology.live("line", "from_bus", "to_bus"):
        start, end = topology.bus(line, "from_bus"), topology.bus(line, "to_bus")
        if not math.isclose(kv := topology.kv(start), topology.kv(end)):
            network.obstacles.append(f"{line} joins buses of different vn_kv. Correct them")
        length_km, parallel = line.number("length_km"), line.number("parallel", 1, positive=True)
        ohm = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * length_km / parallel
        limit_ka, up = line.optional("max_i_ka") or _NO_LIMIT_KA, network.base_kv / kv
        max_a = 1000 * limit_ka * _usable_share(line) * parallel / up if limit_ka < _NO_LIMIT_KA else None
        network.branches.append(Branch(str(line), start, end, ohm * up**2, length_km, max_a, kv))
        network.shunts += [Demand(bus, _charging_kva(line, kv, topology) / 2) for bus in (start, end)]
    for line, bus in topology.open_at_one_end("line", "from_bus", "to_bus"):
        network.shunts.append(Demand(bus, _charging_kva(line, topology.kv(bus), topology)))
    for switch in topology.couplers:
        if (z_ohm := switch.number("z_ohm", 0)) > 0:
            start, end = topology.bus(switch), topology.bus(switch, "element")
            ohm = z_ohm * complex(_SWITCH_R_OVER_X, 1) / math.hypot(_SWITCH_R_OVER_X, 1)
            kv = topology.kv(start)
            network.branches.append(Branch(str(switch), start, end, ohm * (network.base_kv / kv) ** 2, 0.0, None, kv))


def _usable_share(element: Element) -> float:
    return element.number("df", 1) * (element.optional("max_loading_percent") or 100) / 100


def _charging_kva(line: Element, kv: float, topology: _Topology) -> complex:
    susceptance_us = 2 * math.pi * topology.net.frequency_hz * line.number("c_nf_per_km", 0) / 1000
    length_km = line.number("length_km") * line.number("parallel", 1, positive=True)
    return complex(line.number("g_us_per_km", 0), -susceptance_us) * length_km * kv**2 / 1000


def _add_transformers(network: Network, topology: _Topology) -> None:
    """As pandapower has them: an ideal ratio on the high-voltage side, and the impedance on the low."""
    units = topology.live("trafo", "hv_bus", "lv_bus")
    for unit in units:
        high, low = topology.bus(unit, "hv_bus"), topology.bus(unit, "lv_bus")
        high_pu, low_pu = _winding_kv(unit, "hv") / topology.kv(high), _winding_kv(unit, "lv") / topology.kv(low)
        kva = 1000 * unit.number("sn_mva", positive=True) * unit.number("parallel", 1, positive=True)
        z, r = unit.number("vk_percent") / 100, unit.number("vkr_percent", 0) / 100
        if abs(r) > abs(z):
            network.obstacles.append(f"{unit} has a vkr_percent above its vk_percent. Correct them")
        ohm = complex(r, math.sqrt(max(z**2 - r**2, 0))) * 1000 * (low_pu * network.base_kv) ** 2 / kva
        rating_kva = kva * _usable_share(unit)
        max_a = rating_kva / math.sqrt(3) / network.base_kv * topology.kv(low) / unit.number("vn_lv_kv")
        tap = high_pu / low_pu
        network.branches.append(Branch(str(unit), high, low, ohm, 0.0, max_a, topology.kv(low), rating_kva, tap))
        network.cores += [Demand(high, _core_kva(unit) / high_pu**2 / 2), Demand(low, _core_kva(unit) / low_pu**2 / 2)]
    network.cores += [Demand(bus, _core_kva(u)) for u, bus in topology.open_at_one_end("trafo", "hv_bus", "lv_bus")]
    if tapped := [str(unit) for unit in units if unit.optional("tap_pos") is not None]:
        network.account.assumed.append(f"The taps stay where they are: {some(tapped, 20)}.")
    for reason, keys in (
        ("The phase shift, which moves no radial flow", ("shift_degree",)),
        ("The second tap changer, and any table of impedances by tap", ("tap2_pos", *_TAP_TABLES)),
    ):
        _name(reason, [unit for unit in units if any(unit.optional(key) for key in keys)], network.account)
    off_neutral = [u for u in units if u.optional("tap_pos") not in (None, u.optional("tap_neutral"))]
    idle = [u for u in off_neutral if all(_winding_kv(u, side) == u.number(f"vn_{side}_kv") for side in ("hv", "lv"))]
    _name("A tap position that changes no ratio in pandapower either; see tap_changer_type", idle, network.account)


def _core_kva(unit: Element) -> complex:
    iron_kw, no_load_kva = unit.number("pfe_kw", 0), 10 * unit.number("i0_percent", 0) * unit.number("sn_mva")
    return complex(iron_kw, math.sqrt(max(no_load_kva**2 - iron_kw**2, 0))) * unit.number("parallel", 1)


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
    _name("Set to 0 kW by their scaling of 0", [one for one in loads if not one.number("scaling", 1)], network.account)
    _name("The names of their profiles", [one for one in loads if one.values.get("profile")], network.account)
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
        # A scaling of 0 describes one moment, such as a night, and not the plant.
        max_kw = 1000 * limit_mw if limit_mw else kva.real or max(1000 * unit.number("p_mw"), 0)
        per_mwh = 0.0
        if cost := costs.get((unit.table, unit.index)):
            per_mwh = cost.number("cp1_eur_per_mw", 0) + cost.number("cp2_eur_per_mw2", 0) * max_kw / 1000
        network.units.append(Unit(name, bus, max_kw, per_mwh / 1000, kva.real, _regulation(unit)))
    sizes = {unit.name: unit.max_kw for unit in network.units}
    sized = [unit for unit in units if sizes.get(f"{unit.table}_{unit.index}")]
    if resting := [str(unit) for unit in sized if not unit.number("scaling", 1)]:
        network.account.assumed.append(f"Their scaling is 0, so these keep their unscaled size: {some(resting, 20)}.")
    if scaled := [str(unit) for unit in sized if unit.number("scaling", 1) not in (0, 1)]:
        network.account.assumed.append(
            f"Unless max_p_mw limits them, these are sized with their scaling: {some(scaled, 20)}."
        )
    _name("Their output is 0 kW", [u for u in units if sizes.get(f"{u.table}_{u.index}") == 0], network.account)
    reactive = [unit for unit in units if unit.table == "sgen" and _kva(unit).imag and _kva(unit).real >= 0]
    _name("Reactive power, since generators run at unit power factor", reactive, network.account)
    _name("The minimum output", [unit for unit in units if unit.optional("min_p_mw")], network.account)
    if running := [name for name, max_kw in sizes.items() if max_kw]:
        network.account.to_do.append(
            f"{some(running, 20)} can give full output at any hour. "
            "In generators.csv, give solar and wind a profile, and the others a cost."
        )


def _regulation(unit: Element) -> Regulation | None:
    if unit.table != "gen":
        return None
    low, high = unit.number("min_q_mvar", -math.inf), unit.number("max_q_mvar", math.inf)
    return Regulation(unit.number("vm_pu", 1.0), 1000 * low, 1000 * high)


def _name_the_rest(network: Network, topology: _Topology) -> None:
    """Go by the tables' shape, so that elements that pandapower adds later are named too."""
    if topology.net.extras:
        network.account.dropped.append(f"net.{', net.'.join(topology.net.extras)}: a case takes nothing from these.")
    priced = [cost for cost in topology.net["poly_cost"] if cost.values.get("et") not in ("gen", "sgen")]
    _name("Costs of anything but generators", priced, network.account)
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
