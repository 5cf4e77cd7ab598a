"""Weigh each ingredient of `staged` by leaving it out: rounds, and cost over that of the whole recipe.

python benchmarks/ablation.py CASE... [--max-rounds 200]
"""

import argparse
import math
from dataclasses import fields, replace
from pathlib import Path

from in_process import solve_in_process
from whole_runs import percent_over

from cloud_broker.methods.recipe import DEFAULT_RECIPE, Recipe
from edge_agent.casefiles import load_case


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path, nargs="+")
    parser.add_argument("--max-rounds", type=int, default=200)
    arguments = parser.parse_args()
    cases = [load_case(folder) for folder in arguments.cases]
    print("| without |", *(f"{case.name} |" for case in cases))
    print("|---" * (len(cases) + 1) + "|")
    whole = [solve_in_process(case, "staged", arguments.max_rounds).verdict for case in cases]
    print("| nothing |", *(f"{verdict.rounds}, {verdict.cost or math.nan:.2f} |" for verdict in whole), flush=True)
    for ingredient in fields(Recipe):
        recipe, cells = replace(DEFAULT_RECIPE, **{ingredient.name: False}), []
        for case, reference in zip(cases, whole, strict=True):
            verdict = solve_in_process(case, "staged", arguments.max_rounds, recipe).verdict
            cells.append(f"{verdict.rounds}, {percent_over(verdict.cost, reference.cost)}" if verdict.cost else "fails")
        print(f"| {ingredient.name.replace('_', ' ')} |", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()
