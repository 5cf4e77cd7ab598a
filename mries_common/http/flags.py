"""The flags of a program's page. This module imports nothing heavy."""

import argparse
from pathlib import Path
from typing import Literal, NamedTuple

from mries_common.http.address import ListenAddress, listen_address

OFF: Literal["off"] = "off"


class PageSettings(NamedTuple):
    out: Path
    """The folder of the password."""
    address: ListenAddress | Literal["off"] | None = None
    """None is the program's default, which it does without if that is taken."""
    certificate: Path | None = None
    key: Path | None = None
    names: tuple[str, ...] = ()


def add_page_flags(parser: argparse.ArgumentParser, flag: str, what: str, default: ListenAddress) -> None:
    add, where = parser.add_argument, f"where it serves {what}, or off (default: {default})"
    add(flag, dest="page", type=_address_or_off, metavar="[HOST:]PORT", help=where)
    add("--page-cert", type=Path, metavar="FILE", help="serve by HTTPS, with this certificate in PEM")
    add("--page-key", type=Path, metavar="FILE", help="its private key, unless that is in the same file")
    add("--page-name", type=_host_name, action="append", metavar="NAME", help="a host name by which the page is opened")


def page_settings(arguments: argparse.Namespace) -> PageSettings:
    names = tuple(arguments.page_name or ())
    return PageSettings(arguments.out, arguments.page, arguments.page_cert, arguments.page_key, names)


def asks_for_page(arguments: argparse.Namespace) -> bool:
    return any((arguments.page not in (None, OFF), arguments.page_cert, arguments.page_key, arguments.page_name))


def _address_or_off(text: str) -> ListenAddress | Literal["off"]:
    return OFF if text == OFF else listen_address(text)


def _host_name(text: str) -> str:
    if not (text.isascii() and text.replace("-", "").replace("_", "").replace(".", "").isalnum()):
        raise argparse.ArgumentTypeError("give a name such as board.example.org, with no scheme and no port")
    return text.lower().removesuffix(".")
