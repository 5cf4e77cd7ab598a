"""A broker's URL, checked before any connection is made."""

import ipaddress
import re
from dataclasses import dataclass
from urllib.parse import urlsplit

from mries_common.errors import InputError

_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_PATH = re.compile(r"[A-Za-z0-9/._~%-]*")


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool
    websocket_path: str | None = None

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        scheme = ("ws" if self.websocket_path else "mqtt") + "s" * self.tls
        return f"{scheme}://{host}:{self.port}{self.websocket_path or ''}"

    def is_same_as(self, other: "BrokerAddress") -> bool:
        return len({(place.host.replace("localhost", "127.0.0.1"), place.port) for place in (self, other)}) == 1


def parse_broker(
    url: str, allow_plaintext: bool = False, *, flag: str = "--broker", login_place: str = "credentials.json"
) -> BrokerAddress:
    """No message repeats the URL as given, since it might hold a password."""
    if "@" in url:
        raise InputError(f"{flag} must not hold a login: other users can read it there. Put it in {login_place}.")
    wrong_form = InputError(f"{flag} must have the form mqtts://host:port, wss://host:port/path or mqtt://host:port.")
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        raise wrong_form from None
    websocket, tls = parts.scheme in ("ws", "wss"), parts.scheme in ("mqtts", "wss")
    path_fits = _PATH.fullmatch(parts.path) if websocket else not parts.path.strip("/")
    if parts.scheme not in _PORTS or not host or port == 0 or not path_fits or parts.query:
        raise wrong_form
    address = BrokerAddress(host, port or _PORTS[parts.scheme], tls, (parts.path or "/mqtt") if websocket else None)
    if not (tls or allow_plaintext or _is_loopback(host)):
        raise InputError(
            f"{address} would send the login and all messages unencrypted. "
            "Use mqtts://, or pass --allow-plaintext on a network that you trust."
        )
    return address


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
