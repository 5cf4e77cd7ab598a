"""Own plans when the folder, the forecast or the stored plan is not what the joint plan had."""

import asyncio

import numpy as np
import pytest

from edge_agent.rolling.band import BAND
from edge_agent.rolling.inputs import Forecast
from edge_agent.rolling.own_planner import OwnPlanner
from edge_agent.schedule import Key, Schedule
from mries_common.errors import InputError
from tests.builders import case_of
from tests.edge_agent.control.rig import BOILER, PUMP, STEPS, Rig, at
from tests.edge_agent.physics.solved import kw, region
from tests.edge_agent.rolling.own import own_plan


def forecast(rig, hour, heat_kw):
    rig.board.take_forecast(Forecast(times=(at(hour),), profiles={"heat": (heat_kw,)}))
    rig.replan()


def test_set_points_do_not_wait_for_ever_for_a_planner_that_has_died(tmp_path):
    rig = Rig(tmp_path, converters=[BOILER])
    rig.agree(boiler=500)
    rig.read(heat=400)
    rig.board.replan_at = at(1)
    for minutes, boiler_kw in ((1, 500), (5, 600)):
        rig.go(1, minutes)
        rig.read(heat=480)
        assert rig.kw == {"boiler": boiler_kw}


def test_no_own_plan_is_awaited_after_a_one_off_run(tmp_path):
    rig = Rig(tmp_path, converters=[BOILER])
    rig.agree(boiler=500)
    board, plan = rig.board, rig.board.plan
    board.replan_at = at()
    board.adopt("once", plan.basis.model_copy(update={"horizon": None, "plants": plan.plants}), plan.schedule)
    assert not board.is_replanning


def test_a_board_with_no_meter_keeps_the_import_limit_and_says_what_is_short(tmp_path):
    rig = Rig(tmp_path, power={"max_import_kw": 260}, converters=[PUMP], profiles={"heat": (150,) * 24})
    rig.agree({"electricity": (250, 250)}, pump=50)
    forecast(rig, 1, 300)
    assert tuple(rig.board.plan.series[Key("hub", "hub", "hub", "electricity_import_kw")][:3]) == kw(250, 260, 250)
    assert "short of 40.0 kWh of electricity" in rig.board.plan.warnings[0]


def test_a_board_asks_once_when_a_shortfall_comes_near(tmp_path, monkeypatch):
    monkeypatch.setattr("edge_agent.rolling.asking._SOON_HOURS", 2.0)
    rig = Rig(tmp_path, converters=[BOILER])
    rig.agree({"electricity": (0, 500)}, boiler=500)
    rig.board.on_request.append((requests := []).append)
    forecast(rig, 2, 900)
    assert rig.board.plan.warnings and not requests
    for hour in (1, 2):
        rig.go(hour)
        rig.replan()
        assert requests == ["band"]


def test_a_plan_for_the_next_step_leaves_the_present_shortfall_in_view(tmp_path):
    rig = Rig(tmp_path, converters=[BOILER])
    rig.agree(boiler=500)
    forecast(rig, 0, 900)
    rig.go(0, 55)
    rig.agree(start=1, boiler=500)
    assert rig.document["unserved_kw"] == {"heat": 100}
    rig.go(1)
    assert "unserved_kw" not in rig.document


def test_the_bands_of_a_released_plan_are_defined_in_every_step(tmp_path):
    rig = Rig(tmp_path, converters=[BOILER])
    rig.agree(boiler=500)
    rig.go(1)
    forecast(rig, 1, 600)
    plan = rig.board.plan
    rows = plan.agreed_over(plan.span._replace(start=plan.first + 24 * 60))
    assert tuple(rows[Key("hub", BAND, "electricity", "most_kw")]) == (200,) * STEPS
    assert np.isfinite(list(rows.values())).all()


def test_own_plans_go_on_after_the_hub_has_left_a_network(tmp_path):
    rig = Rig(tmp_path, converters=[BOILER])
    rig.agree({"electricity": (0, 500)}, boiler=500)
    plan = rig.board.plan
    heat = {key._replace(name="heat"): row for key, row in plan.series.items() if key[1:3] == (BAND, "electricity")}
    basis = plan.basis.model_copy(update={"plants": plan.plants})
    rig.board.adopt("joint", basis, Schedule(plan.schedule.times, plan.series | heat))
    for heat_kw in (480, 560):
        forecast(rig, 0, heat_kw)
        assert rig.planned("boiler")[0] == heat_kw / 0.8


def test_no_own_plan_mixes_two_lengths_of_step(tmp_path, monkeypatch):
    rig = Rig(tmp_path, converters=[BOILER])
    rig.agree(boiler=500)
    monkeypatch.setattr(type(rig.board), "case", rig.board.case.model_copy(update={"step_hours": 0.25}))
    with pytest.raises(InputError, match="steps of 15 minutes"):
        asyncio.run(OwnPlanner(rig.board).plan())


@pytest.mark.parametrize(("hub", "drawn_kw"), [({}, 0), ({"loads": {"electricity": 70}}, 70)])
def test_a_hub_with_no_devices_has_an_own_plan(hub, drawn_kw):
    found = own_plan(case_of((0.1,) * 2, {}, regions=[region(**hub)]), electricity=(50, 0, 60))
    assert tuple(found.schedule.series[Key("only", "hub", "only", "electricity_import_kw")]) == kw(drawn_kw, drawn_kw)
