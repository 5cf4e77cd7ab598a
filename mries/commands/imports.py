"""`mries import`: bring a feeder, prices or a profile into a case."""

import sys
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from mries_common.errors import InputError
from mries_common.programs.process import printable

app = typer.Typer(no_args_is_help=True, help="Bring a feeder, prices or a profile into a case.", rich_markup_mode=None)

File = Annotated[Path, typer.Argument(metavar="FILE", help="The file to read. It is never executed.")]
Into = Annotated[Path, typer.Option("--into", metavar="CASE", help="The folder of a case, or of one party of a split.")]
LoadScale = Annotated[float, typer.Option(help="Multiply the feeder's loads by this.")]
LoadProfile = Annotated[
    str | None, typer.Option(help="The profile that the loads follow; '' for none. Default: that of the old loads.")
]
Source = Annotated[str | None, typer.Option(metavar="BUS", help="Keep only what this source feeds. Default: join all.")]
At = Annotated[str | None, typer.Option(metavar="BUS", help="Add the feeder below this bus, and keep the case's own.")]
Column = Annotated[str | None, typer.Option(help="The column of values: its name, a part of that, or its number.")]
TimeZone = Annotated[str | None, typer.Option(help="The case's time zone, such as Europe/Berlin.")]
FileTimeZone = Annotated[str | None, typer.Option(help="The zone of the file's times, if it is not the case's.")]
TimeColumn = Annotated[str | None, typer.Option(help="The column of times, if the wrong one or none is found.")]
Stamps = Annotated[str | None, typer.Option(metavar="start|end", help="Which end of its interval a time marks.")]
Decimal = Annotated[str | None, typer.Option(metavar=",|.", help="The decimal mark, if 1,234 could be either.")]
Select = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Read only the rows of this zone or meter. May be repeated.")
]


@app.command("pandapower", help="Replace the case's feeder by a network that pandapower.to_json saved.")
@app.command("matpower", help="Replace the case's feeder by that of a MATPOWER case file (.m).")
def feeder(
    context: typer.Context,
    file: File,
    into: Into,
    load_scale: LoadScale = 1.0,
    profile: LoadProfile = None,
    source: Source = None,
    at: At = None,
) -> None:
    from mries.importers.feeder import import_feeder
    from mries.importers.matpower import read_matpower
    from mries.importers.pandapower import read_pandapower

    read = read_matpower if context.info_name == "matpower" else read_pandapower
    print(import_feeder(read(file), into, load_scale, profile, source, at))


@app.command()
def network(
    changed: Annotated[Path, typer.Argument(metavar="CHANGED", help="DIR/changed/NAME of `mries split --update`.")],
    into: Into,
) -> None:
    """Give a region's folder its new boundaries, when an owner next to it joins or leaves."""
    from mries.importers.region_network import import_network

    print(import_network(changed, into))


@app.command()
def prices(
    file: File,
    into: Into,
    day: Annotated[
        str | None,
        typer.Option(
            metavar="YYYY-MM-DD", help="The first day. Default: a case's own times; in a split, the whole file."
        ),
    ] = None,
    days: Annotated[int, typer.Option(help="How many days.")] = 1,
    price: Annotated[
        str, typer.Option("--as", metavar="PRICE", help="electricity, electricity_export or gas.")
    ] = "electricity",
    column: Column = None,
    unit: Annotated[str | None, typer.Option(help="MWh, kWh or ct/kWh, if the file does not say.")] = None,
    select: Select = None,
    step_minutes: Annotated[int | None, typer.Option(help="Change the case's step to this length.")] = None,
    repeat: Annotated[bool, typer.Option("--repeat", help="Repeat or cut the other profiles to fit the days.")] = False,
    timezone: TimeZone = None,
    file_timezone: FileTimeZone = None,
    time_column: TimeColumn = None,
    stamps: Stamps = None,
    decimal: Decimal = None,
) -> None:
    """Take prices from a market's export, a price service's JSON or XML, or any table of times and prices."""
    from mries.importers.prices import PriceOptions, import_prices

    options = PriceOptions(
        day_of(day),
        days,
        step_minutes,
        repeat,
        price,
        column=column,
        unit=unit,
        select=select or (),
        timezone=timezone,
        file_timezone=file_timezone,
        time_column=time_column,
        stamps=stamps,
        decimal=decimal,
        progress=_progress_of(file),
    )
    print(import_prices(file, into, options))


@app.command()
def profile(
    file: File,
    into: Into,
    name: Annotated[str, typer.Option("--as", metavar="NAME", help="The column of profiles.csv to add or replace.")],
    day: Annotated[
        str | None, typer.Option(metavar="YYYY-MM-DD", help="The file's day that stands for the case's first.")
    ] = None,
    extend: Annotated[bool, typer.Option("--extend", help="Add the file's times to the case's.")] = False,
    days: Annotated[int, typer.Option(help="With --extend and --day: how many days.")] = 1,
    column: Annotated[
        list[str] | None,
        typer.Option(
            help="The column of values: its name, a part of that, or its number. Repeat it to add columns up."
        ),
    ] = None,
    unit: Annotated[str | None, typer.Option(help="kW, W, MW; kWh, Wh, MWh, MJ, GJ per interval; or none.")] = None,
    readings: Annotated[
        str | None,
        typer.Option(
            metavar="totals|amounts|held",
            help="A running total, energy per interval, or power that holds until the next row.",
        ),
    ] = None,
    gaps: Annotated[str | None, typer.Option(metavar="zero", help="Count times that have no reading as 0.")] = None,
    scale: Annotated[float, typer.Option(help="Multiply the values by this.")] = 1.0,
    select: Select = None,
    timezone: TimeZone = None,
    file_timezone: FileTimeZone = None,
    time_column: TimeColumn = None,
    stamps: Stamps = None,
    decimal: Decimal = None,
) -> None:
    """Take a load, a yield or another profile from a meter's or PVGIS's export."""
    from mries.importers.profiles import ProfileOptions, import_profile

    options = ProfileOptions(
        name,
        day_of(day),
        days,
        scale,
        extend,
        readings,
        gaps,
        column=column,
        unit=unit,
        select=select or (),
        timezone=timezone,
        file_timezone=file_timezone,
        time_column=time_column,
        stamps=stamps,
        decimal=decimal,
        progress=_progress_of(file),
    )
    print(import_profile(file, into, options))


def _progress_of(file: Path) -> Callable[[str, float], None]:
    """One live line on a terminal, and a line for each tenth elsewhere. A short file is read too fast to need any."""
    shown: set[tuple[str, int]] = set()
    is_live = sys.stderr.isatty()

    def show(task: str, share: float) -> None:
        percent = int(100 * share) if is_live else int(10 * share) * 10
        if (shown or share < 1) and (task, percent) not in shown:
            shown.add((task, percent))
            end = "\r" if is_live and percent < 100 else "\n"
            print(printable(f"{task} {file.name}: {percent} %"), end=end, file=sys.stderr, flush=True)

    return show


def day_of(day: str | None) -> date | None:
    from mries_common.tables.times import read_times

    if day is None:
        return None
    first = read_times([day.strip()]).values[0]
    if first is None or first.hour or first.minute:
        raise InputError(f"--day: {day!r} is not a clear date. Write it as YYYY-MM-DD")
    return first.date()
