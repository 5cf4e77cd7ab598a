"""The three kinds of report as an operator reads them: a run's, a board's and the aggregator's."""

import html
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from cloud_broker.page import closing_line, write_report
from edge_agent.billing import statement_of
from edge_agent.outputs import RunNote, load_output, write_note
from edge_agent.schedule import Schedule
from edge_agent.schedule_file import read_schedule, write_schedule
from edge_agent.shortfall import Gap, Shortfall
from sim.central import solve_central
from sim.collect.writing import write_run
from sim.partition import partition
from sim.runs import closing_text, load_summary
from tests.edge_agent.billing.worked import HEATER, billed_case
from tests.sim.report.browser import cut_off, needs_chromium
from tests.sim.worked_case import worked_case, worked_result, worked_schedule

PLANT = "<b>Energiezentrale_des_Universitaetsklinikums_Nord"
SHORT = Shortfall(
    step=1,
    text="east: heat is short by 880 kW at step 1",
    remedy="Add a source of heat",
    gaps=[Gap(label="east: heat is short", unit="kW", values=(0, 880))],
)


def words(folder):
    text = re.sub(r"<(script|style).*?</\1>", "", (folder / "report.html").read_text(), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", text)).split())


def billed_result(case):
    found = solve_central(case, 60)
    statements = {r.name: statement_of(case, found.schedule, found.prices[r.name], r) for r in case.regions}
    return worked_result(case, schedule=found.schedule, statements=statements, lower_bound=None)


def note(**fields):
    usual = {"region": PLANT, "run": "01", "status": "feasible", "reason": "agreed", "schedule_run": "01"}
    return RunNote(peak_rss_mb=90, solve_seconds=1, **usual | fields)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    case = billed_case(PLANT)
    case = case.model_copy(update={"emissions": case.emissions.model_copy(update={"electricity_kg_per_kwh": 0.4})})
    write_run(case, billed_result(case), out := tmp_path_factory.mktemp("run"))
    return out


@pytest.fixture(scope="module")
def feeder(tmp_path_factory):
    write_run(case := worked_case(), worked_result(case), out := tmp_path_factory.mktemp("feeder"))
    return out


@pytest.fixture
def board(run, tmp_path):
    whole = read_schedule(run / "schedule.csv")
    own = {key: values for key, values in whole.series.items() if key.region == PLANT}
    write_schedule(Schedule(whole.times, own), tmp_path / "board" / "schedule.csv")
    write_note(note(verified=True, statement=load_summary(run).statements[PLANT]), tmp_path / "board")
    return tmp_path / "board"


@pytest.fixture
def cloud(tmp_path):
    record = worked_result(case := worked_case(west=PLANT)).record
    verdict = record.verdict.model_copy(update={"cost": 165.75, "lower_bound": 165.0})
    write_report(partition(case).system, record.model_copy(update={"verdict": verdict}), tmp_path / "cloud")
    return tmp_path / "cloud"


def test_the_summary_has_each_bill_beside_the_marginal_one(run):
    summary = json.loads((run / "summary.json").read_text())
    figures = [[own[key] for key in ("bill", "alone_cost", "marginal_bill")] for own in summary["regions"].values()]
    # The site saves 215 - 169.50, and the plant is sure of a quarter of that.
    assert np.array(figures) == pytest.approx(np.array([[-11.37, 0, 0], [180.87, 215, 163.5]]), abs=0.004)
    assert (summary["network_bill"], summary["cost"]["total"]) == (0, pytest.approx(169.5))


def test_the_report_opens_with_what_an_operator_needs(run):
    text = words(run)
    in_order = [
        "Cost 169.50 EUR",
        "Saving against acting alone 45.50 EUR",
        "Peak import 150 kW",
        "Emissions 78 kg",
        "Electricity bought",
        "houses 12.00 2.17 100.00 66.70 180.87 215.00 saves 34.13 EUR",
        "Method staged, 3 rounds",
        "This run (measured)",
        "boundary meters each hub's power",
        "electricity 195 120 75 heat 150 130 20",
        "08:00 50 100 09:00 25 50",
    ]
    assert re.search(".*".join(map(re.escape, in_order)), text)
    assert "Voltage" not in text


def test_a_site_that_saves_nothing_says_so_at_the_top_and_in_the_terminal(tmp_path):
    # The heater is as good as the plant's heat pump, so the pipe's loss of 10 kW is all that acting together brings.
    case = billed_case(heater=HEATER | {"output": {"heat": [2]}})
    summary = write_run(case, billed_result(case), tmp_path)
    assert "Worse off than alone: plant and houses." in words(tmp_path).partition("Cost")[0]
    assert "houses pays 166.50 EUR, and is worse off than alone, by 3.00 EUR" in closing_text(summary)
    for text in (words(tmp_path), closing_text(summary)):
        assert "saved nothing against its owners acting alone. It cost 6.00 EUR more" in text


def test_a_bill_needs_no_marginal_prices(tmp_path):
    result = billed_result(case := billed_case())
    summary = write_run(case, replace(result, statements={"houses": result.statements["houses"]}), tmp_path)
    assert (summary.regions["plant"].bill, summary.regions["plant"].marginal_bill) == (-11.37, None)
    assert "plant receives 11.37 EUR" in closing_text(summary)


def test_a_line_with_a_limit_has_its_current_shown(feeder):
    # 1,000 kW at 10 kV.
    assert "Highest: 57.7 A of 100 A on s-a" in words(feeder)


def test_no_noise_reaches_the_schedule(tmp_path):
    case = worked_case()
    noisy = worked_schedule(case, charge=[49.9989, 0.00115], discharge=[1.1e-6, 40.0004])
    write_run(case, worked_result(case, schedule=noisy), tmp_path)
    tank = [kw for key, kw in read_schedule(tmp_path / "schedule.csv").series.items() if key.name == "tank"]
    assert np.array(tank).tolist() == [[50, 0], [0, 40], [72.5, 50]]


def test_an_infeasible_run_shows_its_shortfall_over_time_and_a_remedy_and_no_cards(tmp_path):
    result = worked_result(case := worked_case(), status="infeasible", schedule=None, shortfalls=[SHORT])
    assert "Remedy: Add a source of heat." in closing_text(write_run(case, result, tmp_path))
    opening = (tmp_path / "report.html").read_text().partition("<nav")[0]
    assert "Add a source of heat" in opening
    assert '"y":[0.0,880.0,880.0]' in opening
    assert 'class="tile"' not in opening


def test_a_remedy_that_two_regions_share_is_given_once(tmp_path):
    shortfalls = [SHORT.model_copy(update={"remedy": text}) for text in ("Add heat. Raise power.max_kw.", "Add heat.")]
    result = worked_result(case := worked_case(), status="infeasible", schedule=None, shortfalls=shortfalls)
    text = closing_text(write_run(case, result, tmp_path))
    assert (text.count("Add heat."), text.count("Remedy: Raise power.max_kw.\n")) == (1, 1)


def test_a_board_reports_its_own_dispatch_and_bill_in_a_small_page(board):
    assert {
        key: json.loads((board / "output.json").read_text())[key] for key in ("verified", "bill", "alone_cost")
    } == {
        "verified": True,
        "bill": -11.37,
        "alone_cost": 0,
    }
    for expected in (
        PLANT,
        "This hub receives 11.37 EUR",
        "heat 150 -2.50",
        "08:00 50 100",
        "Passed",
        "Marginal prices",
    ):
        assert expected in words(board)
    page = (board / "report.html").read_text()
    assert len(page) < 20_000
    assert "<script" not in page and "<b>E" not in page


def test_a_carrier_says_whether_its_amount_includes_carbon(tmp_path):
    case = billed_case(PLANT)
    emissions = case.emissions.model_copy(update={"electricity_kg_per_kwh": 0.4})
    case = case.model_copy(
        update={"emissions": emissions, "prices": case.prices.model_copy(update={"carbon_per_kg": 0.1})}
    )
    write_run(case, billed_result(case), tmp_path / "run")
    assert re.search("Cost .*electricity, before carbon.* Who pays .*electricity, with carbon", words(tmp_path / "run"))


def test_after_a_failed_run_a_board_shows_why_and_the_schedule_in_force(board):
    write_note(note(run="02", status="infeasible", reason="no schedule exists", shortfall_detail=SHORT), board)
    assert re.search("short by 880 kW.*Add a source of heat.*stays in force.*08:00 50 ", words(board))
    output = load_output(board)
    assert (output.shortfall, output.shortfall_detail, output.statement) == (SHORT.text, SHORT, None)


def test_a_damaged_schedule_does_not_keep_a_board_from_ending_its_run(board):
    (board / "schedule.csv").write_text("not a schedule")
    write_note(note(run="02", status="not_converged"), board)
    assert load_output(board).run == "02"


def test_the_aggregator_reports_the_total_and_the_bound(cloud):
    assert "costs 165.75 EUR in total. No schedule can cost less than 165.00 EUR." in words(cloud)
    assert f"{PLANT} committed 450 B" in words(cloud)
    failed = worked_result(case := worked_case(), status="not_converged", reason="no agreement").record
    assert closing_line(partition(case).system, failed) == "No new schedule. No agreement."


def test_the_aggregator_says_whose_cost_is_missing(tmp_path):
    record = worked_result(case := worked_case()).record
    changes = {"verdict": record.verdict.model_copy(update={"cost": 100.0}), "absent": ("east",)}
    write_report(partition(case).system, record.model_copy(update=changes), tmp_path)
    assert re.search("100.00 EUR without the cost of east.*west committed.*east absent", words(tmp_path))


@needs_chromium
@pytest.mark.parametrize("kind", ["run", "feeder", "board", "cloud"])
def test_nothing_is_cut_off_on_a_phone(kind, request, tmp_path):
    assert cut_off(request.getfixturevalue(kind) / "report.html", 360, tmp_path) == []


@needs_chromium
def test_the_look_for_cuts_notices_a_wide_table_and_a_long_label(tmp_path):
    scrolled = '<div style="overflow: auto"><table><tr><td style="min-width: 500px">far</table></div>'
    (tmp_path / "bad.html").write_text(f'{scrolled}<svg width="50"><text y="20">a label that is long</text></svg>')
    assert {"TD far", "text a label that is long"} <= set(cut_off(tmp_path / "bad.html", 360, tmp_path))
