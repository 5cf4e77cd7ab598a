"""Run both published methods over the same values of rho, in one process, and print a table to choose from.

python benchmarks/published_rho.py CASE [--exponents -5 -3 -1] [--methods nested consensus]
"""

import argparse
import time
from pathlib import Path

import numpy as np

from cloud_broker.methods import published
from cloud_broker.methods.coordinator import Coordinator
from cloud_broker.results import RoundStats, Verdict
from edge_agent.case import Case
from edge_agent.casefiles import load_case
from edge_agent.solving.region import RegionSolver
from messages.errors import MriesError
from messages.system import DistributedMethod
from sim.partition import partition

NEAR = 1e-3


def solve(case: Case, method: DistributedMethod) -> tuple[Verdict, list[RoundStats]]:
    cut = partition(case)
    solvers = {name: RegionSolver(region, method) for name, region in cut.regions.items()}
    coordinator, history = Coordinator(cut.system, method), []
    while coordinator.verdict is None:
        replies = {name: solvers[name].answer(coordinator.round, order) for name, order in coordinator.orders.items()}
        totals = np.sum([totals for _, totals in replies.values()], axis=0)
        history.append(coordinator.advance({name: answer for name, (answer, _) in replies.items()}, totals))
    return coordinator.verdict, history


def describe(method: DistributedMethod, verdict: Verdict, history: list[RoundStats]) -> str:
    own = [stats for stats in history if stats.stage == method]
    met = f"met in round {len(own)}" in verdict.reason
    if (cost := verdict.cost) is None:
        return f"{len(own) if met else 'never'} | {verdict.rounds} | {verdict.status} | -"
    far = [stats.round for stats in history if stats.cost is None or abs(stats.cost - cost) > NEAR * abs(cost)]
    return f"{len(own) if met else 'never'} | {verdict.rounds} | {cost:.2f} | {max(far, default=0) + 1}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", type=Path)
    parser.add_argument("--exponents", type=int, nargs="+", default=[-5, -3, -1], help="base-2 logarithms of rho")
    parser.add_argument("--methods", nargs="+", choices=list(published.RHO_EXPONENT), default=["nested", "consensus"])
    arguments = parser.parse_args()
    try:
        case = load_case(arguments.case)
    except MriesError as error:
        parser.error(str(error))
    print("| method | rho | own rule met in round | rounds | cost | cost stays within 0.1 % from round | time ratio |")
    print("|---" * 7 + "|")
    first_seconds = None
    for exponent in arguments.exponents:
        for method in arguments.methods:
            published.RHO_EXPONENT[method] = exponent
            start = time.process_time()
            row = describe(method, *solve(case, method))
            seconds = time.process_time() - start
            first_seconds = first_seconds or seconds
            print(f"| `{method}` | 2^{exponent} | {row} | {seconds / first_seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main()
