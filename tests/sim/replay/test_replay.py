"""`mries replay` as a user starts it: real processes on a real broker, with a tiny case."""

import csv
import itertools
import json
import subprocess
import sys

import pytest

from edge_agent.casefiles import write_case
from edge_agent.schedule import Key
from edge_agent.statement import NO_BILLS
from edge_agent.verify import verify
from mries_common.errors import InputError, UnreachableError
from sim.brokers import open_broker
from sim.launch.emulation import LinkProfile, emulate_link
from sim.launch.options import RunOptions
from sim.replay.options import Absence, ReplayOptions, parse_absence
from sim.replay.runner import replay_case
from sim.report.run_page import run_page
from sim.runs import load_run
from tests.builders import BOILER, HEAT, HEAT_PUMP, TANK, case_of, heat_pipe, line
from tests.sim.report.browser import needs_chromium, visit

SOUTH = "<b>south:1"


def town(north_heat=(500, 700, 600, 450, 650, 520)):
    """The boiler pays only in the dear second hour, and must then stay on for longer than one plan reaches."""
    boiler = BOILER | {"min_input_kw": 200, "min_up_hours": 4}
    regions = [
        {"name": "north", "bus": "2", "heat_node": "h1", "loads": {"heat": "north"}, "storages": [TANK]},
        {"name": SOUTH, "bus": "3", "heat_node": "h2", "loads": {"heat": "south"}},
    ]
    return case_of(
        prices=(0.05, 0.60, 0.06, 0.05, 0.07, 0.05),
        profiles={"north": north_heat, "south": (300, 400, 450, 320, 280, 300)},
        regions=[regions[0] | {"converters": [HEAT_PUMP, boiler]}, regions[1] | {"converters": [HEAT_PUMP]}],
        heat=HEAT,
        power_lines=[line("1", "2"), line("2", "3")],
        heat_pipes=[heat_pipe("h1", "h2", one_way=True)],
    )


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay")
    write_case(town(), folder / "case")
    flags = ["--horizon-hours", "3", "--absent", f"{SOUTH}:3-3", "--out", folder / "run"]
    command = [sys.executable, "-m", "mries.cli", "replay", folder / "case", *flags]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0 and "did not deliver" not in done.stderr, done.stdout + done.stderr
    return folder / "run", done.stdout


def test_what_was_carried_out_is_feasible_over_the_whole_case(replayed):
    run = load_run(replayed[0])
    verification = verify(town(), run.schedule)
    assert verification.faults == () and verification.cost.total == pytest.approx(run.summary.cost.total)
    is_on = run.schedule.series[Key("north", "converter", "boiler", "input_kw")] > 0
    assert [len(list(steps)) for on, steps in itertools.groupby(is_on) if on] == [4]
    assert run.summary.cost.total == pytest.approx(run.summary.replay.foresight.cost, rel=0.1)


def test_the_summary_and_the_progress_have_every_plan(replayed):
    folder, said = replayed
    summary = json.loads((folder / "summary.json").read_text())
    plans = summary["replans"]
    assert [plan["absent"] for plan in plans] == [[], [], [], [SOUTH], [], []]
    assert all(plan["committed"] and plan["rounds"] and plan["seconds"] for plan in plans)
    assert sum(plan["edge_bytes"] for plan in plans) == summary["traffic"]["edge_bytes"]
    with (folder / "rounds.csv").open() as file:
        numbers = [int(row["round"]) for row in csv.DictReader(file)]
    assert numbers == list(range(1, summary["rounds"] + 1)) and len(numbers) == sum(plan["rounds"] for plan in plans)
    assert 0 < summary["replay"]["central_planner_bytes"] < summary["traffic"]["edge_bytes"]
    assert all(region["peak_rss_mb"] > 0 for region in summary["regions"].values())
    assert "plan 6 of 6" in said and f"absent: {SOUTH}" in said and "perfect foresight" in said


def test_every_hub_has_a_bill_even_for_the_step_that_it_missed(replayed):
    summary = load_run(replayed[0]).summary
    assert summary.statements.keys() == summary.replay.foresight.bills.keys() == {"north", SOUTH}
    for statement in summary.statements.values():
        assert statement.alone_cost > 0
        assert statement.carriers["electricity"].prices == pytest.approx(town().profiles["price"], rel=0.1)


@needs_chromium
def test_the_report_sets_cost_and_bytes_beside_the_baselines(replayed, tmp_path):
    report = replayed[0] / "report.html"
    assert run_page(load_run(replayed[0])) == report.read_text()
    seen = visit(report, tmp_path)
    assert seen.console == [] and SOUTH not in seen.dom
    for words in ("perfect foresight", "each hub alone", "sent each new forecast", "telemetry", "a region absent"):
        assert words in seen.dom


def test_with_every_link_cut_the_plan_fails_at_once_and_the_board_carries_on(tmp_path):
    hub = {"name": "only", "bus": "1", "loads": {"heat": 300.0}, "converters": [HEAT_PUMP], "storages": [TANK]}
    summary = replay_case(case_of(regions=[hub]), tmp_path / "run", ReplayOptions(absences=(Absence("only", 1, 1),)))
    assert [(plan.committed, plan.absent) for plan in summary.replans] == [(True, ()), (False, ("only",)), (True, ())]
    assert summary.cost.total == pytest.approx(summary.replay.foresight.cost, rel=1e-3)


def test_a_slow_link_to_a_broker_of_another_make_changes_nothing_but_the_topics(tmp_path):
    hub = {"name": "only", "bus": "1", "loads": {"heat": "heat"}, "converters": [HEAT_PUMP], "storages": [TANK]}
    case = case_of(regions=[hub], profiles={"heat": (300, 500, 400)})

    def replay(name, broker):
        options = ReplayOptions(horizon_hours=2, forecast_error=0.5, seed=3, run=RunOptions(broker=broker))
        plans = replay_case(case, tmp_path / name, options).replans
        return [(plan.committed, plan.rounds) for plan in plans], (tmp_path / name / "schedule.csv").read_text()

    with open_broker("embedded") as broker, emulate_link(LinkProfile(0.005, 1e9, 1e9), broker.port) as link:
        assert replay("slow", link.url) == replay("fast", "auto")


def test_a_forecast_that_a_board_refuses_ends_the_replay_with_its_reason(tmp_path):
    days = [f"2026-03-{day:02}T00:00" for day in range(1, 18)]
    hub = {"name": "only", "bus": "1", "loads": {"heat": "heat"}, "converters": [HEAT_PUMP]}
    case = case_of(prices=(0.1,) * 17, times=days, step_hours=24, regions=[hub], profiles={"heat": (300,) * 17})
    with pytest.raises(InputError, match=r"'only' refused its forecast: .* more than 14 days ahead"):
        replay_case(case, tmp_path / "run", ReplayOptions(horizon_hours=17 * 24))


def test_the_replay_is_kept_if_the_run_with_foresight_breaks(tmp_path, monkeypatch):
    def killed(*_):
        raise UnreachableError("The agent was killed.")

    monkeypatch.setattr("sim.replay.runner.run_distributed", killed)
    summary = replay_case(case_of(prices=(0.1,)), tmp_path / "run", ReplayOptions())
    assert (summary.status, summary.replay.foresight.cost) == ("feasible", None)
    assert "no cost with perfect foresight" in (tmp_path / "run" / "report.html").read_text()


def test_a_load_that_nothing_can_serve_is_reported_in_kwh_beside_the_real_cost(tmp_path):
    hub = {"name": "only", "bus": "1", "loads": {"heat": "heat"}, "converters": [HEAT_PUMP]}
    case = case_of(prices=(0.1, 0.2), regions=[hub], profiles={"heat": (300, 1250)})
    summary = replay_case(case, tmp_path / "run", ReplayOptions(forecast_error=0))
    assert (summary.exit_code, summary.replay.foresight.cost, summary.regions["only"].bill) == (0, None, 90)
    assert summary.cost.total == pytest.approx(100 * 0.1 + 400 * 0.2, abs=0.01)
    assert summary.replay.unserved_kwh == pytest.approx(50, abs=0.05) and NO_BILLS in summary.reason
    run = load_run(tmp_path / "run")
    assert run.schedule.series[Key("only", "hub", "only", "heat_unserved_kw")] == pytest.approx((0, 50), abs=0.05)
    assert "short of 50.0 kWh of heat at step 1" in run_page(run)


@pytest.fixture
def no_foresight(monkeypatch):
    """To prove the whole case infeasible takes longer than to replay it."""

    def skipped(*_):
        raise UnreachableError("Skipped.")

    monkeypatch.setattr("sim.replay.runner.run_distributed", skipped)


def test_every_plan_comes_though_the_heat_agreed_with_an_absent_source_no_longer_fits(tmp_path, no_foresight):
    """A plan of one step assumes that the absent plant repeats it."""
    plant = {"name": "plant", "bus": "1", "heat_node": "h1", "converters": [HEAT_PUMP]}
    flats = {"name": "flats", "bus": "2", "heat_node": "h2", "loads": {"heat": "flats"}}
    networks = {"heat": HEAT, "power_lines": [line("1", "2")], "heat_pipes": [heat_pipe("h1", "h2")]}
    case = case_of(prices=(0.1, 0.1), profiles={"flats": (200, 140)}, regions=[plant, flats], **networks)
    options = ReplayOptions(horizon_hours=1, forecast_error=0, absences=(Absence("plant", 1, 1),))
    summary = replay_case(case, tmp_path / "run", options)
    assert [(plan.committed, plan.absent) for plan in summary.replans] == [(True, ()), (True, ("plant",))]
    (unmet,) = summary.replay.unmet
    assert (unmet.region, unmet.kind, unmet.step, unmet.kwh) == ("flats", "surplus", 1, pytest.approx(60, abs=0.5))
    assert summary.cost


def test_the_import_limit_holds_while_the_region_at_the_connection_is_away(tmp_path, no_foresight):
    yard = {"name": "yard", "bus": "2", "loads": {"electricity": "yard"}}
    case = case_of(
        prices=(0.1, 0.1),
        profiles={"yard": (100, 260)},
        regions=[{"name": "lodge", "bus": "1", "loads": {"electricity": 50.0}}, yard],
        power={"base_kv": 10, "source": "1", "max_import_kw": 250},
        power_lines=[line("1", "2", r_ohm=0.01)],
    )
    options = ReplayOptions(horizon_hours=1, forecast_error=0, absences=(Absence("lodge", 1, 1),))
    summary = replay_case(case, tmp_path / "run", options)
    assert [(plan.committed, plan.absent) for plan in summary.replans] == [(True, ()), (True, ("lodge",))]
    assert (summary.totals.peak_import_kw, summary.replay.unserved_kwh) == pytest.approx((250, 60), abs=0.5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"absences": (Absence("west", 1, 2),)}, "no such region"),
        ({"absences": (Absence("north", 0, 2),)}, "Begin at 1"),
        ({"absences": (Absence("north", 3, 2),)}, "in order"),
        ({"absences": (Absence("north", 3, 6),)}, "at most 5"),
        ({"absences": (Absence("north", 1, 2),), "run": RunOptions(broker="mqtts://127.0.0.1")}, "relay"),
        ({"forecast_error": 5.0}, "share from 0 to 1"),
        ({"horizon_hours": float("nan")}, "hours above 0"),
        ({"seed": -1}, "from 0"),
    ],
)
def test_bad_settings_are_refused_before_anything_starts(tmp_path, settings, words):
    with pytest.raises(InputError, match=words):
        replay_case(town(), tmp_path / "run", ReplayOptions(**settings))
    assert not (tmp_path / "run").exists()


def test_an_absence_is_a_name_and_steps():
    assert parse_absence("a:b:30-35") == ("a:b", 30, 35) and parse_absence("a:7") == ("a", 7, 7)
    with pytest.raises(InputError, match="REGION:FIRST-LAST"):
        parse_absence("office")
