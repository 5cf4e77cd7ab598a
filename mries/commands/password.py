"""`mries password`: set the password of a program's page."""

import getpass
import sys
from pathlib import Path
from typing import Annotated

import typer


def command(
    out: Annotated[Path, typer.Argument(metavar="OUT", help="The --out folder of mries-edge or mries-cloud.")],
) -> None:
    """Set the password of an owner's or the operator's page. It asks twice, or reads one line from a pipe."""
    from mries_common.errors import InputError
    from mries_common.http.login import set_password

    if not out.is_dir():
        raise InputError(f"{out} is not a folder. Name the program's --out folder, which it makes at its first start.")
    if not sys.stdin.isatty():
        text = sys.stdin.readline().rstrip("\r\n")
    elif (text := getpass.getpass("New password: ")) != getpass.getpass("Again: "):
        raise InputError("The two passwords differ. Nothing was changed.")
    set_password(out, text)
    print("The password is set, and every browser is logged out.")
