"""Turn a solution into the text of schedule.csv, and check that very text by the exact physics."""

from typing import NamedTuple

from edge_agent.case import Case
from edge_agent.rounding import rounded_decisions, rounded_states
from edge_agent.schedule import Schedule
from edge_agent.schedule_file import parse_schedule, schedule_text
from edge_agent.verify import Fault, verify_part


class Checked(NamedTuple):
    text: str
    schedule: Schedule
    """As read back from the text."""
    faults: tuple[Fault, ...]


def checked(case: Case, solved: Schedule) -> Checked:
    decided = rounded_decisions(solved)
    exact = verify_part(case, decided).schedule
    text = schedule_text(rounded_states(case, Schedule(decided.times, decided.series | exact.series)))
    stored = parse_schedule(text)
    return Checked(text, stored, verify_part(case, stored).faults)
