"""Work out both baselines in a process of their own, while the closed loop runs: python -m sim.yardsticks FOLDER."""

import sys
from pathlib import Path

from edge_agent.casefiles import load_open
from edge_agent.solving.cone import SolveError
from edge_agent.verify.findings import TOLERANCES
from mries_common.files.atomic import write_atomically
from sim.plant.record import Judged
from sim.runs.closed_loop import Yardstick
from sim.runs.totals import totals_of
from sim.yardsticks.carrying_out import by_rules, with_foresight


def _yardstick(judged: Judged) -> Yardstick:
    found = judged.verification
    problems = [*map(str, found.faults), *(str(each) for each in judged.unmet if each.kwh > TOLERANCES["kWh"])]
    if found.cost is None:
        return Yardstick(problems=tuple(problems))
    return Yardstick(
        cost=found.cost,
        peak_import_kw=totals_of(judged.served, found.schedule).peak_import_kw,
        unserved_kwh=judged.unserved_kwh,
        starts=judged.starts,
        problems=tuple(problems),
    )


def main(folder: Path) -> None:
    case = load_open(folder)
    for name, run in (("rules", by_rules), ("foresight", with_foresight)):
        try:
            found = _yardstick(run(case))
        except SolveError as error:
            found = Yardstick(problems=(f"the solver found no schedule ({error})",))
        write_atomically(folder / f"{name}.json", found.model_dump_json())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
