"""The connection to the owner's broker. Unlike the shared broker's, no failure of it ever ends the program."""

import asyncio
import contextlib
import logging
import os
import ssl
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.site.topics import OFFLINE, ONLINE, SiteTopics
from messages.mqtt.address import BrokerAddress
from messages.mqtt.credentials import client_tls_context
from mries_common.clock import Clock
from mries_common.errors import InputError

log = logging.getLogger("mries")

USERNAME, PASSWORD, AUTHORITY = "MRIES_SITE_USERNAME", "MRIES_SITE_PASSWORD", "MRIES_SITE_CA"

_KEEPALIVE_S = 30
_LONGEST_RETRY_S = 5
_GOODBYE_S = 1.0


@dataclass(frozen=True)
class Login:
    username: str | None
    password: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def login_from_environment(address: BrokerAddress) -> Login:
    """Other users can read a command line."""
    username, password, authority = (os.environ.get(name) or None for name in (USERNAME, PASSWORD, AUTHORITY))
    if password and not username:
        raise InputError(f"{PASSWORD} is set, and {USERNAME} is not. Set both, or neither.")
    try:
        return Login(username, password, client_tls_context(authority) if address.tls else None)
    except OSError as error:
        raise InputError(f"{AUTHORITY}={authority}: {error.strerror}. Name a CA certificate in PEM form.") from None


def new_client(address: BrokerAddress, login: Login, client_id: str = "") -> Client:
    client = Client(CallbackAPIVersion.VERSION2, client_id, transport="websockets" if address.websocket_path else "tcp")
    if address.websocket_path:
        client.ws_set_options(address.websocket_path)
    if login.username:
        client.username_pw_set(login.username, login.password)
    if login.tls:
        client.tls_set_context(login.tls)
    client.reconnect_delay_set(1, _LONGEST_RETRY_S)
    client.suppress_exceptions = True
    return client


async def disconnect(client: Client, clock: Clock) -> None:
    client.disconnect()
    # The thread may be stuck in an attempt to connect, which is not worth waiting for.
    with contextlib.suppress(TimeoutError):
        async with clock.timeout(_GOODBYE_S):
            await clock.in_thread(client.loop_stop)


class Connection:
    """paho's own thread connects and reconnects. The callbacks run in the event loop that called `open`.

    Nothing is queued while the broker is away: `on_connect` publishes what is true by then. `on_message` gets the
    topic, the payload, and whether the broker had retained it from before the subscription.
    """

    def __init__(
        self,
        address: BrokerAddress,
        login: Login,
        topics: SiteTopics,
        filters: Sequence[str],
        on_connect: Callable[[], None],
        on_message: Callable[[str, bytes, bool], None],
        clock: Clock,
    ) -> None:
        self._address, self._availability, self._filters = address, topics.availability, filters
        self._on_connect, self._on_message = on_connect, on_message
        self._clock, self._watch = clock, clock.watch_connection()
        self._complaint = ""
        # With a fixed id, a new connection ends a dead one at once, whose will would otherwise come after `online`.
        self._client = client = new_client(address, login, topics.client_id)
        client.will_set(topics.availability, OFFLINE, qos=1, retain=True)
        client.on_connect, client.on_message = self._connected, self._received
        client.on_connect_fail = self._connect_failed
        client.on_subscribe, client.on_disconnect = self._subscribed, self._disconnected

    def open(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._watch.changing()
        self._client.connect_async(self._address.host, self._address.port, _KEEPALIVE_S)
        self._client.loop_start()

    async def close(self) -> None:
        self._client.on_connect = self._client.on_message = None
        self._client.on_connect_fail = self._client.on_disconnect = None
        self.publish(self._availability, OFFLINE)
        await disconnect(self._client, self._clock)

    def publish(self, topic: str, payload: bytes) -> None:
        """Retained, and dropped if the broker is away."""
        if self._client.is_connected():
            self._watch.published(topic, payload, retained=True)
            self._client.publish(topic, payload, retain=True)

    def _connected(self, client: Client, _: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        if reason.is_failure:
            self._complain(f"refused the connection ({reason}; see {USERNAME} and {PASSWORD})")
            return
        log.info("connected to the site broker at %s", self._address)
        self._complaint = ""
        client.subscribe([(topic_filter, 1) for topic_filter in self._filters])

    def _subscribed(self, client: Client, _: Any, number: int, grants: list[ReasonCode], properties: Any) -> None:
        if refused := [topic for topic, grant in zip(self._filters, grants, strict=False) if grant.is_failure]:
            log.warning("the site broker does not let this login read %s", ", ".join(refused))
        self._loop.call_soon_threadsafe(self._come_online)

    def _come_online(self) -> None:
        self._watch.up(self._filters, self._availability)
        # In this order, whoever sees `online` has the present set points already.
        self._on_connect()
        self.publish(self._availability, ONLINE)

    def _connect_failed(self, *_: Any) -> None:
        self._loop.call_soon_threadsafe(self._watch.down)
        self._complain(
            "cannot be reached" + f", or its certificate is not trusted (see {AUTHORITY})" * self._address.tls
        )

    def _disconnected(self, *_: Any) -> None:
        self._loop.call_soon_threadsafe(self._watch.down)
        if not self._complaint:
            self._complain("closed the connection")

    def _received(self, client: Client, _: Any, message: MQTTMessage) -> None:
        self._loop.call_soon_threadsafe(self._deliver, message)

    def _deliver(self, message: MQTTMessage) -> None:
        self._watch.received(message.topic)
        self._on_message(message.topic, bytes(message.payload), bool(message.retain))

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            log.warning("the site broker at %s %s. Planning goes on, and so do the attempts.", self._address, complaint)
