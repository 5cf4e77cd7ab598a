from types import SimpleNamespace

import numpy as np
import pytest

from edge_agent.billing.site import settle_schedule
from edge_agent.case import Case
from edge_agent.rounding import rounded_decisions
from edge_agent.schedule import Key, Schedule
from edge_agent.solving.cone import SolveError
from edge_agent.verify import verify
from messages.settlement.cents import cents
from sim.central import solve_central
from sim.replay import runner
from tests.builders import BOILER, HEAT, HEAT_PUMP, case_of, heat_pipe, line, two_hubs
from tests.edge_agent.billing.worked import two_hours


def settled(case):
    schedule = solve_central(case, 60).schedule
    return settle_schedule(case, schedule), verify(case, rounded_decisions(schedule)).cost.total


def test_the_worked_example():
    bills, _ = settled(two_hours())
    assert [(own.bill, own.alone_cost) for own in bills.accounts.values()] == [(-2.35, 0), (31.1, 40.5), (21.65, 24)]
    assert (bills.network_bill, bills.alone_cost, bills.accounts["shop"].notes()) == (0, 64.5, [])


def test_the_contract_sets_the_shares_the_heat_price_and_the_guarantee():
    bills, _ = settled(two_hours(shares=(2, 1, 1), heat_price=0.05, guaranteed_share=1))
    # With all of the saving of 14.10 guaranteed, each gets just its share.
    assert [own.saving for own in bills.accounts.values()] == pytest.approx([7.05, 3.525, 3.525], abs=0.0051)
    assert bills.accounts["houses"].periods[0].energy["heat"].amount == 22.5


def test_with_the_operators_loads_generators_and_carbon_the_bills_add_up_to_the_cent():
    fields = two_hubs().model_dump()
    fields["prices"] |= {"peak_per_kw": 0.3, "carbon_per_kg": 0.07, "vat": 0.19}
    fields |= {
        "emissions": {"electricity_kg_per_kwh": 0.4, "gas_kg_per_kwh": 0.2},
        "power_loads": [{"bus": "2", "p_kw": 333.3}],
        "generators": [{"name": "diesel", "bus": "2", "max_kw": 77.7, "cost_per_kwh": 0.1234}],
    }
    bills, total = settled(Case.model_validate(fields))
    assert bills.network_bill > 100
    assert sum(cents(own.bill) for own in bills.accounts.values()) + cents(bills.network_bill) == cents(total)


@pytest.mark.parametrize(("period", "peaks"), [("month", [70, 120]), ("year", [70, 20]), (None, [90])])
def test_each_month_is_settled_by_itself(period, peaks):
    regions = [{"name": "only", "bus": "1", "loads": {"electricity": "load"}}]
    case = case_of((0.1, 0.1), {"load": (100, 120)}, regions=regions, times=["2026-03-31T23:00", "2026-04-01T00:00"])
    prices = case.prices.model_copy(update={"peak_per_kw": 1.0, "peak_so_far_kw": 30.0, "peak_period": period})
    own = settle_schedule(case.model_copy(update={"prices": prices}), Schedule(case.times, {})).accounts["only"]
    assert [bill.peak for bill in own.periods] == peaks
    assert own.bill == own.alone_cost == 22 + sum(peaks)


def test_the_bills_say_if_acting_alone_would_break_a_network_limit():
    # Alone, the far hub would run its heat pump, for which its line is too weak.
    regions = [
        {"name": "near", "bus": "1", "heat_node": "a", "converters": [BOILER]},
        {"name": "far", "bus": "2", "heat_node": "b", "loads": {"heat": 600}, "converters": [HEAT_PUMP]},
    ]
    parts = {"regions": regions, "heat": HEAT, "heat_pipes": [heat_pipe("a", "b")]}
    case = case_of((0.05,), power_lines=[line("1", "2", max_a=5)], **parts)
    bills, _ = settled(case)
    loss, limit = bills.accounts["near"].notes()
    assert "saved nothing" in loss and "would break a network limit (line 1-2: current is" in limit


def test_a_schedule_with_a_decision_missing_is_refused():
    with pytest.raises(ValueError, match="cannot be settled"):
        settle_schedule(two_hours(), Schedule((), {Key("a", "converter", "b", "input_kw"): np.zeros(2)}))


def test_a_replay_keeps_its_cost_with_foresight_if_the_bills_for_that_fail(monkeypatch):
    def fail(*_):
        raise SolveError("no solution")

    monkeypatch.setattr(runner, "settle_schedule", fail)
    whole = SimpleNamespace(schedule=solve_central(two_hours(), 60).schedule, reason="")
    foresight = runner._foresight(two_hours(), whole)
    assert (round(foresight.cost, 2), foresight.bills) == (50.4, {})
