"""What gives way in a plan, and in which order, worked by hand."""

import pytest

from edge_agent.case import Prices
from edge_agent.rolling.checking import checked_plan
from edge_agent.rolling.giving_way import giving_way
from edge_agent.rolling.plant import Plant, starting_from
from edge_agent.schedule import Key
from sim.central import solve_central
from sim.partition import partition
from tests.builders import HEAT, case_of, line
from tests.edge_agent.physics.solved import kw, pipe, region
from tests.edge_agent.rolling.own import own_plan

HEATER = {"name": "heater", "input": "electricity", "max_input_kw": 100, "output": {"heat": [1]}}
TANK = {"name": "tank", "carrier": "heat", "capacity_kwh": 200, "initial_kwh": 60, "max_power_kw": 100}
TANK |= {"charge_efficiency": [1], "discharge_efficiency": [1]}
CARS = TANK | {"name": "cars", "carrier": "electricity", "max_power_kw": 20, "max_discharge_kw": 0}


def house(heat, prices=None, **parts):
    hub = region(loads={"heat": "heat"}, converters=[HEATER], **parts)
    return case_of(prices or (0.1,) * len(heat), {"heat": heat}, regions=[hub])


def planned(case, **plant):
    soft = giving_way(starting_from(case, Plant(**plant), last=False), with_surplus=False)
    found = checked_plan(soft, solve_central(soft, 60).schedule)
    assert not found.faults
    series = {(key.name, key.quantity): tuple(values) for key, values in found.schedule.series.items()}
    return series, [(unmet.what, unmet.step, pytest.approx(unmet.kwh, abs=0.1)) for unmet in found.unmet], found


def test_a_load_beyond_the_plant_gets_full_power_and_a_warning():
    series, _, found = planned(house((80, 130, 80)))
    assert series["heater", "input_kw"] == kw(80, 100, 80)
    assert series["only", "heat_unserved_kw"] == kw(0, 30, 0)
    assert list(map(str, found.unmet)) == ["only: the load is short of 30.0 kWh of heat at step 1 (2026-03-10T01:00)"]
    assert series["only", "operating_cost"] == (0, 0, 0) and "source" not in {key.kind for key in found.schedule.series}


def test_a_reserve_gives_way_before_a_load_however_long_it_stays_low():
    series, unmet, _ = planned(house((150,) + (100,) * 23, storages=[TANK | {"min_kwh": 60}]))
    assert series["tank", "level_kwh"][:2] == kw(10, 10)
    assert [(what, kwh) for what, _, kwh in unmet] == [("min_kwh of storage tank", 50)]


def test_the_present_step_is_served_before_a_later_one():
    series, unmet, _ = planned(house((160, 100, 160), prices=(0.05, 0.1, 0.9), storages=[TANK]))
    assert series["only", "heat_unserved_kw"] == kw(0, 0, 60)
    assert unmet == [("the load", 2, 60), ("the end level of storage tank", 2, 60)]


def test_nothing_gives_way_to_save_a_peak_charge_or_a_dear_supply():
    diesel = {"name": "diesel", "carrier": "heat", "max_kw": 20, "cost_per_kwh": 900}
    for parts, peak_per_kw, heat in (({}, 150, (100,)), ({"sources": [diesel]}, 0, (120,))):
        case = house(heat, storages=[TANK], **parts)
        prices = Prices(electricity="price", peak_per_kw=peak_per_kw)
        series, unmet, _ = planned(case.model_copy(update={"prices": prices}))
        assert series["heater", "input_kw"] == kw(100) and not unmet


def test_the_connection_s_limit_never_gives_way():
    power = {"base_kv": 10, "source": "1", "max_import_kw": 70}
    series, unmet, _ = planned(case_of((0.1,), regions=[region(loads={"electricity": 90.0})], power=power))
    assert series["1", "p_kw"] == kw(70) and unmet == [("the load", 0, 20)]


def test_cars_that_are_too_empty_charge_in_full_and_show_their_true_level():
    cars = CARS | {"min_kwh": "due", "drain_kw": "driving", "availability": "home"}
    profiles = {"due": (0, 150, 0), "driving": (0, 0, 80), "home": (1, 1, 0)}
    series, unmet, _ = planned(case_of(profiles=profiles, regions=[region(storages=[cars])]), level_kwh={"cars": 10})
    assert (series["cars", "charge_kw"], series["cars", "level_kwh"]) == (kw(20, 20, 0), kw(30, 50, 0))
    assert unmet == [("min_kwh of storage cars", 1, 100), ("drain_kw of storage cars", 2, 30)]


@pytest.mark.parametrize(
    ("load_kw", "heater_kw", "short_kwh"), [(140, 90, []), (153, 100, [3]), (900, 100, [750]), (127, 80, [-3])]
)
def test_a_board_alone_keeps_the_agreed_heat_and_sheds_only_what_it_must(load_kw, heater_kw, short_kwh):
    """50 kW arrive by the pipe. In the last case, a surplus of 3 kW is better than leaving 77 kW unserved."""
    heater = HEATER | {"min_input_kw": 80}
    flats = region("flats", "2", heat_node="b", loads={"heat": float(load_kw)}, converters=[heater])
    parts = {"heat": HEAT, "heat_pipes": [pipe("a", "b")], "power_lines": [line("1", "2")]}
    whole = case_of((0.1,), regions=[region("plant", "1", heat_node="a", converters=[HEATER]), flats], **parts)
    case = partition(whole).regions["flats"]
    found = own_plan(case, heat=(50, 50, 50), electricity=(10, 10, 10))
    assert found.schedule.series[Key("flats", "converter", "heater", "input_kw")] == pytest.approx(heater_kw, abs=0.1)
    assert [-unmet.kwh if unmet.kind == "surplus" else unmet.kwh for unmet in found.unmet] == pytest.approx(
        short_kwh, abs=0.1
    )
