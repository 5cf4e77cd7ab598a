"""A connection to the broker that keeps coming back. It queues nothing across connections: the protocol repeats."""

import asyncio
import contextlib
import logging
import random
import socket
import ssl
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from messages.errors import InputError, UnreachableError
from messages.mqtt.address import BrokerAddress
from messages.mqtt.credentials import Credentials
from messages.mqtt.meter import Meter

log = logging.getLogger("mries")

_FIRST_RETRY_S = 0.03
_FLAPPING_RETRY_S = 0.15
_LONGEST_RETRY_S = 2.0
_STEADY_S = 1.0
_REPLY_S = 20.0
_GOODBYE_S = 2.0
_BACKLOG = 4096
_REFUSED_LOGIN = ("Not authorized", "Bad user name or password")


class Packet(NamedTuple):
    topic: str
    payload: bytes
    retained: bool = False
    qos: int = 0


class Connected:
    """The link is up and subscribed. Whatever was sent either way before may be lost."""


class Woken:
    """The deadline passed, or `wake` was called."""


@dataclass(frozen=True)
class Endpoint:
    """Where a participant connects, and as whom."""

    address: BrokerAddress
    credentials: Credentials
    keepalive_s: int = 30


class Link:
    """Use as an async context manager. `receive` gives packets and events in the order of their arrival."""

    def __init__(self, endpoint: Endpoint, login: str, filters: Sequence[str], will: Packet | None = None) -> None:
        self.meter = Meter()
        self.down_since: float | None = time.monotonic()
        self.has_failed = False
        """Whether any attempt to connect has failed, or any connection has broken."""
        self._problem = "no reply"
        self._endpoint, self._filters, self._will = endpoint, filters, will
        self._client_id = endpoint.credentials.topics.client_id(login)
        self._tls = _tls_context(endpoint.credentials) if endpoint.address.tls else None
        self._inbox: asyncio.Queue[Packet | Connected | Woken | Exception] = asyncio.Queue()
        self._outbox: asyncio.Queue[Packet] = asyncio.Queue()
        self._flushed = asyncio.Event()
        self._was_up = False

    async def __aenter__(self) -> Self:
        asyncio.get_running_loop().set_exception_handler(_ignore_closed_sockets)
        self._task = asyncio.create_task(self._stay_connected())
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.flush(_GOODBYE_S)
        self._task.cancel()
        await asyncio.wait([self._task], timeout=_GOODBYE_S)

    def send(self, packet: Packet) -> bool:
        """False if the link is down. Even True proves nothing: only a reply does."""
        if self.down_since is not None:
            return False
        self._flushed.clear()
        self._outbox.put_nowait(packet)
        return True

    async def flush(self, timeout_s: float) -> bool:
        """Whether all was written, and acknowledged if its QoS is 1, on a connection that is still up."""
        if self.down_since is None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await self._flushed.wait()
        return self.down_since is None and self._flushed.is_set()

    def wake(self) -> None:
        self._inbox.put_nowait(Woken())

    async def receive(self, timeout_s: float | None) -> Packet | Connected | Woken:
        try:
            async with asyncio.timeout(timeout_s):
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

    async def _stay_connected(self) -> None:
        delay_s = _FIRST_RETRY_S
        complained = False
        while True:
            started = time.monotonic()
            try:
                await self._connect_once()
            except (aiomqtt.MqttError, OSError) as error:
                self._problem, self.has_failed = str(error), True
                if not self._was_up and (refusal := self._refusal(error)):
                    self._inbox.put_nowait(refusal)
                    return
            except Exception as error:
                self._inbox.put_nowait(error)
                return
            if self.down_since is None:
                log.info("lost the broker at %s; reconnecting", self._endpoint.address)
                self.down_since, complained = time.monotonic(), False
                self._flushed.set()
                # Two clients with one login throw each other out, and should not do so at full speed.
                delay_s = _FIRST_RETRY_S if self.down_since - started > _STEADY_S else min(delay_s, _FLAPPING_RETRY_S)
            elif not complained and time.monotonic() - self.down_since > _STEADY_S:
                log.info("waiting for the broker at %s (%s)", self._endpoint.address, self._problem)
                complained = True
            await asyncio.sleep(delay_s * random.uniform(0.75, 1.25))
            delay_s = min(1.5 * delay_s, _LONGEST_RETRY_S)

    def _refusal(self, error: Exception) -> UnreachableError | None:
        """A failure that trying again will not mend."""
        address = self._endpoint.address
        if isinstance(error, MqttConnectError) and str(error.rc) in _REFUSED_LOGIN:
            username = self._endpoint.credentials.username
            login = f"the login {username!r}" if username else "a client with no login"
            return UnreachableError(
                f"the broker at {address} refused {login}. Use the credentials.json of the broker's own split."
            )
        if isinstance(cause := error.__context__, ssl.SSLCertVerificationError):
            return UnreachableError(
                f"the certificate of the broker at {address} is not trusted: {cause.verify_message.rstrip('.')}. "
                "Use a name that `mries split --host` was given, that split's credentials.json, and a correct clock."
            )
        return None

    async def _connect_once(self) -> None:
        endpoint, will = self._endpoint, self._will
        client = aiomqtt.Client(
            endpoint.address.host,
            endpoint.address.port,
            username=endpoint.credentials.username,
            password=endpoint.credentials.password,
            identifier=self._client_id,
            protocol=aiomqtt.ProtocolVersion.V311,
            clean_session=True,
            will=aiomqtt.Will(will.topic, will.payload) if will else None,
            keepalive=endpoint.keepalive_s,
            timeout=_REPLY_S,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_SILENT,
        )
        broken = _tap(client, self.meter)
        talk = asyncio.create_task(self._talk(client))
        try:
            await asyncio.wait([talk, broken], return_when=asyncio.FIRST_COMPLETED)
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
            await client.subscribe([(topic_filter, 0) for topic_filter in self._filters])
            self._outbox = asyncio.Queue()
            self._flushed.set()
            self.down_since, self._was_up = None, True
            self._inbox.put_nowait(Connected())
            tasks = [asyncio.create_task(self._read(client)), asyncio.create_task(self._write(client))]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def _read(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            if self._inbox.qsize() < _BACKLOG:
                self._inbox.put_nowait(Packet(message.topic.value, bytes(message.payload), bool(message.retain)))

    async def _write(self, client: aiomqtt.Client) -> None:
        while True:
            packet = await self._outbox.get()
            # A large packet on a slow link may take long. The keep-alive is the deadline here.
            await client.publish(packet.topic, packet.payload, packet.qos, packet.retained, timeout=float("inf"))
            if self._outbox.empty():
                self._flushed.set()


_SILENT = logging.Logger("mqtt", logging.CRITICAL)


def _tap(client: aiomqtt.Client, meter: Meter) -> asyncio.Future[None]:
    """Count the socket's bytes, and tell when it breaks. paho and aiomqtt have no public hook for either.

    Without the second, a connection that is cut before the broker's first reply is noticed only at a timeout.
    """
    paho = client._client
    receive, send = paho._sock_recv, paho._sock_send
    broken = asyncio.get_running_loop().create_future()

    def counted_receive(size: int) -> bytes:
        data: bytes | None = b""
        try:
            return (data := receive(size))
        except BlockingIOError:
            data = None
            raise
        finally:
            meter.received_bytes += len(data or b"")
            if data == b"" and not broken.done():
                broken.set_result(None)

    def counted_send(data: bytes | bytearray) -> int:
        meter.sent_bytes += (count := send(data))
        return count

    vars(paho).update(_sock_recv=counted_receive, _sock_send=counted_send)
    return broken


def _tls_context(credentials: Credentials) -> ssl.SSLContext:
    """The default context checks the chain and the host's name, and needs TLS 1.2 or later."""
    try:
        return ssl.create_default_context(cadata=credentials.ca_pem)
    except (ssl.SSLError, ValueError, TypeError):
        raise InputError("credentials.json: ca_pem is no certificate. Use the file that `mries split` wrote.") from None


def _ignore_closed_sockets(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """When a connection breaks, aiomqtt leaves callbacks and futures that complain of what we handle already."""
    if not isinstance(context.get("exception"), aiomqtt.MqttError | OSError):
        loop.default_exception_handler(context)
