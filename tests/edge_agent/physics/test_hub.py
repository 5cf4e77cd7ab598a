"""Converters and stores (Eq. 18-23), on cases worked by hand."""

import pytest

from edge_agent.physics.build import build_model
from tests.builders import BOILER, CHP, GAS, HEAT, HEAT_PUMP, TANK, case_of
from tests.edge_agent.physics.solved import HEATER, kw, money, region, solve, why_infeasible

# 0, 200 and 600 kW of cooling at 0, 100 and 200 kW: the second piece is the better one.
CHILLER = {"name": "chiller", "input": "electricity", "max_input_kw": 200, "segments": 2}
CHILLER |= {"output": {"cooling": [1.0, 0.01]}}
BATTERY = TANK | {"name": "battery", "carrier": "electricity", "discharge_efficiency": [0.8]}


def hub_case(prices=(0.1,), profiles=None, settings=None, **parts):
    return case_of(prices, profiles, gas=GAS, regions=[region(gas_node="station", **parts)], **settings or {})


def battery_case(prices, settings=None, **changes):
    return hub_case(prices, settings=settings, loads={"electricity": 500}, storages=[BATTERY | changes])


def binaries(case):
    return sum(variable.constant.size for _, variable in build_model(case).switches)


def test_the_cheaper_source_of_heat_runs_first():
    solved = solve(hub_case((0.06, 0.3), loads={"heat": 1500}, converters=[HEAT_PUMP, BOILER]))
    assert solved.series("heat_pump", "input_kw") == kw(400, 260)
    assert solved.series("boiler", "input_kw") == kw(375, 900)
    assert solved.cost == money(0.06 * 400 + 0.3 * 260 + 0.04 * 1275)


def test_a_chp_gives_both_outputs_from_one_input():
    # Half way along its first piece: 225 kW in, at the efficiencies of 450 kW, 0.28225 and 0.395295.
    solved = solve(hub_case(loads={"electricity": 300, "heat": 225 * 0.395295}, converters=[CHP]))
    assert solved.series("chp", "input_kw") == kw(225)
    assert solved.cost == money(0.04 * 225 + 0.1 * (300 - 225 * 0.28225))


def test_pieces_fill_in_order_although_the_second_is_better():
    # A store that can do nothing keeps the presolve out of it.
    idle = TANK | {"carrier": "cooling", "max_power_kw": 0}
    case = hub_case((0.1, 0.1), {"c": (100, 400)}, loads={"cooling": "c"}, converters=[CHILLER], storages=[idle])
    assert binaries(case) == 2
    assert solve(case).series("chiller", "input_kw") == kw(50, 150)


def test_pieces_fill_in_order_when_wasting_power_would_pay():
    falling = HEATER | {"max_input_kw": 200, "segments": 2, "output": {"heat": [1.0, -0.002]}}
    solved = solve(hub_case((-0.1,), loads={"heat": 40}, converters=[falling, BOILER]))
    assert solved.series("heater", "input_kw") == kw(50)


def test_an_only_chiller_follows_its_load_without_binaries():
    case = hub_case((0.1,) * 4, {"c": (0, 100, 400, 600)}, loads={"cooling": "c"}, converters=[CHILLER])
    assert binaries(case) == 0
    solved = solve(case)
    assert solved.series("chiller", "input_kw") == kw(0, 50, 150, 200)
    assert solved.cost == money(40)


def test_the_presolve_leaves_two_chillers_their_choice():
    flat = CHILLER | {"name": "flat", "segments": 1, "output": {"cooling": [2.5]}}
    solved = solve(hub_case((0.1,) * 3, {"c": (100, 600, 1000)}, loads={"cooling": "c"}, converters=[CHILLER, flat]))
    assert solved.series("chiller", "input_kw") == kw(0, 200, 200)
    assert solved.series("flat", "input_kw") == kw(40, 0, 160)


def test_the_presolve_lets_a_chiller_fill_a_cold_store():
    store = TANK | {"carrier": "cooling", "charge_efficiency": [1], "discharge_efficiency": [1]}
    solved = solve(hub_case((0.1, 0.3), loads={"cooling": 200}, converters=[CHILLER], storages=[store]))
    assert solved.series("chiller", "input_kw") == kw(150, 0)


def test_an_absorption_chiller_adds_to_the_heat_load():
    absorber = {"name": "absorber", "input": "heat", "max_input_kw": 500, "output": {"cooling": [0.7]}}
    solved = solve(hub_case(loads={"heat": 100, "cooling": 210}, converters=[BOILER, absorber]))
    assert (solved.series("absorber", "input_kw"), solved.series("boiler", "input_kw")) == (kw(300), kw(500))


def test_a_battery_pays_both_efficiencies_and_ends_where_it_began():
    solved = solve(battery_case((0.1, 0.3)))
    assert solved.series("battery", "charge_kw") == kw(400, 0)
    assert solved.series("battery", "level_kwh") == kw(860, 500)
    assert solved.series("battery", "discharge_kw") == kw(0, 288)
    assert solved.cost == money(0.1 * 900 + 0.3 * 212)


def test_a_battery_rests_when_the_spread_does_not_cover_its_losses():
    assert solve(battery_case((0.1, 0.135))).series("battery", "charge_kw") == kw(0, 0)


@pytest.mark.parametrize(("prices", "levels"), [((0.1, 0.3), (190, 100)), ((0.3, 0.1), (0, 100))])
def test_a_level_stays_between_empty_and_full(prices, levels):
    assert solve(battery_case(prices, capacity_kwh=190, initial_kwh=100)).series("battery", "level_kwh") == kw(*levels)


def test_levels_and_costs_follow_the_step_length():
    quarters = {"step_hours": 0.25, "times": ["2026-03-10T00:00", "2026-03-10T00:15"]}
    solved = solve(battery_case((0.1, 0.3), quarters))
    assert solved.series("battery", "level_kwh") == kw(590, 500)
    assert solved.cost == money((0.1 * 900 + 0.3 * 212) / 4)


def test_a_store_interpolates_what_it_keeps_and_what_it_draws():
    # It keeps 180 of 200 kW and 320 of 400, and draws 250 for 200 kW and 666.7 for 400.
    curves = {"segments": 2, "charge_efficiency": [1, -0.0005], "discharge_efficiency": [1, -0.001]}
    solved = solve(battery_case((0.01, 0.3), **curves))
    assert solved.series("battery", "level_kwh") == kw(820, 500)
    assert solved.series("battery", "discharge_kw") == kw(0, 200 + 70 * 0.48)


def test_a_store_never_charges_and_discharges_at_once_although_it_would_pay():
    solved = solve(battery_case((-0.1,)))
    assert solved.series("battery", "charge_kw") + solved.series("battery", "discharge_kw") == kw(0, 0)


def test_a_tank_moves_the_heat_pump_to_the_cheap_step():
    solved = solve(hub_case((0.1, 0.3), loads={"heat": 243}, converters=[HEAT_PUMP], storages=[TANK]))
    assert solved.series("heat_pump", "input_kw") == kw(181, 0)


@pytest.mark.parametrize(
    "devices",
    [
        {},
        {"converters": [HEAT_PUMP | {"max_input_kw": 0, "segments": 3}, CHP | {"max_input_kw": 0}]},
        {"converters": [HEAT_PUMP | {"output": {"heat": [0.0]}}]},
        {"storages": [BATTERY | {"max_power_kw": 0, "segments": 2}]},
        {"storages": [BATTERY | {"capacity_kwh": 0, "initial_kwh": 0}]},
        {"storages": [TANK]},
        {"heat_node": "alone"},
    ],
    ids=["none", "no input", "no output", "no power", "no capacity", "no source", "idle heat node"],
)
def test_devices_that_can_do_nothing_change_nothing(devices):
    loads = {"electricity": 100, "heat": 0, "cooling": 0}
    assert solve(hub_case((0.1, 0.3), settings={"heat": HEAT}, loads=loads, **devices)).cost == money(40)


def test_a_case_with_nothing_in_it_costs_nothing():
    assert solve(case_of()).cost == money(0)


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"loads": {"cooling": 50}}, "cooling is short by 50 kW"),
        ({"loads": {"heat": -50}}, "heat is in surplus by 50 kW"),
        ({"loads": {"cooling": 700}, "converters": [CHILLER]}, "cooling is short by 100 kW"),
    ],
    ids=["no device", "no taker", "too small"],
)
def test_a_balance_that_cannot_hold_is_named(parts, cause):
    assert cause in why_infeasible(hub_case(**parts))
