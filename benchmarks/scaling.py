"""Run synthetic cases of growing size, and compare an agent's time per round and its memory with the smallest.

    python benchmarks/scaling.py --out DIR [--regions 4 12 40]

With more agents than cores, the wall time of a solve includes waiting for a core. So the time per round is measured
apart, as the CPU time of each region's solver when all take turns in one process.
"""

import argparse
from pathlib import Path
from statistics import mean

from in_process import solve_in_process
from whole_runs import run_mries

from edge_agent.casefiles import write_case
from sim.synthetic import synthetic_case

TIMED_ROUNDS = 12


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--regions", type=int, nargs="+", default=[4, 12, 40])
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print("| regions | status | certified gap | rounds | seconds | ms per agent and round | largest agent, MB |")
    print("|---" * 7 + "|")
    first = None
    for count in arguments.regions:
        case = synthetic_case(count, arguments.seed)
        write_case(case, arguments.out / f"case-{count}")
        run = run_mries(arguments.out / f"case-{count}", arguments.out / f"run-{count}")
        timed = solve_in_process(case, "staged", TIMED_ROUNDS)
        per_round_ms = 1000 * mean(timed.cpu_seconds.values()) / timed.verdict.rounds
        memory_mb = max(region.peak_rss_mb or 0.0 for region in run.summary.regions.values())
        first = first or (per_round_ms, memory_mb)
        gap = "-" if run.summary.gap is None else f"{100 * run.summary.gap:.3f} %"
        print(
            f"| {count} | {run.summary.status} | {gap} | {run.summary.rounds} | {run.seconds:.0f} "
            f"| {per_round_ms:.1f} (x{per_round_ms / first[0]:.2f}) | {memory_mb:.0f} (x{memory_mb / first[1]:.2f}) |",
            flush=True,
        )


if __name__ == "__main__":
    main()
