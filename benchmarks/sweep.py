"""Run `staged` on many days, and count those that are early and cheap enough.

    python benchmarks/sweep.py CASE... --known BEST_KNOWN.json [--max-rounds 100] [--jobs 2]

A day passes with a verified schedule by round 45, and by the last round a cost within 0.1 % of the best known one, or
3 in its currency if that is more. BEST_KNOWN.json gives {"NAME": {"cost": ...}} for each case.
"""

import argparse
import json
import statistics
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from in_process import solve_in_process

from edge_agent.casefiles import load_case
from edge_agent.verify import verify

EARLY_ROUND, SHARE, AMOUNT = 45, 1e-3, 3.0


class Day(NamedTuple):
    name: str
    rounds: int
    first_round: int | None
    cost: float | None
    """None without a verified schedule."""


def solve_day(folder: Path, max_rounds: int) -> Day:
    case = load_case(folder)
    solved = solve_in_process(case, "staged", max_rounds)
    checked = verify(case, solved.schedule) if solved.schedule else None
    cost = checked.cost.total if checked and checked.cost and not checked.faults else None
    return Day(case.name, solved.verdict.rounds, solved.first_round, cost)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--known", type=Path, required=True)
    parser.add_argument("--max-rounds", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=2)
    arguments = parser.parse_args()
    known = json.loads(arguments.known.read_text())
    firsts, early, cheap, both = [], 0, 0, 0
    print("| day | first schedule | rounds | cost | over best known |\n|---|---|---|---|---|")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for day in pool.map(partial(solve_day, max_rounds=arguments.max_rounds), arguments.cases):
            if day.cost is None or day.first_round is None:
                print(f"| {day.name} | none | {day.rounds} | | |", flush=True)
                continue
            best = known[day.name]["cost"]
            is_early, is_cheap = day.first_round <= EARLY_ROUND, day.cost - best <= max(SHARE * abs(best), AMOUNT)
            firsts.append(day.first_round)
            early, cheap, both = early + is_early, cheap + is_cheap, both + (is_early and is_cheap)
            over = f"{day.cost - best:+.2f}" + " (missed)" * (not is_cheap)
            print(f"| {day.name} | {day.first_round} | {day.rounds} | {day.cost:.2f} | {over} |", flush=True)
    print(f"\nOf {len(arguments.cases)} days, {len(firsts)} are verified, {early} early, {cheap} cheap, {both} both.")
    if firsts:
        print(f"The first schedule came in round {statistics.median(firsts):g} (median), at worst {max(firsts)}.")


if __name__ == "__main__":
    main()
