"""`mries simulate`: a plant to try a deployment on."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from sim.modbus.site import ServedSite

_DAYS = 31
_SHOW_S = 1.0


def command(
    case: Annotated[Path, typer.Argument(metavar="CASE", help="The case folder.")],
    port: Annotated[
        int, typer.Option(min=1, max=65535, metavar="N", help="The first region's port. Each other takes the next.")
    ] = 5020,
    boards: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A split of the case. Each region there gets its board.toml.")
    ] = None,
    old_sunspec: Annotated[
        bool, typer.Option("--old-sunspec", help="Serve the models 103, 123 and 124, and not the 700 series.")
    ] = False,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The site's time zone. Default: this machine's.")
    ] = None,
) -> None:
    """Serve a simulated plant over Modbus TCP on this machine, in real time, until Ctrl-C."""
    import asyncio

    from mries.commands.console import read_case
    from mries_common.clock import Clock
    from mries_common.errors import InputError
    from mries_common.timezones import local_zone, zone_named
    from sim.modbus.site import ServedSite
    from sim.participants import require_whole

    require_whole(whole := read_case(case))
    try:
        zone = zone_named(timezone) if timezone else local_zone()
    except ValueError as error:
        raise InputError(f"--timezone: {error}") from None
    site = ServedSite(whole, Clock().now, zone, _DAYS, has_700_series=not old_sunspec)
    site.catch_up()
    try:
        asyncio.run(_serve(site, port, boards))
    except (KeyboardInterrupt, BrokenPipeError):
        raise typer.Exit from None


async def _serve(site: "ServedSite", first_port: int, boards: Path | None) -> None:
    import asyncio

    from mries_common.programs.process import printable
    from sim.modbus.server import HOST, serve

    async with serve(site, first_port) as ports:
        lines = _write_settings(site, ports, boards) if boards else []
        for region, port in ports.items():
            lines += [
                f"{region}, at {HOST}:{port}",
                *(f"  unit {each.number}: {each.title}" for each in site.served[region]),
            ]
        print("\n".join(map(printable, lines)), flush=True)
        uncontrolled = site.plant.state.uncontrolled
        while not site.plant.is_over:
            await asyncio.sleep(_SHOW_S)
            site.catch_up()
            before, uncontrolled = uncontrolled, site.plant.state.uncontrolled
            for region, kind, name in sorted(before ^ uncontrolled):
                now = (
                    "is back with its own controller" if (region, kind, name) in uncontrolled else "follows a set point"
                )
                print(printable(f"{site.plant.now.astimezone():%H:%M:%S} {region}: {name} {now}"), flush=True)
        print(f"The plant has run for {_DAYS} days. Start it again to go on.")


def _write_settings(site: "ServedSite", ports: dict[str, int], boards: Path) -> list[str]:
    """A board.toml that is there already may name real devices, so it stays."""
    from edge_agent.casefiles.layout import BOARD_SETTINGS
    from mries_common.errors import InputError
    from mries_common.files.atomic import write_atomically
    from sim.modbus.server import HOST
    from sim.participants import region_folder

    paths, lines = {region: region_folder(boards, region) / BOARD_SETTINGS for region in ports}, []
    if missing := [path.parent for path in paths.values() if not path.parent.is_dir()]:
        raise InputError(f"--boards: {missing[0]} is missing. Name the --out of `mries split` for this case.")
    for region, path in paths.items():
        lines.append(f"Kept {path}, which was there already." if path.exists() else f"Wrote {path}.")
        if not path.exists():
            try:
                write_atomically(path, site.board_settings(region, HOST, ports[region]))
            except OSError as error:
                raise InputError(f"--boards: {path} cannot be written ({error.strerror}).") from None
    return lines
