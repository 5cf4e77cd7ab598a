"""schedule.csv: one row per series and step."""

import csv
import io
import math
from collections import defaultdict
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from edge_agent.schedule import Key, Schedule
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.tables import Table, csv_text, read_table, unescape

COLUMNS = ("step", "time", "region", "kind", "name", "quantity", "value")
MAX_BYTES = 2**31


def write_schedule(schedule: Schedule, path: Path) -> None:
    write_atomically(path, schedule_text(schedule))


def schedule_text(schedule: Schedule) -> str:
    """A value that is not defined, such as the temperature of a pipe that carries nothing, is an empty cell."""
    # Only the value differs from row to row, so each step's and each series' cells are quoted once.
    steps = [f"{step},{_quoted((time,))}" for step, time in enumerate(schedule.times)]
    lines = [csv_text(COLUMNS, ())]
    for key, values in schedule.series.items():
        names = _quoted(key)
        lines += [
            f"{step},{names},{'' if math.isnan(value) else value + 0.0}\n"
            for step, value in zip(steps, values.tolist(), strict=True)
        ]
    return "".join(lines)


@lru_cache(maxsize=512)
def _quoted(cells: tuple[str, ...]) -> str:
    """A board writes the same names and times with each plan."""
    return csv_text(cells, ())[:-1]


def parse_schedule(text: str) -> Schedule:
    """The reverse of `schedule_text`. A file that people may have handled needs `read_schedule`."""
    times: dict[str, str] = {}
    series: dict[tuple[str, ...], list[float]] = defaultdict(list)
    _, *rows = csv.reader(io.StringIO(text, newline=""))
    for step, time, region, kind, name, quantity, value in rows:
        times[step] = time
        series[region, kind, name, quantity].append(float(value or "nan"))
    return Schedule(
        tuple(map(unescape, times.values())),
        {Key(*map(unescape, names)): np.array(values) for names, values in series.items()},
    )


def read_schedule(path: Path) -> Schedule:
    if not path.is_file():
        raise InputError(f"{path} is missing. Name the folder of a run that ended with a schedule.")
    return _as_written(path) or _as_handled(path)


def _as_written(path: Path) -> Schedule | None:
    """A file that is still just as we write it needs no search for its dialect, which is most of the reading."""
    with suppress(OSError, ValueError, csv.Error):
        if path.stat().st_size <= MAX_BYTES:
            text = path.read_bytes().decode()
            if schedule_text(schedule := parse_schedule(text)) == text:
                return schedule
    return None


def _as_handled(path: Path) -> Schedule:
    table = read_table(path, expected=COLUMNS, max_bytes=MAX_BYTES)
    positions = table.columns(*COLUMNS)
    times: dict[int, str] = {}
    series: dict[Key, dict[int, float]] = defaultdict(dict)
    for row in table.rows:
        step_cell, time, *names, value_cell = (row.cells[position] for position in positions)
        where = f"{path}, row {row.line}"
        if not (step_cell.isdecimal() and len(step_cell) < 10):
            raise InputError(f"{where}: step must be a whole number from 0, not {step_cell!r}.")
        step, key = int(step_cell), Key(*map(unescape, names))
        if step in series[key]:
            raise InputError(f"{where}: {_label(key)} has step {step} twice. Remove one of the rows.")
        try:
            series[key][step] = _value(table, value_cell)
        except ValueError as error:
            raise InputError(f"{where}, column value: {error}") from None
        times.setdefault(step, unescape(time))
    steps = range(max(times, default=-1) + 1)
    for key, values in series.items():
        if len(values) < len(steps):
            gap = next(step for step in steps if step not in values)
            raise InputError(f"{path}: {_label(key)} has no row for step {gap}. Add it.")
    return Schedule(
        times=tuple(times[step] for step in steps),
        series={key: np.array([values[step] for step in steps]) for key, values in series.items()},
    )


def _value(table: Table, cell: str) -> float:
    """Values that are not finite pass, so that verification can report them as faults."""
    if cell.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return float(cell)
    return table.number(cell) if cell else math.nan


def _label(key: Key) -> str:
    return f"{key.quantity} of {key.kind} {key.name!r} in {key.region!r}"
