"""Follow docs/guides/first-case.md, from after the installation."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from sim import api

DOCS = Path(__file__).parents[2] / "docs"


def mries(command):
    program, *arguments = shlex.split(command)
    assert program == "mries"
    done = subprocess.run([sys.executable, "-m", "mries.cli", *arguments], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def apply_edit(diff):
    heading, *lines = diff.splitlines()
    path = Path(heading.removeprefix("--- "))
    text = path.read_text()
    for old, new in zip(lines[::2], lines[1::2], strict=True):
        assert text.count(f"\n{old[1:]}\n") == 1
        text = text.replace(f"\n{old[1:]}\n", f"\n{new[1:]}\n")
    path.write_text(text)


def test_the_tutorial_leads_to_a_verified_schedule_that_the_battery_makes_cheaper(tmp_path, monkeypatch):
    shutil.copytree(DOCS / "tutorial", tmp_path / "docs/tutorial")
    monkeypatch.chdir(tmp_path)
    page, output = (DOCS / "guides/first-case.md").read_text(), ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page[page.index("## 2.") :], re.DOTALL):
        if language == "sh":
            output = mries(block)
        elif language == "text":
            assert block.strip().removesuffix(" ...") in output
        elif language == "diff":
            apply_edit(block)
        else:
            settings = Path("town/case.toml")
            settings.write_text(f"{settings.read_text()}\n{block}")
    before, after = api.load_result("runs/without-battery"), api.load_result("runs/with-battery")
    assert after.cost < before.cost - 50
    discharge_kw = after.series("storage", "discharge_kw")["office-1.battery"]
    assert min(discharge_kw[8], discharge_kw[18]) > 100
    report = Path("runs/with-battery/report.html").read_text(encoding="utf-8")
    assert all(f">{section}</h2>" in report for section in ("Dispatch", "Limits", "Traffic", "Privacy"))
