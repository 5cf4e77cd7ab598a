"""Run `mries run` as a user would, and time the whole process."""

import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from sim.runs import Summary, load_summary


@dataclass(frozen=True)
class WholeRun:
    summary: Summary
    seconds: float

    @property
    def cost(self) -> float | None:
        """The verified cost, if there is a feasible schedule."""
        return self.summary.cost.total if self.summary.status == "feasible" else None


def run_mries(case: Path, out: Path, *flags: str) -> WholeRun:
    command = [str(Path(sys.executable).with_name("mries")), "run", str(case), "--out", str(out), *flags]
    started = time.perf_counter()
    finished = subprocess.run(command, capture_output=True, text=True, check=False)
    seconds = time.perf_counter() - started
    if finished.returncode not in (0, 3, 4):
        raise SystemExit(f"{' '.join(command)} exited with {finished.returncode}:\n{finished.stderr}")
    return WholeRun(load_summary(out), seconds)


def percent_over(cost: float | None, reference: float | None) -> str:
    return "-" if cost is None or not reference else f"{100 * (cost - reference) / abs(reference):+.3f} %"
