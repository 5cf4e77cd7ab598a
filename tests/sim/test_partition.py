"""The partition (Eq. 1): who owns what, where the cuts lie, and what each region gets to see."""

import math
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_agent.casefiles import validate
from sim.partition import partition
from tests.builders import GAS, HEAT, case_of, gas_pipe, heat_pipe, line, three_hubs, two_hubs


def on_feeder(lines, **buses):
    return case_of(
        regions=[{"name": name, "bus": bus} for name, bus in buses.items()],
        power_lines=[line(start, end, length_km=km) for start, end, km in lines],
    )


def cut_of(case):
    validate(case)
    cut = partition(case)
    for own in cut.regions.values():
        validate(own)
    return cut


def joins(cut, network="power"):
    return {(b.upstream, b.downstream, b.lossless) for b in cut.system.boundaries if b.network == network}


def test_a_chain_has_a_head_a_concatenation_and_an_end():
    cut = cut_of(on_feeder([("1", "2", 1), ("3", "2", 1), ("3", "4", 1)], end="4", middle="3", head="2"))
    assert cut.owners["power"] == {"1": "head", "2": "head", "3": "middle", "4": "end"}
    assert joins(cut) == {("head", "middle", False), ("middle", "end", False)}
    assert {name: own.power.source for name, own in cut.regions.items()} == {"head": "1", "middle": None, "end": None}


def test_hubs_at_the_same_level_are_fed_through_the_one_nearest_their_junction():
    cut = cut_of(on_feeder([("1", "j", 1), ("j", "a", 3), ("j", "b", 2), ("j", "c", 3)], A="a", B="b", C="c"))
    assert cut.owners["power"] == {"1": "B", "j": "B", "a": "A", "b": "B", "c": "C"}
    assert joins(cut) == {("B", "A", False), ("B", "C", False)}


def test_nearness_is_by_length_and_not_by_the_number_of_lines():
    cut = cut_of(on_feeder([("1", "2", 5), ("2", "3", 1), ("3", "4", 1)], far="1", near="4"))
    assert cut.owners["power"]["2"] == "near"


@pytest.mark.parametrize("buses", [{"A": "1", "B": "4"}, {"B": "4", "A": "1"}])
def test_a_tie_goes_to_the_region_listed_first_despite_rounding(buses):
    cut = cut_of(on_feeder([("1", "2", 0.1), ("2", "3", 0.2), ("3", "4", 0.3), ("3", "5", 1)], **buses))
    assert cut.owners["power"]["3"] == cut.owners["power"]["5"] == next(iter(buses))


def test_a_hub_keeps_its_own_node_across_a_line_of_no_length():
    assert cut_of(on_feeder([("1", "2", 0)], A="1", B="2")).owners["power"] == {"1": "A", "2": "B"}


def test_only_the_hub_at_the_source_knows_of_it():
    case = on_feeder([("1", "2", 1)], other="2", first="1", guest="1")
    cut = cut_of(case.model_copy(update={"power": case.power.model_copy(update={"max_export_kw": 70.0})}))
    known = {name: (own.power.source, own.power.max_export_kw) for name, own in cut.regions.items()}
    assert known == {"first": ("1", 70), "other": (None, 0), "guest": (None, 0)}
    assert joins(cut) == {("first", "other", False), ("first", "guest", True)}


@pytest.mark.parametrize("network", ["power", "gas", "heat"])
def test_hubs_on_one_node_are_joined_to_the_first_without_loss(network):
    cut = cut_of(two_hubs(regions=[{"name": name, "bus": "2", "gas_node": "g1", "heat_node": "h1"} for name in "ABC"]))
    assert joins(cut, network) == {("A", "B", True), ("A", "C", True)}
    assert set(cut.owners[network].values()) == {"A"}
    guest = cut.regions["B"]
    assert guest.power_lines + guest.gas_pipes + guest.heat_pipes + guest.power_loads == ()


def test_each_side_gets_half_of_a_cut_link_with_the_whole_limits():
    lines = [line("1", "2"), line("4", "2", max_a=90)]
    north, south = cut_of(two_hubs(power_lines=lines, power_loads=[])).regions.values()
    assert [(own.power_lines[-1].start, own.power_lines[-1].end) for own in (north, south)] == [
        ("2", "power:4-2"),
        ("power:4-2", "4"),
    ]
    for own in (north, south):
        power, gas, heat = own.power_lines[-1], own.gas_pipes[-1], own.heat_pipes[-1]
        assert (power.length_km, power.r_ohm, power.x_ohm, power.max_a) == (0.5, 0.4, 0.25, 90)
        assert (gas.weymouth_kw_per_bar, gas.max_kw) == (pytest.approx(2200 * math.sqrt(2)), 4000)
        assert (heat.length_km, heat.min_kw, heat.max_kw, heat.pump_ratio) == (0.5, 60, 800, 0.006)
        assert [port.link for port in own.boundaries] == ["4-2", "g1-g2", "h1-h2"]


def test_a_heat_ring_is_cut_at_every_pipe_between_regions():
    ring = {("north", "south", False), ("south", "east", False), ("east", "north", False)}
    assert joins(cut_of(three_hubs()), "heat") == ring


def test_each_network_is_shared_out_by_its_own_lengths():
    case = two_hubs(
        gas_pipes=[gas_pipe("station", "g1", length_km=2), gas_pipe("station", "g2")],
        heat_pipes=[heat_pipe("h1", "j"), heat_pipe("j", "h2", length_km=2)],
    )
    cut = cut_of(case)
    assert (cut.owners["gas"]["station"], cut.owners["heat"]["j"]) == ("south", "north")
    assert (joins(cut), joins(cut, "gas")) == ({("north", "south", False)}, {("south", "north", False)})


def test_a_virtual_node_never_takes_the_name_of_a_real_one():
    cut = cut_of(on_feeder([("1", "2", 1), ("2", "power:1-2", 1)], A="1", B="2"))
    (boundary,) = cut.system.boundaries
    assert boundary.name not in cut.owners["power"]


def test_a_region_sees_only_its_own_data():
    regions = cut_of(three_hubs(gas_loads=[{"node": "g2", "kw": 10}])).regions
    seen = {
        name: (set(own.profiles), len(own.power_loads), len(own.generators), len(own.gas_loads))
        for name, own in regions.items()
    }
    assert seen == {
        "north": ({"price", "north_heat"}, 1, 0, 0),
        "south": ({"price", "south_heat"}, 0, 0, 1),
        "east": ({"price", "sun"}, 0, 1, 0),
    }
    assert all([region.name for region in own.regions] == [name] for name, own in regions.items())


def test_one_region_is_the_whole_case():
    case = two_hubs(profiles={}, regions=[{"name": "only", "bus": "4", "gas_node": "g2", "heat_node": "h2"}])
    cut = cut_of(case)
    assert (cut.system.boundaries, cut.regions) == ((), {"only": case})


@pytest.mark.parametrize("network", ["gas", "heat"])
def test_a_missing_network_has_no_boundaries_even_if_hubs_name_its_nodes(network):
    hubs = [{"name": str(n), "bus": str(n), "gas_node": f"g{n}", "heat_node": f"h{n}"} for n in (1, 2)]
    cut = cut_of(two_hubs(regions=hubs, **{network: None, f"{network}_pipes": []}))
    assert {boundary.network for boundary in cut.system.boundaries} == {"power", "gas", "heat"} - {network}
    assert [getattr(own, network) for own in cut.regions.values()] == [None, None]


def test_a_region_off_a_network_gets_none_of_it():
    hubs = [{"name": "off", "bus": "1"}, {"name": "on", "bus": "4", "gas_node": "g1", "heat_node": "h1"}]
    off, on = cut_of(two_hubs(regions=hubs)).regions.values()
    assert (off.gas, off.heat, len(on.gas_pipes), len(on.heat_pipes)) == (None, None, 2, 1)


def test_gas_with_no_hub_on_it_goes_to_the_first_region():
    hubs = [{"name": "A", "bus": "4"}, {"name": "B", "bus": "1"}]
    cut = cut_of(two_hubs(regions=hubs, heat=None, heat_pipes=[], gas_loads=[{"node": "g2", "kw": 10}]))
    assert (len(cut.regions["A"].gas_loads), cut.regions["B"].gas, joins(cut, "gas")) == (1, None, set())


@st.composite
def systems(draw):
    """One random tree for all three networks. Short whole lengths, zero among them, make ties common."""
    nodes = [str(number) for number in range(1, draw(st.integers(2, 12)) + 1)]
    ends = [draw(st.permutations([draw(st.sampled_from(nodes[:k])), nodes[k]])) for k in range(1, len(nodes))]
    links = [(start, end, draw(st.integers(0, 2))) for start, end in draw(st.permutations(ends))]
    places = draw(st.lists(st.tuples(*[st.sampled_from(nodes)] * 3), min_size=1, max_size=5))
    return case_of(
        gas=GAS | {"source": draw(st.sampled_from(nodes))},
        heat=HEAT,
        regions=[{"name": f"r{k}", "bus": b, "gas_node": g, "heat_node": h} for k, (b, g, h) in enumerate(places)],
        power_lines=[line(start, end, length_km=km) for start, end, km in links],
        gas_pipes=[gas_pipe(start, end, length_km=km) for start, end, km in links],
        heat_pipes=[heat_pipe(start, end, length_km=km) for start, end, km in links],
    )


def distances_km(links, origin):
    reached = {origin: 0.0}
    for _ in links:
        for link in links:
            for near, far in ((link.start, link.end), (link.end, link.start)):
                if near in reached:
                    reached.setdefault(far, reached[near] + link.length_km)
    return reached


@pytest.mark.parametrize(
    ("network", "table", "place"),
    [("power", "power_lines", "bus"), ("gas", "gas_pipes", "gas_node"), ("heat", "heat_pipes", "heat_node")],
)
@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(case=systems())
def test_any_tree_is_covered_once_by_connected_regions_of_nearest_nodes(network, table, place, case):
    cut, links = cut_of(case), getattr(case, table)
    from_hub = {region.name: distances_km(links, getattr(region, place)) for region in case.regions}
    nodes = from_hub["r0"].keys()
    held = Counter()
    for name, own in cut.regions.items():
        own_links = getattr(own, table)
        connected = distances_km(own_links, getattr(own.regions[0], place)).keys()
        assert {end for link in own_links for end in (link.start, link.end)} <= connected
        if own_links:
            held.update(connected)
            assert connected & nodes == {node for node, owner in cut.owners[network].items() if owner == name}
    middles = [b.name for b in cut.system.boundaries if b.network == network and not b.lossless]
    assert held == dict.fromkeys(nodes, 1) | dict.fromkeys(middles, 2)
    for node, owner in cut.owners[network].items():
        assert from_hub[owner][node] == min(distance[node] for distance in from_hub.values())
    shared_out_km = sum(link.length_km for own in cut.regions.values() for link in getattr(own, table))
    assert shared_out_km == sum(link.length_km for link in links)
    assert len(joins(cut, network)) == len(case.regions) - 1
