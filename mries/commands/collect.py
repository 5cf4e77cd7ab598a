"""`mries collect`: one run folder from the outputs of a deployment."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    case: Annotated[Path, typer.Argument(metavar="CASE", help="The whole case, with the profiles of this run.")],
    outputs: Annotated[
        list[Path], typer.Argument(metavar="OUT...", help="The --out folders of mries-cloud and of every mries-edge.")
    ],
    out: Annotated[Path, typer.Option(metavar="RUN", help="The run folder to write.")],
    telemetry_interval: Annotated[
        float, typer.Option(metavar="SECONDS", help="The interval of the telemetry baseline for traffic.")
    ] = 60.0,
) -> None:
    """Join the outputs of the aggregator and all regions, verify the schedule, and write a run folder."""
    from dataclasses import replace

    from mries.commands.console import conclude, read_case
    from sim.collect.outputs import collect_outputs, without_foreign_figures
    from sim.collect.writing import write_run
    from sim.launch.options import RunOptions
    from sim.runs import check_destination

    checked = RunOptions(telemetry_interval_s=telemetry_interval)
    whole = read_case(case)
    check_destination(out)
    result = without_foreign_figures(whole, collect_outputs(whole, outputs))
    result = replace(result, telemetry_interval_s=checked.telemetry_interval_s)
    conclude(write_run(whole, result, out), out)
