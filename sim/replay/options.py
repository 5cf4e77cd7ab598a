"""The settings of a replay. This module imports nothing heavy."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import NamedTuple

from mries_common.errors import InputError
from sim.launch.options import RunOptions

PLAN_TIME_LIMIT_S = 600.0


class Absence(NamedTuple):
    region: str
    first: int
    last: int

    def __str__(self) -> str:
        return f"--absent {self.region}:{self.first}-{self.last}"


def parse_absence(text: str) -> Absence:
    """A region's name may have colons of its own."""
    if not (match := re.fullmatch(r"(.+):\s*([0-9]{1,9})(?:-([0-9]{1,9}))?", text.strip())):
        raise InputError(f"--absent {text!r}: give REGION:FIRST-LAST, with steps from 0, such as office:30-35.")
    return Absence(match[1], int(match[2]), int(match[3] or match[2]))


class Days(NamedTuple):
    """Of a closed loop. It ends when `end` begins, or else with the case."""

    first: date
    end: date | None


def parse_day(flag: str, day: str | date) -> date:
    try:
        return date.fromisoformat(str(day).strip())
    except ValueError:
        raise InputError(f"{flag} {str(day)!r}: give a day, such as 2025-02-01.") from None


@dataclass(frozen=True)
class ReplayOptions:
    horizon_hours: float = 24.0
    forecast_error: float = 0.05
    seed: int = 0
    absences: tuple[Absence, ...] = ()
    run: RunOptions = field(default_factory=lambda: RunOptions(time_limit_s=PLAN_TIME_LIMIT_S))
    """For each plan, and for the run with perfect foresight."""
    effort: float | None = None
    """For the aggregator of a closed loop. None leaves it to the aggregator."""
    log_folder: Path | None = None
    """Where to keep all that the services log."""

    def __post_init__(self) -> None:
        if not 0 < self.horizon_hours < math.inf:
            raise InputError(f"--horizon-hours {self.horizon_hours:g}: give a number of hours above 0.")
        if not 0 <= self.forecast_error <= 1:
            raise InputError(f"--forecast-error {self.forecast_error:g}: give a share from 0 to 1, such as 0.05.")
        if self.effort is not None and not 0 < self.effort < math.inf:
            raise InputError(f"--effort {self.effort:g}: give a factor above 0, such as 2.")
        if self.seed < 0:
            raise InputError(f"--seed {self.seed}: give a whole number from 0.")
        if self.absences and self.run.broker.lower().startswith(("mqtts:", "ws:", "wss:")):
            raise InputError("--absent cuts a relay on loopback, which works with our own brokers and mqtt:// only.")

    def check_absences(self, regions: Sequence[str], steps: int) -> None:
        for absence in self.absences:
            if absence.region not in regions:
                raise InputError(f"{absence}: the case has no such region. Choose from {', '.join(regions)}.")
            if not absence.first <= absence.last < steps:
                raise InputError(f"{absence}: give FIRST and LAST in order, and at most {steps - 1}, the last step.")
            if absence.first == 0:
                raise InputError(f"{absence}: a region must have agreed one plan before it can be away. Begin at 1.")

    def absent_at(self, step: int) -> set[str]:
        return {absence.region for absence in self.absences if absence.first <= step <= absence.last}
