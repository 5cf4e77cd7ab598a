"""A short form of benchmarks/soak_control.py. It runs apart, since it fills the disk for its whole process."""

import ast
import asyncio
import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.soak_control import Soak
from edge_agent.equipment import Point
from mries_common.files.atomic import unsynced

ROOT = Path(__file__).parents[3]
SCRIPT = """
import json, logging
from benchmarks.soak_control import soak
logging.disable()
runs = {name: soak(40, 2, 5.0, 0.0, name) for name in ("limits", "trips", "silence")}
runs["whole"] = soak(100, 2, 5.0, 0.0)
print(json.dumps({name: (run.counts + run.checker.counts, run.checker.faults) for name, run in runs.items()}))
"""


@pytest.fixture(scope="module")
def runs():
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_no_set_point_is_unsafe_or_missing_under_every_kind_of_fault(runs):
    counts, faults = runs["whole"]
    assert not faults
    assert counts.keys() >= {
        "trip",
        "command",
        "lost readings",
        "false reading",
        "cut",
        "kill",
        "wrong clock",
        "full disk",
    }
    assert counts["set points"] > counts["handed back"]


@pytest.mark.parametrize(
    ("guard", "words"), [("limits", "runs it down"), ("trips", "has tripped"), ("silence", "has no set point")]
)
def test_the_checker_notices_a_guard_that_is_taken_out(runs, guard, words):
    assert any(words in fault for fault in runs[guard][1])


def test_a_battery_that_is_set_anew_between_ticks_and_then_fills_unread_ends_just_full(tmp_path):
    run = Soak(tmp_path, steps=6, seed=0, intensity=0.0, solved=0.0)

    async def operate():
        job = asyncio.create_task(run.run())
        for seconds, kw in ((1, 0), (1349, 200), (300, -200), (155, 200), (10, 0), (430, 200)):
            await run.clock.sleep(seconds)
            run.command({"device": "battery", "mode": "manual", "kw": kw})
            if kw:
                run.plant.misread["hub"][Point("storage", "battery", "level_kwh")] = None
        await run.clock.sleep(2255)
        assert run.levels_kwh["battery"] == pytest.approx(200, abs=0.1)
        await job

    with unsynced(tmp_path), asyncio.Runner(loop_factory=run.clock.new_event_loop) as runner:
        runner.run(operate())
    assert not run.checker.faults


def test_the_checker_shares_no_code_with_the_board():
    nodes = list(ast.walk(ast.parse((ROOT / "benchmarks/soak_checker.py").read_text(encoding="utf-8"))))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert imported and imported <= sys.stdlib_module_names
