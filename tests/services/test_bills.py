"""Each board gets its bill in a one-off run."""

import json

from cloud_broker.settlement.contract import load_contract
from edge_agent.billing import one_off
from edge_agent.casefiles import load_case
from edge_agent.solving.cone import SolveError
from sim.participants import write_cloud
from sim.partition import partition
from tests.edge_agent.billing.worked import two_hours
from tests.services.site import Site, run, small_case


def outputs_of(site):
    record, codes = run(site.whole_run(contract=load_contract(site.root / "cloud")))
    assert (record.exit_code, set(codes)) == (0, {0})
    return [json.loads((site.out(name) / "output.json").read_text()) for name in site.regions]


def test_the_boards_get_the_bills_of_the_contract_and_write_out_their_cases_alone(tmp_path, broker):
    case = two_hours(shares=(2, 1, 1), heat_price="heat_price", guaranteed_share=0.2)
    site = Site(tmp_path, broker.url, case)
    write_cloud(case, partition(case).system, tmp_path, None)
    # At 0.05 for heat, the plant and the shop get just their fifth of 7.05 and of 3.525, and the houses pay the rest.
    figures = [(own["bill"], own["alone_cost"]) for own in outputs_of(site)]
    assert figures == [(-1.41, 0), (28.51, 40.5), (23.3, 24)]
    assert "This hub receives 1.41 EUR" in (site.out("plant") / "report.html").read_text()
    assert load_case(site.out("houses") / "alone").regions[0].loads == case.regions[1].loads


def test_a_failure_in_the_bills_does_not_cost_the_schedule(tmp_path, broker, monkeypatch):
    def fail(*_):
        raise SolveError("no solution")

    monkeypatch.setattr(one_off, "cost_alone", fail)
    site = Site(tmp_path, broker.url, small_case())
    for own in outputs_of(site):
        assert (own["status"], own["statement"]["periods"]) == ("feasible", []) and own["bill"] == own["marginal_bill"]
    assert "not every board has its bill" in site.said
