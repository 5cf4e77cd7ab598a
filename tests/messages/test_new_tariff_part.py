"""The steps of docs/contributing/new-tariff-part.md, applied to a copy of the code, give parts that work."""

import json
import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/contributing/new-tariff-part.md").read_text(encoding="utf-8")
LISTINGS = re.findall(r"(?s)```python\n(.*?)```", PAGE)
CASE = """
name = "house"
step_hours = 1
prices = { electricity = 0.1, gas = 0.04, vat = 0.25, gas_levy = "levy" }

[[regions]]
name = "house"
loads.gas = 100
"""
COSTS = """
from pathlib import Path

from cloud_broker.folder import load_site
from edge_agent.casefiles import load_case
from edge_agent.rolling.board import Board
from edge_agent.solving.program import Program
from edge_agent.verify import verify
from messages.horizon import Horizon
from messages.timeline import Span
from mries.deploy.split import split_case
from sim.central import solve_central

case = load_case(Path("case"))
split_case(case, Path("split"), timezone="UTC")
site = load_site(Path("split/cloud"))
span = Span(int(site.minutes[0]), 2, 60)
horizon = Horizon.of(site.over(span)[0].tariff, start=span.start, zone="UTC")
planned, _ = Board(Path("split/regions/house"), Path("out")).case_for(horizon)
modelled = Program(planned).model
print([100 * modelled.price_scale * float(modelled.gas_price.sum())] + [
    verify(each, solve_central(each, 60).schedule).cost.total for each in (case, planned)
])
"""


BUSY_PEAK = """
from edge_agent.verify import verify
from sim.central import solve_central
from tests.builders import case_of

engine = {"name": "engine", "carrier": "electricity", "max_kw": 60, "cost_per_kwh": 0.5}
case = case_of(regions=[{"name": "house", "bus": "1", "loads": {"electricity": 100}, "sources": [engine]}])
prices = case.prices.model_copy(update={"electricity": 0.1, "busy_peak_per_kw": "busy"})
case = case.model_copy(update={"prices": prices, "profiles": {**case.profiles, "busy": (0.0, 2.0, 0.0)}})
cost = verify(case, solve_central(case, 60).schedule).cost
print([cost.peak, cost.total])
"""


def tariff_with(field, folder):
    shutil.copytree(ROOT / "messages", folder / "messages")
    text = (ROOT / "messages/tariff.py").read_text()
    return text.replace("\n    @property\n    def export(", f"    {field}\n    @property\n    def export(")


def printed_by(script, folder):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (folder, ROOT)))}
    return json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=folder, env=environment))


def test_a_second_peak_charge_needs_two_files_and_starts_an_engine_in_the_busy_hour(tmp_path):
    field, member, term, constraints = LISTINGS[2:]
    text = tariff_with(field, tmp_path)
    text = text.replace("    def peak_charge(", textwrap.indent(member, 4 * " ") + "\n    def peak_charge(")
    text = re.sub(r"(?s)(def peak_charge\(.*?return )", lambda found: f"{found[1]}{term.strip()} + ", text)
    (tmp_path / "messages/tariff.py").write_text(text)
    connection = shutil.copytree(ROOT / "edge_agent", tmp_path / "edge_agent") / "physics/connection.py"
    end = "    return within_limit\n"
    connection.write_text(connection.read_text().replace(end, textwrap.indent(constraints, 4 * " ") + end))
    assert printed_by(BUSY_PEAK, tmp_path) == pytest.approx([2 * 40, 2 * 40 + 0.1 * 240 + 0.5 * 60], rel=1e-4)


def test_a_levy_reaches_the_model_and_verification_also_by_way_of_the_aggregator(tmp_path):
    field, body = LISTINGS[:2]
    text = tariff_with(field, tmp_path)
    text = re.sub(r"(def gas_price.*\n).*\n", lambda found: found[1] + textwrap.indent(body, 8 * " "), text)
    (tmp_path / "messages/tariff.py").write_text(text)
    (tmp_path / "case").mkdir()
    (tmp_path / "case/case.toml").write_text(CASE)
    (tmp_path / "case/profiles.csv").write_text("time,levy\n2026-01-05T08:00,0.01\n2026-01-05T09:00,0.03\n")
    assert printed_by(COSTS, tmp_path) == pytest.approx([100 * (2 * 0.05 + 0.04)] * 3)
    assert "gas_levy" in (tmp_path / "split/cloud/prices.csv").read_text()


def test_no_report_reads_a_part_for_itself():
    reports = {path.name: path.read_text(encoding="utf-8") for path in (ROOT / "sim/report").glob("*.py")}
    assert "overview.py" in reports
    assert [name for name, text in reports.items() if re.search(r"case\.prices\b|peak_period\b", text)] == []
