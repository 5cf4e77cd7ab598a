"""What the boards and the status page show of a running deployment."""

import json
import urllib.request
from collections.abc import Sequence
from pathlib import Path

from guest.shell import say, wait_until

HEALTH = "http://127.0.0.1:8750/health"


def runs_on(boards: Sequence[Path]) -> list[str | None]:
    """The run that made the plan in each board's output folder."""
    plans = [board / "plan.json" for board in boards]
    return [json.loads(plan.read_text())["run"] if plan.exists() else None for plan in plans]


def await_new_plan(boards: Sequence[Path], old: Sequence[str | None]) -> None:
    def agreed() -> bool:
        runs = set(runs_on(boards))
        return len(runs) == 1 and runs.isdisjoint([None, *old])

    wait_until("every board has the same new plan", agreed)
    say(f"All {len(boards)} boards have a new plan")


def await_health() -> None:
    def healthy() -> bool:
        try:
            with urllib.request.urlopen(HEALTH, timeout=60) as reply:
                return bool(json.load(reply)["state"] == "ok")
        except OSError:
            return False

    wait_until(f"{HEALTH} says ok", healthy)
    say("The health check says ok")
