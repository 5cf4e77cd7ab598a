import numpy as np
import pytest

from edge_agent.billing import statement_of
from edge_agent.schedule import Key, Schedule
from sim.central import solve_central
from sim.partition import partition
from tests.builders import case_of, two_hubs
from tests.drive import drive
from tests.edge_agent.billing.worked import PRICES, billed_case


def central_statements(case):
    found = solve_central(case, 60)
    return [statement_of(case, found.schedule, found.prices[region.name], region) for region in case.regions]


def test_the_peak_hour_bears_the_peak_charge_and_heat_is_paid_across_the_boundary():
    plant, houses = central_statements(billed_case())
    for own in (plant, houses):
        for carrier, prices in PRICES.items():
            assert own.carriers[carrier].prices == pytest.approx(prices, abs=1e-4)
    # The plant buys 50 x 1.10 + 25 x 0.10, and sells 100 x 0.55 + 50 x 0.05.
    assert [part.amount for part in plant.carriers.values()] == pytest.approx([57.5, -57.5], abs=0.01)
    assert (plant.carriers["heat"].drawn_kwh, plant.carriers["heat"].fed_kwh) == (0, 150)
    assert [part.amount for part in houses.carriers.values()] == pytest.approx([112, 51.5], abs=0.01)


def test_regions_that_agree_apart_find_the_same_prices_and_bills():
    case = billed_case()
    driven = drive(case)
    for name, bill in (("plant", 0), ("houses", 163.5)):
        solver, best = driven.solvers[name], driven.verdict.best_round
        own = statement_of(partition(case).regions[name], solver.schedule(best), solver.marginal_prices(best))
        assert own.marginal_bill == pytest.approx(bill, abs=0.5)
        for carrier, prices in PRICES.items():
            assert own.carriers[carrier].prices == pytest.approx(prices, abs=0.003)


def test_own_costs_and_gas_bought_without_a_network_are_in_the_bill():
    boiler = {"name": "boiler", "input": "gas", "max_input_kw": 90, "output": {"heat": [0.8]}}
    boiler |= {"min_input_kw": 10, "start_cost": 3, "cost_per_kwh": 0.01}
    case = case_of(
        step_hours=0.5,
        regions=[{"name": "only", "bus": "1", "loads": {"heat": 40}, "converters": [boiler]}],
        emissions={"gas_kg_per_kwh": 0.2},
    )
    case = case.model_copy(update={"prices": case.prices.model_copy(update={"carbon_per_kg": 0.1})})
    schedule = Schedule(case.times, {Key("only", "converter", "boiler", "input_kw"): np.full(3, 50.0)})
    own = statement_of(case, schedule, {})
    # 75 kWh of gas, at 0.04 and 0.02 for its carbon.
    assert (own.operation, own.carriers["gas"].amount) == pytest.approx((3 + 0.75, 4.5))


@pytest.mark.parametrize("prices", [None, {"electricity": np.ones(2)}, dict.fromkeys(PRICES, np.array([1, np.nan]))])
def test_without_all_its_prices_there_is_no_bill(prices):
    case = billed_case()
    assert statement_of(case, Schedule(case.times, {}), prices, case.regions[1]) is None


def test_gas_that_is_not_burnt_is_still_quoted_at_its_tariff():
    case = two_hubs()
    case = case.model_copy(update={"prices": case.prices.model_copy(update={"gas": 0.5})})
    gas = central_statements(case)[1].carriers["gas"]
    assert (gas.drawn_kwh, gas.prices) == (0, pytest.approx([0.5] * 3, abs=1e-4))
