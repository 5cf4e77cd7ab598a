"""Build case folders from a year of public data.

    python benchmarks/build_days.py DATA --out DIR [--seed N] [--set sweep|twists|minimums]

The sweep has 60 days, every other one with negative prices or a voltage limit that binds. The 32 twists each stress
one thing. The 16 minimums have six steps, and heat pipes that carry at least 200 to 400 kW.
DATA holds matpower/CASE.m, loads/BUILDING.csv (hour, electric_kw, heat_kw, cool_kw), prices/de_lu_day_ahead_2024.csv
(time, price_eur_per_mwh) and renewables/de_2024_pv_wind.csv (pv_pu, wind_onshore_pu), all hourly from 1 January.
The seed places hubs and generators, and picks the days that stand for a month.
"""

import argparse
import csv
import math
import random
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Literal

import numpy as np

from edge_agent.case import Case, GasLoad, Generator, PowerLine, PowerLoad, PowerSettings, Prices, Storage
from edge_agent.casefiles import write_case
from edge_agent.trees import outward
from messages.rounds import Array
from mries.importers.matpower import read_matpower
from mries.importers.radial import Feeder, radial_feeder
from sim import districts

# The 99.5th percentile of a building's electric, heat and cooling load is scaled to these kW, and the rest clipped.
BUILDINGS = {
    "residential": ("residential_midrise_apartment", (450, 1400, 500)),
    "office": ("office_large", (650, 2200, 900)),
    "business": ("business_large_hotel", (850, 1000, 1000)),
    "industrial": ("hospital", (750, 2300, 800)),
}
FEEDER_LOAD_SHARE = 0.4
OHM_PER_KM = 0.6
BATTERY = Storage(
    name="battery",
    carrier="electricity",
    capacity_kwh=1000,
    initial_kwh=500,
    max_power_kw=400,
    charge_efficiency=(0.95,),
    discharge_efficiency=(0.95,),
)

Twist = Literal[
    "quarters", "shared-bus", "at-source", "chain", "junction", "no-heat",
    "battery", "export", "surplus", "voltage", "gas-limit", "line-limit", "minimums",
]  # fmt: skip


@dataclass(frozen=True)
class Day:
    when: str
    """A month, or a ranking of the year's days with a place in it."""
    feeder: str
    twists: tuple[Twist, ...] = ()
    regions: int = 4


DAYS = (
    Day("jan", "case33bw"),
    Day("feb", "case69", ("shared-bus",)),
    Day("mar", "case22", ("quarters",)),
    Day("apr", "case33bw", ("at-source",)),
    Day("may", "case69", ("chain",)),
    Day("jun", "case22", regions=3),
    Day("jul", "case33bw"),
    Day("aug", "case85"),
    Day("sep", "case69", ("battery",)),
    Day("oct", "case22", ("no-heat",)),
    Day("nov", "case118zh", regions=6),
    Day("dec", "case22", ("junction",)),
    Day("spike1", "case33bw"),
    Day("spike2", "case69"),
    Day("spike3", "case22", ("battery", "export")),
    Day("spike4", "case33bw", ("quarters",)),
    Day("negative1", "case33bw"),
    Day("negative2", "case69"),
    Day("negative3", "case22", ("battery",)),
    Day("negative4", "case33bw", ("quarters",)),
    Day("warm1", "case69"),
    Day("warm2", "case22", ("chain",), regions=3),
    Day("sunny1", "case33bw", ("surplus",)),
    Day("windy1", "case22", ("surplus", "export")),
    Day("short1", "case33bw", ("shared-bus",)),
    Day("long1", "case69", ("at-source",)),
    Day("cold1", "case22"),
    Day("feb", "case33bw", ("voltage",)),
    Day("spike5", "case33bw", ("gas-limit",)),
    Day("windy2", "case69", ("line-limit",)),
    Day("apr", "case136ma", regions=6),
    Day("dec", "case22", ("quarters", "chain"), regions=3),
)
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
FEEDERS = ("case33bw", "case22", "case33bw", "case69", "case33bw")


def sweep_days(rng: random.Random) -> list[Day]:
    days = []
    for number in range(30):
        feeder, month = FEEDERS[number % len(FEEDERS)], MONTHS[number % len(MONTHS)]
        hard = Day(month, feeder, ("voltage",)) if number % 3 == 2 else Day(f"negative{rng.randint(1, 80)}", feeder)
        days += [Day(month, feeder), hard]
    return days


def minimum_days(rng: random.Random) -> list[Day]:
    return [Day(rng.choice(MONTHS), "case22", ("minimums",), regions=3 + number % 2) for number in range(16)]


SETS = {"sweep": sweep_days, "twists": lambda _: DAYS, "minimums": minimum_days}


@dataclass(frozen=True)
class Year:
    times: list[datetime]
    series: dict[str, Array]
    hours_of: dict[str, list[int]]
    """The rows of each date."""


def read_columns(path: Path) -> dict[str, list[str]]:
    with path.open(newline="") as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


def read_year(data: Path) -> Year:
    prices = read_columns(data / "prices" / "de_lu_day_ahead_2024.csv")
    weather = read_columns(data / "renewables" / "de_2024_pv_wind.csv")
    series = {
        "electricity_price": np.array(prices["price_eur_per_mwh"], dtype=float) / 1000,
        "sun": np.array(weather["pv_pu"], dtype=float),
        "wind": np.array(weather["wind_onshore_pu"], dtype=float),
    }
    for kind, (building, peaks_kw) in BUILDINGS.items():
        table = read_columns(data / "loads" / f"{building}.csv")
        columns = ("electric_kw", "heat_kw", "cool_kw")
        for carrier, column, peak_kw in zip(districts.LOAD_CARRIERS, columns, peaks_kw, strict=True):
            load = np.array(table[column], dtype=float)
            series[f"{kind}_{carrier}"] = peak_kw * np.minimum(load / np.percentile(load, 99.5), 1)
    series["feeder"] = series["residential_electricity"] / series["residential_electricity"].max()
    hours_of = defaultdict(list)
    for hour, time in enumerate(prices["time"][: min(map(len, series.values()))]):
        hours_of[time[:10]].append(hour)
    return Year([datetime.fromisoformat(time) for time in prices["time"]], series, dict(hours_of))


def pick_date(year: Year, when: str, rng: random.Random) -> str:
    if when in MONTHS:
        return rng.choice([date for date in year.hours_of if int(date[5:7]) == MONTHS.index(when) + 1])
    ranking = when.rstrip("0123456789")
    heat_kw = sum((year.series[f"{kind}_heat"] for kind in districts.KINDS), np.zeros(1))

    def score(date: str) -> float:
        hours = year.hours_of[date]
        price = year.series["electricity_price"][hours]
        scores = {
            "spike": price.max(),
            "negative": -price.min(),
            "warm": -heat_kw[hours].mean(),
            "cold": heat_kw[hours].mean(),
            "sunny": year.series["sun"][hours].mean(),
            "windy": year.series["wind"][hours].mean(),
            "short": -len(hours),
            "long": len(hours),
        }
        return float(scores[ranking])

    return sorted(year.hours_of, key=score, reverse=True)[int(when.removeprefix(ranking)) - 1]


def build(data: Path, year: Year, number: int, day: Day, seed: int) -> Case:
    """Place the hubs again until the feeder can carry them, as a planner would."""
    rng = random.Random(f"{seed}/{number}")
    hours = year.hours_of[pick_date(year, day.when, rng)]
    if "minimums" in day.twists:
        first = rng.randrange(len(hours) - 6)
        hours = hours[first : first + 6]
    feeder = radial_feeder(read_matpower(data / "matpower" / f"{day.feeder}.m"))
    name = "-".join((f"{number:02}", day.when, day.feeder, *day.twists))
    for _ in range(1000):
        case = draw(name, day, year, hours, feeder, rng)
        if stress(case, own_power=True)[0] >= 0.965:
            return with_feeder_limits(case, day)
    raise SystemExit(f"{name}: no position of the hubs keeps the voltage up; try another seed")


def draw(name: str, day: Day, year: Year, hours: list[int], feeder: Feeder, rng: random.Random) -> Case:
    per_hour = 4 if "quarters" in day.twists else 1

    def sample(column: str, digits: int, scale: float = 1.0) -> tuple[float, ...]:
        at = hours[0] + np.arange(len(hours) * per_hour) / per_hour
        # An hourly price holds for its hour, so quarter hours bring ties.
        at = np.floor(at) if column == "electricity_price" else at
        values = np.interp(at, np.arange(len(year.series[column])), year.series[column])
        return tuple(np.round(scale * values, digits).tolist())

    buses = sorted({bus for line in feeder.lines for bus in (line.start, line.end)}, key=int)
    sites = rng.sample([bus for bus in buses if bus != feeder.source], day.regions + 3)
    if "shared-bus" in day.twists:
        sites[2] = sites[0]
    if "at-source" in day.twists:
        sites[1] = feeder.source
    heated = "no-heat" not in day.twists
    hubs = [districts.district(i, sites[i], on_heat_network=heated) for i in range(day.regions)]
    if "battery" in day.twists:
        hubs[1] = hubs[1].model_copy(update={"storages": (BATTERY,)})
    profiles = {column: sample(column, 5) for column in ("electricity_price", "feeder", "sun", "wind")}
    for index, hub in enumerate(hubs):
        scale = 1.0 if index < len(districts.KINDS) else rng.uniform(0.7, 0.95)
        for carrier, column in hub.loads.items():
            profiles[str(column)] = sample(f"{districts.kind_of(index)}_{carrier}", 1, scale)
        if not heated:
            own_heat_kw = 2300 if districts.BOILER in hub.converters else 1600
            profiles[str(hub.loads["heat"])] = tuple(min(kw, own_heat_kw) for kw in profiles[str(hub.loads["heat"])])

    heat_pipes = districts.heat_pipes(day.regions, ring="chain" not in day.twists)
    if "junction" in day.twists:
        spokes = (districts.heat_pipe("junction", f"h{i}", km) for i, km in ((1, 0.6), (3, 0.5), (4, 0.7)))
        heat_pipes = (*heat_pipes[:2], *spokes)
    if "minimums" in day.twists:
        heat_pipes = tuple(pipe.model_copy(update={"min_kw": rng.randrange(200, 401, 50)}) for pipe in heat_pipes)
    # A trunk of 1,500 kW per bar cannot feed every CHP at once.
    trunk_kw_per_bar = 1500 if "gas-limit" in day.twists else round(5300 * max(day.regions / 4, 1) ** 1.5)
    renewables = 5 if "surplus" in day.twists else 1
    starts = [year.times[hour] + timedelta(hours=part / per_hour) for hour in hours for part in range(per_hour)]
    return Case(
        name=name,
        step_hours=1 / per_hour,
        currency="EUR",
        prices=Prices(electricity="electricity_price", gas=0.04),
        power=PowerSettings(
            base_kv=feeder.base_kv,
            source=feeder.source,
            source_voltage_pu=1.03,
            max_export_kw=1000 if "export" in day.twists else 0,
        ),
        gas=districts.GAS,
        heat=districts.HEAT if heated else None,
        regions=tuple(hubs),
        times=tuple(start.isoformat(timespec="minutes")[: 16 if len(hours) == 24 else None] for start in starts),
        profiles=profiles,
        power_lines=tuple(
            PowerLine(
                start=line.start,
                end=line.end,
                r_ohm=round(line.r_ohm, 6),
                x_ohm=round(line.x_ohm, 6),
                length_km=max(round(math.hypot(line.r_ohm, line.x_ohm) / OHM_PER_KM, 3), 0.01),
            )
            for line in feeder.lines
        ),
        power_loads=tuple(
            PowerLoad(
                bus=load.bus,
                p_kw=round(FEEDER_LOAD_SHARE * load.p_kw, 2),
                q_kvar=round(FEEDER_LOAD_SHARE * load.q_kvar, 2),
                profile="feeder",
            )
            for load in feeder.loads
        ),
        generators=(
            Generator(name="solar", bus=sites[-3], max_kw=600 * renewables, profile="sun"),
            Generator(name="wind", bus=sites[-2], max_kw=500 * renewables, profile="wind"),
            Generator(name="diesel", bus=sites[-1], max_kw=300, cost_per_kwh=0.16),
        ),
        gas_pipes=tuple(
            pipe for i in range(day.regions) for pipe in districts.gas_branch(i, trunk_kw_per_bar, 2500 * day.regions)
        ),
        gas_loads=tuple(GasLoad(node=f"t{i + 1}", kw=150, profile="feeder") for i in range(day.regions)),
        heat_pipes=heat_pipes if heated else (),
    )


def stress(case: Case, *, own_power: bool) -> tuple[float, float]:
    """The lowest voltage (pu) and the largest power in the first line (kVA), by lossless DistFlow.

    With `own_power`, CHPs and the diesel run flat out: about the least that the feeder can be asked to carry.
    Without it they run only where heat pumps fall short.
    """
    kva: dict[str, Array] = defaultdict(lambda: np.zeros((2, case.steps)))
    for load in case.power_loads:
        kva[load.bus] += np.outer((load.p_kw, load.q_kvar), case.series(load.profile))
    for unit in case.generators:
        kva[unit.bus][0] -= unit.max_kw * case.series(unit.profile) * (own_power or not unit.cost_per_kwh)
    chiller_kw = np.linspace(0, 400, 9)
    cooling_kw = np.polynomial.polynomial.polyval(chiller_kw, (0, *districts.CHILLER.output["cooling"]))
    for hub in case.regions:
        electricity, heat, cooling = (case.series(hub.loads[carrier]) for carrier in districts.LOAD_CARRIERS)
        chp_heat = np.clip(heat if own_power else heat - 1200, 0, 420)
        heat_pump = np.minimum((heat - chp_heat) / 3, 400)
        kva[hub.bus][0] += electricity + np.interp(cooling, cooling_kw, chiller_kw) + heat_pump - chp_heat / 1.4
    tree = outward(case.power_lines, str(case.power.source))
    for parent, child, _ in reversed(tree):
        kva[parent] += kva[child]
    squared = {str(case.power.source): np.full(case.steps, case.power.source_voltage_pu**2)}
    for parent, child, line in tree:
        drop = line.r_ohm * kva[child][0] + line.x_ohm * kva[child][1]
        squared[child] = squared[parent] - 2 * drop / (1000 * case.power.base_kv**2)
    return math.sqrt(min(v.min() for v in squared.values())), float(np.hypot(*kva[tree[0][1]]).max())


def with_feeder_limits(case: Case, day: Day) -> Case:
    """Put a limit that is to bind halfway between the two stresses."""
    (best_pu, least_kva), (worst_pu, most_kva) = stress(case, own_power=True), stress(case, own_power=False)
    lowest_pu = 0.95
    if "voltage" in day.twists:
        lowest_pu = round((best_pu + worst_pu) / 2 - 0.002, 3)
    lines = case.power_lines
    if "line-limit" in day.twists:
        max_a = round((least_kva + most_kva) / 2 / (math.sqrt(3) * case.power.base_kv))
        lines = (lines[0].model_copy(update={"max_a": float(max_a)}), *lines[1:])
    power = case.power.model_copy(update={"voltage_limits_pu": (lowest_pu, 1.05)})
    return case.model_copy(update={"power": power, "power_lines": lines})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--set", choices=SETS, default="sweep")
    arguments = parser.parse_args()
    year = read_year(arguments.data)
    for number, day in enumerate(SETS[arguments.set](random.Random(arguments.seed)), start=1):
        case = build(arguments.data, year, number, day, arguments.seed)
        write_case(case, arguments.out / case.name)
        print(f"{case.name}: {case.times[0][:10]}, {len(case.regions)} regions, {case.steps} steps")


if __name__ == "__main__":
    main()
