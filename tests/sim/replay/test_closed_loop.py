"""`mries replay --closed-loop` as a user starts it: real processes on a real broker, and a simulated plant."""

import asyncio
import json
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import mries
from edge_agent.casefiles import write_case
from mries.cli import app
from sim.launch.display import Progress
from sim.replay.closed.operation import operate
from sim.replay.closed.runner import checked_period
from sim.replay.options import Days, ReplayOptions, parse_absence, parse_day
from sim.runs import load_run
from tests.sim.replay.closed_site import END_DAY, FIRST_DAY, FIRST_ROW, SOUTH, site

ABSENT = f"{SOUTH}:3-4"


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("closed")
    write_case(site(), folder / "case")
    flags = ["--closed-loop", "--from", FIRST_DAY, "--to", END_DAY, "--absent", ABSENT, "--out", folder / "run"]
    command = [sys.executable, "-m", "mries.cli", "replay", folder / "case", *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return folder, done.stdout


def test_the_plant_serves_every_load_at_a_cost_near_that_of_foresight(replayed):
    folder, said = replayed
    summary = json.loads((folder / "run/summary.json").read_text())
    loop, cost = summary["closed_loop"], summary["cost"]["total"]
    assert (loop["unserved_kwh"], loop["steps_without_set_points"], loop["timezone"]) == (0, 0, "Europe/Berlin")
    assert 0.97 * loop["baselines"]["foresight"] < cost < 1.1 * loop["baselines"]["foresight"]
    assert loop["baselines"]["alone"] == pytest.approx(sum(own["alone_cost"] for own in summary["regions"].values()))
    assert sum(own["bill"] for own in summary["regions"].values()) + summary["network_bill"] == pytest.approx(
        cost, abs=0.02
    )
    assert loop["baselines"]["rules"] > 0 and set(loop["forecast_error"]) == {"north", "south", "lights"}
    assert "2026-03-29 done, 100 %" in said and "than with perfect foresight" in said


def test_each_joint_plan_has_its_reason_and_all_bytes_are_counted(replayed):
    summary = load_run(replayed[0] / "run").summary
    assert summary.replans[0].reason == "start" and "prices" in {plan.reason for plan in summary.replans}
    assert any(plan.absent == (SOUTH,) for plan in summary.replans) and summary.replans[-1].absent == ()
    assert 0 < sum(plan.edge_bytes for plan in summary.replans) < summary.traffic.edge_bytes


def test_the_messages_of_every_plan_are_counted_and_scored(replayed):
    privacy = load_run(replayed[0] / "run").summary.privacy
    assert next(row.ours for row in privacy.disclosure if row.data == "boundary flows") > 0
    assert privacy.leakage.share >= privacy.leakage.meter_share > 0
    assert "central telemetry</th>" in (replayed[0] / "run/report.html").read_text()


def test_the_run_can_be_verified_against_the_whole_case_and_reported_again(replayed):
    folder = replayed[0]
    assert load_run(folder / "run").schedule.times == site().times[FIRST_ROW : FIRST_ROW + 12]
    assert CliRunner().invoke(app, ["verify", str(folder / "case"), str(folder / "run")]).exit_code == 0
    assert CliRunner().invoke(app, ["report", str(folder / "run")]).exit_code == 0


def test_the_report_opens_with_the_cost_beside_the_baselines(replayed):
    page = (replayed[0] / "run/report.html").read_text(encoding="utf-8")
    assert SOUTH not in page and "&lt;b&gt;south" in page
    parts = ("With perfect foresight", "With each owner alone", "With simple rules", "The peak", "Forecast errors")
    assert [page.index(part) for part in parts] == sorted(page.index(part) for part in parts)


def test_python_gets_the_same_result_from_the_same_seed_even_inside_an_event_loop(replayed, tmp_path):
    async def in_a_notebook():
        return mries.replay(site(), FIRST_DAY, END_DAY, tmp_path, absent=[ABSENT])

    result = asyncio.run(in_a_notebook())
    assert (tmp_path / "schedule.csv").read_text() == (replayed[0] / "run/schedule.csv").read_text()
    assert result.summary.closed_loop == mries.load_result(replayed[0] / "run").summary.closed_loop


def test_later_loads_change_nothing_that_was_done_before_them(replayed, tmp_path):
    is_later = np.arange(42) >= FIRST_ROW + 7
    case = site(
        **{name: (site().series(name) * (1 + 0.3 * is_later)).tolist() for name in ("north", "south", "lights")}
    )
    options = ReplayOptions(absences=(parse_absence(ABSENT),))
    period = checked_period(case, Days(parse_day("", FIRST_DAY), parse_day("", END_DAY)), options)
    changed = asyncio.run(operate(period, tmp_path / "services", options, Progress(print))).record.schedule.series
    before = load_run(replayed[0] / "run").schedule.series
    assert all(kw[:7].tolist() == before[key][:7].tolist() for key, kw in changed.items() if key in before)
    assert any(kw[7] != before[key][7] for key, kw in changed.items() if key in before)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--closed-loop"], "needs --from"),
        (["--from", FIRST_DAY], "need --closed-loop"),
        (["--closed-loop", "--from", "28.3.2026"], "give a day"),
        (["--closed-loop", "--from", FIRST_DAY, "--to", "2026-04-02"], "2026-03-31 at the latest"),
        (["--closed-loop", "--from", FIRST_DAY, "--forecast-error", "0.1"], "does not go with"),
        (["--closed-loop", "--from", FIRST_DAY, "--effort", "0"], "above 0"),
    ],
)
def test_flags_that_do_not_fit_are_refused(flags, words, tmp_path):
    write_case(site(), tmp_path / "case")
    assert words in str(CliRunner().invoke(app, ["replay", str(tmp_path / "case"), *flags]).exception)
