"""The files of a run folder, and reading them back."""

from dataclasses import dataclass
from pathlib import Path

from cloud_broker.record import RECORD_FILE, CloudRecord, load_record
from edge_agent.case import Case
from edge_agent.casefiles import load_case, load_open
from edge_agent.casefiles.layout import PROFILES, SETTINGS, TABLES
from edge_agent.schedule import Schedule
from edge_agent.schedule_file import read_schedule
from mries_common.files.stored import validated
from sim.runs.destination import FolderKind
from sim.runs.summary import Summary

SUMMARY = "summary.json"
SCHEDULE = "schedule.csv"
REJECTED_SCHEDULE = "rejected-schedule.csv"
"""A schedule that failed verification goes under another name, so that no script can take it for a good one."""
ROUNDS = "rounds.csv"
LEDGER = "traffic.csv"
REPORT = "report.html"
CASE_COPY = "case-copy"

RUN_FOLDER = FolderKind(
    noun="run folder",
    format=1,
    summary=SUMMARY,
    summary_keys=frozenset({"format", "case", "method", "broker", "status"}),
    files=(
        *(SCHEDULE, REJECTED_SCHEDULE, ROUNDS, LEDGER, RECORD_FILE, REPORT),
        f"{CASE_COPY}/{SETTINGS}",
        *(f"{CASE_COPY}/{table}.csv" for table in (PROFILES, *TABLES)),
    ),
)


@dataclass(frozen=True)
class Run:
    case: Case
    summary: Summary
    schedule: Schedule | None
    """The verified schedule; None unless the status is feasible, or a plant carried it out."""
    record: CloudRecord | None
    """The aggregator's rounds and traffic ledger; None for a central run."""


def check_destination(out: Path) -> None:
    """Raise InputError unless `out` is new, empty or an earlier run's folder."""
    RUN_FOLDER.check(out)


def load_summary(folder: Path) -> Summary:
    return validated(Summary, RUN_FOLDER.read_summary(folder), folder / SUMMARY, "Run the case again.")


def load_run(folder: Path) -> Run:
    summary = load_summary(folder)
    return Run(
        case=(load_open if summary.closed_loop else load_case)(folder / CASE_COPY),
        summary=summary,
        schedule=read_schedule(folder / SCHEDULE) if summary.cost else None,
        record=load_record(folder) if (folder / RECORD_FILE).exists() else None,
    )
