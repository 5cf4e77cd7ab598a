"""The heat network (Eq. 13-17), on cases worked by hand. Every pipe loses 20 kW per km."""

import pytest

from tests.builders import BOILER, GAS, HEAT, HEAT_PUMP, case_of
from tests.edge_agent.physics.solved import HEATER, kw, money, pipe, region, solve, why_infeasible

PLANT = region("plant", heat_node="a", converters=[HEAT_PUMP])


def town(*converters, node="b", load=280):
    return region("town", heat_node=node, loads={"heat": load}, converters=converters)


def network(regions, pipes, prices=(0.3,), **parts):
    return case_of(prices, heat=HEAT, regions=regions, heat_pipes=pipes, **parts)


@pytest.mark.parametrize(("ends", "sign"), [("ab", 1), ("ba", -1)])
def test_the_sender_makes_up_the_loss_and_pays_for_pumping_all_it_sends(ends, sign):
    solved = solve(network([PLANT, town(load=260)], [pipe(*ends, length_km=2, pump_ratio=0.01)]))
    assert solved.series("-".join(ends), "sent_kw") == kw(sign * 300)
    assert solved.series("heat_pump", "input_kw") == kw(100)
    assert solved.cost == money(0.3 * (100 + 0.01 * 300))


def test_heat_turns_round_with_the_prices():
    west = region("west", heat_node="a", loads={"heat": 100}, converters=[HEAT_PUMP])
    east = town(BOILER) | {"gas_node": "station"}
    solved = solve(network([west, east], [pipe("a", "b")], prices=(0.03, 0.3), gas=GAS))
    assert solved.series("a-b", "sent_kw") == kw(300, -120)
    assert solved.cost == money(0.03 * 400 / 3 + 0.04 * 400 / 0.8)


@pytest.mark.parametrize(("ends", "sign"), [("ab", 1), ("ba", -1)])
def test_the_upper_limit_holds_at_the_sending_end(ends, sign):
    solved = solve(network([PLANT, town(HEATER)], [pipe(*ends, max_kw=200)]))
    assert solved.series("-".join(ends), "sent_kw") == kw(sign * 200)
    assert solved.series("heater", "input_kw") == kw(100)


@pytest.mark.parametrize(("ends", "sign"), [("ab", 1), ("ba", -1)])
def test_a_pipe_carries_its_minimum_even_where_that_costs_more(ends, sign):
    dear = region("plant", heat_node="a", converters=[HEATER])
    solved = solve(network([dear, town(HEAT_PUMP)], [pipe(*ends, min_kw=60)]))
    assert solved.series("-".join(ends), "sent_kw") == kw(sign * 60)
    assert solved.series("heat_pump", "input_kw") == kw(80)


def test_a_junction_passes_on_what_it_receives():
    solved = solve(network([PLANT, town()], [pipe("a", "j"), pipe("j", "b")]))
    assert (solved.series("a-j", "sent_kw"), solved.series("j-b", "sent_kw")) == (kw(320), kw(300))


def test_a_ring_shares_the_flow_when_the_short_way_is_full():
    pipes = [pipe("a", "b", max_kw=200, pump_ratio=0.01), pipe("b", "j", pump_ratio=0.01), pipe("j", "a")]
    pipes[2] |= {"pump_ratio": 0.01}
    solved = solve(network([PLANT, town()], pipes))
    assert [solved.series(name, "sent_kw") for name in ("a-b", "b-j", "j-a")] == [kw(200), kw(-120), kw(-140)]


def test_a_dead_end_takes_exactly_its_loss():
    solved = solve(network([PLANT], [pipe("a", "end", min_kw=20)]))
    assert solved.series("a-end", "sent_kw") == kw(20)


def test_heat_is_not_dumped_at_a_dead_end():
    assert "surplus by 40 kW" in why_infeasible(network([PLANT], [pipe("a", "end", min_kw=60)]))


def test_hubs_on_one_node_share_heat_without_pipe_or_loss():
    assert solve(network([PLANT, town(HEATER, node="a", load=300)], [])).cost == money(0.3 * 100)


def test_nodes_without_pipes_share_nothing():
    assert solve(network([PLANT, town(HEATER, load=300)], [])).cost == money(0.3 * 300)


def test_a_shortage_names_the_full_pipe():
    reason = why_infeasible(network([PLANT, town()], [pipe("a", "b", max_kw=200)]))
    assert "heat is short by 100 kW" in reason
    assert "heat pipe a-b" in reason
