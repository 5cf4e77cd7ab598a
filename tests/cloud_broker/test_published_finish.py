"""The published methods get past binaries that nothing fits, and name what stops them."""

from cloud_broker.methods import published
from edge_agent.solving.local import LocalProblem
from edge_agent.verify import verify
from tests.builders import BOILER, CHP, HEAT_PUMP, heat_pipe, hub, two_hubs
from tests.drive import drive


def test_nested_gets_past_an_inner_loop_that_ends_on_impossible_directions():
    # No hub is on the ring's other nodes, so the pipes there carry little more than their own losses.
    case = two_hubs(
        regions=[hub("north", "2", 1, "north_heat", [HEAT_PUMP]), hub("south", "4", 1, "south_heat", [CHP, BOILER])],
        heat_pipes=[heat_pipe(f"h{start}", f"h{end}") for start, end in ("12", "23", "34", "41")],
    )
    run = drive(case, "nested")
    assert run.verdict.status == "feasible", run.verdict.reason
    assert not verify(case, run.schedule).faults


def test_a_region_that_stays_inexact_is_named(monkeypatch):
    monkeypatch.setattr(published, "MOST_FIXED_RHO_ROUNDS", 5)
    monkeypatch.setattr(published, "MOST_DOUBLINGS", 2)
    monkeypatch.setattr(LocalProblem, "is_exact", lambda self, x: self.program.model.owner != "south")
    verdict = drive(two_hubs(), "nested").verdict
    assert verdict.status == "not_converged"
    assert "no solution with whole binaries and real flows came from south" in verdict.reason
