"""A device's values on MQTT topics of the owner's own broker."""

import asyncio
import json
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from edge_agent.drivers.errors import DeviceError
from edge_agent.drivers.port import LIMIT, Readout, interpret, is_total
from edge_agent.drivers.settings import MqttEntry, TopicInput, TopicOutput
from edge_agent.site.connection import PASSWORD, USERNAME, Login, disconnect, new_client
from messages.mqtt.address import BrokerAddress
from mries_common.clock import Clock

_KEEPALIVE_S = 15
_CONNECT_S = 3.0
_LARGEST_PAYLOAD_BYTES = 2**16


class _Heard(NamedTuple):
    at: float
    value: float | str
    """Or why the message gave none."""


class MqttPort:
    """paho's own thread connects and reconnects. No set point is retained, or queued while the broker is away."""

    def __init__(
        self, entry: MqttEntry, address: BrokerAddress, login: Login, clock: Clock, on_limit: Callable[[], None]
    ) -> None:
        self._entry, self._address, self._clock, self._on_limit = entry, address, clock, on_limit
        self._heard: dict[tuple[str, int], _Heard] = {}
        """By quantity, and position among its inputs."""
        self._totals_given: dict[str, float] = {}
        self._sent: list[tuple[str, str]] = []
        self._counter = 0
        self._opened_at, self._tried, self._trouble = clock.monotonic(), asyncio.Event(), "cannot be reached"
        self._loop = asyncio.get_running_loop()
        self._client = client = new_client(address, login)
        client.on_connect, client.on_message = self._connected, self._received
        client.on_connect_fail = self._has_tried
        client.connect_async(address.host, address.port, _KEEPALIVE_S)
        client.loop_start()

    async def read(self) -> Readout:
        await self._require_connection()
        readout, now, max_age_s = Readout({}, {}), self._clock.monotonic(), self._entry.max_age_s
        for quantity, inputs in self._entry.read.items():
            heard = [self._heard.get((quantity, position)) for position in range(len(inputs))]
            oldest = min(self._opened_at if part is None else part.at for part in heard)
            faults = [part.value for part in heard if part and isinstance(part.value, str)]
            # A limit is a state, which is sent when it changes.
            if now - oldest > max_age_s and (None in heard or quantity != LIMIT):
                topics = ", ".join(self._entry.prefix + part.topic for part in inputs)
                readout.faults[quantity] = f"has sent no value on {topics} for {max_age_s:g} s. Check topic and path"
            elif faults:
                readout.faults[quantity] = faults[0]
            elif None not in heard and self._totals_given.get(quantity) != oldest:
                readout.values[quantity] = sum(float(part.value) for part in heard if part)
                if is_total(quantity):  # An old total with a new time would say that nothing has flowed.
                    self._totals_given[quantity] = oldest
        return readout

    async def identify(self) -> str:
        return ""

    async def preview(self, kw: float, timer_s: int) -> str:
        messages = self._messages(self._entry.write[0].set, kw, timer_s)
        return ", ".join(f"{payload} to {topic}" for topic, payload in messages)

    async def hold(self, kw: float, timer_s: int) -> None:
        self._counter = self._counter % 0x7FFF + 1
        await self._require_connection()
        if (messages := self._messages(self._entry.write[0].set, kw, timer_s)) != self._sent or timer_s:
            self._publish(messages)
            self._sent = messages

    async def lost_writes(self) -> str:
        return ""

    async def release(self) -> None:
        await self._require_connection()
        self._sent = []
        # It is sent only once, so paho must repeat it if the connection turns out to be dead.
        self._publish(self._messages(self._entry.write[0].release, 0.0, 0), qos=1)

    async def close(self) -> None:
        self._client.on_connect = self._client.on_message = self._client.on_connect_fail = None
        await disconnect(self._client, self._clock)

    async def _require_connection(self) -> None:
        if not self._tried.is_set():
            with self._clock.busy():
                await self._clock.sleep(_CONNECT_S, wake=self._tried)
        if not self._client.is_connected():
            self._sent = []
            raise DeviceError(f"is on the broker {self._address}, which {self._trouble}")

    def _messages(self, steps: Iterable[TopicOutput], kw: float, timer_s: int) -> list[tuple[str, str]]:
        def payload(step: TopicOutput) -> str:
            variables = {"kw": kw, "timer_s": timer_s, "counter": self._counter}
            number = variables[step.value] / step.scale if isinstance(step.value, str) else step.value
            text = f"{round(number, step.decimals) + 0.0:.15g}"
            return step.payload.replace("{value}", text).replace("{timer_s}", str(timer_s))

        used = (step for step in steps if timer_s or step.value != "timer_s")
        return [(self._entry.prefix + step.topic, payload(step)) for step in used]

    def _publish(self, messages: list[tuple[str, str]], qos: int = 0) -> None:
        for topic, payload in messages:
            if self._client.publish(topic, payload, qos).rc:
                raise DeviceError(f"is on the broker {self._address}, which has closed the connection")

    def _connected(self, client: Client, _: Any, flags: Any, reason: ReasonCode, properties: Any) -> None:
        self._trouble = f"refuses the login (see {USERNAME} and {PASSWORD})" if reason.is_failure else "is away"
        topics = {self._entry.prefix + part.topic for parts in self._entry.read.values() for part in parts}
        if topics and not reason.is_failure:
            client.subscribe([(topic, 0) for topic in sorted(topics)])
        self._has_tried()

    def _has_tried(self, *_: Any) -> None:
        self._loop.call_soon_threadsafe(self._tried.set)

    def _received(self, client: Client, _: Any, message: MQTTMessage) -> None:
        self._loop.call_soon_threadsafe(self._take, message.topic, bytes(message.payload), bool(message.retain))

    def _take(self, topic: str, payload: bytes, is_retained: bool) -> None:
        for quantity, inputs in self._entry.read.items():
            # A retained measurement may be of any age.
            for position, settings in enumerate(inputs if quantity == LIMIT or not is_retained else ()):
                if self._entry.prefix + settings.topic == topic and (value := _value_in(payload, settings)) is not None:
                    before = self._heard.get((quantity, position))
                    self._heard[quantity, position] = _Heard(self._clock.monotonic(), value)
                    if quantity == LIMIT and (before is None or before.value != value):
                        self._on_limit()


def _value_in(payload: bytes, settings: TopicInput) -> float | str | None:
    """The number, or why there is none. None if this message is about something else."""
    if len(payload) > _LARGEST_PAYLOAD_BYTES:
        return f"sends a message of {len(payload):,} bytes"
    content: Any = payload.decode(errors="replace").strip()
    try:
        content = json.loads(content)
    except (ValueError, RecursionError):
        if settings.path:
            return "sends a message that is not JSON"
    try:
        for key in filter(None, settings.path.split(".")):
            content = content[int(key)] if isinstance(content, list) else content[key]
    except (LookupError, TypeError, ValueError):
        return None
    try:
        return interpret(content, settings)
    except ValueError as error:
        return str(error)
