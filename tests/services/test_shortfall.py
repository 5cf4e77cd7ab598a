"""The real loop, when more heat is wanted than all the regions together can make."""

import asyncio
import json

import pytest

from edge_agent.control.controller import Controller
from edge_agent.outputs import load_output
from edge_agent.site.documents import plan_document, setpoints_document
from edge_agent.statement import NO_BILLS
from sim.brokers import open_broker
from tests.builders import HEAT, HEAT_PUMP, case_of, heat_pipe, line
from tests.services.looping import LoopSite


def street(north, south):
    """Each heat pump makes at most 1,200 kW."""
    regions = [
        {"name": name, "bus": bus, "heat_node": f"h{bus}", "loads": {"heat": name}, "converters": [HEAT_PUMP]}
        for name, bus in (("north", "2"), ("south", "3"))
    ]
    networks = {"power_lines": [line("1", "2"), line("2", "3")], "heat_pipes": [heat_pipe("h2", "h3", min_kw=None)]}
    return case_of(profiles={"north": north, "south": south}, regions=regions, heat=HEAT, **networks)


def first_plan(root, case):
    async def plan(site):
        async with site.boards_up(), site.new_planner() as planner:
            return await site.step(planner, 0)

    with open_broker("auto") as broker:
        site = LoopSite(root, broker.url, case, horizon=3)
        record = asyncio.run(plan(site))
    assert record.committed and not record.absent
    return site, record


def published(board):
    (station := Controller(board)).decide()
    return json.loads(setpoints_document(board.region, board.plan, station.set_points, board.clock.now()))


def test_a_shortfall_in_every_region_is_shared_out_in_one_joint_plan(tmp_path):
    case = street(north=(1300, 500, 500), south=(1400, 500, 500))
    site, _ = first_plan(tmp_path, case)
    now = [published(board) for board in site.boards.values()]
    for own in now:
        assert own["source"] == "agreed" and own["setpoints"].keys() <= {"converter", "heat_pipe"}
        assert own["setpoints"]["converter"]["heat_pump"]["input_kw"] == pytest.approx(400, abs=0.1)
    short_kw = 300 + case.heat_pipes[0].loss_kw(case.heat)
    assert sum(own["unserved_kw"]["heat"] for own in now) == pytest.approx(short_kw, abs=0.5)


def test_a_shortfall_far_ahead_is_a_warning_and_leaves_no_bill(tmp_path):
    site, record = first_plan(tmp_path, street(north=(500, 500, 300), south=(500, 500, 2100)))
    plan = json.loads(plan_document("south", site.boards["south"].plan, site.moment(0)))
    assert plan["unserved_kw"]["heat"][:2] == [0, 0] and plan["unserved_kw"]["heat"][2] > 100
    assert "south: the load is short of" in plan["warnings"][0] and "kWh of heat at step 2" in plan["warnings"][0]
    assert not site.boards["north"].plan.warnings and "kWh" not in record.reason
    assert record.cost is None and "cannot be met in south" in record.reason
    for output in (load_output(site.out(name)) for name in site.boards):
        assert output.statement is None and NO_BILLS in output.reason
