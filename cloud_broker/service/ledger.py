"""Attribute MQTT bytes to regions, rounds and kinds of message.

The aggregator sees its own connection. A message that is known to have crossed an agent's connection has the same
size there. What else each connection carried is the difference from that client's own count of its socket.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Literal

from cloud_broker.record import LedgerEntry, Traffic
from messages.mqtt.meter import Meter

Connection = Literal["edge", "cloud"]
Direction = Literal["up", "down"]


class Ledger:
    def __init__(self, earlier: Iterable[LedgerEntry] = ()) -> None:
        """`earlier` holds the entries of a run that is resumed."""
        self._entries = list(earlier)
        self._open: dict[tuple[str, Connection, Direction, int, str], tuple[int, int]] = {}
        self._totals: Counter[tuple[str, Direction]] = Counter()
        self._own: Counter[Direction] = Counter()
        self.wire_bytes = self.edge_bytes = 0
        for entry in self._entries:
            self._add_to_totals(entry.region, entry.connection, entry.direction, entry.bytes)

    def enter(
        self, region: str, connection: Connection, direction: Direction, round: int, kind: str, size: int
    ) -> None:
        key = (region, connection, direction, round, kind)
        messages, total = self._open.get(key, (0, 0))
        self._open[key] = (messages + (kind != "link"), total + size)
        self._add_to_totals(region, connection, direction, size)
        if connection == "cloud":
            self._own[direction] += size

    def balance_agent(self, region: str, meter: Meter) -> None:
        self._enter_rest(region, "edge", "up", meter.sent_bytes - self._totals[region, "up"])
        self._enter_rest(region, "edge", "down", meter.received_bytes - self._totals[region, "down"])

    def balance_cloud(self, meter: Meter) -> None:
        self._enter_rest("", "cloud", "up", meter.received_bytes - self._own["up"])
        self._enter_rest("", "cloud", "down", meter.sent_bytes - self._own["down"])

    def turn_page(self) -> tuple[LedgerEntry, ...]:
        """The entries since the last call."""
        page = tuple(LedgerEntry(*key, *counts) for key, counts in self._open.items())
        self._entries += page
        self._open = {}
        return page

    def traffic(self) -> Traffic:
        self.turn_page()
        return Traffic(entries=tuple(self._entries))

    def _enter_rest(self, region: str, connection: Connection, direction: Direction, size: int) -> None:
        # A client that was killed has lost the end of its count, so the rest can be negative.
        if size > 0:
            self.enter(region, connection, direction, 0, "link", size)

    def _add_to_totals(self, region: str, connection: Connection, direction: Direction, size: int) -> None:
        self.wire_bytes += size
        if connection == "edge":
            self.edge_bytes += size
            self._totals[region, direction] += size
