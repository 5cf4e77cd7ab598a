"""The `mries` command. Each subcommand imports its heavy dependencies only when it runs."""

import gc
import io
import signal
import sys
from contextlib import nullcontext
from typing import Annotated

import typer

from mries.commands import (
    admit,
    check,
    collect,
    compare,
    fetch,
    imports,
    init,
    password,
    renew,
    replay,
    report,
    run,
    simulate,
    split,
    verify,
    watch,
)
from mries_common.errors import MriesError
from mries_common.programs.process import collect_garbage_rarely, use_one_thread
from sim.launch.forks import Forks

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

app.command("run")(run.command)
app.command("replay")(replay.command)
app.command("compare")(compare.command)
app.command("init")(init.command)
app.command("check")(check.command)
app.command("verify")(verify.command)
app.command("report")(report.command)
app.command("split")(split.command)
app.command("admit")(admit.command)
app.command("renew")(renew.command)
app.command("password")(password.command)
app.command("simulate")(simulate.command)
app.command("collect")(collect.command)
app.command("watch")(watch.command)
app.add_typer(imports.app, name="import")
app.add_typer(fetch.app, name="fetch")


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


class _Interrupt(KeyboardInterrupt):
    """Python takes a plain KeyboardInterrupt that passes through `exec`, as in many an import, for unhandled.

    It then ends itself by SIGINT, whatever exit code it is given.
    """


def main() -> None:
    use_one_thread()
    collect_garbage_rarely()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name need not fit the terminal's encoding.
    signals: list[int] = []

    def stop(number: int, frame: object) -> None:
        signals.append(number)
        raise _Interrupt

    # SIGTERM unwinds as Ctrl-C does, so that children end and drafts are removed.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    try:
        # The libraries of a run's programs load while we parse the command and read the case.
        with Forks() if sys.argv[1:2] == ["run"] else nullcontext() as forks:
            app(prog_name="mries", obj=forks)
    except (SystemExit, KeyboardInterrupt) as ending:
        if not signals or getattr(ending, "code", None) == 0:
            raise
        cause = "Ctrl-C" if signals[0] == signal.SIGINT else "SIGTERM"
        print(f"Interrupted by {cause}. All processes have ended, and nothing is half written.", file=sys.stderr)
        sys.exit(128 + signals[0])
    except MriesError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_code)
    finally:
        gc.freeze()  # Spares the interpreter a sweep of every loaded module on its way out.


if __name__ == "__main__":
    main()
