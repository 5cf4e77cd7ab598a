"""Which regions can be expected to take part in the next plan."""

from collections.abc import Callable

from cloud_broker.events import Event, Notice
from cloud_broker.service.memos import Memos
from messages import envelopes as e


class Presence:
    """A region of which nothing is known counts as neither online nor away, and is waited for."""

    def __init__(self, report: Callable[[Event], None], memos: Memos) -> None:
        self._report, self.memos = report, memos
        self._online: dict[str, bool] = {}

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

    def set(self, region: str, *, online: bool) -> None:
        if online != self._online.get(region, True):
            self._report(Notice(text=f"{region} is {'back' if online else 'away'}"))
        self._online[region] = online

    def reconnected(self) -> None:
        """A greeting may have been missed meanwhile."""
        self._online = {region: True for region, online in self._online.items() if online}
        self.memos.reconnected()
