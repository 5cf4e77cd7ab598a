"""Cutting changes nothing: the regions' programs, joined by equal boundary values, have the uncut optimum."""

from collections import defaultdict

import numpy as np
import pytest
import scipy.sparse as sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_agent.casefiles import validate
from edge_agent.solving.integer import solve_integer
from edge_agent.solving.objective import Objective, picking
from edge_agent.solving.program import Program, Rows
from messages.system import channels
from sim.partition import partition
from tests.builders import BOILER, CHP, GAS, HEAT, HEAT_PUMP, TANK, case_of, gas_pipe, line, three_hubs, two_hubs
from tests.edge_agent.physics import test_gas, test_heat, test_power
from tests.edge_agent.physics.solved import HEATER, pipe, region


def joined_optimum(cases, shared=()):
    """The least total cost of these cases, where both sides of each shared channel hold the same values."""
    programs = [Program(case) for case in cases]
    offsets = np.cumsum([0, *(program.size for program in programs)])
    sides = defaultdict(list)
    for program, offset in zip(programs, offsets, strict=False):
        for key, (variable, row) in program.model.boundary.items():
            sides[key].append(picking(offset + program.columns(variable)[row], offsets[-1]))
    pairs = [sides[channel.boundary.name, channel.quantity] for channel in shared]
    matrix = sparse.vstack([*(a - b for a, b in pairs), sparse.block_diag([p.rows.matrix for p in programs])], "csr")
    joins = np.zeros(len(pairs) * cases[0].steps)
    rhs = np.concatenate([joins, *(program.rows.rhs for program in programs)])
    ranks = [np.digitize(range(len(p.rows.rhs)), [p.rows.equalities, p.rows.linear]) for p in programs]
    rank = np.concatenate([joins, *ranks])
    order = np.argsort(rank, kind="stable")
    cones = [size for program in programs for size in program.rows.cone_sizes]
    rows = Rows(matrix[order], rhs[order], int(sum(rank == 0)), int(sum(rank == 1)), cones)
    cost = np.concatenate([program.cost for program in programs])
    fixed = np.concatenate([program.free() for program in programs])
    switches = np.concatenate([offset + program.switches for program, offset in zip(programs, offsets, strict=False)])
    found = solve_integer(
        rows, Objective.of(cost), fixed, switches, {"limits/gap": 2e-6, "limits/time": 60}, quick=True
    )
    assert found.status in ("optimal", "gaplimit")
    return (cost @ found.x + sum(program.fixed_cost for program in programs)) * programs[0].model.currency_per_unit


def assert_same_optimum(case, method="staged"):
    validate(case)
    cut = partition(case)
    for own in cut.regions.values():
        validate(own)
    joined = joined_optimum(list(cut.regions.values()), channels(cut.system.boundaries, method))
    assert joined == pytest.approx(joined_optimum([case]), rel=2e-5)


def with_neighbour(case, **place):
    """The same case with a second, idle hub, so that a link whose limit binds is cut."""
    (only,) = case.regions
    return case.model_copy(update={"regions": (only, only.model_validate(region("neighbour", **place)))})


CASES = {
    "two hubs": two_hubs(),
    "heat ring": three_hubs(),
    "current limit": with_neighbour(test_power.feeder(800, 200, max_a=30, generators=[test_power.DIESEL]), bus="2"),
    "voltage limit": with_neighbour(
        test_power.feeder(800, 99, r_ohm=9, x_ohm=5, generators=[test_power.DIESEL]), bus="2"
    ),
    "pressure limit": with_neighbour(test_gas.heated("g1", [test_gas.narrow("station", "g1")]), gas_node="station"),
    "pressure limit, one node": with_neighbour(
        test_gas.heated("g1", [test_gas.narrow("station", "g1")]), gas_node="g1"
    ),
    "no hub on gas": two_hubs(
        regions=[region("a"), region("b", "4")], heat=None, heat_pipes=[], gas_loads=[{"node": "g2", "kw": 500}]
    ),
    "full heat pipe": test_heat.network(
        [test_heat.PLANT, test_heat.town(HEATER)], [pipe("b", "a", max_kw=200, pump_ratio=0.05)]
    ),
    "least heat flow": test_heat.network(
        [region("plant", heat_node="a", converters=[HEATER]), test_heat.town(HEAT_PUMP)], [pipe("a", "b")]
    ),
    "one heat node": test_heat.network([test_heat.PLANT, test_heat.town(HEATER, node="a")], []),
}


@pytest.mark.parametrize("name", CASES)
def test_cutting_keeps_the_optimum(name):
    assert_same_optimum(CASES[name])


@pytest.mark.parametrize("name", ["two hubs", "current limit"])
def test_sharing_the_current_too_keeps_the_optimum(name):
    assert_same_optimum(CASES[name], "consensus")


@st.composite
def trees(draw, prefix):
    """The nodes, and the ends and length of each link, written either way round."""
    nodes = [f"{prefix}{number}" for number in range(1, draw(st.integers(2, 4)) + 1)]
    ends = [draw(st.permutations([draw(st.sampled_from(nodes[:k])), nodes[k]])) for k in range(1, len(nodes))]
    return st.sampled_from(nodes), [(start, end, draw(st.integers(1, 3))) for start, end in ends]


@st.composite
def systems(draw):
    """Always feasible: each hub can meet its own load and all the pipes' losses."""
    (buses, lines), (gas_nodes, gas_pipes), (heat_nodes, heat_pipes) = (draw(trees(name)) for name in ("", "g", "h"))
    hubs = [
        region(
            f"hub {number}",
            draw(buses),
            gas_node=draw(gas_nodes),
            heat_node=draw(heat_nodes),
            loads={"electricity": 100, "heat": draw(st.integers(100, 300))},
            converters=[HEAT_PUMP, *draw(st.sampled_from([[], [BOILER], [CHP]]))],
            storages=draw(st.sampled_from([[], [TANK]])),
        )
        for number in range(draw(st.integers(2, 3)))
    ]
    return case_of(
        (0.05, 0.25),
        gas=GAS | {"source": "g1"},
        heat=HEAT,
        regions=hubs,
        power_lines=[line(start, end, length_km=km, r_ohm=0.4 * km) for start, end, km in lines],
        power_loads=[{"bus": draw(buses), "p_kw": 900, "q_kvar": 300}],
        gas_pipes=[gas_pipe(start, end, length_km=km, weymouth_kw_per_bar=250) for start, end, km in gas_pipes],
        gas_loads=[{"node": draw(gas_nodes), "kw": 200}],
        heat_pipes=[pipe(a, b, length_km=km, min_kw=20 * km, max_kw=250, pump_ratio=0.02) for a, b, km in heat_pipes],
    )


@settings(derandomize=True, database=None, deadline=None, max_examples=12)
@given(systems())
def test_cutting_a_random_system_keeps_the_optimum(case):
    assert_same_optimum(case)
