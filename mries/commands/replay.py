"""`mries replay`: run the rolling loop over a long case, faster than real time."""

from pathlib import Path
from typing import Annotated

import typer

from mries_common.errors import InputError
from sim.launch.options import RunOptions
from sim.replay.options import PLAN_TIME_LIMIT_S, Days, ReplayOptions, parse_absence, parse_day


def command(
    case: Annotated[Path, typer.Argument(metavar="CASE", help="A case folder, best of several days.")],
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="Operate a simulated plant, with the boards' own forecasts.")
    ] = False,
    first_day: Annotated[
        str | None, typer.Option("--from", metavar="DAY", help="A closed loop's first day. Earlier rows are history.")
    ] = None,
    end_day: Annotated[
        str | None, typer.Option("--to", metavar="DAY", help="It ends when this day begins. Default: the case's end.")
    ] = None,
    horizon_hours: Annotated[float, typer.Option(metavar="HOURS", help="How far each plan reaches.")] = 24.0,
    forecast_error: Annotated[
        float | None,
        typer.Option(
            metavar="SHARE", help="The standard deviation of loads and renewables a day ahead. Default: 0.05."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="S", help="Of the forecast errors.")] = 0,
    effort: Annotated[
        float | None, typer.Option(metavar="FACTOR", help="Of a closed loop, as for mries-cloud: more costs bytes.")
    ] = None,
    absent: Annotated[
        list[str] | None,
        typer.Option(metavar="REGION:FIRST-LAST", help="Cut this region's link in these steps. May be repeated."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="RUN", help="The run folder. Default: runs/, the case's name and -replay.")
    ] = None,
    broker: Annotated[str, typer.Option(metavar="B", help="As for `mries run`.")] = "auto",
    max_rounds: Annotated[int | None, typer.Option(metavar="N", help="Stop each plan after N rounds.")] = None,
    time_limit: Annotated[
        float, typer.Option(metavar="SECONDS", help="The deadline of each plan.")
    ] = PLAN_TIME_LIMIT_S,
    allow_plaintext: Annotated[
        bool, typer.Option("--allow-plaintext", help="Accept an unencrypted mqtt:// broker on another machine.")
    ] = False,
) -> None:
    """Plan at every step of a case, with forecast errors and outages, and carry out each plan's first step.

    The report sets the cost beside perfect foresight and each hub alone, and the bytes beside central designs.
    With --closed-loop, the boards operate a simulated plant instead. That shows what a past year would have saved.
    """
    if closed_loop and first_day is None:
        raise InputError("--closed-loop needs --from DAY. The case's rows before that day are the boards' history.")
    if closed_loop and forecast_error is not None:
        raise InputError("--forecast-error does not go with --closed-loop, where the boards forecast. Leave it out.")
    if not closed_loop and (first_day, end_day, effort) != (None, None, None):
        raise InputError(
            "--from, --to and --effort need --closed-loop. Without it, a replay goes through the whole case."
        )
    end = None if end_day is None else parse_day("--to", end_day)
    days = None if first_day is None else Days(parse_day("--from", first_day), end)
    error = ReplayOptions.forecast_error if forecast_error is None else forecast_error
    run = RunOptions(broker=broker, max_rounds=max_rounds, time_limit_s=time_limit, allow_plaintext=allow_plaintext)
    options = ReplayOptions(horizon_hours, error, seed, tuple(map(parse_absence, absent or ())), run, effort)
    from messages.mqtt.topics import slug
    from mries.commands.console import conclude, read_case, say
    from mries_common.programs.process import printable
    from sim.replay.closed.runner import replay_closed_loop
    from sim.replay.runner import replay_case

    whole = read_case(case)
    out = out or Path("runs", f"{slug(whole.name)}-replay")
    if days:
        summary = replay_closed_loop(whole, days, out, options, show_progress=True)
    else:
        summary = replay_case(whole, out, options, show_progress=True)
    for unmet in replayed.unmet if (replayed := summary.replay or summary.closed_loop) else ():
        say(printable(f"Not met: {unmet}."))
    conclude(summary, out)
