"""Each key of a real site, on one hub and four half hours, with numbers that can be checked by hand."""

import math

import numpy as np
import pytest

from edge_agent.schedule import Key, Schedule
from edge_agent.verify import verify
from tests.builders import case_of
from tests.edge_agent.verify.test_verification import state
from tests.sim.worked_case import heat_pipe, worked_case, worked_schedule

PROFILES = {"rising": (1, 2, 3, 4), "shares": (1, 0.5, 1, 0), "price": (0.2, 0.2, 0.4, 0.4)}
HEATER = {"name": "unit", "input": "electricity", "max_input_kw": 100, "output": {"heat": [1]}}
BATTERY = {
    "name": "unit",
    "carrier": "electricity",
    "capacity_kwh": 200,
    "initial_kwh": 100,
    "max_power_kw": 100,
    "charge_efficiency": [1],
    "discharge_efficiency": [1],
}
PV = {"name": "unit", "carrier": "electricity", "max_kw": 100}


def judged(hub, decisions, tariff=None, **parts):
    times = [f"2026-01-05T{time}" for time in ("08:00", "08:30", "09:00", "09:30")]
    parts = {"power": {"source": "(site)", "max_export_kw": 500}} | parts
    case = case_of(profiles=PROFILES, times=times, step_hours=0.5, regions=[{"name": "hub", **hub}], **parts)
    case = case.model_copy(update={"prices": case.prices.model_copy(update=tariff or {})})
    series = {Key("hub", kind, "unit", quantity): np.array(kw, float) for (kind, quantity), kw in decisions.items()}
    return verify(case, Schedule(case.times, series))


def converter(input_kw, scale=1, **keys):
    """A cooler takes all its heat."""
    hub = {"converters": [HEATER | keys], "sinks": [{"name": "unit", "carrier": "heat", "max_kw": 999}]}
    return judged(hub, {("converter", "input_kw"): input_kw, ("sink", "input_kw"): np.multiply(input_kw, scale)})


def store(net_kw, **keys):
    flows = {("storage", "charge_kw"): np.maximum(net_kw, 0), ("storage", "discharge_kw"): -np.minimum(net_kw, 0)}
    return judged({"storages": [BATTERY | keys]}, flows)


def terminal(kind, kw, **keys):
    return judged({f"{kind}s": [PV | keys]}, {(kind, "output_kw" if kind == "source" else "input_kw"): kw})


def connection(tariff=None, **parts):
    """It imports 60 kW, 20 kW and nothing, and then exports 40 kW."""
    return judged(
        {"loads": {"electricity": 60}, "sources": [PV]}, {("source", "output_kw"): [0, 40, 60, 100]}, tariff, **parts
    )


ON_OFF = {"min_input_kw": 40}
RUNNING = ON_OFF | {"initial_input_kw": 50}
LIMITS = {
    "output_scale": (
        lambda kw: converter([10] * 4, kw, output_scale="rising"),
        [1, 2, 3, 4],
        [1, 2, 3, 3],
        "heat is in surplus by 10 kW at step 3",
    ),
    "availability": (
        lambda kw: converter(kw, availability="shares"),
        [100, 50, 100, 0],
        [0, 51, 0, 0],
        "above its limit of 50 kW at step 1",
    ),
    "min_input_kw": (
        lambda kw: converter(kw, **ON_OFF),
        [0, 40, 100, 0],
        [0, 39, 0, 0],
        "input while on is 39 kW, below",
    ),
    "off is off": (lambda kw: converter(kw, **ON_OFF), [0.4, 0, 0, 0], [0, 0, 1, 0], "input while off is 1 kW, above"),
    "min_up_hours": (
        lambda kw: converter(kw, min_up_hours=0.6, **ON_OFF),
        [50, 50, 0, 50],
        [0, 50, 0, 0],
        "stops before its min_up_hours of 0.6 have passed at step 2",
    ),
    "min_down_hours": (
        lambda kw: converter(kw, min_down_hours=1, **RUNNING),
        [0, 0, 50, 0],
        [0, 50, 50, 50],
        "starts before its min_down_hours",
    ),
    "ramp": (
        lambda kw: converter(kw, ramp_kw_per_hour=20, **ON_OFF),
        [100, 90, 0, 40],
        [100, 89, 0, 0],
        "change of input is 11 kW, above its limit of 10",
    ),
    "ramp from 0, with no minimum": (
        lambda kw: converter(kw, ramp_kw_per_hour=20),
        [10, 20, 10, 0],
        [11] * 4,
        "11 kW, above its limit of 10 kW at step 0",
    ),
    "initial_input_kw": (lambda kw: converter(kw, ramp_kw_per_hour=20, **RUNNING), [60] * 4, [61] * 4, "at step 0"),
    "on for long enough": (lambda kw: converter(kw, min_up_hours=9, **RUNNING), [0] * 4, [0, 50, 0, 0], "stops before"),
    "on for a while": (
        lambda kw: converter(kw, min_up_hours=2, initial_state_hours=1, **RUNNING),
        [50, 50, 0, 0],
        [50, 0, 0, 0],
        "have passed at step 1",
    ),
    "off for a while": (
        lambda kw: converter(kw, min_down_hours=1, initial_state_hours=0.5, **ON_OFF),
        [0, 50, 50, 50],
        [50] * 4,
        "have passed at step 0",
    ),
    "drain_kw": (lambda kw: store(kw, drain_kw="rising"), [10, 0, 0, 0], [0] * 4, "final level is 95 kWh, below"),
    "min_kwh": (
        lambda kw: store(kw, min_kwh=80),
        [-40, 40, 0, 0],
        [-44, 44, 0, 0],
        "level is 78 kWh, below its limit of 80 kWh at step 0",
    ),
    "final_kwh": (lambda kw: store(kw, final_kwh=120), [100, 0, 0, 0], [36, 0, 0, 0], "final level is 118 kWh, below"),
    "exact_final_kwh": (
        lambda kw: store(kw, exact_final_kwh=120),
        [40, 0, 0, 0],
        [44, 0, 0, 0],
        "final level is 122 kWh, above",
    ),
    "available to charge": (
        lambda kw: store(kw, availability="shares"),
        [-50, 50, 0, 0],
        [-51, 51, 0, 0],
        "charge is 51 kW, above",
    ),
    "max_discharge_kw": (
        lambda kw: store(kw, availability="shares", max_discharge_kw=20),
        [10, -10, 0, 0],
        [11, -11, 0, 0],
        "discharge is 11 kW, above its limit of 10",
    ),
    "a source's max_kw": (
        lambda kw: terminal("source", kw, max_kw="rising"),
        [1, 2, 3, 4],
        [1, 2, 4, 4],
        "source unit of hub: output is 4 kW, above",
    ),
    "a sink's min_kw": (
        lambda kw: terminal("sink", kw, min_kw="rising"),
        [1, 2, 3, 4],
        [1, 2, 3, 3],
        "sink unit of hub: input is 3 kW, below",
    ),
    "a carrier of one's own": (
        lambda kw: terminal("source", kw, carrier="wood"),
        [0] * 4,
        [0, 5, 0, 0],
        "hub: wood is in surplus by 5 kW",
    ),
    "gas is not sold": (
        lambda kw: terminal("source", kw, carrier="gas"),
        [0] * 4,
        [0, 5, 0, 0],
        "gas source hub: flow is -5 kW",
    ),
    "max_import_kw": (
        lambda kw: connection(power={"source": "(site)", "max_export_kw": 40, "max_import_kw": kw}),
        60,
        59,
        "grid connection: import is 60 kW, above",
    ),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_can_be_met_exactly_and_is_named_when_broken(name):
    judge, keeping, breaking, expected = LIMITS[name]
    assert judge(keeping).faults == ()
    (fault,) = judge(breaking).faults
    assert expected in str(fault)


def test_the_standing_loss_acts_in_the_first_step_too_and_not_on_that_steps_charge():
    # A loss of 19 % an hour leaves 90 % after half an hour.
    result = store([20, 0, 0, 0], loss_per_hour=0.19, final_kwh=0)
    assert state(result, "storage", "unit", "level_kwh") == pytest.approx([100, 90, 81, 72.9])


def test_starts_and_costs_per_kwh_are_the_cost_of_operation():
    assert converter([50, 0, 50, 50], start_cost=7, **ON_OFF).cost.operation == 14
    assert converter([50, 0, 50, 50], start_cost=7, **RUNNING).cost.operation == 7
    assert converter([10, 0, 0, 10], cost_per_kwh="rising").cost.operation == 5 * 1 + 5 * 4
    assert store([40, -40, 0, 0], cost_per_kwh="rising").cost.operation == 20 * 2
    assert terminal("source", [10] * 4, cost_per_kwh=0.5).cost.operation == 10
    assert terminal("sink", [10] * 4, cost_per_kwh=-0.5).cost.operation == -10


def test_an_export_earns_its_own_price_or_else_the_import_price():
    assert connection().cost.electricity == pytest.approx(40 * 0.2 - 20 * 0.4)
    assert connection({"electricity_export": 0.05}).cost.electricity == pytest.approx(40 * 0.2 - 20 * 0.05)


@pytest.mark.parametrize(("so_far_kw", "charge"), [(0, 120), (45, 30), (70, 0)])
def test_the_peak_is_charged_once_above_the_peak_so_far(so_far_kw, charge):
    cost = connection({"peak_per_kw": 2, "peak_so_far_kw": so_far_kw}).cost
    assert (cost.peak, cost.total) == pytest.approx((charge, charge))


def test_imports_emit_and_exports_earn_no_credit():
    result = connection({"carbon_per_kg": 0.1}, emissions={"electricity_kg_per_kwh": "rising"})
    assert state(result, "power_source", "(site)", "emissions_kg") == [30, 20, 0, 0]
    assert state(result, "power_source", "(site)", "import_kw") == [60, 20, 0, 0]
    assert result.cost.carbon == pytest.approx(5)


def test_with_no_gas_network_a_hub_buys_at_the_price():
    result = judged({"loads": {"gas": 100}}, {}, {"carbon_per_kg": 0.1}, emissions={"gas_kg_per_kwh": 0.2})
    assert result.faults == ()
    assert (result.cost.gas, result.cost.carbon, result.cost.total) == pytest.approx((8, 4, 12))


def pipe_faults(sent_kw, **keys):
    case = worked_case(heat_pipes=[heat_pipe("h1", "h2", **keys)], profiles={"first": [1, 0]})
    result = verify(case, worked_schedule(case, pipe=sent_kw))
    return result, [str(fault) for fault in result.faults if fault.check == "heat pipes"]


def test_a_one_way_pipe_sends_only_from_its_start():
    assert pipe_faults([-100, 100])[1] == pipe_faults([100, 100], one_way=True)[1] == []
    assert "heat sent is -100 kW, below" in pipe_faults([-100, 100], one_way=True)[1][0]


def test_a_pipe_out_of_service_carries_and_loses_nothing():
    result, faults = pipe_faults([100, 0], in_service="first")
    assert faults == []
    assert state(result, "heat_pipe", "h1-h2", "loss_kw") == pytest.approx([10, 0])
    assert any("h2 (east): heat is short by 90 kW at step 1" in str(fault) for fault in result.faults)
    assert "above its limit of 0 kW at step 1" in pipe_faults([100, 100], in_service="first")[1][0]


def test_a_pipe_with_no_minimum_sends_at_least_its_loss():
    assert pipe_faults([10, -10], min_kw=None)[1] == []
    assert "heat sent is 9 kW, below its limit of 10 kW" in pipe_faults([10, 9], min_kw=None)[1][0]


def feeder(lines, loads, base_kv=10):
    power = {"base_kv": base_kv, "source": "s", "voltage_limits_pu": (0.5, 1.5)}
    hub = {"name": "hub", "bus": "s"}
    case = case_of(power=power, regions=[hub], power_lines=[{"length_km": 0, **x} for x in lines], power_loads=loads)
    return verify(case, Schedule(case.times, {}))


def transformer(start, end, **keys):
    return feeder([{"start": start, "end": end, "r_ohm": 1, "x_ohm": 0, **keys}], [{"bus": "a", "p_kw": 790}])


def test_a_tap_divides_the_voltage_at_the_from_end():
    # The ohm sees 8 kV: V (8 - V) = 0.79, so V = 7.9 kV, and it loses 10 kW.
    before = transformer("s", "a", tap=1.25)
    assert state(before, "bus", "a", "voltage_pu")[0] == pytest.approx(0.79)
    assert state(before, "power_line", "s-a", "p_kw")[0] == pytest.approx(800)
    behind, plain = transformer("a", "s", tap=1.25), transformer("a", "s")
    assert state(behind, "bus", "a", "voltage_pu")[0] == pytest.approx(1.25 * state(plain, "bus", "a", "voltage_pu")[0])
    assert behind.cost.total == pytest.approx(plain.cost.total)


def test_a_rating_limits_the_current_and_amperes_are_stated_at_their_own_level():
    # As above, the current is that of 1,000 kVA at nominal voltage.
    result = transformer("s", "a", tap=1.25, rating_kva=1000, kv=0.4)
    assert result.faults == ()
    assert state(result, "power_line", "s-a", "loading_percent")[0] == pytest.approx(100)
    assert state(result, "power_line", "s-a", "current_a")[0] == pytest.approx(1000 / math.sqrt(3) / 0.4)
    (fault,) = transformer("s", "a", tap=1.25, rating_kva=999).faults
    assert "transformer s-a: loading is 1000 kVA, above its limit of 999 kVA" in str(fault)


def test_three_voltage_levels_with_taps_match_pandapower():
    pandapower = pytest.importorskip("pandapower")
    net = pandapower.create_empty_network()
    buses = {name: pandapower.create_bus(net, kv) for name, kv in {"s": 110, "m": 20, "l": 0.4, "end": 0.4}.items()}
    pandapower.create_ext_grid(net, buses["s"])
    lines = []
    for high, low, high_kv, low_kv, mva, tap in [("s", "m", 110, 20, 10, 0.97), ("m", "l", 20, 0.4, 0.4, 1.025)]:
        pandapower.create_transformer_from_parameters(
            net, buses[high], buses[low], mva, high_kv * tap, low_kv, 3, 5, 0, 0
        )
        ohm = {"r_ohm": 0.03 * 110**2 / mva, "x_ohm": 0.04 * 110**2 / mva}
        lines.append({"start": high, "end": low, "kv": low_kv, "rating_kva": 1000 * mva, "tap": tap, **ohm})
    pandapower.create_line_from_parameters(net, buses["l"], buses["end"], 1, 0.02, 0.01, 0, 1)
    lines.append({"start": "end", "end": "l", "kv": 0.4, "r_ohm": 0.02 * 275**2, "x_ohm": 0.01 * 275**2})
    loads = [{"bus": "m", "p_kw": 5000, "q_kvar": 1000}, {"bus": "end", "p_kw": 250, "q_kvar": 80}]
    for load in loads:
        pandapower.create_load(net, buses[load["bus"]], load["p_kw"] / 1000, load["q_kvar"] / 1000)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)

    ours = feeder(lines, loads, base_kv=110)
    assert [state(ours, "bus", bus, "voltage_pu")[0] for bus in buses] == pytest.approx(list(net.res_bus.vm_pu))
    loadings = [state(ours, "power_line", name, "loading_percent")[0] for name in ("s-m", "m-l")]
    assert loadings == pytest.approx(list(net.res_trafo.loading_percent))
    assert state(ours, "power_line", "end-l", "current_a")[0] == pytest.approx(1000 * net.res_line.i_ka[0])
    assert state(ours, "power_source", "s", "p_kw")[0] == pytest.approx(1000 * net.res_ext_grid.p_mw[0])
