"""Compare `staged` with the central solver on each case: cost, certified gap, rounds and whole-process time.

    python benchmarks/against_central.py CASE... --out DIR [--gap 0.001] [--time-limit 180] [--known FILE]

FILE is JSON of the form {"CASE NAME": {"cost": 1.0}}. Costs are then compared with those; --no-central skips the
central runs, and the ratio of times with them.
"""

import argparse
import json
from pathlib import Path

from whole_runs import percent_over, run_mries


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, required=True, help="folder for the runs")
    parser.add_argument("--gap", default="0.001")
    parser.add_argument("--time-limit", default="180")
    parser.add_argument("--known", type=Path)
    parser.add_argument("--no-central", action="store_true")
    arguments = parser.parse_args()
    known = json.loads(arguments.known.read_text()) if arguments.known else {}
    print(
        "| case | cost | over reference | certified gap | rounds | seconds | central cost | its seconds | time ratio |"
    )
    print("|---" * 9 + "|")
    for case in arguments.cases:
        ours = run_mries(case, arguments.out / case.name)
        reference, beside = known.get(ours.summary.case, {}).get("cost"), "- | - | -"
        if not arguments.no_central:
            flags = ("--method", "central", "--gap", arguments.gap, "--time-limit", arguments.time_limit)
            central = run_mries(case, arguments.out / f"{case.name}-central", *flags)
            reference = central.cost if reference is None else reference
            central_cost = "none" if central.cost is None else f"{central.cost:,.2f}"
            beside = f"{central_cost} | {central.seconds:.1f} | {ours.seconds / central.seconds:.2f}"
        cost = ours.summary.status if ours.cost is None else f"{ours.cost:,.2f}"
        gap = "-" if ours.summary.gap is None else f"{100 * ours.summary.gap:.3f} %"
        cells = [case.name, cost, percent_over(ours.cost, reference), gap, ours.summary.rounds, f"{ours.seconds:.1f}"]
        print("|", *(f"{cell} |" for cell in cells), beside, "|", flush=True)


if __name__ == "__main__":
    main()
