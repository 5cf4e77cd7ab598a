"""Perfect foresight, and a site that goes by rules."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from edge_agent.schedule import Key
from edge_agent.verify import verify
from sim.central import solve_central
from sim.yardsticks.carrying_out import by_rules, with_foresight
from tests.builders import BOILER, HEAT, HEAT_PUMP, TANK, case_of, heat_pipe, three_hubs

BATTERY = TANK | {"name": "battery", "carrier": "electricity", "final_kwh": 0, "initial_kwh": 0}


def days(prices, profiles=None, step_hours=6, first="2026-03-29", **parts):
    times = [datetime.fromisoformat(first) + timedelta(hours=step_hours * step) for step in range(len(prices))]
    labels = [time.isoformat(timespec="minutes") for time in times]
    return case_of(prices, profiles, times=labels, step_hours=step_hours, **parts)


def series(judged, region, kind, name, quantity):
    assert judged.verification.faults == ()
    return judged.verification.schedule.series[Key(region, kind, name, quantity)].tolist()


def peaky_week():
    """One evening sets the month's peak, so the battery may charge up to that on all the other days too."""
    load = np.tile([100.0, 150, 200, 220], 7) + 200 * (np.arange(28) == 11)
    hub = {"name": "only", "bus": "1", "loads": {"electricity": "load"}, "storages": [BATTERY | {"max_power_kw": 120}]}
    case = days(np.tile([0.05, 0.1, 0.2, 0.3], 7).tolist(), {"load": load.tolist()}, regions=[hub])
    prices = case.prices.model_copy(update={"peak_per_kw": 3.0, "peak_period": "month"})
    return case.model_copy(update={"prices": prices})


@pytest.mark.parametrize("case", [peaky_week(), three_hubs()], ids=["two peak periods", "a feeder and a heat ring"])
def test_foresight_day_by_day_costs_what_one_whole_solve_does(case):
    best, found = verify(case, solve_central(case, 60).schedule).cost.total, with_foresight(case)
    assert found.verification.faults == found.unmet == ()
    assert found.verification.cost.total == pytest.approx(best, rel=2e-3)


def test_foresight_says_what_nothing_could_have_served():
    hub = {"name": "only", "bus": "1", "loads": {"heat": "load"}, "converters": [BOILER]}
    assert with_foresight(case_of(profiles={"load": (100, 800, 100)}, regions=[hub])).unserved_kwh == pytest.approx(80)


def test_rules_take_heat_from_the_cheapest_unit_on_the_network_and_buffer_it():
    regions = [
        {"name": "north", "bus": "1", "heat_node": "h1", "converters": [HEAT_PUMP], "storages": [TANK]},
        {"name": "south", "bus": "1", "heat_node": "h2", "loads": {"heat": 300}, "converters": [BOILER]},
    ]
    pipes = [heat_pipe("h1", "h2", min_kw=None)]
    judged = by_rules(case_of((0.6, 0.6, 0.03, 0.6, 0.6), regions=regions, heat=HEAT, heat_pipes=pipes))
    assert judged.unmet == ()
    assert series(judged, "north", "storage", "tank", "charge_kw") == [0, 0, 400, 0, 0]
    assert [kw > 0 for kw in series(judged, "north", "converter", "heat_pump", "input_kw")] == [0, 0, 1, 0, 0]
    assert [kw > 0 for kw in series(judged, "south", "converter", "boiler", "input_kw")] == [0, 1, 0, 0, 1]


def test_rules_do_not_run_a_cheap_unit_whose_heat_has_no_way_out():
    cheap = BOILER | {"min_input_kw": 400, "output": {"heat": [1.0]}}
    regions = [
        {"name": "north", "bus": "1", "heat_node": "h1", "loads": {"heat": 400}, "converters": [BOILER]},
        {"name": "south", "bus": "1", "heat_node": "h2", "loads": {"heat": 100}, "converters": [cheap]},
    ]
    judged = by_rules(case_of(regions=regions, heat=HEAT, heat_pipes=[heat_pipe("h1", "h2", one_way=True)]))
    assert judged.unmet == () and series(judged, "south", "converter", "boiler", "input_kw") == [0, 0, 0]


def test_rules_put_a_battery_on_a_timer_that_sets_no_new_peak():
    judged = by_rules(case := peaky_week())
    charge_kw, discharge_kw = (
        np.array(series(judged, "only", "storage", "battery", q)) for q in ("charge_kw", "discharge_kw")
    )
    assert not charge_kw[2::4].any() and not charge_kw[3::4].any() and discharge_kw[7::4].all()
    assert (case.series("load") + charge_kw - discharge_kw).max() < case.series("load").max()
    assert judged.verification.cost.total > with_foresight(case).verification.cost.total


def test_rules_charge_cars_on_arrival_and_curtail_only_at_the_export_limit():
    cars = BATTERY | {
        "name": "cars",
        "max_power_kw": 100,
        "availability": "home",
        "drain_kw": "away",
        "initial_kwh": 50,
    }
    hub = {
        "name": "only",
        "bus": "1",
        "storages": [cars],
        "sources": [{"name": "pv", "carrier": "electricity", "max_kw": 150}],
    }
    power = {"source": "1", "max_export_kw": 120}
    judged = by_rules(case_of(profiles={"home": (0, 1, 1), "away": (20, 0, 0)}, regions=[hub], power=power))
    assert series(judged, "only", "storage", "cars", "charge_kw") == [0, 100, 100]
    assert series(judged, "only", "source", "pv", "output_kw") == [120, 150, 150]
