"""`mries verify`: the exact physics of a schedule."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mries_common.errors import ExitCode, InputError

if TYPE_CHECKING:
    from edge_agent.case import Case
    from edge_agent.schedule import Schedule
    from edge_agent.verify import Verification


def command(
    case: Annotated[Path, typer.Argument(metavar="CASE", help="The case folder.")],
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run folder, or any folder with a schedule.csv.")],
) -> None:
    """Check a schedule against the exact physics, from its decisions alone. Exits 1 if a limit is broken."""
    from edge_agent.schedule_file import read_schedule
    from edge_agent.verify import verify
    from edge_agent.verify.findings import same_cost
    from mries.commands.console import read_case
    from mries_common.pages.words import count, money
    from mries_common.programs.process import printable
    from sim.runs.folder import REJECTED_SCHEDULE, RUN_FOLDER, SCHEDULE

    system = read_case(case)
    RUN_FOLDER.finish_move(run)
    stated = _stated_costs(run)
    path = next((run / name for name in (SCHEDULE, REJECTED_SCHEDULE) if (run / name).exists()), run / SCHEDULE)
    schedule = read_schedule(path)
    if _summary_of(run).get("closed_loop"):
        result, faults = _of_closed_loop(system, schedule)
    else:
        result = verify(system, schedule)
        faults = [str(fault) for fault in result.faults]
    lines = [
        f"{check.name:<16} largest excess {check.excess:.4f} {check.unit} (tolerance {check.tolerance:g})"
        for check in result.checks
    ]
    if result.cost:
        exact = result.cost.model_dump()
        parts = ", ".join(f"{part} {money(amount)}" for part, amount in exact.items() if part != "total")
        lines.append(f"Cost {money(result.cost.total, system.currency)}: {parts}")
        faults += [
            f"summary.json: cost.{part} is {stated[part]!r}, but the schedule gives {money(amount)}"
            for part, amount in exact.items()
            if part in stated and not (isinstance(claim := stated[part], int | float) and same_cost(claim, amount))
        ]
    lines.append(f"{path} fails, with {count(len(faults), 'fault')}:" if faults else f"{path} is feasible.")
    print("\n".join(map(printable, [*lines, *(f"  {fault}" for fault in faults)])))
    if faults:
        raise typer.Exit(ExitCode.LIMIT_BROKEN)


def _of_closed_loop(case: "Case", schedule: "Schedule") -> tuple["Verification", list[str]]:
    """On the part of the case that it covers. Stores may end at any level, but what went unmet is a fault here."""
    from edge_agent.billing.stretches import during
    from sim.plant.record import judge

    first = case.times.index(schedule.times[0]) if schedule.times and schedule.times[0] in case.times else 0
    part = during(case, slice(first, first + len(schedule.times)))
    if part.times != schedule.times:
        raise InputError("The case has no steps with the times of this closed loop. Name the case that it replayed.")
    judged = judge(part, schedule, {})
    return judged.verification, [*map(str, judged.verification.faults), *map(str, judged.unmet)]


def _summary_of(run: Path) -> dict[str, object]:
    """A schedule from another tool may come with a summary that holds only a cost, or with none."""
    from dataclasses import replace

    from sim.runs.folder import RUN_FOLDER, SUMMARY

    return replace(RUN_FOLDER, summary_keys=frozenset()).read_summary(run) if (run / SUMMARY).exists() else {}


def _stated_costs(run: Path) -> dict[str, object]:
    from sim.runs.folder import SUMMARY

    cost = _summary_of(run).get("cost") or {}
    if not isinstance(cost, dict):
        raise InputError(f"{run / SUMMARY}: cost must be an object with the key total.")
    return cost
