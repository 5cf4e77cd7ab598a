"""The one way in which the services read the time, sleep and time out. This module imports nothing heavy."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from datetime import UTC, datetime
from typing import TypeVar

Result = TypeVar("Result")

_SHORTEST_NAP_S = 0.001


class ConnectionWatch:
    """What an MQTT connection tells its clock. The real clock ignores it.

    A virtual clock that several processes share must not jump while a message is on its way between them.
    """

    def changing(self) -> None:
        """The connection is being made or taken down."""

    def up(self, filters: Sequence[str], will_topic: str | None) -> None:
        """The broker has confirmed the subscription to these topic filters."""

    def down(self) -> None:
        """There is no connection until the next attempt."""

    def published(self, topic: str, payload: bytes, retained: bool) -> None:
        """A message is handed to the broker."""

    def received(self, topic: str) -> None:
        """A message has come from the broker."""

    def carried(self, size: int, *, is_written: bool) -> None:
        """MQTT bytes have crossed the socket. Only the link between the regions tells of these."""


class Clock:
    """Real time. `VirtualClock` is its other form."""

    longest_nap_s = 10.0
    """The time of day may be set during a nap, as a board's is some time after it boots."""

    def now(self) -> datetime:
        """The time of day, in UTC."""
        return datetime.now(UTC)

    def monotonic(self) -> float:
        """Seconds from some origin, for deadlines and silences. Setting the time of day does not move it."""
        return time.monotonic()

    def origin_s(self) -> float:
        """The time of day at which `monotonic` was 0. It changes only when the clock is set."""
        return self.now().timestamp() - self.monotonic()

    def stopwatch(self) -> float:
        """Real seconds on any clock, to report how long work took. Decide nothing by it, or replays will differ."""
        return time.perf_counter()

    def seconds_until(self, moment: datetime) -> float:
        """As `sleep` counts them. They are negative once the moment has passed."""
        return moment.timestamp() - self.now().timestamp()

    def nap_s(self, until: datetime | None) -> float:
        """How long to sleep before looking again whether a time of day has come. None never comes."""
        left_s = math.inf if until is None else self.seconds_until(until)
        return min(max(left_s, _SHORTEST_NAP_S), self.longest_nap_s)

    def timeout(self, seconds: float | None) -> contextlib.AbstractAsyncContextManager[object]:
        """End the block with TimeoutError after this long. None and infinity set no limit."""
        return asyncio.timeout(None if seconds == math.inf else seconds)

    async def sleep(self, seconds: float, wake: asyncio.Event | None = None) -> None:
        """Return after this long, or as soon as `wake` is set."""
        with contextlib.suppress(TimeoutError):
            async with self.timeout(seconds):
                await (wake or asyncio.Event()).wait()

    def busy(self) -> contextlib.AbstractContextManager[None]:
        """Mark a wait for something outside the event loop, during which virtual time must stand still."""
        return contextlib.nullcontext()

    async def in_thread(self, work: Callable[[], Result], worker: Executor | None = None) -> Result:
        """The result of blocking work, which runs in another thread and takes no virtual time."""
        with self.busy():
            return await asyncio.get_running_loop().run_in_executor(worker, work)

    def watch_connection(self) -> ConnectionWatch:
        return ConnectionWatch()

    def new_event_loop(self) -> asyncio.AbstractEventLoop:
        """The loop that a program on this clock must run in."""
        return asyncio.new_event_loop()
