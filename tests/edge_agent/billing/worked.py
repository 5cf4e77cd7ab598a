"""A plant that sends heat to some houses, for two hours at 0.10 a kWh and 1.00 for each kW of peak.

The plant's heat pump (COP 2) makes the houses' 90 and 40 kW of heat and the pipe's loss of 10 kW from 50 and 25 kW.
With the houses' own 100 and 20 kW, the site imports 150 and 45 kW, for 19.50 and a peak charge of 150.
One more kWh of electricity costs 1.10 in the peak hour and 0.10 in the other, and one of heat half of that.
"""

from edge_agent.case import Case
from tests.sim.worked_case import heat_pipe

PRICES = {"electricity": (1.1, 0.1), "heat": (0.55, 0.05)}
HEATER = {"name": "heater", "input": "electricity", "max_input_kw": 200, "output": {"heat": [1]}}


def billed_case(plant="plant", heater=HEATER, **prices):
    heat_pump = HEATER | {"name": "heat_pump", "output": {"heat": [2]}}
    houses = {"loads": {"electricity": "lights", "heat": "warmth"}, "converters": [heater] if heater else []}
    return Case.model_validate(
        {
            "name": "billed",
            "currency": "EUR",
            "step_hours": 1,
            "times": ["2026-01-05T08:00", "2026-01-05T09:00"],
            "profiles": {"lights": [100, 20], "warmth": [90, 40]},
            "prices": {"electricity": 0.1, "peak_per_kw": 1.0} | prices,
            "heat": {"supply_c": 90, "return_c": 50, "ambient_c": 10},
            "regions": [
                {"name": plant, "heat_node": "h1", "converters": [heat_pump]},
                {"name": "houses", "heat_node": "h2", **houses},
            ],
            "heat_pipes": [heat_pipe("h1", "h2", pump_ratio=0)],
        }
    )


def two_hours(shares=(None, None, None), **settlement):
    """The example of docs/how-it-works/bills.md."""
    heat_pump = HEATER | {"name": "heat_pump", "max_input_kw": 150, "output": {"heat": [3]}}
    boiler = {"name": "boiler", "input": "gas", "max_input_kw": 400, "output": {"heat": [0.8]}}
    regions = [
        {"name": "plant", "heat_node": "plant", "converters": [heat_pump]},
        {"name": "houses", "heat_node": "houses", "loads": {"heat": "warmth"}, "converters": [boiler]},
        {"name": "shop", "loads": {"electricity": "lights"}},
    ]
    pipe = {"start": "plant", "end": "houses", "length_km": 1, "resistance_km_k_per_kw": 15.079645}
    return Case.model_validate(
        {
            "name": "two-hours",
            "currency": "EUR",
            "step_hours": 1,
            "times": ["2026-01-15T08:00", "2026-01-15T09:00"],
            "profiles": {"warmth": [270, 180], "lights": [100, 50], "heat_price": [0.05, 0.05]},
            "prices": {"electricity": 0.12, "gas": 0.072, "peak_per_kw": 0.06},
            "heat": {"supply_c": 80, "return_c": 50, "ambient_c": 8},
            "settlement": settlement,
            "regions": [region | {"share": share} for region, share in zip(regions, shares, strict=True)],
            "heat_pipes": [pipe | {"max_kw": 600, "pump_ratio": 0}],
        }
    )
