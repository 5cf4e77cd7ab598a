"""The baseline for time: build a case's uncut model, and solve it in SCIP at its default settings.

    python benchmarks/scip_alone.py CASE GAP SECONDS

Prints JSON with the cost (of the cone relaxation, unverified), and the seconds for building and solving. Loading
Python and the case is not counted, and nothing is written.
"""

import json
import sys
import time
from pathlib import Path

import edge_agent.solving.scip  # noqa: F401  # Loaded here, so that loading is not timed.
from edge_agent.casefiles import load_case
from edge_agent.solving.cone import SolveError
from edge_agent.solving.integer import solve_integer
from edge_agent.solving.objective import Objective
from edge_agent.solving.program import Program

DEFAULTS = {"nlp/disable": False, "presolving/donotmultaggr": False}
"""What `solve_integer` would otherwise change."""


def main(folder: str, gap: str, seconds: str) -> None:
    case = load_case(Path(folder))
    started = time.perf_counter()
    program = Program(case)
    settings = {"limits/gap": float(gap), "limits/time": float(seconds)} | DEFAULTS
    try:
        found = solve_integer(program.rows, Objective.of(program.cost), program.free(), program.switches, settings)
        cost, status = program.in_currency(float(program.cost @ found.x)), found.status
    except SolveError as error:
        cost, status = None, str(error)
    print(json.dumps({"cost": cost, "status": status, "seconds": time.perf_counter() - started}))


if __name__ == "__main__":
    main(*sys.argv[1:])
