"""A broker's URL, checked before any connection is made."""

import ipaddress
from dataclasses import dataclass
from urllib.parse import urlsplit

from messages.errors import InputError


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    tls: bool

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


def parse_broker(url: str, allow_plaintext: bool = False) -> BrokerAddress:
    """No message repeats the URL as given, since it might hold a password."""
    if "@" in url:
        raise InputError("--broker must not hold a login: other users can read it there. Put it in credentials.json.")
    wrong_form = InputError("--broker must have the form mqtts://host:port or mqtt://host:port.")
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port
        host.encode("idna")
    except ValueError:
        raise wrong_form from None
    if parts.scheme not in ("mqtt", "mqtts") or not host or port == 0 or parts.path.strip("/") or parts.query:
        raise wrong_form
    tls = parts.scheme == "mqtts"
    address = BrokerAddress(host, port or (8883 if tls else 1883), tls)
    if not (tls or allow_plaintext or _is_loopback(host)):
        raise InputError(
            f"{address} would send the login and all boundary values unencrypted. "
            "Use mqtts://, or pass --allow-plaintext on a network that you trust."
        )
    return address


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
