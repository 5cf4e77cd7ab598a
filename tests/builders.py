"""Tiny cases for tests."""

from edge_agent.case import Case

HEAT_PUMP = {"name": "heat_pump", "input": "electricity", "max_input_kw": 400, "output": {"heat": [3.0]}}
BOILER = {"name": "boiler", "input": "gas", "max_input_kw": 900, "output": {"heat": [0.8]}}
CHP = {
    "name": "chp",
    "input": "gas",
    "max_input_kw": 900,
    "segments": 2,
    "output": {"electricity": [0.2305, 0.000115], "heat": [0.3228, 0.0001611]},
}
TANK = {
    "name": "tank",
    "carrier": "heat",
    "capacity_kwh": 1000,
    "initial_kwh": 500,
    "max_power_kw": 400,
    "charge_efficiency": [0.9],
    "discharge_efficiency": [0.9],
}
GAS = {"source": "station", "source_pressure_bar": 4.0, "min_pressure_bar": 2.5}
HEAT = {"supply_c": 90, "return_c": 50, "ambient_c": 10}


def line(start, end, **changes):
    return {"start": start, "end": end, "length_km": 1.0, "r_ohm": 0.8, "x_ohm": 0.5} | changes


def gas_pipe(start, end, **changes):
    return {"start": start, "end": end, "length_km": 1.0, "weymouth_kw_per_bar": 2200, "max_kw": 4000} | changes


def heat_pipe(start, end, **changes):
    limits = {"min_kw": 60, "max_kw": 800, "pump_ratio": 0.006}
    return {"start": start, "end": end, "length_km": 1.0, "resistance_km_k_per_kw": 24.7} | limits | changes


def case_of(prices=(0.05, 0.17, 0.11), profiles=None, **parts):
    """A case with one bus and one idle hub, and whatever `parts` put in their place."""
    return Case.model_validate(
        {
            "name": "tiny",
            "step_hours": 1.0,
            "currency": "EUR",
            "prices": {"electricity": "price", "gas": 0.04},
            "power": {"base_kv": 12.66, "source": "1", "source_voltage_pu": 1.03},
            "regions": [{"name": "only", "bus": "1"}],
            "times": [f"2026-03-10T{hour:02}:00" for hour in range(len(prices))],
            "profiles": {"price": prices} | (profiles or {}),
        }
        | parts
    )


def hub(name, bus, number, heat, converters, storages=()):
    return {
        "name": name,
        "bus": bus,
        "gas_node": f"g{number}",
        "heat_node": f"h{number}",
        "loads": {"electricity": 300.0, "heat": heat},
        "converters": converters,
        "storages": storages,
    }


def two_hubs(**changes):
    parts = {
        "profiles": {"north_heat": (500, 700, 600), "south_heat": (300, 200, 450)},
        "gas": GAS,
        "heat": HEAT,
        "regions": [
            hub("north", "2", 1, "north_heat", [HEAT_PUMP]),
            hub("south", "4", 2, "south_heat", [CHP, BOILER], [TANK]),
        ],
        "power_lines": [line("1", "2"), line("2", "3"), line("3", "4", length_km=1.5)],
        "power_loads": [{"bus": "3", "p_kw": 200, "q_kvar": 80}],
        "gas_pipes": [gas_pipe("station", "g1"), gas_pipe("g1", "g2")],
        "heat_pipes": [heat_pipe("h1", "h2")],
    }
    return case_of(**parts | changes)


def three_hubs(**changes):
    parts = {
        "profiles": {"north_heat": (500, 700, 600), "south_heat": (300, 200, 450), "sun": (0, 0.8, 0.3)},
        "regions": [
            hub("north", "2", 1, "north_heat", [HEAT_PUMP]),
            hub("south", "4", 2, "south_heat", [CHP, BOILER], [TANK]),
            hub("east", "5", 3, 150.0, [HEAT_PUMP, CHP]),
        ],
        "power_lines": [line("1", "2"), line("2", "3"), line("3", "4", length_km=1.5), line("5", "3", length_km=2)],
        "generators": [{"name": "solar", "bus": "5", "max_kw": 300, "profile": "sun"}],
        "gas_pipes": [gas_pipe("station", "g1"), gas_pipe("g1", "g2"), gas_pipe("g1", "g3")],
        "heat_pipes": [heat_pipe("h1", "h2"), heat_pipe("h2", "h3"), heat_pipe("h3", "h1")],
    }
    return two_hubs(**parts | changes)
