"""`mries import`: bring a feeder or prices into a case."""

from pathlib import Path
from typing import Annotated

import typer

from messages.errors import InputError

app = typer.Typer(no_args_is_help=True, help="Bring a feeder or prices into a case.", rich_markup_mode=None)

File = Annotated[Path, typer.Argument(metavar="FILE", help="The file to read. It is never executed.")]
Into = Annotated[Path, typer.Option("--into", metavar="CASE", help="The case folder to change.")]
LoadScale = Annotated[float, typer.Option(help="Multiply the feeder's loads by this.")]
LoadProfile = Annotated[
    str | None, typer.Option(help="The profile that the loads follow; '' for none. Default: that of the old loads.")
]


@app.command()
def matpower(file: File, into: Into, load_scale: LoadScale = 1.0, profile: LoadProfile = None) -> None:
    """Replace the case's feeder by that of a MATPOWER case file (.m)."""
    from mries.importers.feeder import import_feeder
    from mries.importers.matpower import read_matpower

    print(import_feeder(read_matpower(file), into, load_scale, profile))


@app.command()
def pandapower(file: File, into: Into, load_scale: LoadScale = 1.0, profile: LoadProfile = None) -> None:
    """Replace the case's feeder by a network that pandapower.to_json saved."""
    from mries.importers.feeder import import_feeder
    from mries.importers.pandapower import read_pandapower

    print(import_feeder(read_pandapower(file), into, load_scale, profile))


@app.command()
def prices(
    file: File,
    into: Into,
    day: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The first day.")],
    days: Annotated[int, typer.Option(help="How many days.")] = 1,
    column: Annotated[str | None, typer.Option(help="The price column, or a part of its name.")] = None,
    step_minutes: Annotated[int | None, typer.Option(help="Change the case's step to this length.")] = None,
    repeat: Annotated[bool, typer.Option("--repeat", help="Repeat or cut the other profiles to fit the days.")] = False,
    timezone: Annotated[str | None, typer.Option(help="The case's time zone, such as Europe/Berlin.")] = None,
    unit: Annotated[str | None, typer.Option(help="MWh or kWh, if the column's name does not say.")] = None,
) -> None:
    """Take electricity prices from a SMARD or ENTSO-E export, or any table of times and prices."""
    from messages.files.tables.times import read_times
    from mries.importers.prices import PriceOptions, import_prices

    first = read_times([day.strip()]).values[0]
    if first is None or first.hour or first.minute:
        raise InputError(f"--day: {day!r} is not a clear date. Write it as YYYY-MM-DD")
    print(import_prices(file, into, PriceOptions(first.date(), days, column, unit, timezone, step_minutes, repeat)))
