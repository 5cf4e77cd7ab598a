"""`mries split`: one folder per participant of a deployment."""

import shlex
from pathlib import Path
from typing import Annotated

import typer


def command(
    case: Annotated[Path, typer.Argument(metavar="CASE", help="The case folder.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the folders go.")],
    host: Annotated[
        list[str] | None,
        typer.Option(
            metavar="H",
            help="A name or address by which the broker is reached; repeatable. Default: this machine only.",
        ),
    ] = None,
    port: Annotated[int, typer.Option(min=1, max=65535, metavar="N", help="The broker's port.")] = 8883,
    force: Annotated[bool, typer.Option("--force", help="Replace an earlier split, and all its keys.")] = False,
) -> None:
    """Write a folder for each region, the aggregator and the broker, with keys, logins and an ACL."""
    from messages.mqtt.address import BrokerAddress
    from messages.programs.process import printable
    from mries.commands.console import read_case
    from mries.deploy.broker_folder import LOOPBACK_HOSTS
    from mries.deploy.split import split_case
    from sim.participants import cloud_folder, region_folder

    whole, hosts = read_case(case), host or LOOPBACK_HOSTS
    split_case(whole, out, hosts, port, force=force)
    url = str(BrokerAddress(hosts[0], port, tls=True))

    def start(program: str, folder: Path) -> str:
        return "  " + shlex.join([program, str(folder), "--broker", url, "--out", f"out/{folder.name}"])

    lines = [
        f"Wrote {out}. Give each participant its own folder and no other, then start them in any order:",
        f"  (cd {shlex.quote(str(out / 'broker'))} && mosquitto -c mosquitto.conf)",
        *(start("mries-edge", region_folder(out, region.name)) for region in whole.regions),
        start("mries-cloud", cloud_folder(out)),
        f"{out / 'watch'} is a read-only login for `mries watch`.",
    ]
    if not host:
        lines.append("The broker serves this machine only. For boards, split with --host and the broker's name.")
    print("\n".join(map(printable, lines)))
