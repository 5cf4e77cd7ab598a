"""Write the files of an agent's output folder, and read them back."""

import logging
from dataclasses import dataclass, fields
from pathlib import Path

from edge_agent.outputs.note import RunNote
from edge_agent.outputs.page import board_page
from edge_agent.schedule import Schedule
from edge_agent.schedule_file import read_schedule
from edge_agent.shortfall import Shortfall
from edge_agent.statement import Statement
from messages.rounds import Status
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import load_json

log = logging.getLogger("mries")

OUTPUT_FILE = "output.json"
SCHEDULE_FILE = "schedule.csv"
REPORT_FILE = "report.html"


@dataclass(frozen=True)
class RegionOutput:
    region: str
    run: str
    status: Status
    reason: str
    schedule: Schedule | None
    """None unless this very run was committed."""
    shortfall: str | None
    peak_rss_mb: float
    solve_seconds: float
    verified: bool | None = None
    statement: Statement | None = None
    shortfall_detail: Shortfall | None = None


def write_note(note: RunNote, out: Path, *, in_loop: bool = False) -> None:
    """Write report.html and then output.json. The report shows the schedule.csv that is in place.

    In a loop it shows none, since the board changes its schedule between two runs.
    """
    schedule = None
    if not in_loop and (out / SCHEDULE_FILE).exists():
        try:
            schedule = read_schedule(out / SCHEDULE_FILE)
        except InputError as error:
            log.warning("the report leaves out the schedule: %s", error)
    write_atomically(out / REPORT_FILE, board_page(note, schedule, in_loop=in_loop), durable=False)
    write_atomically(out / OUTPUT_FILE, note.model_dump_json(indent=1) + "\n")


def load_output(out: Path) -> RegionOutput:
    note = load_json(RunNote, out / OUTPUT_FILE, "Name the --out folder of an mries-edge that has finished a run.")
    schedule = read_schedule(out / SCHEDULE_FILE) if note.schedule_run == note.run else None
    copied = {field.name: getattr(note, field.name) for field in fields(RegionOutput) if field.name != "schedule"}
    return RegionOutput(schedule=schedule, **copied)
