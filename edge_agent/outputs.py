"""What an agent leaves in its output folder for its operator."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import Field

from edge_agent.schedule import Schedule
from edge_agent.schedule_file import read_schedule
from messages.files.atomic import write_atomically
from messages.files.stored import load_json
from messages.rounds import Status
from messages.system import Frozen

OUTPUT_FILE = "output.json"
SCHEDULE_FILE = "schedule.csv"


class RunNote(Frozen):
    """output.json: how the region's latest run ended."""

    format: Literal[1] = 1
    region: str
    run: str
    status: Status
    reason: str
    shortfall: str | None = None
    peak_rss_mb: float
    solve_seconds: float
    dropped: dict[str, int] = Field(default_factory=dict)
    """Messages that the agent dropped, by reason."""
    schedule_run: str | None = None
    """The run that wrote schedule.csv. After a failed run it is an earlier one."""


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


def write_note(note: RunNote, out: Path) -> None:
    write_atomically(out / OUTPUT_FILE, note.model_dump_json(indent=1) + "\n")


def load_output(out: Path) -> RegionOutput:
    note = load_json(RunNote, out / OUTPUT_FILE, "Name the --out folder of an mries-edge that has finished a run.")
    schedule = read_schedule(out / SCHEDULE_FILE) if note.schedule_run == note.run else None
    return RegionOutput(schedule=schedule, **note.model_dump(exclude={"format", "dropped", "schedule_run"}))
