"""The steps of docs/contributing/new-device.md, applied to a copy of the code, give a kind that works everywhere."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from edge_agent.schedule import Key
from edge_agent.schedule_file import read_schedule, write_schedule

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs/contributing/new-device.md").read_text(encoding="utf-8")
PUMP = re.search(r"(?s)```toml\n(.*?)```", PAGE)[1]
SITE = """
name = "waterworks"
step_hours = 1
prices.electricity = "price"

[[regions]]
name = "houses"
loads.electricity = 10

[[regions]]
name = "works"
"""
PRICES = "time,price\n2026-01-05T08:00,0.3\n2026-01-05T09:00,0.2\n2026-01-05T10:00,0.1\n"
INPUT = Key("works", "flexible_load", "pump", "input_kw")
# The pump waits until its backlog of 30 kWh is full, and clears it in the cheapest hour.
BEST_KW, BEST_COST = [0, 10, 50], 10 * 0.6 + 10 * 0.2 + 50 * 0.1


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    tree = tmp_path_factory.mktemp("tree")
    for package in (path.parent for path in ROOT.glob("*/__init__.py") if path.parent.name != "tests"):
        shutil.copytree(package, tree / package.name)
    modules = re.findall(r"(?s)`(edge_agent/[\w/]+\.py)`:\n\n```python\n(.*?)```", PAGE)
    assert len(modules) == 3
    for name, text in modules:
        (tree / name).parent.mkdir(exist_ok=True)
        (tree / name).write_text(text)
    imported, field = re.findall(r"```python\n(.*\n)```", PAGE)
    schema = tree / "edge_agent/case.py"
    text = re.sub(r"(?m)^(?=from edge_agent)", imported, schema.read_text(), count=1)
    schema.write_text(re.sub(r"(?m)^    sinks: .*\n", rf"\g<0>    {field}", text))
    write_case(tree / "case", PUMP)
    return tree


def write_case(folder, device):
    folder.mkdir()
    (folder / "case.toml").write_text(SITE + device)
    (folder / "profiles.csv").write_text(PRICES)


def python(tree, *arguments, code=0):
    environment = os.environ | {"PYTHONPATH": str(tree)}
    done = subprocess.run([sys.executable, *arguments], cwd=tree, env=environment, capture_output=True, text=True)
    assert done.returncode == code, done.stdout + done.stderr
    return done.stdout + done.stderr


def mries(tree, *arguments, code=0):
    return python(tree, "-m", "mries.cli", *arguments, code=code)


def test_it_is_read_and_checked(tree):
    assert re.search(r"devices: +pump", mries(tree, "check", "case"))
    write_case(tree / "wrong", PUMP + "initial_backlog_kwh = 31\n")
    assert "flexible_loads[pump].initial_backlog_kwh: 31 is above" in mries(tree, "check", "wrong", code=2)


def test_it_is_scheduled_verified_and_reported(tree):
    mries(tree, "run", "case", "--out", "run")
    schedule = read_schedule(tree / "run/schedule.csv")
    assert schedule.series[INPUT] == pytest.approx(BEST_KW, abs=0.1)
    assert json.loads((tree / "run/summary.json").read_text())["cost"]["total"] == pytest.approx(BEST_COST, abs=0.02)
    (tree / "run/report.html").unlink()
    mries(tree, "report", "run")
    assert "pump in" in (tree / "run/report.html").read_text(encoding="utf-8")
    mries(tree, "verify", "case", "run")
    schedule.series[INPUT][:] = [0, 0, 60]
    write_schedule(schedule, tree / "run/schedule.csv")
    assert "flexible_load pump of works: backlog is 40 kWh" in " ".join(
        mries(tree, "verify", "case", "run", code=1).split()
    )


def test_its_state_passes_from_plan_to_plan(tree):
    """A plan that forgot the backlog would never clear it."""
    mries(tree, "replay", "case", "--forecast-error", "0", "--out", "replay")
    assert read_schedule(tree / "replay/schedule.csv").series[INPUT] == pytest.approx(BEST_KW, abs=0.1)


def test_it_is_in_the_cvxpy_model(tree):
    solve = "import mries; model = mries.to_cvxpy(mries.load('case')); model.problem.solve()"
    script = f"{solve}; print(*model.variable{tuple(INPUT)}.value)"
    assert list(map(float, python(tree, "-c", script).split())) == pytest.approx(BEST_KW, abs=1e-3)


READING = """
from datetime import UTC, datetime
from pathlib import Path

from edge_agent.casefiles import load_case, write_case
from edge_agent.rolling.board import Board
from edge_agent.rolling.inputs import Readings
from messages.horizon import Horizon
from messages.timeline import minute_of
from sim.partition import partition

write_case(partition(load_case(Path("case"))).regions["works"], folder := Path("works"))
now = datetime.now(UTC)
Board(folder, Path("board")).take_readings(Readings(time=now, backlog_kwh={"pump": 12}))
horizon = Horizon(start=minute_of(now), steps=4, zone="UTC", tariff=((0.1,) * 4, (0.0,) * 4, (), (), ()))
print(Board(folder, Path("board")).case_for(horizon)[0].regions[0].flexible_loads[0].initial_backlog_kwh)
"""


def test_a_reading_of_its_own_quantity_starts_the_next_plan(tree):
    assert float(python(tree, "-c", READING)) == 12
