"""The power network (Eq. 2-7), on cases worked by hand."""

import math

import pytest

from tests.builders import case_of, line
from tests.edge_agent.physics.solved import POWER, kw, money, region, solve, why_infeasible

DIESEL = {"name": "diesel", "bus": "2", "max_kw": 1000, "cost_per_kwh": 0.5}
SOLAR = {"name": "solar", "bus": "2", "max_kw": 1000}
HALF_PU_A = 500 / (math.sqrt(3) * 10)


def feeder(p_kw, q_kvar=0.0, *, prices=(0.1,), power=None, generators=(), ends=("1", "2"), **impedance):
    return case_of(
        prices,
        power=POWER | (power or {}),
        power_lines=[line(*ends, **{"r_ohm": 2, "x_ohm": 0} | impedance)],
        power_loads=[{"bus": "2", "p_kw": p_kw, "q_kvar": q_kvar}],
        generators=generators,
    )


def pu(*values):
    return pytest.approx(values, abs=2e-6)


@pytest.mark.parametrize("ends", [("1", "2"), ("2", "1")])
def test_a_line_loses_power_and_voltage_whichever_way_it_is_written(ends):
    # 1000 kW and 500 kvar enter, so l = 1.25: 25 kW and 12.5 kvar are lost.
    # v = 1 - 2 (0.02 + 0.005) + 0.0005 * 1.25 = 0.975^2.
    solved = solve(feeder(975, 487.5, x_ohm=1, ends=ends))
    assert solved.cost == money(100)
    assert solved.series("2", "voltage_pu") == pu(0.975)


def test_a_branch_carries_the_load_and_losses_of_all_beyond_it():
    # Currents of 0.2 and 0.3 pu share the first line: 1.04 - 0.5 * 0.02 = 1.03, and then 1.02 and 1.00.
    case = case_of(
        (0.1,),
        power=POWER | {"source_voltage_pu": 1.04},
        regions=[region(bus="4", loads={"electricity": 300})],
        power_lines=[line(a, b, r_ohm=r, x_ohm=0) for a, b, r in (("2", "3", 5), ("1", "2", 2), ("2", "4", 10))],
        power_loads=[{"bus": "3", "p_kw": 408, "profile": "half"}],
        profiles={"half": (0.5,)},
    )
    solved = solve(case)
    assert [solved.series(bus, "voltage_pu") for bus in "1234"] == [pu(1.04), pu(1.03), pu(1.02), pu(1.0)]
    assert solved.cost == money(0.1 * 520)


def test_a_line_without_resistance_loses_nothing_and_still_drops_the_voltage():
    # 600 kW and 800 kvar enter, so l = 1: v = 1 - 2 * 0.04 * 0.8 + 0.04^2.
    solved = solve(feeder(600, 760, r_ohm=0, x_ohm=4))
    assert solved.cost == money(60)
    assert solved.series("2", "voltage_pu") == pu(math.sqrt(0.9376))


def test_a_line_without_impedance_is_a_plain_connection():
    solved = solve(feeder(600, 200, r_ohm=0))
    assert solved.cost == money(60)
    assert solved.series("2", "voltage_pu") == pu(1.0)


def test_a_current_limit_calls_on_the_dearer_generator():
    # 0.5 pu of current takes 520 kW in at 1.04 pu, and loses 5.
    solved = solve(feeder(800, power={"source_voltage_pu": 1.04}, max_a=HALF_PU_A, generators=[DIESEL]))
    assert solved.series("diesel", "output_kw") == kw(285)
    assert solved.cost == money(0.1 * 520 + 0.5 * 285)


def test_the_lower_voltage_limit_calls_on_the_dearer_generator():
    # A drop of 0.05 over 0.1 pu is a current of 0.5 pu, which delivers 475 kW.
    solved = solve(feeder(800, r_ohm=10, generators=[DIESEL]))
    assert solved.series("2", "voltage_pu") == pu(0.95)
    assert solved.series("diesel", "output_kw") == kw(325)


def test_the_upper_voltage_limit_curtails_solar():
    solved = solve(feeder(0, r_ohm=10, power={"max_export_kw": 5000}, generators=[SOLAR]))
    assert solved.series("solar", "output_kw") == kw(525)
    assert solved.cost == money(-50)


@pytest.mark.parametrize(("export_kw", "loss_kw"), [(0, 0), (500, 5)])
def test_solar_beyond_the_export_limit_is_curtailed_and_not_burnt_in_the_line(export_kw, loss_kw):
    solved = solve(feeder(300, power={"max_export_kw": export_kw}, generators=[SOLAR]))
    assert solved.series("solar", "output_kw") == kw(300 + export_kw + loss_kw)
    assert solved.cost == money(-0.1 * export_kw)


def test_solar_gives_no_more_than_its_profile():
    case = case_of(
        profiles={"sun": (0, 0.2, 0.9)},
        regions=[region(loads={"electricity": 500})],
        generators=[SOLAR | {"bus": "1", "profile": "sun"}],
    )
    assert solve(case).series("solar", "output_kw") == kw(0, 200, 500)


def test_a_generator_runs_only_when_it_is_cheaper_than_the_grid():
    unit = DIESEL | {"bus": "1", "max_kw": 200, "cost_per_kwh": 0.12}
    solved = solve(case_of((0.05, 0.17, 0.11), regions=[region(loads={"electricity": 500})], generators=[unit]))
    assert solved.series("diesel", "output_kw") == kw(0, 200, 0)
    assert solved.cost == money(500 * 0.05 + 300 * 0.17 + 200 * 0.12 + 500 * 0.11)


def test_free_and_paid_for_power_is_not_burnt_in_the_line():
    solved = solve(feeder(975, 487.5, x_ohm=1, prices=(-0.2, 0.0, 0.1)))
    assert solved.series("2", "voltage_pu") == pu(0.975, 0.975, 0.975)
    assert solved.exact_cost == money(-100)
    assert 1.01 * solved.exact_cost < solved.cost < solved.exact_cost


def test_solar_stops_at_a_negative_price():
    solved = solve(feeder(495, prices=(-0.2, 0.1), generators=[SOLAR]))
    assert solved.series("solar", "output_kw") == kw(0, 495)
    assert solved.exact_cost == money(-0.2 * 500)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        (feeder(800, r_ohm=10), "voltage at bus 2 is 0.038 pu below"),
        (feeder(980, max_a=HALF_PU_A), "line 1-2 needs 28.9 A more"),
        (feeder(-300), "surplus"),
    ],
    ids=["voltage", "current", "export"],
)
def test_a_limit_that_cannot_be_kept_is_named(case, cause):
    assert cause in why_infeasible(case)
