"""A service's end of the virtual clock that all processes of a replay share. This module imports nothing heavy.

The time is a number in a memory-mapped file, so that a process which is woken by a message reads the right one.
Whenever its event loop runs out of work, the process sends the timekeeper a `Report` over a socket. The timekeeper
sends back one byte when a timer of the process is due.
"""

import asyncio
import json
import mmap
import socket
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from mries_common.clock import ConnectionWatch
from mries_common.virtual_clock import VirtualClock, moment_of


class SharedTime:
    """Microseconds since 1970."""

    def __init__(self, path: Path) -> None:
        with path.open("a+b") as file:
            file.truncate(8)
            self._cell = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")

    def read(self) -> int:
        return self._cell[0]

    def write(self, microseconds: int) -> None:
        self._cell[0] = microseconds


class MqttEvent(NamedTuple):
    connection: int
    """Its number within its process."""
    kind: Literal["subscribed", "disconnected", "published", "retained", "cleared", "received", "wrote", "read"]
    """`retained` and `cleared` follow `published`, if that changed what the broker keeps for the topic."""
    topic: str
    size: int = 0
    """The bytes that it `wrote` or `read`."""


class Report(NamedTuple):
    wakes: int
    """How many of the timekeeper's bytes the process has acted on."""
    is_busy: bool
    next_timer_us: int | None
    events: Sequence[MqttEvent] = ()
    """Since its last report."""


class ReportingWatch(ConnectionWatch):
    def __init__(self, number: int, report: Callable[[MqttEvent], None]) -> None:
        self._number, self._report = number, report
        self._is_up, self.is_changing = False, False
        self._will_topic: str | None = None

    def changing(self) -> None:
        self.down()
        self.is_changing = True

    def up(self, filters: Sequence[str], will_topic: str | None) -> None:
        self._is_up, self.is_changing, self._will_topic = True, False, will_topic
        for topic_filter in filters:
            self._report(MqttEvent(self._number, "subscribed", topic_filter))

    def down(self) -> None:
        if self._is_up:
            self._report(MqttEvent(self._number, "disconnected", ""))
            if self._will_topic:
                self._report(MqttEvent(self._number, "published", self._will_topic))
        self._is_up = self.is_changing = False

    def published(self, topic: str, payload: bytes, retained: bool) -> None:
        self._report(MqttEvent(self._number, "published", topic))
        if retained:
            self._report(MqttEvent(self._number, "retained" if payload else "cleared", topic))

    def received(self, topic: str) -> None:
        self._report(MqttEvent(self._number, "received", topic))

    def carried(self, size: int, *, is_written: bool) -> None:
        self._report(MqttEvent(self._number, "wrote" if is_written else "read", "", size))


class SharedClock(VirtualClock):
    def __init__(self, time: SharedTime, timekeeper: socket.socket) -> None:
        super().__init__(moment_of(time.read()))
        self._time, self._timekeeper = time, timekeeper
        self._watches: list[ReportingWatch] = []
        self._events: list[MqttEvent] = []
        self._wakes = 0
        self._reported: Report | None = None

    def watch_connection(self) -> ConnectionWatch:
        self._watches.append(ReportingWatch(len(self._watches), self._events.append))
        return self._watches[-1]

    def new_event_loop(self) -> asyncio.AbstractEventLoop:
        loop = super().new_event_loop()
        loop.add_reader(self._timekeeper, self._wake)
        return loop

    def _read_us(self) -> int:
        return self._time.read()

    def _wake(self) -> None:
        self._wakes += len(self._timekeeper.recv(4096))
        self._fire_due_timers()

    def _on_idle(self) -> bool:
        is_busy = bool(self._busy_blocks) or any(watch.is_changing for watch in self._watches)
        state = Report(self._wakes, is_busy, self._next_timer_us())
        if self._events or state != self._reported:
            self._timekeeper.sendall(json.dumps(state._replace(events=self._events)).encode() + b"\n")
            self._events.clear()
            self._reported = state
        return False
