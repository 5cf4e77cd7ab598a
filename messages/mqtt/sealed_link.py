"""The links of an enrolled deployment. They are used as any link is, and pass on nothing that is not sealed."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial

from messages.encoding.identity import Member, PublicKeys, deal_of
from messages.encoding.sealing import LONG_BYTES, SHORT_BYTES
from messages.limits import Dropped
from messages.mqtt.channel import AggregatorEnd, End, Peers, RegionEnd
from messages.mqtt.link import Endpoint, Link, Packet
from messages.mqtt.topics import CLOUD_LOGIN, Topics


class _SealedLink(Link):
    def __init__(self, endpoint: Endpoint, login: str, filters: Sequence[str], will: Packet | None = None) -> None:
        super().__init__(endpoint, login, filters, will)
        self._writers: dict[str, End] = {}
        self._readers: dict[str, End] = {}
        self._unopened: Counter[str] = Counter()
        """By topic, since the last packet that opened."""

    def send(self, packet: Packet) -> int:
        if self.down_since is not None or packet.topic not in self._writers:
            return 0
        frame = self._writers[packet.topic].seal(packet.payload, kept=packet.retained)
        return super().send(packet._replace(payload=frame)) if frame else 0

    def size_of(self, packet: Packet) -> int:
        return packet._replace(seal_bytes=LONG_BYTES if packet.retained else SHORT_BYTES).size

    def _publish(self, topic: str, frame: bytes) -> None:
        super().send(Packet(topic, frame))

    def _on_packet(self, packet: Packet) -> None:
        if packet.topic not in self._readers:
            super()._on_packet(Packet(packet.topic, b"", seal_bytes=len(packet.payload), fault="wrong_topic"))
            return
        try:
            opened = self._readers[packet.topic].open(packet.payload, packet.retained)
        except Dropped as dropped:
            # A broker may retain a message from before a change of keys.
            self._unopened[packet.topic] += dropped.reason in ("altered", "unsealed") and not packet.retained
            super()._on_packet(Packet(packet.topic, b"", seal_bytes=len(packet.payload), fault=dropped.reason))
            return
        del self._unopened[packet.topic]
        if opened:
            seal_bytes = len(packet.payload) - len(opened.plain)
            super()._on_packet(Packet(packet.topic, opened.plain, opened.may_be_old, seal_bytes=seal_bytes))

    def advice(self, topic: str) -> str:
        if not (count := self._unopened[topic]):
            return ""
        return (
            f" {count} message{'s' * (count > 1)} on {topic} failed the seal: the aggregator has not admitted the "
            "board's present keys, one end is of another split, or the broker alters messages."
        )


class RegionLink(_SealedLink):
    """It is `Connected` once to the broker, where the first message asks for a session, and again with each session."""

    def __init__(self, endpoint: Endpoint, region: str, filters: Sequence[str], will: Packet | None, peers: Peers):
        topics, enrolment = endpoint.credentials.topics, endpoint.credentials.enrolment
        assert enrolment is not None
        super().__init__(endpoint, topics.level(region), filters, will)
        root = enrolment.shared_with(enrolment.aggregator, "seal", region)
        self._end = RegionEnd(root, partial(self._publish, topics.up(region)), peers, self._on_connected, self.clock)
        self._writers[topics.up(region)] = self._readers[topics.down(region)] = self._end

    def _next_will(self) -> Packet | None:
        sealed = self._end.seal_will(self._will.payload if self._will else b"")
        return self._will._replace(payload=sealed) if self._will else None


class AggregatorLink(_SealedLink):
    def __init__(self, endpoint: Endpoint) -> None:
        topics, enrolment = endpoint.credentials.topics, endpoint.credentials.enrolment
        assert enrolment is not None
        super().__init__(endpoint, CLOUD_LOGIN, [topics.every_up])
        self._enrolment = enrolment
        self._ends: dict[tuple[str, PublicKeys], AggregatorEnd] = {}
        self.seat(topics, {member.name: enrolment.roster for member in enrolment.roster})

    def seat(self, topics: Topics, rosters: Mapping[str, tuple[Member, ...]]) -> None:
        known, self._ends, self._writers, self._readers = self._ends, {}, {}, {}
        self._names = {topics.up(name): name for name in rosters}
        for name, roster in rosters.items():
            if (keys := next(member.keys for member in roster if member.name == name)) is None:
                continue
            if end := known.get((name, keys)):
                end.offer(roster)
            else:
                root = self._enrolment.shared_with(keys.agreement, "seal", name)
                end = AggregatorEnd(
                    root, partial(self._publish, topics.down(name)), roster, deal_of(roster), self.clock
                )
                end.knock()
            self._ends[name, keys] = self._writers[topics.down(name)] = self._readers[topics.up(name)] = end

    def call(self, topic: str) -> None:
        if isinstance(end := self._writers.get(topic), AggregatorEnd):
            end.knock()

    def advice(self, topic: str) -> str:
        end, name = self._readers.get(topic), self._names.get(topic, topic)
        if not isinstance(end, AggregatorEnd):
            return f" {name} is not admitted: run `mries admit` on its request.json."
        if size := end.unconfirmed_offer_bytes:
            return f" {name} asked for a session, and never took the offer of {size} bytes. Check the broker's limits."
        return super().advice(topic)
