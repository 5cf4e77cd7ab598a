"""`mries run`: schedule a case on this machine."""

from pathlib import Path
from typing import Annotated

import typer

from sim.launch.forks import Forks
from sim.launch.options import Codec, LinkName, Method, RunOptions


def command(
    context: typer.Context,
    case: Annotated[
        Path | None, typer.Argument(metavar="CASE", help="The case folder. Default: the bundled example.")
    ] = None,
    method: Annotated[Method, typer.Option(help="How to solve. central pools all data in one solver.")] = "staged",
    broker: Annotated[
        str,
        typer.Option(metavar="B", help="auto, embedded, mosquitto, container, mqtt://HOST:PORT or mqtts://HOST:PORT."),
    ] = "auto",
    max_rounds: Annotated[
        int | None, typer.Option(metavar="N", help="Stop after N rounds. Default: the method's own limit.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="RUN", help="The run folder. Default: runs/ and the case's name.")
    ] = None,
    codec: Annotated[Codec, typer.Option(help="json is readable, and much larger.")] = "binary",
    link: Annotated[LinkName | None, typer.Option(help="Emulate this network between agents and broker.")] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop after this long. Default: 3600; central: 300.")
    ] = None,
    gap: Annotated[float, typer.Option(metavar="SHARE", help="The relative gap at which central stops.")] = 1e-4,
    telemetry_interval: Annotated[
        float, typer.Option(metavar="SECONDS", help="The interval of the telemetry baseline for traffic.")
    ] = 60.0,
    wait: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="How long a peer may stay silent. Default: 60, and 10 per region."),
    ] = None,
    allow_plaintext: Annotated[
        bool, typer.Option("--allow-plaintext", help="Accept an unencrypted mqtt:// broker on another machine.")
    ] = False,
) -> None:
    """Schedule a case: start a broker, one agent per region and the aggregator, then verify and report.

    For a broker given by URL, the login and the CA file are taken from the environment variables
    MRIES_BROKER_USERNAME, MRIES_BROKER_PASSWORD and MRIES_BROKER_CA.
    """
    options = RunOptions(
        method=method,
        broker=broker,
        max_rounds=max_rounds,
        codec=codec,
        link=link,
        time_limit_s=time_limit,
        gap=gap,
        telemetry_interval_s=telemetry_interval,
        wait_s=wait,
        allow_plaintext=allow_plaintext,
    )
    forks: Forks | None = context.obj
    if forks and method == "central":
        forks.close()
    from messages.mqtt.topics import slug
    from mries.commands.console import conclude, read_case
    from sim.examples import EXAMPLE
    from sim.launch.runner import run_case

    whole = read_case(case or EXAMPLE)
    out = out or Path("runs", slug(whole.name))
    summary = run_case(whole, out, options, show_progress=True, forks=forks)
    conclude(summary, out)
