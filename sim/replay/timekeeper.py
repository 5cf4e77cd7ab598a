"""Move the shared virtual clock: when every process is idle and no message is on its way, jump to the next timer."""

import asyncio
import json
import logging
import math
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path

from mries_common.clock import Clock, ConnectionWatch
from mries_common.virtual_clock import microseconds_of, moment_of
from sim.replay.deliveries import Deliveries
from sim.replay.shared_clock import MqttEvent, Report, ReportingWatch, SharedTime
from sim.replay.traffic import Traffic

log = logging.getLogger("mries")

LOST_AFTER_S = 20.0
"""Real seconds. A message that has not come while everybody was idle for so long is lost, as a broker may lose it."""
_LOOK_S = 0.05
_LONGEST_LINE_BYTES = 2**24


@dataclass
class _Party:
    writer: asyncio.StreamWriter
    wakes: int = 0
    report: Report | None = None

    @property
    def has_answered(self) -> bool:
        return self.report is not None and self.report.wakes == self.wakes

    @property
    def is_idle(self) -> bool:
        return self.has_answered and not (self.report and self.report.is_busy)

    @property
    def next_timer_us(self) -> float:
        return math.inf if self.report is None or self.report.next_timer_us is None else self.report.next_timer_us

    def wake(self) -> None:
        self.wakes += 1
        self.writer.write(b"!")


class Timekeeper:
    """`check` is called during every wait, and raises if a process has died."""

    def __init__(self, time_file: Path, start: datetime, check: Callable[[], None]) -> None:
        self._time, self._check = SharedTime(time_file), check
        self._time.write(microseconds_of(start))
        self.deliveries, self.traffic = Deliveries(), Traffic(lambda: self._time.read() / 1e6)
        self.work_limit_s = math.inf
        """Real seconds for which the clock stands still for one piece of work. Then it runs, so deadlines come."""
        self._parties: list[_Party] = []
        self._listeners: list[asyncio.Task[None]] = []
        self._news = asyncio.Event()
        self._last_traffic = time.monotonic()

    def now(self) -> datetime:
        return moment_of(self._time.read())

    async def admit(self, name: str, connection: socket.socket, on_line: Callable[[bytes], None]) -> None:
        """Add the process that has a `SharedClock` at the other end. `on_line` gets what it prints."""
        reader, writer = await asyncio.open_connection(sock=connection, limit=_LONGEST_LINE_BYTES)
        self._parties.append(party := _Party(writer))
        self._listeners.append(asyncio.create_task(self._listen(name, party, reader, on_line)))

    def watch_connection(self, name: str) -> ConnectionWatch:
        """For an MQTT client of this process, which acts only between calls of `run_until`."""
        return ReportingWatch(0, partial(self._note, name))

    async def close(self) -> None:
        for party, listener in zip(self._parties, self._listeners, strict=True):
            party.writer.close()
            listener.cancel()
        await asyncio.gather(*self._listeners, return_exceptions=True)

    async def run_until(self, moment: datetime) -> None:
        """Let all happen that is due by then. Timers of the same instant go one process at a time, in a fixed order."""
        await self.settle()
        while True:
            first, end_us = min(self._parties, key=lambda party: party.next_timer_us), microseconds_of(moment)
            self._move_to(min(first.next_timer_us, end_us))
            if first.next_timer_us > end_us:
                return
            first.wake()
            await self.settle()

    async def run_up_to(self, moment: datetime) -> None:
        """As `run_until`, but the timers of that very moment wait, so that the caller can act before them."""
        await self.run_until(moment - timedelta(microseconds=1))
        self._move_to(microseconds_of(moment))

    async def settle(self, expected: Callable[[], bool] = lambda: True) -> None:
        """Wait until nothing more happens at this instant, and what is `expected` has happened."""
        began, began_us, asked_at = time.monotonic(), self._time.read(), -math.inf
        self._last_traffic = began
        while True:
            self._raise_failure()
            if expected() and all(party.is_idle for party in self._parties):
                missing = self.deliveries.topics_under_way()
                if not missing or asked_at > self._last_traffic:
                    if missing:
                        log.warning("the broker did not deliver a message on %s", ", ".join(sorted(missing)))
                    self.deliveries.reset()
                    return
                if time.monotonic() > self._last_traffic + LOST_AFTER_S:
                    # A process may have the message, and have had no time to say so.
                    asked_at = time.monotonic()
                    for party in self._parties:
                        party.wake()
            if (overrun_s := time.monotonic() - began - self.work_limit_s) > 0:
                self._run_towards(began_us + 1e6 * overrun_s)
            self._news.clear()
            await Clock().sleep(_LOOK_S, wake=self._news)

    def _run_towards(self, microseconds: float) -> None:
        """Move the clock though some are busy. It stops at the first timer, so that timers keep their order."""
        listening = [party for party in self._parties if party.has_answered]
        self._move_to(min([microseconds, *(party.next_timer_us for party in listening)]))
        for party in listening:
            if party.next_timer_us <= self._time.read():
                party.wake()

    def _move_to(self, microseconds: float) -> None:
        self._time.write(max(round(microseconds), self._time.read()))

    def _raise_failure(self) -> None:
        self._check()
        for listener in self._listeners:
            if listener.done():
                listener.result()

    def _note(self, name: str, event: MqttEvent) -> None:
        self.deliveries.note(name, event)
        self.traffic.note(name, event)
        self._last_traffic = time.monotonic()
        self._news.set()

    async def _listen(
        self, name: str, party: _Party, reader: asyncio.StreamReader, on_line: Callable[[bytes], None]
    ) -> None:
        while line := await _next_line(reader):
            if not line.startswith(b"["):
                on_line(line)
                continue
            party.report = Report(*json.loads(line))
            for event in party.report.events:
                self._note(name, MqttEvent(*event))
            self._news.set()
        party.report = None


async def _next_line(reader: asyncio.StreamReader) -> bytes:
    """Empty once the process has ended, even in the middle of a line."""
    try:
        return await reader.readuntil()
    except (asyncio.IncompleteReadError, ConnectionError):
        return b""
