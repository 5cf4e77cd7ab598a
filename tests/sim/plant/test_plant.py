"""The simulated plant obeys physics, whatever it is told. The numbers can be checked by hand."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from edge_agent.equipment import BOUNDARY, CONNECTION, LOAD, Point, SetPoint, SetPoints
from edge_agent.schedule import Key
from mries_common.errors import InputError
from sim.plant import Plant
from sim.plant.record import PlantRecord, judge
from tests.builders import BOILER, HEAT, HEAT_PUMP, TANK, case_of, heat_pipe, three_hubs

START = datetime(2026, 3, 10, tzinfo=UTC)
ENGINE = BOILER | {"name": "engine", "min_input_kw": 300, "min_up_hours": 2, "min_down_hours": 2}
PV = {"name": "pv", "carrier": "electricity", "max_kw": "sun"}
LOSS_KW = 2 * np.pi * 80 / 24.7


def alone(tick_s=None, steps=6, profiles=None, **hub):
    case = case_of([0.1] * steps, profiles, regions=[{"name": "only", "bus": "1", **hub}])
    return Plant(case, START, tick_s)


def tell(plant, region="only", minutes=66, **settings):
    devices = {
        key: SetPoint(unit.decisions_at(settings[key[1]]), "own_plan", "")
        for key, unit in plant.machines[region].items()
        if key[1] in settings
    }
    plant.apply(region, SetPoints(devices, plant.now + timedelta(minutes=minutes)))


def kw_of(plant, name, region="only"):
    assert plant.state
    return next(unit.kw for key, unit in plant.machines[region].items() if key[1] == name)


def follow(plant, name, wishes):
    done = []
    for kw in wishes:
        tell(plant, **{name: kw})
        done.append(kw_of(plant, name))
        plant.advance()
    return done


def network(load_kw=200, balanced_by="works", **pipe):
    regions = [
        {"name": "works", "bus": "1", "heat_node": "h1", "loads": {"heat": 100}, "converters": [BOILER]},
        {"name": "school", "bus": "1", "heat_node": "h2", "loads": {"heat": load_kw}, "converters": [BOILER]},
    ]
    pipes = [heat_pipe("h1", "h2", **{"min_kw": None} | pipe)]
    return Plant(case_of(regions=regions, heat=HEAT | {"balanced_by": balanced_by}, heat_pipes=pipes), START)


def test_a_unit_keeps_its_minimum_load_and_times():
    assert follow(alone(converters=[ENGINE]), "engine", [200, 0, 0, 900, 2000, 100]) == [300, 300, 0, 0, 900, 300]


def test_a_start_counts_even_if_it_is_taken_back_within_the_step():
    plant = alone(converters=[ENGINE])
    tell(plant, engine=500)
    assert kw_of(plant, "engine") == 500
    assert follow(plant, "engine", [0, 0, 0]) == [300, 300, 0] and plant.starts == {"only": {"engine": 1}}


def test_a_ramp_holds_while_it_runs_and_an_outage_beats_a_minimum_time():
    unit = ENGINE | {"ramp_kw_per_hour": 100, "min_up_hours": 9, "availability": "up"}
    plant = alone(converters=[unit], steps=4, profiles={"up": (1, 1, 0.5, 0)})
    assert follow(plant, "engine", [600, 900, 900, 900]) == [600, 700, 450, 0]


def test_only_one_of_a_group_runs():
    plant = alone(converters=[unit | {"exclusive_group": "g"} for unit in (BOILER, HEAT_PUMP)])
    tell(plant, boiler=0, heat_pump=50)
    plant.advance()
    tell(plant, boiler=100, heat_pump=50)
    assert (kw_of(plant, "boiler"), kw_of(plant, "heat_pump")) == (0, 50)
    tell(plant, boiler=100, heat_pump=0)
    assert (kw_of(plant, "boiler"), kw_of(plant, "heat_pump")) == (100, 0)


def test_a_full_store_takes_no_more_and_an_empty_one_gives_nothing():
    done = follow(alone(storages=[TANK]), "tank", [999, 400, 400, -400, -400, -400])
    assert done == pytest.approx([400, 140 / 0.9, 0, -400, -400, -100])


def test_a_source_runs_free_unless_it_is_capped():
    plant = alone(sources=[PV], steps=2, profiles={"sun": (120, 0)})
    plant.apply(
        "only",
        SetPoints({("source", "pv"): SetPoint({"output_kw": 50}, "own_plan", "", True)}, START.max.replace(tzinfo=UTC)),
    )
    assert kw_of(plant, "pv") == 120
    tell(plant, pv=50)
    shown = plant.read("only").values
    assert shown[Point("source", "pv", "available_kw")] == 120 and shown[
        Point(CONNECTION, "electricity", "kw")
    ] == pytest.approx(-50)


def test_a_device_whose_set_point_expires_goes_back_to_its_own_controller():
    plant = alone(tick_s=600, loads={"heat": 160}, converters=[ENGINE, BOILER])
    tell(plant, minutes=15, boiler=100, engine=0)
    held = [plant.advance() for _ in range(3)]
    assert [state.short_kw["only", "heat"] for state in held] == pytest.approx([80, 80, 0])
    assert [len(state.uncontrolled) for state in held] == [0, 0, 2] and kw_of(plant, "engine") == 0


def test_meters_add_up_and_can_be_lost_or_false():
    plant, total = alone(tick_s=900, loads={"electricity": 80}), Point(LOAD, "electricity", "drawn_kwh")
    for _ in range(3):
        plant.advance()
    assert plant.read("only").values[total] == 60 and plant.now == START + timedelta(minutes=45)
    plant.misread["only"] |= {total: None, total._replace(quantity="kw"): -1.0}
    shown = plant.read("only").values
    assert total not in shown and shown[total._replace(quantity="kw")] == -1 and plant.state.connection_kw == 80


def test_a_tripped_unit_stands_still_until_it_is_released():
    plant = alone(converters=[BOILER])
    tell(plant, boiler=500)
    plant.trip("only", "converter", "boiler")
    assert kw_of(plant, "boiler") == 0
    plant.release("only", "converter", "boiler")
    assert kw_of(plant, "boiler") == 500


def test_a_tick_must_divide_the_step():
    with pytest.raises(InputError, match="does not divide"):
        alone(tick_s=7)


@pytest.mark.parametrize(("school_kw", "drawn_kw"), [(0, 200 + LOSS_KW), (500, LOSS_KW - 200)])
def test_the_balancing_hub_sees_what_the_network_draws_and_answers_for_the_rest(school_kw, drawn_kw):
    plant = network()
    tell(plant, "school", boiler=school_kw)
    tell(plant, "works", boiler=250)
    assert plant.read("works").values[Point(BOUNDARY, "heat", "kw")] == pytest.approx(-drawn_kw)
    assert plant.state.short_kw == pytest.approx({("works", "heat"): drawn_kw - 100, ("school", "heat"): 0})


def test_a_balancing_hub_that_is_handed_back_holds_the_network_by_itself():
    plant = network()
    tell(plant, "school", boiler=0)
    plant.apply("works", None)
    assert kw_of(plant, "boiler", "works") == pytest.approx((300 + LOSS_KW) / 0.8)


def test_what_a_pipe_cannot_carry_is_unserved_at_its_far_end():
    plant = network(load_kw=500, max_kw=300)
    tell(plant, "school", boiler=100)
    plant.apply("works", None)
    assert plant.state.short_kw == pytest.approx({("works", "heat"): 0, ("school", "heat"): 120 + LOSS_KW})


@pytest.mark.parametrize(("told_kw", "heat_kw"), [(255, 200), (272, 200 + LOSS_KW)])
def test_a_boiler_gives_way_where_its_pipe_would_carry_less_than_it_loses(told_kw, heat_kw):
    plant = network()
    tell(plant, "school", boiler=told_kw)
    assert 0.8 * kw_of(plant, "boiler", "school") == pytest.approx(heat_kw)


@pytest.mark.parametrize("seed", range(12))
def test_random_set_points_never_break_a_limit_of_a_device_or_a_pipe(seed):
    """Verification, which shares no code with the machines and the heat network, is the judge."""
    random = np.random.default_rng(seed)
    pipes = [heat_pipe("h1", "h2", max_kw=300), heat_pipe("h3", "h2", one_way=seed % 3 == 0), heat_pipe("h3", "h1")]
    case = three_hubs(heat_pipes=pipes[: 2 + seed % 2], heat=HEAT | {"balanced_by": ("north", "south", None)[seed % 3]})
    plant, record = Plant(case, START), PlantRecord(case)
    for step in range(case.steps):
        for region, machines in plant.machines.items():
            tell(plant, region, **{name: random.uniform(-500, 900) for _, name in machines if random.random() < 0.8})
        record.note(step, plant.advance())
    found = judge(case, record.schedule, plant.starts).verification
    assert [fault for fault in found.faults if fault.check not in ("export", "voltages")] == []
    source_kw = found.schedule.series[Key("north", "power_source", "1", "p_kw")]
    assert plant.read("north").values[Point(CONNECTION, "electricity", "drawn_kwh")] == pytest.approx(
        np.maximum(source_kw, 0).sum(), abs=0.05
    )
