"""Made-up campuses of any size, on any day, that use what real sites add to the paper's model.

    python benchmarks/sites.py DIR [--seed 0] [--hubs 3] [--step-hours 1] [--varied]

Hubs take turns at three roles: a CHP plant, a heat pump with PV and a battery, and a wood boiler with cars. They
lie in a row on one feeder and one heat main, with lines too short for losses to matter. One seed, one case.
"""

import argparse
import math
import random
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from edge_agent.case import Case
from edge_agent.casefiles import validate, write_case
from messages.rounds import Array

Section = dict[str, Any]


class _Day:
    """The weather and the market of one day, and the profiles that the hubs name."""

    def __init__(self, seed: int, step_hours: float) -> None:
        self.random = random.Random(seed)
        self.hours = np.arange(0, 24, step_hours)
        self.profiles: dict[str, Array] = {}
        self.summer = self.random.random()
        self.outside_c = -3 + 20 * self.summer + 7 * self.bump(15, 5)
        self.sun = (0.25 + 0.7 * self.summer) * self.between(0.4, 1) * self.bump(12.5, 2.2 + 1.3 * self.summer)
        self.market = self.between(0.05, 0.11) + self.between(0.02, 0.09) * (self.bump(8, 2) + 1.3 * self.bump(18.5, 2))
        self.market -= self.between(0.05, 0.22) * self.sun

    def between(self, low: float, high: float) -> float:
        return round(self.random.uniform(low, high), 3)

    def bump(self, hour: float, width: float) -> Array:
        return np.exp(-(((self.hours - hour) / width) ** 2) / 2)

    def column(self, name: str, values: Any, noise: float = 0.0) -> str:
        self.profiles[name] = np.round(values * np.array([self.random.gauss(1, noise) for _ in self.hours]), 4)
        return name

    def loads(self, name: str, heat_kw: float) -> Section:
        power = self.between(90, 260) * (1 + self.between(0.4, 1.4) * self.bump(self.between(10, 19), 3.5))
        heat = 60 + heat_kw * np.clip((18 - self.outside_c) / 21, 0, 1) * (0.7 + 0.3 * self.bump(7.5, 2.5))
        return {
            "electricity": self.column(f"{name}_electricity", power, 0.04),
            "heat": self.column(f"{name}_heat", heat, 0.03),
        }


def _store(name: str, carrier: str, capacity_kwh: float, power_kw: float, efficiency: float, **more: Any) -> Section:
    sizes = {"capacity_kwh": capacity_kwh, "initial_kwh": 0.4 * capacity_kwh, "max_power_kw": power_kw}
    losses = {"charge_efficiency": [efficiency], "discharge_efficiency": [efficiency]}
    return {"name": name, "carrier": carrier} | sizes | losses | more


def _plant(day: _Day, name: str) -> Section:
    size, choice = round(day.between(1200, 2200)), day.random.choice
    chp = {
        "name": "chp",
        "input": "gas",
        "max_input_kw": size,
        "min_input_kw": round(size * day.between(0.35, 0.6)),
        "initial_input_kw": choice([0, 0.7 * size]),
        "start_cost": round(day.between(10, 45)),
        "min_up_hours": choice([2, 3, 4]),
        "min_down_hours": choice([1, 2, 3]),
        "ramp_kw_per_hour": round(size * day.between(0.15, 0.4)),
        "cost_per_kwh": 0.005,
        "output": {"electricity": [day.between(0.35, 0.41)], "heat": [day.between(0.43, 0.49)]},
    }
    capacity = round(day.between(1500, 3200))
    return {
        "loads": day.loads(name, 800),
        "converters": [chp, {"name": "boiler", "input": "gas", "max_input_kw": 2000, "output": {"heat": [0.91]}}],
        "storages": [_store("tank", "heat", capacity, 650, 0.98, loss_per_hour=0.006, final_kwh=0.45 * capacity)],
        "sinks": [{"name": "cooler", "carrier": "heat", "max_kw": 250, "cost_per_kwh": 0.004}],
    }


def _heat_pump(day: _Day, name: str) -> Section:
    size = round(day.between(180, 340))
    pump = {"name": "heat_pump", "input": "electricity", "max_input_kw": size, "min_input_kw": round(0.3 * size)}
    pump |= {"output": {"heat": [1]}, "output_scale": day.column("cop", 2.1 + 0.06 * day.outside_c)}
    roof = day.column(f"{name}_pv", day.between(500, 1400) * day.sun)
    return {
        "loads": day.loads(name, 450),
        "converters": [pump],
        "sources": [{"name": "pv", "carrier": "electricity", "max_kw": roof}],
        "storages": [_store("battery", "electricity", 700, 300, 0.94, min_kwh=70, cost_per_kwh=0.015)],
    }


def _wood(day: _Day, name: str) -> Section:
    leaves, returns, serviced = day.random.randint(6, 9), day.random.randint(16, 19), day.random.randint(8, 14)
    away = (leaves <= day.hours) & (day.hours < returns)
    boiler = {
        "name": "wood_boiler",
        "input": "wood",
        "max_input_kw": 550,
        "min_input_kw": round(day.between(150, 260)),
        "start_cost": round(day.between(4, 14)),
        "min_up_hours": day.random.choice([3, 4, 5]),
        "availability": day.column(f"{name}_boiler_ready", (day.hours < serviced) | (day.hours >= serviced + 2)),
        "output": {"heat": [0.86]},
    }
    cars = {
        "max_discharge_kw": 0,
        "final_kwh": 400,
        "availability": day.column(f"{name}_cars_home", ~away),
        "drain_kw": day.column(f"{name}_cars_driving", 40 * away),
        "min_kwh": day.column(f"{name}_cars_least", np.where(abs(day.hours + 0.5 - leaves) < 0.6, 750, 150)),
    }
    return {
        "loads": day.loads(name, 550),
        "converters": [boiler],
        "sources": [{"name": "wood", "carrier": "wood", "max_kw": 550, "cost_per_kwh": day.between(0.03, 0.06)}],
        "storages": [_store("cars", "electricity", 1000, 200, 0.93, **cars)],
    }


def campus(seed: int, hubs: int = 3, step_hours: float = 1.0, varied: bool = False) -> Case:
    """A `varied` one may lack its feeder or its gas network, have a pipe out of service, and shed heat at a price."""
    day = _Day(seed, step_hours)
    has_feeder, has_gas_pipes = (not varied or day.random.random() < 0.6 for _ in range(2))
    regions, pipes = [], []
    for number in range(hubs):
        role = (_plant, _heat_pump, _wood)[number % 3]
        name = f"{role.__name__.strip('_')}_{number}"
        region = {"name": name, "heat_node": f"h{number}"} | role(day, name)
        region |= {"bus": f"b{number}"} if has_feeder else {}
        region |= {"gas_node": f"g{number}"} if has_gas_pipes and role is _plant else {}
        pipe = {"start": f"h{number - 1}", "end": f"h{number}", "length_km": day.between(0.2, 0.5), "max_kw": 1100}
        pipe |= {"resistance_km_k_per_kw": 26, "min_kw": day.random.choice([None, 25]), "pump_ratio": 0.007}
        pipe["one_way"] = role is _wood and day.random.random() < 0.5
        if varied:
            shedding = {"name": "shed_heat", "carrier": "heat", "max_kw": region["loads"]["heat"], "cost_per_kwh": 0.6}
            region["sources"] = [*region.get("sources", []), shedding]
            if day.random.random() < 0.4:
                pipe["in_service"] = day.column(f"{name}_pipe", abs(day.hours - day.between(3, 20)) > 2)
        regions.append(region)
        pipes.append(pipe)
    plants = math.ceil(hubs / 3)
    parts: Section = {"heat": {"supply_c": 78, "return_c": 48, "ambient_c": 9}, "heat_pipes": pipes[1:]}
    if has_feeder:
        buses = ["grid", *(region["bus"] for region in regions)]
        short = {"length_km": 0.1, "r_ohm": 4e-4, "x_ohm": 4e-4}
        parts["power_lines"] = [{"start": a, "end": b} | short for a, b in pairwise(buses)]
        limits = {"max_import_kw": 620 * hubs, "max_export_kw": round(day.between(80, 260) * hubs)}
        parts["power"] = {"base_kv": 11, "source": "grid"} | limits
    if has_gas_pipes:
        nodes = ["station", *(f"g{3 * plant}" for plant in range(plants))]
        wide = {"length_km": 0.3, "weymouth_kw_per_bar": 4000 * plants**1.5, "max_kw": 5000 * plants}
        parts["gas_pipes"] = [{"start": a, "end": b} | wide for a, b in pairwise(nodes)]
        parts["gas"] = {"source": "station", "source_pressure_bar": 4, "min_pressure_bar": 2}
    prices = {
        "electricity": day.column("import_price", day.market + day.between(0.05, 0.09)),
        "electricity_export": day.column("export_price", day.market),
        "gas": day.between(0.05, 0.085),
        "peak_per_kw": day.between(0.05, 0.3),
        "peak_so_far_kw": round(day.between(50, 200) * hubs),
        "carbon_per_kg": day.between(0.03, 0.08),
    }
    emissions = {"electricity_kg_per_kwh": day.column("grid_carbon", 0.38 - 0.25 * day.sun), "gas_kg_per_kwh": 0.2}
    case = Case.model_validate(
        {
            "name": f"campus-{hubs}-{seed}",
            "step_hours": step_hours,
            "currency": "EUR",
            "prices": prices,
            "emissions": emissions,
            "regions": regions,
            "times": [f"2026-01-15T{int(hour):02}:{round(hour % 1 * 60):02}" for hour in day.hours],
            "profiles": {name: values.tolist() for name, values in day.profiles.items()},
        }
        | parts
    )
    validate(case)
    return case


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--hubs", type=int, default=3)
    parser.add_argument("--step-hours", type=float, default=1.0)
    parser.add_argument("--varied", action="store_true", help=campus.__doc__)
    arguments = parser.parse_args()
    write_case(campus(arguments.seed, arguments.hubs, arguments.step_hours, arguments.varied), arguments.folder)


if __name__ == "__main__":
    main()
