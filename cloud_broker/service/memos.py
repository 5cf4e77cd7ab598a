"""The aggregator's messages that belong to no run, to and from the boards that know them."""

from collections.abc import Callable

from messages import envelopes as e
from messages.encoding.codec import Codec, encode
from messages.memos import Subject, pack_time
from messages.mqtt.link import Link, Packet
from messages.mqtt.topics import Topics


class Memos:
    """Any memo may be lost. Send what still matters again from `on_contact`."""

    def __init__(self, link: Link, topics: Topics, codec: Codec) -> None:
        self.readers: dict[int, Callable[[str, bytes], None]] = {}
        """By subject. A reader gets the region and the body, and raises Dropped if it cannot read that."""
        self.on_contact: list[Callable[[str], None]] = []
        """Called with a region whenever it has been found, as after a reconnection or a restart of either end."""
        self._link, self.topics, self._codec = link, topics, codec
        self._known: set[str] = set()
        self._gone: set[str] = set()
        """Those that knew memos when they left."""

    def reaches(self, region: str) -> bool:
        """Whether its agent is there, and of a release that knows memos."""
        return region in self._known

    def send(self, region: str, subject: Subject, body: bytes) -> bool:
        """False if it was not even sent."""
        payload = encode(e.Memo(subject=subject, body=body), self._codec)
        return self.reaches(region) and bool(self._link.send(Packet(self.topics.down(region), payload)))

    def hear(self, region: str, message: e.Message | None) -> None:
        """Of every message that the broker had not retained, during a run or not."""
        if getattr(message, "revision", e.MEMO_REVISION) < e.MEMO_REVISION:
            self._known.discard(region)
            self._gone.discard(region)
        elif isinstance(message, e.Gone):
            self._gone |= self._known & {region}
            self._known.discard(region)
        elif isinstance(message, e.Hello) or (isinstance(message, e.Ready | e.Memo) and not self.reaches(region)):
            self._welcome(region)
        if isinstance(message, e.Memo) and (reader := self.readers.get(message.subject)):
            reader(region, message.body)

    def reconnected(self) -> set[str]:
        """A greeting or a last will may have been missed. Returns the regions that will reply if they are there."""
        for region in sorted(called := self._known | self._gone):
            self._welcome(region)
        return called

    def _welcome(self, region: str) -> None:
        self._known.add(region)
        self._gone.discard(region)
        self.send(region, Subject.WELCOME, pack_time(self._link.clock.now()))
        for listener in self.on_contact:
            listener(region)
