from dataclasses import replace

import numpy as np
import pytest

from edge_agent.billing.alone import cost_alone
from edge_agent.casefiles import load_case, write_case
from edge_agent.verify import verify
from messages.settlement.prices import PeriodPrices
from sim.central import solve_central
from sim.partition import partition
from tests.builders import BOILER, HEAT_PUMP, TANK, case_of, two_hubs

PV = {"name": "pv", "carrier": "electricity", "max_kw": 100}
BATTERY = TANK | {"name": "battery", "carrier": "electricity", "capacity_kwh": 300, "initial_kwh": 100}


def alone(case, **changes):
    prices = replace(PeriodPrices.of(case.tariff, case.step_hours, case.settlement), **changes)
    return cost_alone(case, case.regions[0], prices)


def only(**parts):
    return [{"name": "only", "bus": "1", **parts}]


def least_cost(found, folder):
    """As an auditor finds it, from the files."""
    write_case(found.case, folder)
    case = load_case(folder)
    return verify(case, solve_central(case, 60).schedule).cost.total


def test_a_board_finds_the_same_cost_alone_from_its_own_folder():
    case = two_hubs()
    prices = PeriodPrices.of(case.tariff, 1, case.settlement).for_hub_alone(0.03, 0.5)
    for region in case.regions:
        own = partition(case).regions[region.name]
        assert cost_alone(own, own.regions[0], prices)[:2] == cost_alone(case, region, prices)[:2]


def test_it_pays_for_losses_and_for_its_own_peak_above_its_share_of_the_peak_so_far():
    case = case_of(prices=(0.1, 0.2), regions=only(loads={"electricity": 100}))
    prices = replace(PeriodPrices.of(case.tariff, 1, case.settlement), peak_per_kw=2, peak_so_far_kw=120)
    assert cost_alone(case, case.regions[0], prices.for_hub_alone(0.05, 0.25)).cost == pytest.approx(31.5 + 2 * 70)


@pytest.mark.parametrize(("neighbours", "most_kw", "sold_kw"), [(1, 0, 60), (0, 80, 60), (0, 25, 25), (0, 0, 0)])
def test_it_exports_and_only_a_hub_with_the_connection_to_itself_keeps_its_limit(neighbours, most_kw, sold_kw):
    regions = only(loads={"electricity": 40}, sources=[PV]) + [{"name": "other", "bus": "1"}] * neighbours
    case = case_of(regions=regions, power={"base_kv": 10, "source": "1", "max_export_kw": most_kw})
    assert alone(case, export=np.full(3, 0.02)).cost == pytest.approx(-3 * 0.02 * sold_kw, abs=1e-6)


def test_it_buys_only_the_heat_that_it_cannot_make_however_cheap_that_is(tmp_path):
    boiler = BOILER | {"max_input_kw": 100}
    case = case_of(regions=only(loads={"heat": "heat"}, converters=[boiler]), profiles={"heat": (40, 200, 80)})
    found = alone(case, backup_heat=np.full(3, 0.01))
    assert found.cost == pytest.approx(250 * 0.04 + 120 * 0.01, abs=1e-3)
    assert least_cost(found, tmp_path) == pytest.approx(found.cost, abs=1e-3)


def test_it_dumps_only_the_heat_that_it_cannot_avoid(tmp_path):
    # With a free dump, the heat pump would run flat out at the negative price.
    waste = {"name": "waste", "carrier": "heat", "min_kw": 50, "max_kw": 50}
    case = case_of(prices=(-0.1, -0.1), regions=only(loads={"heat": 20}, sources=[waste], converters=[HEAT_PUMP]))
    assert (found := alone(case)).cost == pytest.approx(0, abs=1e-3)
    assert least_cost(found, tmp_path) == pytest.approx(0, abs=1e-3)


def test_it_exists_even_if_a_store_cannot_keep_its_limits():
    cars = BATTERY | {"max_power_kw": 10, "drain_kw": 80}
    assert alone(case_of(regions=only(storages=[cars]))).cost == pytest.approx(10 * 0.33, abs=0.01)


def test_a_long_period_in_windows_costs_what_one_solve_of_it_does(tmp_path):
    random, hours = np.random.default_rng(3), np.arange(9 * 24)
    day = 1 + np.sin(hours * np.pi / 12)
    # The highest load comes late, so the early days may use a peak that they would not pay for by themselves.
    load = (60 + 50 * day) * (1 + 1.0 * (hours // 24 == 7)) + random.uniform(0, 20, len(hours))
    hub = only(
        loads={"electricity": "load", "heat": "load"},
        converters=[BOILER | {"max_input_kw": 300}],
        storages=[BATTERY | {"max_power_kw": 150}],
    )
    times = [f"2026-03-{1 + hour // 24:02}T{hour % 24:02}:00" for hour in hours]
    case = case_of(prices=(0.05 + 0.1 * day).tolist(), profiles={"load": load.tolist()}, regions=hub, times=times)
    found = alone(case, peak_per_kw=3.0)
    assert not found.verification.faults and len(found.case.regions[0].sources) == 1
    assert found.cost == pytest.approx(least_cost(found, tmp_path), rel=2e-3)
