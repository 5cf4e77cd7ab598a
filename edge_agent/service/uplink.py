"""The agent's end of the wire: what it sends, when it last spoke, and when it last heard the aggregator."""

import math
from collections import Counter

from edge_agent.enrolment.keyring import Keyring
from messages import envelopes as e
from messages.encoding.codec import Codec, encode
from messages.encoding.history import History
from messages.mqtt.joining import region_link, say_if_unsealed
from messages.mqtt.link import Endpoint, Packet
from messages.mqtt.meter import DISCONNECT_BYTES, PUBACK_BYTES

_UNANSWERED_HEARTBEATS = 12
_HELLO_PAUSE_S = 1.0


class Uplink:
    def __init__(self, endpoint: Endpoint, region: str, keyring: Keyring) -> None:
        topics, self._clock = endpoint.credentials.topics, endpoint.clock
        self.down_topic, self._up_topic = topics.down(region), topics.up(region)
        say_if_unsealed(endpoint.credentials)
        will = Packet(self._up_topic, encode(e.Gone(), "binary"))
        self.link = region_link(endpoint, region, [self.down_topic], will, keyring)
        self.codec: Codec = "binary"
        """That of the aggregator's latest invitation."""
        self.heartbeat_s = 5.0
        self.dropped: Counter[str] = Counter()
        self.last_heard = self._last_sent = self._clock.monotonic()
        self._last_hello = -math.inf
        self._last_answer = ("", 0)
        self._repeated_bytes = 0
        """The size of the latest answer, if that was asked for again."""

    def send(self, message: e.Message, history: History | None = None) -> int:
        """Its size on the wire, or 0 if the link is down."""
        # The agent may exit after its confirmation, so the broker must acknowledge it and keep it for the aggregator.
        last = isinstance(message, e.Closed)
        if isinstance(message, e.Ready) and (message.run, message.answered) == self._last_answer:
            message = message.model_copy(update={"answer_bytes": self._repeated_bytes})
        size = self.link.send(
            Packet(self._up_topic, encode(message, self.codec, history), retained=last, qos=int(last))
        )
        if isinstance(message, e.AnswerMessage):
            self._repeated_bytes = size * (self._last_answer == (message.run, message.round))
            self._last_answer = message.run, message.round
        self._last_sent = self._clock.monotonic()
        return size

    def greet_sparingly(self) -> None:
        """In reply to what may be a flood of junk."""
        if self._clock.monotonic() - self._last_hello >= _HELLO_PAUSE_S:
            self._last_hello = self._clock.monotonic()
            self.send(e.Hello())

    def beat(self, run: str | None, solving: bool) -> float | None:
        """Send a heartbeat if one is due, and give the seconds to the next. They stop if the aggregator is gone."""
        silence_s = self._clock.monotonic() - self.last_heard
        if run is None or (silence_s > _UNANSWERED_HEARTBEATS * self.heartbeat_s and not solving):
            return None
        if self._clock.monotonic() - self._last_sent >= self.heartbeat_s:
            self.send(e.Heartbeat(run=run, solving=solving))
        return self._last_sent + self.heartbeat_s - self._clock.monotonic()

    def close_count(self, run: str, leaving: bool) -> e.Closed:
        """The confirmation of a run's end. Its byte counts include the packets still to come."""
        meter = self.link.meter
        draft = e.Closed(run=run, sent_bytes=max(meter.sent_bytes, 0), received_bytes=max(meter.received_bytes, 0))
        packet = Packet(self._up_topic, encode(draft, self.codec), retained=True, qos=1)
        to_send = self.link.size_of(packet) + DISCONNECT_BYTES * leaving
        meter.sent_bytes, meter.received_bytes = -to_send, -PUBACK_BYTES
        return e.Closed(
            run=run, sent_bytes=draft.sent_bytes + to_send, received_bytes=draft.received_bytes + PUBACK_BYTES
        )
