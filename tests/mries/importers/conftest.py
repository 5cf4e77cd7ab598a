import shutil
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from mries.importers.profiles import ProfileOptions, import_profile
from mries_common.errors import InputError
from sim.examples import EXAMPLE

SMALL_CASE = """name = "small"
step_hours = 1.0
prices.electricity = 0.2

[[regions]]
name = "site"
loads.electricity = "load"
"""
PLAIN_CASE = """name = "plain"
step_hours = 1.0
currency = "USD"

[prices]
electricity = "electricity_price"
gas = 0.04

[[regions]]
name = "site"
loads.electricity = "feeder"
"""


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(EXAMPLE, tmp_path / "case"))


@pytest.fixture
def plain_folder(tmp_path):
    """The example's day and prices, with one hub and no networks. An import reads its case twice, so this is faster."""
    (folder := tmp_path / "case").mkdir()
    (folder / "case.toml").write_text(PLAIN_CASE)
    rows = (EXAMPLE / "profiles.csv").read_text().splitlines()
    (folder / "profiles.csv").write_text("\n".join(",".join(row.split(",")[:3]) for row in rows))
    return folder


@pytest.fixture
def refusal(folder):
    """The message of an import that must fail, and must leave the case as it was."""

    def contents():
        return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}

    def attempt(action):
        before = contents()
        with pytest.raises(InputError) as caught:
            action()
        assert contents() == before
        return str(caught.value)

    return attempt


@pytest.fixture
def meter(tmp_path):
    """Imports a text as the load of a small case of hourly steps, and gives that load."""

    def run(text, start="2026-02-10T00:00", hours=4, encoding="utf-8", **options):
        case, first = tmp_path / "small", datetime.fromisoformat(start)
        case.mkdir(exist_ok=True)
        (case / "case.toml").write_text(SMALL_CASE)
        rows = (f"{first + timedelta(hours=hour):%Y-%m-%dT%H:%M%z},1" for hour in range(hours))
        (case / "profiles.csv").write_text("\n".join(["time,load", *rows]))
        (tmp_path / "meter.csv").write_text(text, encoding, newline="")
        run.account = str(import_profile(tmp_path / "meter.csv", case, ProfileOptions("load", **options)))
        return [float(row.split(",")[1]) for row in (case / "profiles.csv").read_text().split()[1:]]

    return run
