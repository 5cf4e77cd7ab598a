import csv
import json
import shutil
from pathlib import Path

import pytest

from edge_agent.casefiles import write_case
from edge_agent.outputs import RegionOutput
from mries_common.errors import InputError
from sim.collect.writing import write_run
from sim.runs import check_destination, closing_text, load_run
from sim.runs.certificate import certify
from tests.sim.worked_case import worked_case, worked_result, worked_schedule

CASE = worked_case()
FAILED = worked_result(CASE, status="not_converged", reason="no agreement in 3 rounds", schedule=None)


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "new" / "run"
    return out, write_run(CASE, worked_result(CASE), out)


@pytest.fixture
def earlier(written, tmp_path):
    return shutil.copytree(written[0], tmp_path / "run")


def test_the_summary_has_the_keys_that_scripts_rely_on(written):
    summary = json.loads((written[0] / "summary.json").read_text())
    expected = {"format": 1, "case": "worked", "method": "staged", "broker": "embedded", "status": "feasible"}
    expected |= {"lower_bound": 165, "rounds": 3, "max_mismatch_kw": 0, "seconds": 3}
    assert {key: summary[key] for key in expected} == expected
    assert {"bill", "alone_cost", "peak_rss_mb", "solve_seconds"} <= summary["regions"]["west"].keys()
    assert summary["cost"]["total"] == pytest.approx(165.75)
    assert (summary["traffic"]["wire_bytes"], summary["traffic"]["edge_bytes"]) == (1800, 900)
    assert 0 < summary["traffic"]["central_upload_bytes"] < summary["traffic"]["central_telemetry_bytes"]


def test_the_tables_hold_states_rounds_and_the_ledger(written):
    out, _ = written
    quantities = {row["quantity"] for row in rows(out / "schedule.csv")}
    assert {"input_kw", "voltage_pu", "p_kw", "pressure_bar", "temperature_c", "level_kwh"} <= quantities
    assert [float(row["mismatch_kw"]) for row in rows(out / "rounds.csv")] == [80, 4, 0]
    assert sum(int(row["bytes"]) for row in rows(out / "traffic.csv")) == 1800


def test_a_run_reads_back_from_its_folder_alone(written):
    out, summary = written
    run = load_run(out)
    assert (run.case, run.summary, run.record) == (CASE, summary, worked_result(CASE).record)


def test_the_closing_text_rounds_the_certified_gap_up(written):
    # 0.75 / 165 is 0.4545 %.
    assert "165.75 EUR, within 0.46 % of optimal" in closing_text(written[1])


def test_the_closing_text_says_why_there_is_no_bound(tmp_path):
    summary = write_run(CASE, worked_result(CASE, lower_bound=None, no_bound_reason="prices fall below zero"), tmp_path)
    assert "No bound on the optimum: prices fall below zero." in closing_text(summary)
    assert "within" not in closing_text(summary)


@pytest.mark.parametrize(
    ("cost", "bound", "kept", "gap"),
    [
        (101, 100, 100, 0.01),
        (-100, -101, -101, 0.01),
        (1, -1, -1, None),
        (100, 100.005, 100, 0),
        (100, 101, None, None),
    ],
)
def test_a_gap_is_claimed_only_where_the_bound_proves_it(cost, bound, kept, gap):
    certificate = certify(cost, bound, None)
    assert (certificate.lower_bound, certificate.gap) == pytest.approx((kept, gap))
    assert (certificate.no_bound_reason is None) == (kept is not None)


@pytest.mark.parametrize("decisions", [{"pipe": [90, 90]}, {"chp": [float("nan"), 1]}, {"chp": [1]}, {"chp": None}])
def test_a_schedule_that_fails_verification_is_never_called_feasible(earlier, decisions):
    summary = write_run(CASE, worked_result(CASE, schedule=worked_schedule(CASE, **decisions)), earlier)
    assert (summary.status, summary.exit_code, summary.cost, summary.gap) == ("not_converged", 4, None, None)
    assert str(summary.verification.faults[0]) in closing_text(summary)
    assert not (earlier / "schedule.csv").exists()
    assert (earlier / "rejected-schedule.csv").exists()


def test_a_claim_of_feasibility_without_a_schedule_is_overruled(tmp_path):
    assert write_run(CASE, worked_result(CASE, schedule=None), tmp_path).status == "not_converged"


def test_an_infeasible_run_passes_on_each_regions_explanation(tmp_path):
    shortfall = "east: heat is short by 880 kW at step 1\x1b[2J"
    east = RegionOutput("east", "0123", "infeasible", "", None, shortfall, peak_rss_mb=90, solve_seconds=2)
    summary = write_run(CASE, worked_result(CASE, status="infeasible", schedule=None, regions={"east": east}), tmp_path)
    assert (summary.exit_code, summary.regions["east"].peak_rss_mb) == (3, 90)
    assert "east: heat is short by 880 kW at step 1\\x1b[2J" in closing_text(summary)
    assert "short by 880 kW" in (tmp_path / "report.html").read_text()


def test_a_new_run_removes_all_of_the_earlier_one_and_none_of_the_users_files(earlier, tmp_path):
    write_run(CASE, FAILED, tmp_path / "fresh")
    own = {Path("notes.txt"): b"mine", Path("case-copy/why.txt"): b"mine too"}
    for name, content in own.items():
        (earlier / name).write_bytes(content)
    write_run(CASE, FAILED, earlier)
    assert contents(earlier) == contents(tmp_path / "fresh") | own


def test_a_failure_while_writing_leaves_the_earlier_run_as_it_was(earlier, monkeypatch):
    def full_disk(run):
        raise OSError(28, "No space left on device")

    before = contents(earlier)
    monkeypatch.setattr("sim.collect.writing.run_page", full_disk)
    with pytest.raises(InputError, match="No space left"):
        write_run(CASE, FAILED, earlier)
    assert contents(earlier) == before


@pytest.mark.parametrize(("operation", "name"), [("unlink", "rounds.csv"), ("replace", "report.html")])
def test_a_death_in_the_middle_of_the_swap_never_shows_a_mixed_run(earlier, tmp_path, monkeypatch, operation, name):
    original = getattr(Path, operation)

    def die_there(path, *args, **kwargs):
        if path.name == name:
            raise SystemExit
        return original(path, *args, **kwargs)

    write_run(CASE, FAILED, tmp_path / "fresh")
    with monkeypatch.context() as patch:
        patch.setattr(Path, operation, die_there)
        with pytest.raises(SystemExit):
            write_run(CASE, FAILED, earlier)
    assert not (earlier / "summary.json").exists()
    assert load_run(earlier).summary.status == "not_converged"
    assert contents(earlier) == contents(tmp_path / "fresh")


@pytest.mark.parametrize(
    "files", [{"thesis.tex": "draft"}, {"summary.json": '{"format": 1, "mine": true}'}, {"summary.json": "{"}, {}]
)
def test_a_folder_that_is_not_a_run_is_refused_and_left_alone(tmp_path, files):
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    if not files:
        write_case(CASE, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(InputError, match="--out"):
        write_run(CASE, FAILED, tmp_path)
    assert contents(tmp_path) == before


def test_a_link_to_the_users_case_is_not_followed(earlier, tmp_path):
    (earlier / "case-copy").rename(tmp_path / "mine")
    (earlier / "case-copy").symlink_to(tmp_path / "mine")
    with pytest.raises(InputError, match="not as mries wrote it"):
        check_destination(earlier)


def test_a_file_in_the_way_is_named_before_any_work(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(InputError, match="file is not a folder"):
        check_destination(tmp_path / "file" / "run")


def test_a_newer_format_is_neither_read_nor_replaced(earlier):
    (earlier / "summary.json").write_text('{"format": 2}')
    for attempt in (load_run, check_destination):
        with pytest.raises(InputError, match=r"format 2.*Upgrade"):
            attempt(earlier)
