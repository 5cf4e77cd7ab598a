"""Score the curious aggregator over many runs, next to meters and to a guess from the hubs' sizes.

python benchmarks/leakage.py RUN...                 pool the scores of these run folders
python benchmarks/leakage.py --write-cases DIR      write cases to run first, whose hubs are not all the paper's
"""

import argparse
import random
from pathlib import Path

from ending import exit_with

from edge_agent.case import Case, Converter, Region
from edge_agent.casefiles import write_case
from sim import districts
from sim.measure.leakage import Leakage, RegionLeakage, pool
from sim.runs import load_summary
from sim.synthetic import synthetic_case


def varied_case(seed: int) -> Case:
    """Five hubs, each with even odds of a CHP and of a store, and with devices and loads unlike the paper's.

    The estimator expects the paper's devices, so cases that hold nothing else would overrate it.
    """
    rng = random.Random(seed)
    case = synthetic_case(5, seed)
    profiles = dict(case.profiles)
    regions = []
    for region in case.regions:
        size, cop = rng.uniform(0.5, 1), round(rng.uniform(2.5, 4), 1)
        for column in map(str, region.loads.values()):
            scale = size * rng.uniform(0.6, 1)
            profiles[column] = tuple(round(scale * kw, 1) for kw in profiles[column])
        heat_pump = districts.HEAT_PUMP.model_copy(
            update={"max_input_kw": float(round(size * rng.uniform(250, 450))), "output": {"heat": (cop,)}}
        )
        peak_kw = max(profiles[str(region.loads["heat"])])
        regions.append(_refitted(region, rng, heat_pump, peak_kw + 50 - cop * heat_pump.max_input_kw))
    return case.model_copy(update={"name": f"varied-{seed}", "regions": tuple(regions), "profiles": profiles})


def _refitted(region: Region, rng: random.Random, heat_pump: Converter, missing_heat_kw: float) -> Region:
    converters = [districts.CHILLER, heat_pump]
    if rng.random() < 0.5:
        converters.append(districts.CHP.model_copy(update={"max_input_kw": float(rng.randrange(400, 901, 100))}))
    if missing_heat_kw > 0:
        converters.append(
            districts.BOILER.model_copy(update={"max_input_kw": float(round(missing_heat_kw / 0.8 + 100))})
        )
    storages = (districts.TANK,) if rng.random() < 0.5 else ()
    return region.model_copy(update={"converters": tuple(converters), "storages": storages})


def describe(leakage: Leakage) -> str:
    lines = [f"{len(leakage.regions)} hubs: messages {leakage.share:.0%}, meters {leakage.meter_share:.0%}"]
    for load in leakage.loads:
        lines.append(
            f"  {load.carrier:12} mean {load.true_mean_kw:5.0f} kW, "
            f"error {load.error_kw:4.0f} kW by messages, {load.meter_error_kw:4.0f} by meters, "
            f"{load.guess_error_kw:4.0f} by the guess"
        )
    for device in ("chp", "store"):
        scores = [score for region in leakage.regions for score in region.devices if score.device == device]
        present = [score.inferred for score in scores if score.present]
        absent = [score.inferred for score in scores if not score.present]
        lines.append(
            f"  {device:12} right for {sum(s.inferred == s.present for s in scores)} hubs by messages, "
            f"{sum(s.metered == s.present for s in scores)} by meters, "
            f"{sum(s.guessed == s.present for s in scores)} by the guess; "
            f"found {sum(present)} of {len(present)}, wrongly claimed {sum(absent)} of {len(absent)}"
        )
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="*", type=Path, metavar="RUN")
    parser.add_argument("--write-cases", type=Path, metavar="DIR")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(101, 109))
    arguments = parser.parse_args()
    if arguments.write_cases:
        for case in map(varied_case, arguments.seeds):
            write_case(case, arguments.write_cases / case.name)
        return
    regions: list[RegionLeakage] = []
    for folder in arguments.runs:
        if (leakage := load_summary(folder).privacy.leakage) and leakage.meter_share is not None:
            print(f"{folder}: messages {leakage.share:.0%}, meters {leakage.meter_share:.0%}")
            regions += leakage.regions
    if not regions:
        parser.error("name at least one folder of a distributed run by this release")
    print(describe(pool(regions)))


if __name__ == "__main__":
    exit_with(main)
