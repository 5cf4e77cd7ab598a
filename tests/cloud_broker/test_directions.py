"""The choice of pipe directions, where the relaxation's flows are a poor guide."""

import numpy as np
import pytest

from cloud_broker.methods.directions import Directions
from cloud_broker.methods.recipe import DEFAULT_RECIPE
from cloud_broker.methods.staged import first_consensus
from edge_agent.verify import verify
from sim.central import solve_central
from sim.partition import partition
from tests.builders import BOILER, CHP, heat_pipe, hub, three_hubs
from tests.drive import drive


def ring(**limits):
    return [heat_pipe(start, end, **limits) for start, end in (("h1", "h2"), ("h2", "h3"), ("h3", "h1"))]


CASES = {
    "a ring that is paid to pump": lambda: three_hubs(
        prices=(0.09, -0.2, 0.11), heat_pipes=ring(pump_ratio=0.02, max_kw=3000)
    ),
    "a chain of CHPs at part load": lambda: three_hubs(
        prices=(0.17, 0.2, 0.14),
        regions=[
            hub("north", "2", 1, 156.0, [CHP, BOILER]),
            hub("south", "4", 2, 192.0, [CHP, BOILER]),
            hub("east", "5", 3, 228.0, [CHP, BOILER]),
        ],
        heat_pipes=ring()[:2],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_cost_is_near_the_central_one(name):
    case = CASES[name]()
    optimum = verify(case, solve_central(case, 30, gap=1e-6).schedule).cost.total
    verification = verify(case, drive(case).schedule)
    assert not verification.faults
    assert verification.cost.total <= optimum + 1e-3 * abs(optimum)


def test_no_more_is_sent_round_a_ring_than_a_pipe_is_known_to_carry():
    consensus = first_consensus(partition(three_hubs()).system, DEFAULT_RECIPE)
    directions = Directions(consensus, np.zeros(consensus.steps, dtype=bool), circulate=True)
    for side in consensus.sides.values():
        side.values = np.full(side.values.shape, 0.4)
    directions.learn_minimums()
    consensus.z[consensus.is_heat] = [[0.5, 0.1, -0.3], [-0.2, 0.45, 0.0], [0.1, -0.35, 0.3]]
    directions.most = 0.5
    directions.choose(np.zeros(3))
    sizes = np.abs(consensus.z[consensus.is_heat])
    assert sizes.min() >= 0.4
    assert sizes.max() <= 0.5
