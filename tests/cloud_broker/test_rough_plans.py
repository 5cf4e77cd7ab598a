"""Plans among boards that tell their forecasts' errors."""

import numpy as np
import pytest

from cloud_broker.methods.bands import less_mismatch
from cloud_broker.methods.coordinator import Coordinator
from cloud_broker.methods.settling import LENIENCY
from cloud_broker.methods.tolerance import HEAT_SHARE, POWER_SHARE, Operation, tolerance_of
from edge_agent.rolling.checking import checked
from edge_agent.solving.region import RegionSolver
from messages.bands import Room
from messages.rounds import Answer
from messages.system import channels
from sim.partition import partition
from tests.builders import two_hubs
from tests.services.test_loop import UNIT, plant

POWER_KW, HEAT_KW = 24.0, 32.0


def plan(case, *, metered=True, balanced=True):
    """The verdict, and by how much the two sides of each channel differ."""
    cut = partition(case)
    solvers = {name: RegionSolver(region, "staged") for name, region in cut.regions.items()}
    told = {"north": [[POWER_KW], [HEAT_KW], [0]], "south": [[0], [0], [balanced]]} if metered else {}
    coordinator = Coordinator(cut.system, "staged", operation=Operation(case.steps, case.step_hours))
    while coordinator.verdict is None:
        replies = {name: solvers[name].answer(coordinator.round, order) for name, order in coordinator.orders.items()}
        answers = {name: Answer(**dict(answer) | {"errors": told.get(name)}) for name, (answer, _) in replies.items()}
        coordinator.advance(answers, sum(totals for _, totals in replies.values()))
    verdict = coordinator.verdict
    north, south = (solver.schedule(verdict.best_round) for solver in solvers.values())
    assert not checked(cut.regions["north"], north).faults + checked(cut.regions["south"], south).faults
    sides = ((key, row, south.series[key._replace(region="south")]) for key, row in boundary_rows(north))
    return verdict, {(key.name.split(":")[0], key.quantity): np.abs(a - b).max() for key, a, b in sides}


def boundary_rows(schedule):
    return ((key, row) for key, row in schedule.series.items() if key.kind == "boundary")


@pytest.fixture(scope="module")
def exact():
    return plan(plant(UNIT), metered=False)


def test_boards_without_meters_get_an_exact_plan_with_a_bound(exact):
    verdict, apart = exact
    assert verdict.lower_bound is not None
    assert max(apart.values()) <= 0.1


def test_a_rough_plan_takes_fewer_rounds_for_much_the_same_cost_and_stays_within_the_errors(exact):
    verdict, apart = plan(plant(UNIT))
    assert verdict.rounds < 0.7 * exact[0].rounds
    assert verdict.cost == pytest.approx(exact[0].cost, rel=0.02)
    assert verdict.lower_bound is None
    assert 0.1 < apart["power", "p_kw"] <= LENIENCY * POWER_SHARE * POWER_KW
    assert apart["heat", "flow_kw"] <= LENIENCY * HEAT_SHARE * HEAT_KW


def test_heat_that_no_plant_balances_still_matches_exactly():
    assert plan(plant(UNIT), balanced=False)[1]["heat", "flow_kw"] <= 0.1


@pytest.mark.parametrize("errors", [[[1.0, 2.0]], [[-1.0], [0.0], [0.0]]])
def test_errors_that_make_no_sense_are_refused(errors):
    with pytest.raises(ValueError, match="three numbers"):
        tolerance_of((), {"north": Answer(outcome="solved", errors=errors)}, Operation(1, 1.0))


def test_what_a_neighbour_draws_beyond_this_regions_view_comes_off_the_room_for_bands():
    system = partition(two_hubs()).system
    rows = [(edge.network, quantity) for edge, quantity in channels(system.boundaries, "staged")]
    values = {name: np.zeros((len(rows), 3)) for name in system.regions}
    values["south"][rows.index(("power", "p_kw"))] = 30, -10, 0
    values["south"][rows.index(("heat", "flow_kw"))] = 0, 0, -5
    room = less_mismatch(system, {"north": Room("", 1, 1, True, 0, *np.full((5, 2, 3), 100.0))}, values)["north"]
    assert room.connection_kw.tolist() == [[70, 110, 100], [130, 90, 100]]
    assert room.lines_kw[0].tolist() == [70, 90, 100]
    assert room.heat_kw[0].tolist() == [100, 100, 95]
