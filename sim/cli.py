"""The `mries` command. Each subcommand imports its heavy dependencies only when it runs."""

import signal
import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from messages.errors import MriesError
from messages.process import use_one_thread

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

for name in ("run", "compare", "init", "check", "verify", "report", "split", "collect", "watch"):
    if find_spec(f"sim.commands.{name}"):
        app.command(name)(import_module(f"sim.commands.{name}").command)
if find_spec("sim.commands.imports"):
    app.add_typer(import_module("sim.commands.imports").app, name="import")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"mries {version('mries')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Schedule a multi-region power, gas and heat system over MQTT, without pooling its data."""


def main() -> None:
    use_one_thread()
    signals: list[int] = []

    def stop(number: int, frame: object) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    # SIGTERM unwinds as Ctrl-C does, so that children end and drafts are removed.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    try:
        app(prog_name="mries")
    except (SystemExit, KeyboardInterrupt) as ending:
        if not signals or getattr(ending, "code", None) == 0:
            raise
        cause = "Ctrl-C" if signals[0] == signal.SIGINT else "SIGTERM"
        print(f"Interrupted by {cause}. All processes have ended, and nothing is half written.", file=sys.stderr)
        sys.exit(128 + signals[0])
    except MriesError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_code)


if __name__ == "__main__":
    main()
