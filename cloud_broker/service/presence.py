"""What the aggregator knows of the boards between plans: who is there, what is wrong with them, and what they want."""

from collections.abc import Callable, Collection
from typing import get_args

from cloud_broker.chronicle import Chronicle
from cloud_broker.events import Event, Notice
from cloud_broker.plans import Trigger
from cloud_broker.service.memos import Memos
from messages import envelopes as e
from messages.alarms import words_for
from messages.horizon import Request
from messages.memos import Subject, unpack_alarms
from mries_common.clock import Clock

_NOTABLE_ABSENCE_S = 900.0
_REQUESTS = {request.encode(): request for request in get_args(Request)}


class Presence:
    """A region of which nothing is known counts as neither online nor away, and is waited for."""

    def __init__(
        self, report: Callable[[Event], None], memos: Memos, clock: Clock, want: Callable[[Trigger], None]
    ) -> None:
        self._report, self.memos, self._clock, self._want = report, memos, clock, want
        self._online: dict[str, bool] = {}
        self._left_at: dict[str, float] = {}
        self.alarms: dict[str, tuple[int, ...]] = {}
        """As each board last told them."""
        self.chronicle: Chronicle | None = None
        memos.readers |= {Subject.ALARMS: self._on_alarms, Subject.REQUEST: self._on_request}

    def is_online(self, region: str) -> bool:
        return self._online.get(region, False)

    def is_away(self, region: str) -> bool:
        return not self._online.get(region, True)

    def hear(self, region: str, message: e.Message | None) -> None:
        """Of a message that the broker had not retained. None is one that could be read only within its run.

        Raises Dropped for a memo that cannot be read.
        """
        if not isinstance(message, e.Probe):
            self.set(region, online=not isinstance(message, e.Gone))
            self.memos.hear(region, message)
            if isinstance(message, e.Hello) and not self.memos.reaches(region):
                self._on_alarms(region, b"")

    def set(self, region: str, *, online: bool) -> None:
        if online != self._online.get(region, True):
            self._report(Notice(text=f"{region} is {'back' if online else 'away'}"))
        if self.chronicle and online != self._online.get(region):
            self.chronicle.note_presence(region, online)
        self._online[region], now = online, self._clock.monotonic()
        if not online:
            self._left_at.setdefault(region, now)
        elif now - self._left_at.pop(region, now) >= _NOTABLE_ABSENCE_S:
            self._want("return")

    def keep_only(self, regions: Collection[str]) -> None:
        """The alarms of an owner that has left are over."""
        self.alarms = {region: alarms for region, alarms in self.alarms.items() if region in regions}

    def reconnected(self) -> None:
        called = self.memos.reconnected()
        self._online = {region: True for region, online in self._online.items() if online and region not in called}

    def _on_alarms(self, region: str, body: bytes) -> None:
        if (alarms := unpack_alarms(body)) != self.alarms.get(region, ()):
            self._report(Notice(text=f"{region} reports: {words_for(alarms) or 'no alarm'}"))
        if self.chronicle:
            self.chronicle.note_alarms(region, alarms)
        # The status server reads it from another thread.
        self.alarms = self.alarms | {region: alarms}

    def _on_request(self, _: str, body: bytes) -> None:
        if request := _REQUESTS.get(body):
            self._want(request)
