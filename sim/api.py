"""Load a case, change it, run it, and get tables for pandas. See docs/reference/python-api.md."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from cloud_broker.record import RoundRecord
from edge_agent.case import ONE_BUS, Case
from edge_agent.casefiles import CheckedCase, load_whole_case, write_case
from edge_agent.casefiles.loading import whole_case_from
from edge_agent.casefiles.problems import Findings, listing, some
from edge_agent.schedule import Schedule
from messages.system import Frozen
from mries_common.errors import InputError, MriesError
from sim.examples import EXAMPLE
from sim.launch.options import Method, RunOptions
from sim.launch.runner import run_case
from sim.replay.options import PLAN_TIME_LIMIT_S, Days, ReplayOptions, parse_absence, parse_day
from sim.runs import Run, Summary, closing_text, load_run

if TYPE_CHECKING:
    from sim.cvxpy_model import CvxpyModel

__all__ = [
    "Case",
    "CaseWarning",
    "Columns",
    "InputError",
    "MriesError",
    "NoScheduleError",
    "Result",
    "add",
    "change",
    "load",
    "load_result",
    "profiles",
    "remove",
    "replay",
    "run",
    "save",
    "to_cvxpy",
]

Columns = dict[str, list[Any]]
"""A table, as `pandas.DataFrame` and `polars.DataFrame` take it: one list of plain values for each column."""
Address = str | tuple[str | int, ...]
"""A part of a case, such as "regions.office.converters.boiler". Give a tuple if a name has a dot in it."""


class CaseWarning(UserWarning):
    """Something that is probably a mistake, such as a price per MWh."""


class NoScheduleError(MriesError):
    """A schedule or a cost was asked of a run that is infeasible, or that did not converge."""


def load(folder: str | Path | None = None) -> Case:
    """Read and check a case folder.

    Args:
        folder: The folder that holds case.toml. None means the bundled example.

    Returns:
        The case, which is frozen. Its fields are those of docs/reference/case-format.md.

    Raises:
        InputError: The folder cannot be read, or the case is not valid. The message lists every problem.

    Warns:
        CaseWarning: For each value that is valid, but probably a mistake.
    """
    return _with_warnings(load_whole_case(EXAMPLE if folder is None else Path(folder).expanduser()))


def save(case: Case, folder: str | Path, *, overwrite: bool = False) -> None:
    """Write a case folder that `load` reads back as this case.

    Args:
        case: The case to write.
        folder: Where to write it. It is made if it does not exist.
        overwrite: Replace the case in a folder that is not empty. The comments in its case.toml are lost.

    Raises:
        InputError: The case is not valid, or the folder is not empty or cannot be written.
    """
    path = Path(folder).expanduser()
    if not overwrite and path.is_dir() and any(path.iterdir()):
        raise InputError(f"{path}: is not empty. Choose a new folder, or pass overwrite=True to replace its case")
    write_case(whole_case_from(_case_data(case)).case, path)


def change(case: Case, changes: Mapping[Any, object]) -> Case:
    """Set values of a case. It is checked once, after all the changes.

    Args:
        case: The case to copy. It is not changed.
        changes: The new value for each address, such as {"prices.gas": 0.05}. Units are those of the case format:
            kW, kWh, hours, and prices per kWh. A profile can be a list, an array or a pandas column.

    Returns:
        The changed copy.

    Raises:
        InputError: An address fits nothing, or the new case is not valid. The message lists every problem.

    Warns:
        CaseWarning: For each value that is valid, but probably a mistake.
    """
    data = _case_data(case)
    for address, value in changes.items():
        holder, key = _locate(data, address)
        holder[key] = _plain(value)
    return _with_warnings(whole_case_from(data))


def add(case: Case, address: Address, /, **fields: object) -> Case:
    """Append a region, a device or a table's row to a case.

    Args:
        case: The case to copy. It is not changed.
        address: The list to append to, such as "regions.office.storages" or "power_loads".
        **fields: The new entry's keys, with the names and units of the case format.

    Returns:
        The copy with the new entry.

    Raises:
        InputError: The address is not that of a list, or the new case is not valid.

    Warns:
        CaseWarning: For each value that is valid, but probably a mistake.
    """
    data = _case_data(case)
    holder, key = _locate(data, address, must_exist=True)
    if not isinstance(holder[key], list):
        raise InputError(f"{address!r} is not a list. Use change() to set it")
    holder[key].append(_plain(fields))
    return _with_warnings(whole_case_from(data))


def remove(case: Case, *addresses: Address) -> Case:
    """Remove entries, sections or tables from a case. An optional key goes back to its default.

    Args:
        case: The case to copy. It is not changed.
        *addresses: What to remove, such as "generators.diesel". They are removed one after another.

    Returns:
        The copy without them.

    Raises:
        InputError: An address fits nothing, or the new case is not valid. The message lists every problem.

    Warns:
        CaseWarning: For each value that is valid, but probably a mistake.
    """
    data = _case_data(case)
    for address in addresses:
        holder, key = _locate(data, address, must_exist=True)
        del holder[key]
    return _with_warnings(whole_case_from(data))


def profiles(case: Case) -> Columns:
    """The table of a case's profiles.csv.

    Args:
        case: The case to read.

    Returns:
        The column `time`, as ISO 8601 text, and then each profile, in the unit of the keys that name it.
    """
    return {"time": list(case.times), **{name: list(values) for name, values in case.profiles.items()}}


@dataclass(frozen=True, repr=False)
class Result:
    """A finished run, as `run` and `load_result` return it.

    Its tables are in memory, so it outlives its folder. Printing it gives the cost, or why there is no schedule.
    """

    _run: Run

    def __repr__(self) -> str:
        return closing_text(self.summary)

    @property
    def summary(self) -> Summary:
        """All of summary.json, as typed attributes."""
        return self._run.summary

    @property
    def feasible(self) -> bool:
        """Whether the run ended with a verified schedule."""
        return self.summary.status == "feasible"

    @property
    def cost(self) -> float:
        """The total over the horizon, in the case's currency, by the exact physics.

        Raises:
            NoScheduleError: The run ended with no schedule.
        """
        if self.summary.cost is None:
            raise NoScheduleError(repr(self))
        return self.summary.cost.total

    def schedule(self) -> Columns:
        """The table of schedule.csv, with one row for each series and step.

        Returns:
            The columns step, time, region, kind, name, quantity and value. A quantity's ending gives its unit.

        Raises:
            NoScheduleError: The run ended with no schedule.
        """
        schedule = self._schedule()
        steps, count = len(schedule.times), len(schedule.series)
        table: Columns = {"step": list(range(steps)) * count, "time": list(schedule.times) * count}
        for column in ("region", "kind", "name", "quantity"):
            table[column] = [getattr(key, column) for key in schedule.series for _ in range(steps)]
        table["value"] = [value for values in schedule.series.values() for value in values.tolist()]
        return table

    def series(self, kind: str, quantity: str) -> Columns:
        """One quantity of everything of one kind, with one row for each step.

        Args:
            kind: As in schedule.csv, such as "storage" or "bus".
            quantity: As in schedule.csv, such as "level_kwh". Its ending gives the unit.

        Returns:
            The column `time`, and then a column REGION.NAME for each device, node or line.

        Raises:
            InputError: The schedule has no such series. The message lists those that it has.
            NoScheduleError: The run ended with no schedule.
        """
        schedule = self._schedule()
        found = {key: v for key, v in schedule.series.items() if (key.kind, key.quantity) == (kind, quantity)}
        if not found:
            known = sorted({f"{key.kind} {key.quantity}" for key in schedule.series})
            raise InputError(f"The schedule has no {quantity!r} of a {kind!r}. It has: {', '.join(known)}")
        return {"time": list(schedule.times), **{f"{key.region}.{key.name}": v.tolist() for key, v in found.items()}}

    def rounds(self) -> Columns:
        """The table of rounds.csv.

        Returns:
            The residuals, bytes and seconds of each round. The central method has no rounds, so no rows.
        """
        rounds = self._run.record.rounds if self._run.record else ()
        return {column: [getattr(row, column) for row in rounds] for column in RoundRecord.model_fields}

    def _schedule(self) -> Schedule:
        if self._run.schedule is None:
            raise NoScheduleError(repr(self))
        return self._run.schedule


def run(
    case: Case,
    out: str | Path | None = None,
    *,
    method: Method = "staged",
    broker: str = "auto",
    max_rounds: int | None = None,
    time_limit_s: float | None = None,
    progress: bool = False,
) -> Result:
    """Schedule a case and verify the schedule, as `mries run` does.

    Args:
        case: The case to schedule.
        out: The run folder to write. With None, no folder is kept.
        method: "staged", "nested", "consensus" or "central".
        broker: "auto", "embedded", "mosquitto", "container", or the mqtt:// or mqtts:// URL of a running broker.
        max_rounds: The most exchanges between the aggregator and the regions. None means the method's default.
        time_limit_s: The most seconds to spend on solving. None means an hour, or five minutes for "central".
        progress: Show how the run is going.

    Returns:
        The result. A case that is infeasible, or on which the regions do not agree, is a result and not an error.

    Raises:
        InputError: The case or an option is not valid, or `out` cannot be used.
        MriesError: The broker or a process of the run could not be reached.
    """
    options = RunOptions(method=method, broker=broker, max_rounds=max_rounds, time_limit_s=time_limit_s)
    case = whole_case_from(_case_data(case)).case
    with TemporaryDirectory(prefix="mries-") as scratch:
        folder = Path(scratch, "run") if out is None else Path(out).expanduser()
        run_case(case, folder, options, progress)
        return load_result(folder)


def replay(
    case: Case,
    first_day: str | date,
    end_day: str | date | None = None,
    out: str | Path | None = None,
    *,
    seed: int = 0,
    absent: Iterable[str] = (),
    horizon_hours: float = 24.0,
    effort: float | None = None,
    broker: str = "auto",
    progress: bool = False,
) -> Result:
    """Operate a simulated plant through some days of a case, as `mries replay --closed-loop` does.

    Args:
        case: The case. Its rows before `first_day` are the boards' history.
        first_day: The first day, such as "2025-02-01".
        end_day: The replay ends when this day begins. None means the case's end.
        out: The run folder to write. With None, no folder is kept.
        seed: Of the errors in the weather forecasts.
        absent: Links to cut, each as REGION:FIRST-LAST, in steps from the first day's start.
        horizon_hours: How far each plan reaches.
        effort: More costs bytes and saves money, as for mries-cloud. None means its default.
        broker: As for `run`.
        progress: Show how the replay is going.

    Returns:
        What the plant did. `summary.closed_loop` has the baselines, the unserved energy and the forecast errors.

    Raises:
        InputError: The case or an option is not valid, or `out` cannot be used.
        MriesError: The broker or a process of the replay could not be reached.
    """
    from sim.replay.closed.runner import replay_closed_loop

    days = Days(parse_day("first_day", first_day), None if end_day is None else parse_day("end_day", end_day))
    absences = tuple(map(parse_absence, [absent] if isinstance(absent, str) else absent))
    each_plan = RunOptions(broker=broker, time_limit_s=PLAN_TIME_LIMIT_S)
    options = ReplayOptions(horizon_hours, seed=seed, absences=absences, run=each_plan, effort=effort)
    case = whole_case_from(_case_data(case)).case
    with TemporaryDirectory(prefix="mries-") as scratch:
        folder = Path(scratch, "run") if out is None else Path(out).expanduser()
        replay_closed_loop(case, days, folder, options, progress)
        return load_result(folder)


def load_result(folder: str | Path) -> Result:
    """Read a run folder, whether the command or `run` wrote it.

    Args:
        folder: The folder that holds summary.json.

    Returns:
        The result, as `run` returned it.

    Raises:
        InputError: The folder is not a run folder, or a file in it is damaged.
    """
    return Result(load_run(Path(folder).expanduser()))


def to_cvxpy(case: Case) -> "CvxpyModel":
    """The pooled model of a case in cvxpy, to add constraints to or to give another objective.

    Args:
        case: The case to model.

    Returns:
        The model. Its `problem` is a `cvxpy.Problem` whose value is the total cost, in the case's currency, and its
        `variable(region, kind, name, quantity)` is that series of schedule.csv as a cvxpy expression.

    Raises:
        InputError: The case is not valid.

    Warns:
        CaseWarning: A price is below zero, so the problem's value may be below the cost of any real schedule.
    """
    from sim.cvxpy_model import CvxpyModel  # cvxpy takes a second to load, and nothing else needs it.

    model = CvxpyModel(whole_case_from(_case_data(case)).case)
    if model.rewards_losses:
        text = "a price of electricity is below zero, where the relaxed power flow can burn power in the lines"
        warnings.warn(f"{text}. The problem's value is then only a lower bound on the cost", CaseWarning, stacklevel=2)
    return model


def _with_warnings(checked: CheckedCase) -> Case:
    for line in listing(checked.warnings):
        warnings.warn(line, CaseWarning, stacklevel=3)
    return checked.case


def _case_data(case: object) -> Any:
    if not isinstance(case, Case):
        raise InputError(f"{case!r:.60} is not a case. Read its folder with api.load first")
    data = _plain(case)
    if case.power.source == ONE_BUS and case.power.base_kv == 1:
        del data["power"]["base_kv"]  # It only stands in, so a feeder that is added must bring its own.
    return data


def _plain(value: object) -> Any:
    """A copy in dicts, lists and Python numbers, of a case or of what numpy and pandas hand over."""
    if isinstance(value, Frozen):
        value = dict(value)
    elif isinstance(value, np.ndarray) and value.dtype.kind == "M":
        value = np.datetime_as_string(value, "s").tolist()  # tolist alone would give nanoseconds
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple | range) else value


def _locate(data: Any, address: Address, *, must_exist: bool = False) -> tuple[Any, Any]:
    """The dict or list that holds the addressed part, and the part's key in it."""
    *path, last = (address.split(".") if isinstance(address, str) else address) or ("",)
    for part in path:
        data = data[_key(data, part, address, must_exist=True)]
    return data, _key(data, last, address, must_exist=must_exist)


def _key(holder: object, part: str | int, address: Address, *, must_exist: bool) -> str | int:
    names: list[str] = []
    if isinstance(holder, dict):
        if part in holder or not must_exist:
            return part
        names = list(holder)
    elif isinstance(holder, list):
        named = [(_name_of(item), index) for index, item in enumerate(holder)]
        # A name comes before a position, but only as text: ("regions", 0) is always the first region.
        if isinstance(part, str) and part in (positions := {name: index for name, index in named if name}):
            return positions[part]
        if str(part).isdecimal() and int(part) < len(holder):
            return int(part)
        names = [name or str(index) for name, index in named]
    hint = Findings().suggest(str(part), names)
    raise InputError(f"{address!r}: the case has no {part!r} there.{hint} It has: {some(names, 20) or 'nothing'}")


def _name_of(item: object) -> str:
    if not isinstance(item, dict):
        return ""
    return f"{item['start']}-{item.get('end')}" if "start" in item else str(item.get("name", ""))
