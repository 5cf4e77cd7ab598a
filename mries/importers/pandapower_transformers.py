"""Turn pandapower's transformers into branches."""

import cmath
import math

from edge_agent.casefiles.problems import some
from mries.importers.network import Branch, Demand, Network
from mries.importers.pandapower_json import Element
from mries.importers.pandapower_taps import tap_ratio, with_tabled_values
from mries.importers.pandapower_topology import Topology, name_dropped, usable_share


def add_transformers(network: Network, topology: Topology) -> None:
    """As pandapower has them: an ideal ratio on the high-voltage side, and the impedance on the low."""
    units = [with_tabled_values(unit, topology.net) for unit in topology.live("trafo", "hv_bus", "lv_bus")]
    for unit in units:
        high, low = topology.bus(unit, "hv_bus"), topology.bus(unit, "lv_bus")
        high_pu, low_pu = _winding_kv(unit, "hv") / topology.kv(high), _winding_kv(unit, "lv") / topology.kv(low)
        kva = 1000 * unit.number("sn_mva", positive=True) * unit.number("parallel", 1, positive=True)
        ohm = _per_unit(unit, "", network) * 1000 * (low_pu * network.base_kv) ** 2 / kva
        rating_kva = kva * usable_share(unit)
        max_a = rating_kva / math.sqrt(3) / network.base_kv * topology.kv(low) / unit.number("vn_lv_kv")
        tap, turn = high_pu / low_pu, cmath.phase(tap_ratio(unit, "hv") / tap_ratio(unit, "lv"))
        shift = unit.number("shift_degree", 0) + math.degrees(turn)
        network.branches.append(Branch(str(unit), high, low, ohm, 0.0, max_a, topology.kv(low), rating_kva, tap, shift))
        network.cores += [Demand(high, _core_kva(unit) / high_pu**2 / 2), Demand(low, _core_kva(unit) / low_pu**2 / 2)]
    network.cores += [Demand(bus, _core_kva(u)) for u, bus in topology.open_at_one_end("trafo", "hv_bus", "lv_bus")]
    if tapped := [str(unit) for unit in units if unit.optional("tap_pos") is not None]:
        network.account.assumed.append(f"The taps stay where they are: {some(tapped, 20)}.")
    for reason, key in (
        ("The phase shift, which moves no radial flow", "shift_degree"),
        ("pandapower 2's curve of impedance by tap", "tap_dependent_impedance"),
    ):
        name_dropped(reason, [unit for unit in units if unit.optional(key)], network.account)
    off_neutral = [u for u in units if u.optional("tap_pos") not in (None, u.number("tap_neutral", 0))]
    idle = [u for u in off_neutral if all(_winding_kv(u, side) == u.number(f"vn_{side}_kv") for side in ("hv", "lv"))]
    name_dropped(
        "A tap position that changes no ratio in pandapower either; see tap_changer_type", idle, network.account
    )


def add_three_windings(network: Network, topology: Topology) -> None:
    """Each winding is a branch to a star point, with its share of the impedances measured between pairs."""
    sides = ("hv", "mv", "lv")
    for listed in topology.live("trafo3w"):
        unit = with_tabled_values(listed, topology.net)
        joined = [side for side in sides if topology.is_joined(unit, f"{side}_bus")]
        if cut := [side for side in sides if side not in joined]:
            network.account.dropped.append(f"Switched off: the {' and '.join(cut)} side of {unit}.")
        if not joined:
            continue
        kva = [1000 * unit.number(f"sn_{side}_mva", positive=True) for side in sides]
        # vk_hv_percent is between hv and mv, and so on round, on the smaller rating of the two.
        pairs = [
            _per_unit(unit, f"{side}_", network) / min(kva[at], kva[(at + 1) % 3]) for at, side in enumerate(sides)
        ]
        star = f"trafo3w_{unit.index}"
        if unit.values.get("tap_at_star_point") and unit.optional("tap_pos") != unit.optional("tap_neutral"):
            network.obstacles.append(f"{unit} has its tap at the star point, which cannot be modelled. Move it")
        for side in joined:
            at, bus = sides.index(side), topology.bus(unit, f"{side}_bus")
            ohm = (sum(pairs) / 2 - pairs[(at + 1) % 3]) * 1000 * network.base_kv**2
            if ohm.real < 0:
                network.obstacles.append(
                    f"{unit}: its vkr_percent give the {side} winding a negative resistance. Correct them"
                )
            kv, rating_kva = topology.kv(bus), kva[at] * usable_share(unit)
            max_a, tap = rating_kva / math.sqrt(3) / network.base_kv, _winding_kv(unit, side) / kv
            network.branches.append(Branch(f"{unit}, {side}", bus, star, ohm, 0.0, max_a, kv, rating_kva, tap))
        high = topology.bus(unit, "hv_bus")
        half = _core_kva(unit, "sn_hv_mva") / 2
        outer = Demand(high, half * (topology.kv(high) / _winding_kv(unit, "hv")) ** 2)
        network.cores += [outer if "hv" in joined else Demand(star, half), Demand(star, half)]
        network.account.assumed.append(f"{unit} became windings that meet at bus {star}, at its present tap.")


def _per_unit(unit: Element, pair: str, network: Network) -> complex:
    """The short-circuit impedance, on the transformer's own rating."""
    z, r = unit.number(f"vk_{pair}percent") / 100, unit.number(f"vkr_{pair}percent", 0) / 100
    if abs(r) > abs(z):
        network.obstacles.append(f"{unit} has a vkr_{pair}percent above its vk_{pair}percent. Correct them")
    return complex(r, math.sqrt(max(z**2 - r**2, 0)))


def _core_kva(unit: Element, size: str = "sn_mva") -> complex:
    iron_kw, no_load_kva = unit.number("pfe_kw", 0), 10 * unit.number("i0_percent", 0) * unit.number(size)
    return complex(iron_kw, math.sqrt(max(no_load_kva**2 - iron_kw**2, 0))) * unit.number("parallel", 1)


def _winding_kv(unit: Element, side: str) -> float:
    return unit.number(f"vn_{side}_kv", positive=True) * abs(tap_ratio(unit, side))
