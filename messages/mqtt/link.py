"""A connection to the broker that keeps coming back. It queues nothing across connections: the protocol repeats."""

import asyncio
import contextlib
import logging
import math
import random
import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import aiomqtt

from messages.encoding.identity import Member
from messages.limits import Dropped, DropReason
from messages.mqtt.address import BrokerAddress
from messages.mqtt.credentials import Credentials
from messages.mqtt.meter import Meter, publish_bytes
from messages.mqtt.refusals import SubscriptionRefused, refusal_of
from messages.mqtt.topics import Topics
from mries_common.clock import Clock, ConnectionWatch
from mries_common.errors import UnreachableError

log = logging.getLogger("mries")

_FIRST_RETRY_S = 0.03
_LONGEST_RETRY_S = 2.0
_OUTAGE_SHARE, _LONGEST_OUTAGE_RETRY_S = 0.05, 60.0
"""In a long outage the pause grows to this share of it, since a mobile plan charges for every attempt."""
_PATIENCE_S = 1.0
_FORGIVEN_AFTER_S = 10.0
"""Each broken connection doubles the pause, and this long halves it again: six connections a minute in the long run."""
_FLAPPING = 6
_RETAIN_SURVIVED_S = 5.0
_RETAIN_AGAIN_S = 3600.0
_REPLY_S = 20.0
_GOODBYE_S = 2.0
_BACKLOG = 4096
_UNACKNOWLEDGED_MS = 60_000
"""Linux ends a connection whose bytes go unacknowledged for this long. The keep-alive may be much longer."""
_SOCKET_OPTIONS = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
if hasattr(socket, "TCP_USER_TIMEOUT"):
    _SOCKET_OPTIONS.append((socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNACKNOWLEDGED_MS))


class Packet(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False
    qos: int = 0
    seal_bytes: int = 0
    """What the wire carried beyond `payload`."""
    fault: DropReason | None = None
    """Why its seal did not open. The payload is then empty."""

    @property
    def size(self) -> int:
        return publish_bytes(self.topic, len(self.payload) + self.seal_bytes, self.qos)

    def opened(self) -> bytes:
        if self.fault:
            raise Dropped(self.fault)
        return self.payload


class Connected:
    """The link is up and subscribed. Whatever was sent either way before may be lost."""


class Woken:
    """The deadline passed, or `wake` was called."""


@dataclass(frozen=True)
class Endpoint:
    """Where a participant connects, as whom, and by which clock."""

    address: BrokerAddress
    credentials: Credentials
    keepalive_s: int = 30
    clock: Clock = field(default_factory=Clock)


class Link:
    """Use as an async context manager. `receive` gives packets and events in the order of their arrival."""

    def __init__(self, endpoint: Endpoint, login: str, filters: Sequence[str], will: Packet | None = None) -> None:
        self.clock, self.meter = endpoint.clock, Meter()
        self._watch = self.clock.watch_connection()
        self.down_since: float | None = self.clock.monotonic()
        self.has_failed = False
        """Whether any attempt to connect has failed, or any connection has broken."""
        self._problem = "no reply"
        self._endpoint, self._filters, self._will = endpoint, filters, will
        self._client_id = endpoint.credentials.topics.client_id(login)
        self._tls = endpoint.credentials.tls_context() if endpoint.address.tls else None
        self._inbox: asyncio.Queue[Packet | Connected | Woken | Exception] = asyncio.Queue()
        self._outbox: asyncio.Queue[Packet] = asyncio.Queue()
        self._flushed = asyncio.Event()
        self._was_up = self._subscribing = False
        self._first_retained_at: float | None = None
        self._cut_after_retaining = 0
        self._no_retaining_until = -math.inf

    async def __aenter__(self) -> Self:
        asyncio.get_running_loop().set_exception_handler(_ignore_closed_sockets)
        self._task = asyncio.create_task(self._stay_connected())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.flush(_GOODBYE_S)
        self._task.cancel()
        with contextlib.suppress(TimeoutError):
            async with self.clock.timeout(_GOODBYE_S):
                await asyncio.wait([self._task])

    def send(self, packet: Packet) -> int:
        """The packet's size on the wire, or 0 if the link is down. Sending proves nothing: only a reply does."""
        if self.down_since is not None:
            return 0
        self._flushed.clear()
        self._outbox.put_nowait(packet)
        return packet.size

    def size_of(self, packet: Packet) -> int:
        """On the wire, if it were sent now."""
        return packet.size

    @property
    def retains(self) -> bool:
        """False for a broker that has shown that it keeps no messages."""
        return self.clock.monotonic() >= self._no_retaining_until

    def advice(self, topic: str) -> str:
        """A sentence with a space before it, if the link knows why nothing usable comes on this topic."""
        return f" RabbitMQ and NATS break {topic} at its dot, which a new split avoids." if "." in topic else ""

    def seat(self, topics: Topics, rosters: Mapping[str, tuple[Member, ...]]) -> None:
        """For an aggregator's sealed link: serve these regions from now on, and tell each its roster."""

    def call(self, topic: str) -> None:
        """For an aggregator's sealed link: have the region on this topic greet again, if it is there."""

    async def flush(self, timeout_s: float) -> bool:
        """Whether all was written, and acknowledged if its QoS is 1, on a connection that is still up."""
        if self.down_since is None:
            await self.clock.sleep(timeout_s, wake=self._flushed)
        return self.down_since is None and self._flushed.is_set()

    def wake(self) -> None:
        self._inbox.put_nowait(Woken())

    async def receive(self, timeout_s: float | None) -> Packet | Connected | Woken:
        try:
            async with self.clock.timeout(timeout_s):
                event = await self._inbox.get()
        except TimeoutError:
            return Woken()
        if isinstance(event, Exception):
            raise event
        return event

    def unreachable(self, waited_s: float) -> UnreachableError:
        return UnreachableError(
            f"the broker at {self._endpoint.address} could not be reached for {waited_s:g} s ({self._problem}). "
            "Check that it runs, and the URL's scheme and port."
        )

    def _next_will(self) -> Packet | None:
        return self._will

    def _on_connected(self) -> None:
        self._inbox.put_nowait(Connected())

    def _on_packet(self, packet: Packet) -> None:
        self._inbox.put_nowait(packet)

    async def _stay_connected(self) -> None:
        address = self._endpoint.address
        delay_s, breaks, last_break = _FIRST_RETRY_S, 0.0, self.clock.monotonic()
        complained = warned = False
        while True:
            refusal, self._subscribing = None, False
            self._watch.changing()
            try:
                await self._connect_once()
            except (aiomqtt.MqttError, OSError) as error:
                refusal = refusal_of(error, address, self._endpoint.credentials)
                self._problem, self.has_failed = str(refusal or error), True
                if self._subscribing and not refusal:
                    # Some brokers refuse a subscription in this way, but so does a link that breaks.
                    self._problem = f"it took the login, but not the subscription to {', '.join(self._filters)}"
                if refusal and not self._was_up:
                    self._inbox.put_nowait(refusal)
                    return
            except Exception as error:
                self._inbox.put_nowait(error)
                return
            finally:
                self._watch.down()
            now = self.clock.monotonic()
            if refusal or self._subscribing or self.down_since is None:
                # Brokers ban a client that keeps coming and going.
                breaks, last_break = max(breaks - (now - last_break) / _FORGIVEN_AFTER_S, 0.0) + 1, now
                delay_s, warned = _FIRST_RETRY_S * 2 ** (breaks - 1), warned and breaks > 1
            if self.down_since is None:
                self.down_since, complained = now, False
                self._flushed.set()
                self._judge_retaining(now)
                if breaks > _FLAPPING and not warned:
                    log.warning(
                        "the broker at %s keeps ending the connection, so reconnecting slows down. "
                        "Another client may have this login: check that this folder is in use only once.",
                        address,
                    )
                    warned = True
                elif not warned:
                    log.info("lost the broker at %s; reconnecting", address)
            elif not complained and now - self.down_since > _PATIENCE_S:
                log.info("waiting for the broker at %s (%s)", address, self._problem)
                complained = True
            await self.clock.sleep(delay_s * random.uniform(0.75, 1.25))
            outage_s = min(_OUTAGE_SHARE * (now - self.down_since), _LONGEST_OUTAGE_RETRY_S)
            delay_s = min(1.5 * delay_s, max(_LONGEST_RETRY_S, outage_s))

    def _judge_retaining(self, now: float) -> None:
        """MQTT 3.1.1 gives a broker one way to refuse a retained message: it ends the connection."""
        if self._first_retained_at is None:
            return
        was_cut = now - self._first_retained_at < _RETAIN_SURVIVED_S
        self._first_retained_at, self._cut_after_retaining = None, (self._cut_after_retaining + 1) * was_cut
        if self._cut_after_retaining > 1:
            log.warning("the broker at %s refuses retained messages; sending ordinary ones", self._endpoint.address)
            self._no_retaining_until = now + _RETAIN_AGAIN_S

    async def _connect_once(self) -> None:
        endpoint, will = self._endpoint, self._next_will()
        client = aiomqtt.Client(
            endpoint.address.host,
            endpoint.address.port,
            username=endpoint.credentials.username,
            password=endpoint.credentials.password,
            identifier=self._client_id,
            protocol=aiomqtt.ProtocolVersion.V311,
            clean_session=True,
            will=aiomqtt.Will(will.topic, will.payload, will.qos, will.retained and self.retains) if will else None,
            keepalive=endpoint.keepalive_s,
            timeout=_REPLY_S,
            tls_context=self._tls,
            transport="websockets" if endpoint.address.websocket_path else "tcp",
            websocket_path=endpoint.address.websocket_path,
            socket_options=_SOCKET_OPTIONS,
            logger=_SILENT,
        )
        broken = _tap(client, self.meter, self._watch)
        talk = asyncio.create_task(self._talk(client))
        try:
            await asyncio.wait((talk, broken), return_when=asyncio.FIRST_COMPLETED)
            if broken.done() and (cause := broken.result()):
                raise aiomqtt.MqttError(str(cause)) from cause
            if talk.done():
                return talk.result()
            raise aiomqtt.MqttError("the connection was closed")
        finally:
            talk.cancel()
            await asyncio.gather(talk, return_exceptions=True)
            # aiomqtt leaves the socket open when a connection attempt is given up.
            client._client._sock_close()

    async def _talk(self, client: aiomqtt.Client) -> None:
        async with client:
            self._subscribing = True
            grants = await client.subscribe([(topic_filter, 0) for topic_filter in self._filters])
            if refused := [topic for topic, grant in zip(self._filters, grants, strict=False) if grant == 0x80]:
                raise SubscriptionRefused(", ".join(refused))
            self._subscribing, self._outbox = False, asyncio.Queue()
            self._flushed.set()
            self.down_since, self._was_up = None, True
            self._watch.up(self._filters, self._will.topic if self._will else None)
            self._on_connected()
            tasks = [asyncio.create_task(self._read(client)), asyncio.create_task(self._write(client))]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
            finally:
                self._watch.changing()
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _read(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            self._watch.received(message.topic.value)
            if self._inbox.qsize() < _BACKLOG:
                self._on_packet(Packet(message.topic.value, bytes(message.payload), bool(message.retain)))

    async def _write(self, client: aiomqtt.Client) -> None:
        while True:
            packet = await self._outbox.get()
            if (retained := packet.retained and self.retains) and self._first_retained_at is None:
                self._first_retained_at = self.clock.monotonic()
            self._watch.published(packet.topic, packet.payload, retained)
            # A large packet on a slow link may take long. The keep-alive is the deadline here.
            with self.clock.busy():
                await client.publish(packet.topic, packet.payload, packet.qos, retained, timeout=math.inf)
            if retained and packet.qos:
                self._first_retained_at = -math.inf  # Acknowledged, so no later cut is a refusal.
            if self._outbox.empty():
                self._flushed.set()


_SILENT = logging.Logger("mqtt", logging.CRITICAL)


def _tap(client: aiomqtt.Client, meter: Meter, watch: ConnectionWatch) -> asyncio.Future[OSError | None]:
    """Count the socket's bytes, and tell when and why it breaks. paho and aiomqtt have no public hook for either.

    Without the second, a connection that is cut before the broker's first reply is noticed only at a timeout,
    and the alert by which TLS 1.3 refuses a client's certificate is lost.
    """
    paho = client._client
    receive, send = paho._sock_recv, paho._sock_send
    broken = asyncio.get_running_loop().create_future()

    def counted_receive(size: int) -> bytes:
        data: bytes | None = b""
        cause = None
        try:
            return (data := receive(size))
        except BlockingIOError:
            data = None
            raise
        except OSError as error:
            cause = error
            raise
        finally:
            if data:
                meter.received_bytes += len(data)
                watch.carried(len(data), is_written=False)
            if data == b"" and not broken.done():
                broken.set_result(cause)

    def counted_send(data: bytes | bytearray) -> int:
        meter.sent_bytes += (count := send(data))
        watch.carried(count, is_written=True)
        return count

    vars(paho).update(_sock_recv=counted_receive, _sock_send=counted_send)
    return broken


def _ignore_closed_sockets(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """When a connection breaks, aiomqtt leaves callbacks and futures that complain of what we handle already."""
    if not isinstance(context.get("exception"), aiomqtt.MqttError | OSError):
        loop.default_exception_handler(context)
