"""The lower bound exists, holds and is close, also where the regions' problems are awkward."""

import numpy as np
import pytest

from edge_agent.solving import bound
from edge_agent.solving.cone import SolveError
from edge_agent.solving.program import Program
from edge_agent.solving.region import RegionSolver
from edge_agent.verify import verify
from messages.system import channels
from sim.central import solve_central
from sim.partition import partition
from tests.builders import BOILER, CHP, HEAT_PUMP, case_of, gas_pipe, hub, line, three_hubs, two_hubs
from tests.drive import drive


def on_one_node(bus, gas_node="g1", **changes):
    devices = {"north": [HEAT_PUMP], "south": [CHP, BOILER], "east": [HEAT_PUMP, BOILER]}
    regions = [hub(name, bus, 1, 400.0, own) | {"gas_node": gas_node} for name, own in devices.items()]
    return two_hubs(regions=regions, heat_pipes=[], **changes)


def large_feeder():
    return case_of(
        power={"base_kv": 220, "source": "1", "source_voltage_pu": 1.03},
        regions=[{"name": name, "bus": bus, "loads": {"electricity": 400_000}} for name, bus in ("a2", "b4")],
        power_lines=[line("1", "2"), line("2", "3"), line("3", "4", length_km=1.5)],
    )


SHAPES = {
    "three hubs on one node": lambda: on_one_node("3"),
    "three hubs on the power source": lambda: on_one_node("1"),
    "three hubs on both sources": lambda: on_one_node("1", "station", gas_pipes=[gas_pipe("station", "g1")]),
    "hundreds of megawatts": large_feeder,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_bound_is_just_below_the_optimum(shape):
    case = SHAPES[shape]()
    optimum = verify(case, solve_central(case, 30, gap=1e-6).schedule).cost.total
    verdict = drive(case).verdict
    assert verdict.lower_bound is not None, verdict.no_bound_reason
    assert 0.97 * optimum <= verdict.lower_bound <= optimum * (1 + 1e-6)


def test_no_noise_pays_for_burning_power_in_a_step_where_it_is_free():
    case = three_hubs(prices=(0.09, 0.0, 0.11))
    run, system = drive(case), partition(case).system
    order = next(orders["south"] for orders, _ in run.rounds if orders["south"].task == "bound")
    power = order.target[[row.boundary.network == "power" for row in channels(system.boundaries_of("south"), "staged")]]
    assert power.any(axis=0).tolist() == [True, False, True]
    assert 0.99 * run.verdict.cost <= run.verdict.lower_bound <= run.verdict.cost


def test_balancing_the_cones_keeps_the_set():
    program, rng = Program(two_hubs()), np.random.default_rng(0)
    near, x = 100 * rng.random((2, program.size))
    entries = [rows.rhs - rows.matrix @ x for rows in (program.rows, bound._balanced(program.rows, near))]
    assert not np.allclose(*entries)
    cuts = program.rows.linear + np.cumsum([0, *program.rows.cone_sizes[:-1]])
    (linear, *cones), (same_linear, *balanced) = (np.split(values, cuts) for values in entries)
    assert same_linear == pytest.approx(linear, abs=1e-10)
    for old, new in zip(cones, balanced, strict=True):
        assert new[0] ** 2 - new[1:] @ new[1:] == pytest.approx(old[0] ** 2 - old[1:] @ old[1:])


def test_a_solver_failure_is_named_as_one(monkeypatch):
    def fail(*_):
        raise SolveError("Clarabel ended with NumericalError")

    monkeypatch.setattr(RegionSolver, "_bound", fail)
    verdict = drive(two_hubs()).verdict
    assert (verdict.status, verdict.lower_bound) == ("feasible", None)
    assert "the solver of north, south" in verdict.no_bound_reason
    assert "failed numerically" in verdict.no_bound_reason
