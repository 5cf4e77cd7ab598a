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
    path = Path(diff.splitlines()[0].removeprefix("--- "))
    text = path.read_text()
    for old, new in re.findall(r"(?m)^-(.*\n)((?:\+.*\n)+)", diff):
        assert text.count(f"\n{old}") == 1
        text = text.replace(f"\n{old}", f"\n{new}".replace("\n+", "\n"))
    path.write_text(text)


def test_the_tutorial_leads_to_verified_schedules_that_are_as_it_says(tmp_path, monkeypatch):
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
            settings = Path("site/case.toml")
            settings.write_text(f"{settings.read_text()}\n{block}")
    first, heat_pump, feeder = (api.load_result(f"runs/{name}") for name in ("first", "heat-pump", "feeder"))
    assert heat_pump.cost < first.cost - 3
    assert max(heat_pump.series("converter", "input_kw")["flats.heat_pump"]) > 10
    assert feeder.schedule()["time"][0].startswith("2026-03-11")
    assert min(feeder.series("bus", "voltage_pu")["flats.8"]) < 1.02
