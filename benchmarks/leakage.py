"""Print how much of a guess's error in the hubs' loads each observer removes, and say if their order fails.

python benchmarks/leakage.py CASE... [--scale 20]    plan each case in this process, and again at another size
python benchmarks/leakage.py OUT...                  score an --out folder of benchmarks/closed_loop.py again
"""

import argparse
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import get_args

sys.path.insert(0, str(Path(__file__).parents[1]))

from ending import exit_with

from edge_agent.case import Case
from edge_agent.casefiles import load_case, load_open
from edge_agent.schedule_file import read_schedule
from edge_agent.verify import verify
from sim.measure.leakage import Observer
from sim.measure.privacy import Privacy, assess_plans, assess_privacy
from sim.measure.transcripts import TRANSCRIPTS_FILE, Transcripts
from sim.plant.record import judge
from sim.runs.folder import CASE_COPY, SCHEDULE
from tests.drive import drive
from tests.sim.measure.scaling import enlarged


def is_in_order(shares: Iterable[float]) -> bool:
    return (rising := [0.0, *shares]) == sorted(rising)


def show(name: str, privacy: Privacy, began_s: float) -> bool:
    """A line for the site, and one for each hub whose figures are out of order."""
    assert privacy.leakage and privacy.leakage.observers
    site, hubs = privacy.leakage.observers, {hub.region: hub.observers or {} for hub in privacy.leakage.regions}
    rows = {name: site} | {f"  {hub}": own for hub, own in hubs.items() if not is_in_order(own.values())}
    for label, shares in rows.items():
        note = f"{time.process_time() - began_s:.1f} CPU s" if is_in_order(shares.values()) else "OUT OF ORDER"
        print(f"{label:32}", *(f"{share:14.1%}" for share in shares.values()), note, flush=True)
    return is_in_order(site.values())


def score_case(name: str, case: Case) -> bool:
    driven = drive(case)
    done = verify(case, driven.schedule).schedule if driven.schedule else None
    if done is None:
        print(f"{name} ended {driven.verdict.status}, so its meters have nothing to read")
    transcript, began_s = driven.transcript, time.process_time()
    return show(name, assess_privacy(case, transcript, "staged", done), began_s)


def score_closed_loop(out: Path) -> bool:
    judged = judge(load_open(out / "run" / CASE_COPY), read_schedule(out / "run" / SCHEDULE), {})
    plans, began_s = Transcripts(out / "services"), time.process_time()
    return show(out.name, assess_plans(judged.served, plans, judged.verification.schedule), began_s)


def main() -> int:
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    flags.add_argument("folders", nargs="+", type=Path)
    flags.add_argument("--scale", type=float, help="the factor on all powers")
    given, in_order = flags.parse_args(), []
    print(" " * 32, *(f"{observer:>14}" for observer in get_args(Observer)))
    for folder in given.folders:
        if (folder / "services" / TRANSCRIPTS_FILE).exists():
            in_order.append(score_closed_loop(folder))
            continue
        case = load_case(folder)
        in_order.append(score_case(case.name, case))
        if given.scale:
            in_order.append(score_case(f"{case.name} x {given.scale:g}", enlarged(case, given.scale)))
    return 0 if all(in_order) else 1


if __name__ == "__main__":
    exit_with(main)
