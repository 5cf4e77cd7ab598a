import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_agent.verify.water import WATER_KJ_PER_KG_K, Stream, water_state

KG_PER_KJ = 1 / (WATER_KJ_PER_KG_K * 40)


def test_water_cools_along_a_chain_and_keeps_its_mass_through_a_junction():
    water = water_state(3, [Stream(0, 1, 100, 90), Stream(1, 2, 90, 80)], 40)
    assert water.lift_k == pytest.approx([40, 36, 32])
    assert water.pipe_kg_per_s == pytest.approx([100 * KG_PER_KJ] * 2)
    assert water.feed_kg_per_s == pytest.approx([100 * KG_PER_KJ, 0, -100 * KG_PER_KJ])


def test_a_feeding_hub_mixes_with_the_water_that_passes():
    # Equal masses at 20 K and 40 K above the return.
    water = water_state(3, [Stream(0, 1, 100, 50), Stream(1, 2, 150, 120)], 40)
    assert water.lift_k == pytest.approx([40, 30, 24])


def test_a_ring_with_a_consumer_returns_cooler_water_to_its_feeder():
    # Node 0 feeds 60 kW and node 1 draws 40 kW: the same water, so node 1 is at 2/3 of the supply's lift.
    water = water_state(2, [Stream(0, 1, 100, 90), Stream(1, 0, 50, 40)], 40)
    assert water.lift_k == pytest.approx([40 * 2 / 3 / 0.9, 40 * 2 / 3])
    assert not water.bypass_kg_per_s.any()


def test_a_ring_with_no_consumer_is_reheated_by_its_feeder():
    water = water_state(3, [Stream(0, 1, 100, 90), Stream(1, 2, 90, 80), Stream(2, 0, 80, 70)], 40)
    assert water.lift_k == pytest.approx([40, 36, 32])
    assert water.pipe_kg_per_s == pytest.approx([100 * KG_PER_KJ] * 3)
    assert water.bypass_kg_per_s == pytest.approx(water.feed_kg_per_s, abs=1e-9)


def test_water_reaches_an_idle_dead_end_at_the_return_temperature():
    water = water_state(2, [Stream(0, 1, 10, 0)], 40)
    assert water.lift_k == pytest.approx([40, 0], abs=1e-6)
    assert water.bypass_kg_per_s == pytest.approx([0, 10 * KG_PER_KJ])


pipes = st.tuples(st.integers(0, 5), st.integers(0, 5), st.sampled_from([0, 10, 20, 30, 40]), st.sampled_from([0, 10]))


@given(st.lists(pipes.filter(lambda pipe: pipe[0] != pipe[1]), min_size=1, max_size=9))
@settings(derandomize=True, max_examples=300, deadline=None)
def test_any_graph_balances_its_water_between_return_and_supply_temperature(rows):
    streams = [Stream(sender, receiver, received + loss, received) for sender, receiver, received, loss in rows]
    water = water_state(6, streams, 40)
    balance = water.feed_kg_per_s - water.bypass_kg_per_s
    for stream, kg in zip(streams, water.pipe_kg_per_s, strict=True):
        assert WATER_KJ_PER_KG_K * kg * water.lift_k[stream.sender] == pytest.approx(stream.sent_kw)
        balance[stream.sender] -= kg
        balance[stream.receiver] += kg
    assert balance == pytest.approx(np.zeros(6), abs=1e-6)
    assert np.all((water.lift_k >= 0) & (water.lift_k <= 40))
    assert np.all(water.bypass_kg_per_s >= -1e-6)
