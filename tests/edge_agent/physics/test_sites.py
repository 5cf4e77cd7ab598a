"""Tariffs, stores with losses, sources, sinks, seasonal pipes and transformers, worked by hand."""

import pytest

from edge_agent.case import ONE_BUS, PowerLine, Prices
from sim.central import solve_central
from tests.builders import HEAT, case_of, line
from tests.edge_agent.physics.solved import HEATER, POWER, kw, money, pipe, region, solve, why_infeasible
from tests.edge_agent.physics.test_cut_system import assert_same_optimum

PV = {"name": "pv", "carrier": "electricity", "max_kw": 300.0}
BATTERY = {
    "name": "battery",
    "carrier": "electricity",
    "capacity_kwh": 500,
    "initial_kwh": 100,
    "max_power_kw": 100,
    "charge_efficiency": [1.0],
    "discharge_efficiency": [1.0],
}


def site(prices, load=100.0, tariff=None, power=None, profiles=None, emissions=None, **devices):
    return case_of(
        prices,
        profiles,
        power=POWER | (power or {}),
        regions=[region(loads={"electricity": load}, **devices)],
        emissions=emissions or {},
    ).model_copy(update={"prices": Prices(electricity="price", gas=0.04, **tariff or {})})


def assert_costs(solved, cost):
    assert (solved.cost, solved.exact_cost) == (money(cost), money(cost))


def test_an_export_earns_its_own_price_and_no_carbon_credit():
    tariff = {"electricity_export": "feed_in", "carbon_per_kg": 0.1}
    profiles = {"feed_in": (0.05, -0.02, 0.05), "sun": (300, 300, 40)}
    emissions = {"electricity_kg_per_kwh": 0.5}
    pv = PV | {"max_kw": "sun"}
    solved = solve(site((0.2,) * 3, 100.0, tariff, {"max_export_kw": 150}, profiles, emissions, sources=[pv]))
    assert solved.series("pv", "output_kw") == kw(250, 100, 40)
    assert_costs(solved, -150 * 0.05 + 60 * (0.2 + 0.05))


def test_gas_is_bought_with_its_carbon_where_there_is_no_network():
    boiler = {"name": "boiler", "input": "gas", "max_input_kw": 900, "output": {"heat": [0.8]}}
    case = site((0.2,), 0.0, {"carbon_per_kg": 0.1}, emissions={"gas_kg_per_kwh": 0.2})
    hub = case.regions[0].model_validate(region(loads={"heat": 400.0}, converters=[boiler]))
    solved = solve(case.model_copy(update={"regions": (hub,)}))
    assert_costs(solved, 500 * 0.06)
    assert solved.result.prices["only"]["gas"] == pytest.approx([0.06])


@pytest.mark.parametrize(("so_far_kw", "moved_kw", "cost"), [(0, 100, 20 + 22 + 200), (260, 40, 14 + 28.6)])
def test_a_battery_shaves_the_peak_down_to_the_peak_so_far(so_far_kw, moved_kw, cost):
    tariff, battery = {"peak_per_kw": 1.0, "peak_so_far_kw": so_far_kw}, BATTERY | {"cost_per_kwh": 0.02}
    solved = solve(site((0.1, 0.11), "load", tariff, profiles={"load": (100, 300)}, storages=[battery]))
    assert solved.series("battery", "discharge_kw") == kw(0, moved_kw)
    assert_costs(solved, cost + 0.02 * moved_kw)


def test_load_beyond_the_import_limit_is_shed_at_its_price_which_is_then_the_hubs():
    shed = PV | {"name": "shed", "cost_per_kwh": 2.0}
    solved = solve(site((0.1, 0.1), power={"max_import_kw": "cap"}, profiles={"cap": (150, 70)}, sources=[shed]))
    assert_costs(solved, 10 + 7 + 60)
    assert solved.result.prices["only"]["electricity"] == pytest.approx([0.1, 2.0], abs=1e-5)


def test_an_infeasible_case_gives_its_shortfall_in_every_step_and_a_remedy():
    case = site((0.1,) * 3, power={"max_import_kw": "cap"}, profiles={"cap": (90, 150, 70)})
    shortfall = solve_central(case, 60).shortfall
    assert "electricity is short by 30 kW at step 2 (02:00); the import limit of 70 kW is reached" in shortfall.text
    assert "power.max_import_kw" in shortfall.remedy
    assert [(gap.label, gap.unit, gap.values) for gap in shortfall.gaps] == [
        ("only: electricity is short", "kW", (10, 0, 30))
    ]


@pytest.mark.parametrize(
    ("changes", "charge", "discharge", "levels"),
    [
        ({}, (0, 100), (100, 0), (0, 100)),
        ({"loss_per_hour": 0.1}, (0, 100), (90, 0), (0, 100)),
        ({"drain_kw": 30}, (0, 100), (40, 0), (30, 100)),
        ({"min_kwh": 25}, (0, 75), (75, 0), (25, 100)),
        ({"final_kwh": 40}, (0, 40), (100, 0), (0, 40)),
        ({"exact_final_kwh": 160}, (0, 100), (40, 0), (60, 160)),
        ({"availability": 0.6}, (0, 60), (60, 0), (40, 100)),
        ({"max_discharge_kw": 20}, (0, 20), (20, 0), (80, 100)),
        ({"max_discharge_kw": 0, "drain_kw": 60}, (20, 100), (0, 0), (60, 100)),
        ({"cost_per_kwh": 0.25}, (0, 0), (0, 0), (100, 100)),
    ],
)
def test_a_store_gives_what_it_may_in_the_dear_hour(changes, charge, discharge, levels):
    solved = solve(site((0.3, 0.1), storages=[BATTERY | changes]))
    for quantity, values in (("charge_kw", charge), ("discharge_kw", discharge), ("level_kwh", levels)):
        assert solved.series("battery", quantity) == kw(*values)


def test_a_carrier_of_any_name_runs_from_a_source_to_a_sink():
    wood = {"name": "yard", "carrier": "wood", "max_kw": 500.0, "min_kw": 100.0, "cost_per_kwh": 0.03}
    gasifier = {"name": "gasifier", "input": "wood", "max_input_kw": 900, "output": {"hydrogen": [0.5]}}
    sale = {"name": "sale", "carrier": "hydrogen", "max_kw": 200.0, "cost_per_kwh": "offer"}
    devices = {"sources": [wood], "converters": [gasifier], "sinks": [sale]}
    solved = solve(site((0.1, 0.1), 0.0, profiles={"offer": (-0.1, -0.02)}, **devices))
    assert solved.series("sale", "input_kw") == kw(200, 50)
    assert_costs(solved, 12 - 20 + 3 - 1)


def two_houses(east_load=100.0, **changes):
    """Heat costs 0.10 in the west and 0.20 in the east, and there is no feeder."""
    poor = HEATER | {"output": {"heat": [0.5]}}
    hubs = [
        region("west", ONE_BUS, heat_node="w", loads={"heat": 100.0}, converters=[HEATER]),
        region("east", ONE_BUS, heat_node="e", loads={"heat": east_load}, converters=[poor]),
    ]
    pipes = [pipe(**{"start": "w", "end": "e"} | changes)]
    return case_of((0.1, 0.1), {"winter": (1, 0)}, power={"source": ONE_BUS}, heat=HEAT, regions=hubs, heat_pipes=pipes)


@pytest.mark.parametrize(
    ("case", "sent", "cost"),
    [
        (two_houses(in_service="winter"), (120, 0), 22 + 30),
        (two_houses(start="e", end="w", one_way=True), (60, 60), 2 * (6 + 32)),
        (two_houses(start="e", end="w", one_way=True, min_kw=None), (20, 20), 2 * (10 + 24)),
        (two_houses(east_load=0.0, one_way=True, min_kw=20.05), (20, 20), 2 * 12),
    ],
)
def test_a_pipe_keeps_its_way_and_its_season_whole_or_cut(case, sent, cost):
    solved = solve(case)
    assert solved.series(case.heat_pipes[0].name, "sent_kw") == kw(*sent)
    assert_costs(solved, cost)
    assert_same_optimum(case)


def test_a_hub_with_nothing_to_decide_has_prices_too():
    case = two_houses(one_way=True, pump_ratio=0.1)
    idle = case.regions[1].model_copy(update={"converters": ()})
    prices = solve(case.model_copy(update={"regions": (case.regions[0], idle)})).result.prices
    assert prices["east"]["heat"] == pytest.approx([0.11, 0.11])
    assert prices["east"]["electricity"] == pytest.approx([0.1, 0.1])


def test_a_pipe_that_forces_heat_on_a_hub_is_named_with_the_remedy():
    shortfall = solve_central(two_houses(east_load=10.0, one_way=True), 60).shortfall
    assert "east: heat is in surplus by 30 kW" in shortfall.text and "w-e must carry its min_kw of 60" in shortfall.text
    assert "in_service" in shortfall.remedy


def behind(transformer, **parts):
    hubs = [region("near", "1"), region("far", "2", loads={"electricity": 1000.0})]
    return case_of((0.1,), power=POWER, regions=hubs, power_lines=[transformer], **parts)


@pytest.mark.parametrize(("ends", "tap", "voltage"), [(("1", "2"), 1 / 1.05, 1.0), (("2", "1"), 1.02, 1.02 * 0.947214)])
def test_a_tap_scales_the_voltage_at_its_own_end(ends, tap, voltage):
    # 1 MW behind 0.05 pu: V (E - V) = 0.05, so V is 1 for E = 1.05, and 0.947214 for E = 1.
    case = behind(line(*ends, r_ohm=5, x_ohm=0, rating_kva=1200, tap=tap))
    assert solve(case).series("2", "voltage_pu") == pytest.approx([voltage], abs=1e-5)
    assert_same_optimum(case)


def test_an_overloaded_transformer_is_named_in_its_own_amperes():
    reason = why_infeasible(behind(line("1", "2", r_ohm=1e-4, x_ohm=0, rating_kva=800, kv=0.4)))
    assert "transformer 1-2 needs 289 A more than its limit of 1154.7 A" in reason


def test_the_regions_costs_add_up_to_the_whole_tariff():
    tariff = {"electricity_export": 0.02, "carbon_per_kg": 0.1, "peak_per_kw": 0.5, "peak_so_far_kw": 20}
    profiles, pv = {"sun": (0, 400, 0)}, PV | {"max_kw": "sun"}
    case = site((0.1, 0.2, 0.3), 100.0, tariff, {"max_export_kw": 500}, profiles, {"electricity_kg_per_kwh": 0.4})
    far = case.regions[0].model_validate(region("far", "2", sources=[pv], storages=[BATTERY]))
    lines = (PowerLine(**line("1", "2")),)
    assert_same_optimum(case.model_copy(update={"regions": (*case.regions, far), "power_lines": lines}))
