"""`mries compare`: every method, and with and without the heat network."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    case: Annotated[
        Path | None, typer.Argument(metavar="CASE", help="The case folder. Default: the bundled example.")
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")] = Path("runs/compare"),
    methods: Annotated[
        str, typer.Option(metavar="LIST", help="The methods to run, with commas between them.")
    ] = "central,staged,nested,consensus",
    broker: Annotated[str, typer.Option(metavar="B", help="As for `mries run`.")] = "auto",
    max_rounds: Annotated[int | None, typer.Option(metavar="N", help="Stop each run after N rounds.")] = None,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", help="Stop each run after this long.")] = 600.0,
) -> None:
    """Run every method, and the case without its heat network, and set costs, rounds, time and bytes side by side."""
    from mries.commands.console import read_case, say, terminal_width
    from sim.compare.running import compare
    from sim.compare.wording import closing_text
    from sim.examples import EXAMPLE
    from sim.launch.options import RunOptions
    from sim.runs.folder import REPORT

    options = RunOptions(broker=broker, max_rounds=max_rounds, time_limit_s=time_limit)
    chosen = [method.strip() for method in methods.split(",")]
    comparison = compare(read_case(case or EXAMPLE), out, chosen, options, _say, show_progress=True)
    say(closing_text(comparison, terminal_width()))
    print(f"Report: {out / REPORT}")
    raise typer.Exit(comparison.exit_code)


def _say(line: str) -> None:
    print(line, flush=True)
