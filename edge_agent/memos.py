"""The board's messages that belong to no run, to and from the aggregator."""

from collections.abc import Callable

from messages.envelopes import Memo
from messages.memos import Subject


class Memos:
    """Any memo may be lost. Send what still matters again from `on_contact`."""

    def __init__(self) -> None:
        self.readers: dict[int, Callable[[bytes], None]] = {}
        """By subject. A reader raises Dropped for a body that it cannot read."""
        self.on_contact: list[Callable[[], None]] = []
        """Called whenever the aggregator has been found, as after a reconnection or a restart of either end."""
        self._transmit: Callable[[Memo], int] | None = None

    def send(self, subject: Subject, body: bytes) -> bool:
        """False if it was not even sent: there is no link, or the aggregator's release knows no memos."""
        return bool(self._transmit and self._transmit(Memo(subject=subject, body=body)))

    def receive(self, memo: Memo, transmit: Callable[[Memo], int]) -> None:
        if reader := self.readers.get(memo.subject):
            reader(memo.body)
        if memo.subject == Subject.WELCOME:
            self._transmit = transmit
            for listener in self.on_contact:
                listener()

    def lose_contact(self) -> None:
        self._transmit = None
