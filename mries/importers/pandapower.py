"""Read a pandapower network as a feeder. Buses are named by their index."""

import math
from collections import Counter
from pathlib import Path

from edge_agent.casefiles.problems import some
from mries.importers.editing import Account
from mries.importers.network import Branch, Demand, Network, Regulation, Source, Unit, refuse
from mries.importers.pandapower_json import Element, read_net
from mries.importers.pandapower_taps import TAP_TABLE
from mries.importers.pandapower_topology import Topology, name_dropped, usable_share
from mries.importers.pandapower_transformers import add_three_windings, add_transformers

_MODELLED = {"bus", "line", "switch", "trafo", "trafo3w", "ext_grid", "load", "sgen", "gen", "shunt", "poly_cost"}
_MODELLED |= {"motor", "ward", "asymmetric_load", "asymmetric_sgen", TAP_TABLE}
_NO_PHYSICS = ("geodata", "measurement", "group")
_NO_LIMIT_KA = 1000
_SWITCH_R_OVER_X = 2.0  # pandapower's default for a switch with an impedance


def read_pandapower(path: Path) -> Network:
    net, account = read_net(path), Account()
    account.assumed.append("Buses are named by their pandapower index.")
    topology = Topology(net, account)
    name_dropped("Out of service", [bus for bus in net["bus"] if not bus.in_service], account)
    generators = topology.live("gen", "bus")
    grids = topology.live("ext_grid", "bus") + [unit for unit in generators if unit.values.get("slack")]
    if not grids:
        refuse(path, ["no ext_grid is in service. A feeder needs a source: put one in service"])
    sources = [Source(topology.bus(grid), grid.number("vm_pu", 1.0)) for grid in grids]
    # Most lines then keep their own ohms. Of levels with as many buses, the lowest counts.
    levels = Counter(sorted(topology.kv(bus.index) for bus in net["bus"] if bus.in_service))
    network = Network(path, sources, levels.most_common(1)[0][0], account)
    limited = [grid for grid in grids if any(grid.optional(key) for key in ("max_p_mw", "min_p_mw", "max_q_mvar"))]
    name_dropped("The power limits, for which [power] has max_import_kw and max_export_kw", limited, account)
    _add_lines(network, topology)
    add_transformers(network, topology)
    add_three_windings(network, topology)
    _add_loads(network, topology)
    static = topology.live("sgen", "bus") + topology.live("asymmetric_sgen", "bus")
    _add_generators(network, topology, static + [unit for unit in generators if unit not in grids])
    if unbalanced := [str(one) for table in ("asymmetric_load", "asymmetric_sgen") for one in net[table]]:
        account.assumed.append(f"The power of these is spread evenly over the phases: {some(unbalanced, 20)}.")
    _name_the_rest(network, topology)
    limits = [(bus.optional("min_vm_pu") or 0, bus.optional("max_vm_pu") or 2) for bus in net["bus"]]
    # pandapower fills in 0 and 2 for no limit, and pins the source's bus with two equal ones.
    if real := [(low, high) for low, high in limits if 0 < low < high < 2]:
        network.voltage_limits_pu = (max(low for low, _ in real), min(high for _, high in real))
    return network


def _add_lines(network: Network, topology: Topology) -> None:
    for line in topology.live("line", "from_bus", "to_bus"):
        start, end = topology.bus(line, "from_bus"), topology.bus(line, "to_bus")
        if not math.isclose(kv := topology.kv(start), topology.kv(end)):
            network.obstacles.append(f"{line} joins buses of different vn_kv. Correct them")
        length_km, parallel = line.number("length_km"), line.number("parallel", 1, positive=True)
        ohm = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * length_km / parallel
        limit_ka, up = line.optional("max_i_ka") or _NO_LIMIT_KA, network.base_kv / kv
        max_a = 1000 * limit_ka * usable_share(line) * parallel / up if limit_ka < _NO_LIMIT_KA else None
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


def _charging_kva(line: Element, kv: float, topology: Topology) -> complex:
    susceptance_us = 2 * math.pi * topology.net.frequency_hz * line.number("c_nf_per_km", 0) / 1000
    length_km = line.number("length_km") * line.number("parallel", 1, positive=True)
    return complex(line.number("g_us_per_km", 0), -susceptance_us) * length_km * kv**2 / 1000


def _kva(element: Element) -> complex:
    return _unscaled_kva(element) * element.number("scaling", 1)


def _unscaled_kva(element: Element) -> complex:
    number = element.number
    if element.table == "motor":
        mw = number("pn_mech_mw") * number("loading_percent", 100) / number("efficiency_percent", 100, positive=True)
        return 1000 * mw * complex(1, math.sqrt(max(number("cos_phi", positive=True) ** -2 - 1, 0)))
    parts = (
        ("_a", "_b", "_c") if element.table.startswith("asymmetric") else ("s",) if element.table == "ward" else ("",)
    )
    return 1000 * sum(complex(number(f"p{part}_mw"), number(f"q{part}_mvar", 0)) for part in parts)


def _add_loads(network: Network, topology: Topology) -> None:
    loads = [load for table in ("load", "asymmetric_load", "motor", "ward") for load in topology.live(table, "bus")]
    network.loads += [Demand(topology.bus(load), _kva(load)) for load in loads]
    name_dropped(
        "Set to 0 kW by their scaling of 0", [one for one in loads if not one.number("scaling", 1)], network.account
    )
    name_dropped("The names of their profiles", [one for one in loads if one.values.get("profile")], network.account)
    dependent = [load for load in loads if any(load.optional(key) for key in load.values if key.startswith("const_"))]
    name_dropped("The dependence on voltage, since all loads draw constant power", dependent, network.account)
    name_dropped(
        "The flexibility of loads", [load for load in loads if load.values.get("controllable")], network.account
    )
    for ward in (load for load in loads if load.table == "ward"):
        kva = 1000 * complex(ward.number("pz_mw", 0), ward.number("qz_mvar", 0))
        network.shunts.append(Demand(topology.bus(ward), kva))
    for shunt in topology.live("shunt", "bus"):
        bus = topology.bus(shunt)
        voltage = topology.kv(bus) / shunt.number("vn_kv", topology.kv(bus), positive=True)
        network.shunts.append(Demand(bus, _kva(shunt) * shunt.number("step", 1) * voltage**2))
        network.account.assumed.append(f"{shunt} stays at its present step.")


def _add_generators(network: Network, topology: Topology, units: list[Element]) -> None:
    costs = {(str(cost.values.get("et")), cost.reference("element")): cost for cost in topology.net["poly_cost"]}
    for unit in units:
        name, bus, kva = f"{unit.table}_{unit.index}", topology.bus(unit), _kva(unit)
        if kva.real < 0:
            network.loads.append(Demand(bus, -kva))
            network.account.assumed.append(f"{unit} has a negative output, and became a load.")
            continue
        limit_mw = unit.optional("max_p_mw") if unit.values.get("controllable", unit.table == "gen") else None
        # A scaling of 0 describes one moment, such as a night, and not the plant.
        max_kw = 1000 * limit_mw if limit_mw else kva.real or max(_unscaled_kva(unit).real, 0)
        per_mwh = 0.0
        if cost := costs.get((unit.table, unit.index)):
            per_mwh = cost.number("cp1_eur_per_mw", 0) + cost.number("cp2_eur_per_mw2", 0) * max_kw / 1000
        network.units.append(Unit(name, bus, max_kw, per_mwh / 1000, kva.real, _regulation(unit), kva.imag))
    sizes = {unit.name: unit.max_kw for unit in network.units}
    sized = [unit for unit in units if sizes.get(f"{unit.table}_{unit.index}")]
    if resting := [str(unit) for unit in sized if not unit.number("scaling", 1)]:
        network.account.assumed.append(f"Their scaling is 0, so these keep their unscaled size: {some(resting, 20)}.")
    if scaled := [str(unit) for unit in sized if unit.number("scaling", 1) not in (0, 1)]:
        network.account.assumed.append(
            f"Unless max_p_mw limits them, these are sized with their scaling: {some(scaled, 20)}."
        )
    name_dropped("Their output is 0 kW", [u for u in units if sizes.get(f"{u.table}_{u.index}") == 0], network.account)
    name_dropped("The minimum output", [unit for unit in units if unit.optional("min_p_mw")], network.account)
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


def _name_the_rest(network: Network, topology: Topology) -> None:
    """Go by the tables' shape, so that elements that pandapower adds later are named too."""
    if topology.net.extras:
        network.account.dropped.append(f"net.{', net.'.join(topology.net.extras)}: a case takes nothing from these.")
    priced = [cost for cost in topology.net["poly_cost"] if cost.values.get("et") not in ("gen", "sgen")]
    name_dropped("Costs of anything but generators", priced, network.account)
    for table, elements in topology.net.tables.items():
        if table in _MODELLED or table.endswith(_NO_PHYSICS) or not elements:
            continue
        if {"from_bus", "hv_bus"} & elements[0].values.keys():
            network.obstacles += [
                f"{element} joins buses, and cannot be modelled. Replace it by a line, or take it out of service"
                for element in topology.live(table)
            ]
        elif table == "storage":
            # Held for a whole horizon, a set point would be energy from nowhere, or a bill for none.
            network.account.dropped += [
                f"{store} at bus {store.reference('bus')} cannot be modelled, and its set point, a draw of "
                f"{_kva(store).real:zg} kW and {_kva(store).imag:zg} kvar, is in no figure here. "
                "If it matters, add it as a hub's [[regions.storages]]."
                for store in topology.live(table)
            ]
        elif "bus" in elements[0].values:
            live = [f"{element} at bus {element.reference('bus')}" for element in topology.live(table)]
            network.account.dropped += [
                f"{name} cannot be modelled. If it matters, add it as a load or a generator." for name in live
            ]
        else:
            network.account.dropped.append(f"The table {table}, of {len(elements)} row(s): a case has no place for it.")
