"""What a connection to the broker carries over days: its messages, the keep-alives between them, and TCP and TLS.

A replay's clock skips the silences in which a deployment would send keep-alives, so those are counted here.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, Self

PING_BYTES = 2
"""Of a PINGREQ, and of its PINGRESP."""
PACKETS_TO_CONNECT = 4
"""CONNECT, CONNACK, SUBSCRIBE and SUBACK."""
_SEGMENT_BYTES = 52
"""IPv4, and TCP with timestamps."""
_RECORD_BYTES = 22
"""TLS 1.3: the header, the content's type and the tag."""
_HANDSHAKE_BYTES = 3000
"""TCP's and TLS's, with the certificate of `mries split`. benchmarks/live_traffic.py checks these against a capture."""
_SEGMENT_PAYLOAD_BYTES = 1400


class LinkUse(NamedTuple):
    connections: int = 0
    packets: int = 0
    mqtt_bytes: int = 0

    @classmethod
    def total(cls, uses: Iterable[Self]) -> Self:
        return cls(*map(sum, zip(*uses, strict=True)))

    @property
    def tls_bytes(self) -> int:
        """All IP packets. Each MQTT packet is taken to have its own record, its own segment, and a bare ACK."""
        segments = max(self.packets, self.mqtt_bytes // _SEGMENT_PAYLOAD_BYTES)
        wrapping = self.packets * _RECORD_BYTES + 2 * segments * _SEGMENT_BYTES
        return self.mqtt_bytes + wrapping + self.connections * _HANDSHAKE_BYTES


def keepalives(count: int) -> LinkUse:
    return LinkUse(0, 2 * count, 2 * count * PING_BYTES)


class LinkCounter:
    """One client's. It pings once it has not written, or not read, for `keepalive_s`, as the MQTT library does."""

    def __init__(self, keepalive_s: float) -> None:
        self._keepalive_s = keepalive_s
        self._connections = self._packets = self._bytes = self._pings = 0
        self._wrote_s = self._read_s = math.inf

    def connected(self, now_s: float) -> None:
        self._connections, self._packets = self._connections + 1, self._packets + PACKETS_TO_CONNECT
        self._wrote_s = self._read_s = now_s

    def disconnected(self, now_s: float) -> None:
        self._ping_until(now_s)
        self._wrote_s = self._read_s = math.inf

    def published(self) -> None:
        """In either direction."""
        self._packets += 1

    def carried(self, now_s: float, size: int, *, is_written: bool) -> None:
        self._ping_until(now_s)
        self._bytes += size
        if self._wrote_s < math.inf:
            self._wrote_s, self._read_s = (now_s, self._read_s) if is_written else (self._wrote_s, now_s)

    def use(self, now_s: float) -> LinkUse:
        """Nothing for a client whose bytes nobody has told of."""
        self._ping_until(now_s)
        own = LinkUse(self._connections, self._packets, self._bytes)
        return LinkUse.total([own, keepalives(self._pings)]) if self._bytes else LinkUse()

    def _ping_until(self, now_s: float) -> None:
        since_s = min(self._wrote_s, self._read_s)
        if now_s - since_s >= self._keepalive_s:
            count = int((now_s - since_s) // self._keepalive_s)
            self._pings += count
            self._wrote_s = self._read_s = since_s + count * self._keepalive_s
