"""Compare the whole process of `mries run` with SCIP alone on each case: cost, certified gap, rounds and time.

    python benchmarks/against_central.py CASE... --out DIR [--gap 0.001] [--time-limit 180] [--known FILE]

SCIP alone has its default settings, and is timed for building and solving only (scip_alone.py). FILE is JSON of the
form {"CASE NAME": {"cost": 1.0}}. Costs are then compared with those; --no-central skips SCIP, and the ratio of times.
"""

import argparse
import json
import subprocess
import sys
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
        "| case | cost | over reference | certified gap | rounds | seconds | SCIP's cost | its seconds | time ratio |"
    )
    print("|---" * 9 + "|")
    for case in arguments.cases:
        ours = run_mries(case, arguments.out / case.name)
        reference, beside = known.get(ours.summary.case, {}).get("cost"), "- | - | -"
        if not arguments.no_central:
            script = Path(__file__).with_name("scip_alone.py")
            command = [sys.executable, str(script), str(case), arguments.gap, arguments.time_limit]
            # In a process of its own, since SCIP's NLP heuristics crash on some days.
            ended = subprocess.run(command, capture_output=True, text=True, check=False)
            beside = f"crashed ({ended.returncode}) | - | -"
            if ended.returncode == 0:
                scip = json.loads(ended.stdout.splitlines()[-1])
                reference = scip["cost"] if reference is None else reference
                scip_cost = "none" if scip["cost"] is None else f"{scip['cost']:,.2f}"
                beside = (
                    f"{scip_cost} ({scip['status']}) | {scip['seconds']:.1f} | {ours.seconds / scip['seconds']:.2f}"
                )
        cost = ours.summary.status if ours.cost is None else f"{ours.cost:,.2f}"
        gap = "-" if ours.summary.gap is None else f"{100 * ours.summary.gap:.3f} %"
        cells = [case.name, cost, percent_over(ours.cost, reference), gap, ours.summary.rounds, f"{ours.seconds:.1f}"]
        print("|", *(f"{cell} |" for cell in cells), beside, "|", flush=True)


if __name__ == "__main__":
    main()
