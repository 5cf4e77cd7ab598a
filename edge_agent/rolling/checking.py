"""Turn a solution into the text of schedule.csv, and check that very text by the exact physics."""

from collections.abc import Callable
from typing import NamedTuple

from edge_agent.case import Case
from edge_agent.rolling.giving_way import unmet_in, with_soft_limits, without_last_resorts
from edge_agent.rolling.plan import Basis
from edge_agent.rolling.plant import plants_along
from edge_agent.rounding import rounded_decisions, rounded_states
from edge_agent.schedule import Key, Schedule
from edge_agent.schedule_file import parse_schedule, schedule_text
from edge_agent.shortfall import Unmet
from edge_agent.verify import Fault, Verification, verify_part
from edge_agent.verify.judge import verify_hub
from messages.rounds import Array

Verify = Callable[[Case, Schedule], Verification]


class Checked(NamedTuple):
    text: str
    schedule: Schedule
    """As read back from the text."""
    faults: tuple[Fault, ...]
    unmet: tuple[Unmet, ...] = ()


def checked(case: Case, solved: Schedule, verify: Verify = verify_part) -> Checked:
    decided = rounded_decisions(solved)
    exact = verify(case, decided).schedule
    text = schedule_text(rounded_states(case, Schedule(decided.times, decided.series | exact.series)))
    stored = parse_schedule(text)
    faults = verify(case, stored).faults
    return Checked(text, stored, faults, () if faults else tuple(unmet_in(case, stored)))


def checked_plan(soft: Case, solved: Schedule, verify: Verify = verify_part) -> Checked:
    """For a case from `giving_way`."""
    if (found := checked(soft, solved, verify)).faults:
        return found
    schedule = without_last_resorts(soft, found.schedule)
    return Checked(schedule_text(schedule), schedule, (), tuple(unmet_in(soft, schedule)))


def hub_series(case: Case, decided: Schedule, steps: int) -> dict[Key, Array] | None:
    """What these set points lead to in the hub. None if they break a device's limit in the first `steps`."""
    found = verify_hub(with_soft_limits(case), decided)
    return None if any((fault.step or 0) < steps for fault in found.faults) else found.schedule.series


def basis_after(basis: Basis, case: Case, schedule: Schedule, unmet: tuple[Unmet, ...]) -> Basis:
    """With the states that a verified schedule leads through, and a warning for all that it leaves unmet."""
    warnings = (*map(str, unmet), *basis.warnings)
    return basis.model_copy(update={"plants": tuple(plants_along(case, schedule)), "warnings": warnings})
