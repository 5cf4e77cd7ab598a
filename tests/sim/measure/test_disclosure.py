import numpy as np

from cloud_broker.record import Exchange
from messages.rounds import Answer, Order
from sim.measure.privacy import assess_privacy
from tests.builders import BOILER, TANK, case_of, two_hubs

CHANNELS, STEPS = 6, 3


def table(case, transcript, method="staged"):
    return {row.data: row for row in assess_privacy(case, transcript, method).disclosure}


def exchange(region, values=(), masked=(), task="relax", **answer):
    answer = Answer(**{"outcome": "solved", "values": values} | answer)
    return Exchange(round=1, region=region, order=Order(task=task), answer=answer, masked=masked)


def test_the_centralized_counts_match_a_count_by_hand():
    counts = {data: row.centralized for data, row in table(two_hubs(), None, "central").items()}
    assert counts == {
        "device curves": 1 + 4 + 1 + 2,  # heat pump, CHP, boiler, tank
        "capacities": 3 + 3,
        "loads": 2 * (1 + STEPS) + 2,
        "line parameters": 3 * 3 + 2 * 3 + 5,
        "schedules": (3 + 2 + 1) * STEPS,
        "costs": 2,
        "boundary flows": CHANNELS * STEPS,
        "other": 0,
    }


def test_a_coupling_device_is_told_to_each_operator_that_it_touches():
    rows = table(two_hubs(), None, "central")
    # The heat pump and the boiler touch two networks, the CHP three, and the tank with its three numbers one.
    assert (rows["capacities"].by_carrier, rows["capacities"].by_carrier_largest) == (2 + 2 + 3 + 3, 3 + 3)
    assert rows["line parameters"].by_carrier == rows["line parameters"].centralized


def test_ours_counts_the_messages_that_were_sent():
    values = np.ones((CHANNELS, STEPS))
    rows = table(
        two_hubs(), [exchange("north", values, (7,)), exchange("south", values, (9,)), exchange("north", values)]
    )
    sent = {data: (row.ours, row.ours_masked) for data, row in rows.items() if row.ours or row.ours_masked}
    assert sent == {"boundary flows": (3 * CHANNELS * STEPS, 0), "costs": (0, 2), "other": (3, 0)}


def test_values_that_are_no_boundary_values_are_not_passed_off_as_such():
    rows = table(two_hubs(), [exchange("north", np.ones((CHANNELS + 1, STEPS)), outcome="infeasible", step=0)])
    assert (rows["boundary flows"].ours, rows["other"].ours) == (0, (CHANNELS + 1) * STEPS + 2)


def test_masked_values_that_are_no_costs_are_not_passed_off_as_such():
    decided = exchange("north", masked=(7,) * (1 + STEPS), task="decide")
    rows = table(two_hubs(), [decided, *(exchange("north", masked=(7,), task=task) for task in ("diagnose", "prove"))])
    masked = {data: row.ours_masked for data, row in rows.items() if row.ours_masked}
    assert masked == {"costs": 1, "schedules": STEPS, "other": 2}


def test_a_lone_regions_cost_counts_as_sent_in_the_clear():
    costs = table(case_of(), [exchange("only", masked=(5,))])["costs"]
    assert (costs.ours, costs.ours_masked) == (1, 0)


def test_a_central_run_claims_no_privacy():
    privacy = assess_privacy(two_hubs(), None, "central")
    assert privacy.leakage is None
    assert {row.ours for row in privacy.disclosure} == {None}


def test_what_was_assumed_for_an_absent_region_is_not_counted_as_sent():
    assumed = exchange("north", np.ones((CHANNELS, STEPS))).model_copy(update={"assumed": True})
    assert table(two_hubs(), [assumed])["boundary flows"].ours == 0


def test_the_keys_of_a_real_site_are_counted_by_their_class():
    boiler = BOILER | {"min_input_kw": 50, "start_cost": 3, "output_scale": "price"}
    tank = TANK | {"drain_kw": "price", "final_kwh": 10}
    pv = {"name": "pv", "carrier": "electricity", "max_kw": "price", "cost_per_kwh": 0.01}
    plain, real = (
        table(case_of(regions=[{"name": "only", "bus": "1", **devices}]), None, "central")
        for devices in (
            {"converters": [BOILER], "storages": [TANK]},
            {"converters": [boiler], "storages": [tank], "sources": [pv]},
        )
    )
    added = {data: more for data in real if (more := real[data].centralized - plain[data].centralized)}
    assert added == {"device curves": STEPS, "capacities": 2 + STEPS, "loads": STEPS, "schedules": STEPS, "costs": 2}


def test_slopes_and_reach_count_as_line_parameters_and_capacities():
    rows = table(two_hubs(), [exchange("north", slopes=np.ones((1, 4)), reach=np.ones((1, 2)))])
    assert (rows["line parameters"].ours, rows["capacities"].ours, rows["other"].ours) == (4, 2, 1)
