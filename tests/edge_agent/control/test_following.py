"""Between two plans, the set points cover the real load and keep the band."""

import math

from tests.edge_agent.control.rig import BATTERY, BOILER, CHP, PUMP, PV, TANK, at


def test_a_board_with_no_readings_publishes_its_plan_once_a_step(hub):
    rig = hub(converters=[CHP, BOILER], storages=[TANK], sources=[PV])
    rig.agree(
        chp=[0, 1000, 1000, 1000, 0, 0], boiler=[250, 0, 0, 0, 500, 500], tank=[-200, 100, 100, 100, 0, 0], pv=300
    )
    rig.published.clear()
    for step in range(6):
        for minutes in (0, 30):
            rig.go(step, minutes)
            assert rig.kw == {name: rig.planned(name)[0] for name in rig.kw} and rig.document["source"] == "agreed"
    assert len(rig.published) == 5 and not rig.alarms
    assert rig.document["setpoints"]["storage"]["tank"]["level_kwh"] == 600


def test_more_heat_comes_from_the_cheapest_device_and_less_from_the_dearest(hub):
    rig = hub(converters=[PUMP, BOILER])
    rig.agree(pump=50, boiler=312.5)
    rig.read(heat=480)
    assert rig.kw == {"pump": 50, "boiler": 412.5}
    assert rig.point("boiler").reason == "is 100 kW above its plan, to cover the heat load"
    assert (rig.point("pump").follows, rig.document["source"]) == ("joint_plan", "alone")
    rig.read(heat=170)
    assert rig.kw == {"pump": 0, "boiler": 212.5}


def test_the_same_readings_again_publish_nothing(hub):
    rig = hub(converters=[BOILER], storages=[TANK])
    rig.agree(boiler=500)
    rig.read(heat=480, tank=500)
    rig.published.clear()
    rig.read(heat=480, tank=500)
    assert not rig.published


def test_a_unit_starts_only_when_nothing_else_can_and_the_others_make_room_for_its_minimum(hub):
    rig = hub(converters=[CHP, BOILER])
    rig.agree(boiler=500)
    rig.read(heat=800)
    assert rig.kw == {"chp": 0, "boiler": 1000}
    rig.read(heat=850)
    assert rig.kw == {"chp": 500, "boiler": 750}
    rig.go(0, 10)
    rig.read(heat=400)
    assert rig.kw == {"chp": 500, "boiler": 187.5} and "must run for 3 h" in rig.point("chp").reason


def test_a_chain_of_carriers_is_followed_to_its_source(hub):
    wood = {"name": "wood", "carrier": "wood", "max_kw": 900, "cost_per_kwh": 0.02}
    rig = hub(converters=[BOILER | {"input": "wood"}], sources=[wood])
    rig.agree(boiler=500, wood=500)
    rig.read(heat=760)
    assert rig.kw == {"boiler": 900, "wood": 900} and not rig.point("wood").runs_free
    assert rig.document["unserved_kw"] == {"heat": 40} and rig.alarms == {"SHORTFALL"}


def test_a_band_is_kept_by_moving_heat_to_another_device(hub):
    rig = hub(converters=[PUMP, BOILER])
    rig.agree({"electricity": (250, 320)}, pump=100, boiler=125)
    rig.read(electricity=215, heat=400)
    assert rig.kw == {"pump": 100, "boiler": 125}
    rig.read(electricity=260, heat=400)
    assert rig.kw == {"pump": 60, "boiler": 275} and not rig.alarms


def test_a_band_gives_way_to_the_load_and_to_a_reserve_and_that_is_news(hub):
    rig = hub(converters=[PUMP, BOILER | {"max_input_kw": 200}], storages=[BATTERY])
    rig.agree({"electricity": (250, 320)}, pump=100, boiler=125)
    rig.read(electricity=200, heat=400, battery=130)
    rig.board.news.clear()
    rig.read(electricity=350, heat=400, battery=130)
    assert rig.kw == {"pump": 80, "boiler": 200, "battery": -30}
    assert rig.alarms == {"OUTSIDE_BAND"} and rig.board.news.is_set()


def test_a_reserve_gives_way_to_a_load(hub):
    rig = hub(converters=[BOILER], storages=[TANK | {"min_kwh": 450}])
    rig.agree(boiler=500)
    rig.read(heat=850, tank=500)
    assert rig.kw == {"boiler": 1000, "tank": -50}
    rig.read(heat=900, tank=500)
    assert rig.kw == {"boiler": 1000, "tank": -100}


def test_a_store_is_set_to_what_it_can_keep_up_until_the_step_ends(hub):
    rig = hub(converters=[BOILER], storages=[TANK])
    rig.agree(boiler=[250, 500, 500, 500, 500, 500], tank=[-200, 0, 0, 0, 0, 0])
    rig.go(0, 30 - 1 / 60)
    rig.read(tank=40)
    assert rig.kw == {"boiler": 400, "tank": -80}


def test_a_ramp_counts_from_the_step_before(hub):
    rig = hub(converters=[BOILER | {"ramp_kw_per_hour": 100, "initial_input_kw": 500}, PUMP])
    rig.agree(boiler=500)
    for _ in range(3):
        rig.read(heat=630)
        assert rig.kw == {"boiler": 600, "pump": 50}


def test_one_of_an_exclusive_group_is_not_started_beside_another(hub):
    rig = hub(converters=[PUMP | {"exclusive_group": "flue"}, BOILER | {"exclusive_group": "flue"}])
    rig.agree(boiler=500)
    rig.read(heat=900)
    assert rig.kw == {"pump": 0, "boiler": 1000}
    rig.command("pump", "manual", kw=50)
    assert rig.kw == {"pump": 50, "boiler": 0}


def test_a_source_runs_free_unless_it_is_meant_to_be_curtailed(hub):
    rig = hub(converters=[BOILER], sources=[PV], power={"max_export_kw": 150})
    rig.agree(boiler=500, pv=[300, 120, 300, 300, 300, 300])
    rig.read(electricity=200, pv=340, boundary=-140, connection=-140)
    assert rig.point("pv").runs_free and rig.document["control"]["source"]["pv"]["runs_free"]
    rig.read(electricity=200, pv=420, boundary=-220, connection=-220)
    assert (rig.kw["pv"], rig.point("pv").runs_free) == (350, False)
    rig.go(1)
    assert (rig.kw["pv"], rig.point("pv").runs_free) == (120, False)


def test_heat_moves_within_its_band_before_a_device_does(hub):
    rig = hub(converters=[BOILER], balanced_by="other")
    rig.agree({"heat": (50, 150)}, boiler=375)
    rig.read(heat=440)
    assert rig.kw == {"boiler": 375}
    rig.read(heat=490)
    assert rig.kw == {"boiler": 425}


def test_where_nobody_balances_heat_a_hub_holds_its_exchange(hub):
    rig = hub(converters=[BOILER], balanced_by=None)
    rig.agree({"heat": (50, 150)}, boiler=375)
    rig.read(heat=440)
    assert rig.kw == {"boiler": 425}


def test_the_balancing_plant_feeds_what_the_network_draws_whatever_its_band(hub):
    rig = hub(converters=[BOILER], balanced_by="hub")
    rig.agree({"heat": (-110, -90)}, boiler=625)
    rig.read(heat=400, heat_boundary=-320)
    assert rig.kw == {"boiler": 900} and not rig.alarms


def test_a_load_with_no_meter_is_told_from_the_boundary(hub):
    rig = hub(converters=[BOILER], storages=[BATTERY], sources=[PV])
    rig.agree({"electricity": (-150, 250)}, boiler=500, pv=300)
    rig.read(boundary=300)
    rig.station.decide()
    assert rig.kw["battery"] == -50
    rig.read(boundary=250)
    assert rig.kw["battery"] == -50


def test_the_connection_is_kept_against_the_neighbours_even_at_the_cost_of_a_load(hub):
    rig = hub(converters=[PUMP, BOILER | {"max_input_kw": 125}], power={"max_import_kw": 800})
    rig.agree(pump=100, boiler=125)
    rig.read(electricity=200, heat=400, boundary=300, connection=830)
    assert rig.kw == {"pump": 70, "boiler": 125} and rig.document["unserved_kw"] == {"heat": 90}


def test_a_grid_operators_limit_counts_at_once_and_in_the_plans_until_it_is_lifted(hub):
    rig = hub(converters=[PUMP, BOILER])
    rig.agree(pump=100, boiler=125)
    rig.board.on_request.append((requests := []).append)
    rig.board.replan_at = at()
    rig.read(electricity=200, boundary=300, connection=300, limit=240)
    assert rig.kw == {"pump": 40, "boiler": 350} and requests == ["band"]
    case, _ = rig.board.case_for(rig.horizon(1))
    assert case.series(case.power.max_import_kw).tolist() == [240] * 6
    rig.read(electricity=200, boundary=240, connection=240, limit=math.inf)
    assert rig.kw == {"pump": 100, "boiler": 125}


def test_set_points_hold_while_the_steps_own_plan_is_awaited(hub):
    rig = hub(converters=[CHP, BOILER])
    rig.agree(chp=[0, 800, 800, 800, 0, 0], boiler=[500, 0, 0, 0, 500, 500])
    rig.read(heat=400)
    rig.board.replan_at = at(1)
    rig.published.clear()
    rig.go(1)
    rig.read(heat=100)
    assert not rig.published and rig.station.set_points.expires == at(1, 6)
    rig.go(1, 3)
    assert rig.kw == {"chp": 0, "boiler": 500} and rig.station.set_points.expires == at(2, 6)


def test_the_others_make_up_for_a_device_that_is_only_watched(hub):
    rig = hub(converters=[CHP | {"initial_input_kw": 800}, BOILER])
    rig.station.set_watched({"chp"})
    rig.agree(chp=800)
    rig.read(heat=400, chp=800)
    rig.read(heat=400, chp=0)
    assert rig.kw["boiler"] == 500 and not rig.alarms


def test_needing_less_heat_than_the_band_is_no_alarm_but_needing_more_is(hub):
    rig = hub(converters=[BOILER | {"max_input_kw": 100}], balanced_by="other")
    rig.agree({"heat": (350, 450)})
    rig.read(heat=100)
    assert not rig.alarms
    rig.read(heat=700)
    assert rig.alarms == {"OUTSIDE_BAND"}
