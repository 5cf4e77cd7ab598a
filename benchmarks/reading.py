"""Show how the time to read, check and partition a case grows with its size.

    python benchmarks/reading.py [--repeats N] [--factor 10]

Each row grows one dimension of a synthetic case by the factor. Times are the least CPU time of N tries.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

from edge_agent.case import Case, PowerLine, PowerLoad
from edge_agent.casefiles import CaseError, load_case, write_case
from sim.partition import partition
from sim.synthetic import synthetic_case


@dataclass(frozen=True)
class Dimension:
    name: str
    usual: int
    make: Callable[[int], Case]
    is_valid: bool = True


def with_steps(steps: int) -> Case:
    case = synthetic_case(12, 0)
    times = tuple((datetime(2026, 1, 1) + timedelta(hours=hour)).isoformat(timespec="minutes") for hour in range(steps))
    profiles = {name: tuple(day[hour % 24] for hour in range(steps)) for name, day in case.profiles.items()}
    return case.model_copy(update={"times": times, "profiles": profiles})


def with_buses(buses: int) -> Case:
    """One long chain, the worst shape for anything that walks to the source."""
    case = synthetic_case(4, 0)
    chain = [case.regions[0].bus, *(f"extra{number}" for number in range(buses))]
    lines = (PowerLine(start=a, end=b, length_km=0.01, r_ohm=0.001, x_ohm=0.001) for a, b in pairwise(chain))
    loads = (PowerLoad(bus=bus, p_kw=0.1) for bus in chain)
    return case.model_copy(
        update={"power_lines": (*case.power_lines, *lines), "power_loads": (*case.power_loads, *loads)}
    )


def with_faults(buses: int) -> Case:
    """Every load is at a misspelt bus, so that every row is reported."""
    case = with_buses(buses)
    loads = tuple(load.model_copy(update={"bus": f"{load.bus}?"}) for load in case.power_loads)
    return case.model_copy(update={"power_loads": loads})


DIMENSIONS = (
    Dimension("regions", 12, lambda regions: synthetic_case(regions, 0)),
    Dimension("steps", 168, with_steps),
    Dimension("buses", 1000, with_buses),
    Dimension("faulty rows", 1000, with_faults, is_valid=False),
)


def seconds(case: Case, repeats: int, is_valid: bool = True) -> float:
    tries = []
    with TemporaryDirectory() as scratch:
        write_case(case, Path(scratch))
        for _ in range(repeats):
            started = time.process_time()
            try:
                partition(load_case(Path(scratch)))
            except CaseError:
                if is_valid:
                    raise
            tries.append(time.process_time() - started)
    return min(tries)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--factor", type=int, default=10)
    arguments = parser.parse_args()
    seconds(synthetic_case(2, 0), 1)  # The first read builds the validators.
    print("| grown | from | to | ms before | ms after | ratio |\n|---|---|---|---|---|---|")
    for dimension in DIMENSIONS:
        sizes = (dimension.usual, arguments.factor * dimension.usual)
        small, large = (1000 * seconds(dimension.make(size), arguments.repeats, dimension.is_valid) for size in sizes)
        print(f"| {dimension.name} | {sizes[0]:,} | {sizes[1]:,} | {small:.0f} | {large:.0f} | {large / small:.1f} |")


if __name__ == "__main__":
    main()
