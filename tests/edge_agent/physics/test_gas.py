"""The gas network (Eq. 8-12), on cases worked by hand. Heat from gas costs 0.05, and from the grid 0.2."""

import pytest

from tests.builders import BOILER, case_of, gas_pipe
from tests.edge_agent.physics.solved import HEATER, kw, money, region, solve, why_infeasible

GAS = {"source": "station", "source_pressure_bar": 5, "min_pressure_bar": 3}


def heated(node, pipes, **parts):
    hub = region(gas_node=node, loads={"heat": 2000}, converters=[BOILER | {"max_input_kw": 3000}, HEATER])
    return case_of((0.2,), gas=GAS, regions=[hub], gas_pipes=pipes, **parts)


def narrow(start, end):
    return gas_pipe(start, end, weymouth_kw_per_bar=500)


def test_gas_arrives_without_loss():
    solved = solve(heated("g1", [gas_pipe("station", "g1")]))
    assert solved.series("boiler", "input_kw") == kw(2500)
    assert solved.cost == money(0.04 * 2500)


@pytest.mark.parametrize("ends", [("station", "g1"), ("g1", "station")])
def test_the_least_pressure_caps_the_flow_by_weymouth(ends):
    # 500 sqrt(5^2 - 3^2) = 2000.
    solved = solve(heated("g1", [narrow(*ends)]))
    assert solved.series("boiler", "input_kw") == kw(2000)
    assert solved.cost == money(0.04 * 2000 + 0.2 * 400)


def test_drops_of_squared_pressure_add_up_along_a_path():
    # (1200 + 400)^2 + 1200^2 = 2000^2.
    loads = [{"node": "g1", "kw": 800, "profile": "half"}]
    case = heated("g2", [narrow("station", "g1"), narrow("g1", "g2")], gas_loads=loads, profiles={"half": (0.5,)})
    assert solve(case).series("boiler", "input_kw") == kw(1200)


def test_a_pipe_carries_no_more_than_its_limit():
    assert solve(heated("g1", [gas_pipe("station", "g1", max_kw=700)])).series("boiler", "input_kw") == kw(700)


@pytest.mark.parametrize(("node", "pipes"), [("station", []), ("g1", [gas_pipe("station", "g1")])])
def test_gas_does_not_flow_back_to_the_source(node, pipes):
    # Making gas at 0.02 would pay, if the source took it at 0.04.
    maker = {"name": "electrolyser", "input": "electricity", "max_input_kw": 1000, "output": {"gas": [0.5]}}
    hub = region(gas_node=node, loads={"gas": 100}, converters=[maker])
    assert solve(case_of((0.01,), gas=GAS, regions=[hub], gas_pipes=pipes)).series("electrolyser", "input_kw") == kw(
        200
    )


def test_a_network_with_no_hub_on_it_is_still_paid_for():
    case = case_of((0.2,), gas=GAS, gas_pipes=[narrow("station", "g1")], gas_loads=[{"node": "g1", "kw": 1000}])
    assert solve(case).cost == money(40)


def test_a_load_beyond_the_least_pressure_is_infeasible():
    # sqrt(5^2 - (2400 / 500)^2) = 1.4 bar.
    case = case_of((0.2,), gas=GAS, gas_pipes=[narrow("station", "g1")], gas_loads=[{"node": "g1", "kw": 2400}])
    assert "pressure at g1 is 1.6 bar below" in why_infeasible(case)
