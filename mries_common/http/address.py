"""Where a server listens, and where a web service is, as a user gives them. This module imports nothing heavy."""

import argparse
from typing import NamedTuple
from urllib.parse import urlsplit

LOOPBACK = "127.0.0.1"


class ListenAddress(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def listen_address(text: str) -> ListenAddress:
    """From PORT, which means loopback, or HOST:PORT. Raises argparse.ArgumentTypeError for any other text."""
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdecimal() and len(port) <= 5 and int(port) < 2**16) or "/" in host:
        raise argparse.ArgumentTypeError("give PORT or HOST:PORT, such as 8750 or 0.0.0.0:8750")
    return ListenAddress(host.strip("[]") or LOOPBACK, int(port))


def service_url(text: str) -> str:
    """The address of a web service, up to the query. The ValueError for any other text does not quote it."""
    try:
        parts = urlsplit(text)
        is_plain = text.isascii() and text.isprintable() and not set(text) & set(" ?#@")
        if is_plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return text
    except ValueError:
        pass
    raise ValueError("give an address such as https://example.org/api, with no query and no login")
