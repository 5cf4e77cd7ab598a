"""What the boards and the status page show of a running deployment."""

import json
import urllib.request
from collections.abc import Sequence
from pathlib import Path

from guest.shell import say, wait_until

HEALTH = "http://127.0.0.1:8750/health"


def run_on(board: Path) -> str | None:
    """The run that made the plan in a board's output folder."""
    plan = board / "plan.json"
    return json.loads(plan.read_text())["run"] if plan.exists() else None


def await_new_plan(boards: Sequence[Path]) -> None:
    old = {None, *map(run_on, boards)}
    wait_until("every board has the same new plan", lambda: len(now := set(map(run_on, boards))) == 1 and now - old)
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
