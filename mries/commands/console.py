"""How the commands that take a case begin, and how those that write a run end."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

from edge_agent.case import Case
from edge_agent.casefiles import load_whole_case
from messages.programs.process import printable

if TYPE_CHECKING:
    from sim.runs import Summary


def read_case(folder: Path) -> Case:
    loaded = load_whole_case(folder)
    for warning in loaded.warnings:
        print(printable(f"warning: {warning}"), file=sys.stderr)
    return loaded.case


def conclude(summary: "Summary", out: Path) -> NoReturn:
    from sim.runs import closing_text

    print(closing_text(summary))
    print(printable(f"Report: {out / 'report.html'}"))
    raise typer.Exit(summary.exit_code)
