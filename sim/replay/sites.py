"""A replay's end of the site topics: it hears every board's set points, and sends forecasts and readings."""

import asyncio
import json
import socket
from collections.abc import AsyncIterator, Callable, Collection, Mapping, Sequence
from contextlib import asynccontextmanager
from datetime import datetime
from typing import Any

import aiomqtt

from edge_agent.site.topics import SiteTopics
from messages.mqtt.address import BrokerAddress
from messages.rounds import Array
from mries_common.clock import ConnectionWatch
from mries_common.errors import InputError, UnreachableError

_REPLY_S = 60.0


def _give_up(refusal: str) -> None:
    raise InputError(refusal)


class Sites:
    def __init__(self, client: aiomqtt.Client, watch: ConnectionWatch, regions: Collection[str]) -> None:
        self._client, self._watch = client, watch
        self._topics = {region: SiteTopics(region) for region in regions}
        self.set_points: dict[str, Any] = dict.fromkeys(regions)
        """Each board's latest message."""
        self.on_refusal: Callable[[str], None] = _give_up
        self.listener = asyncio.create_task(self._listen())

    def raise_failure(self) -> None:
        """A board has refused an input, or the boards can no longer be heard."""
        if self.listener.done():
            self.listener.result()

    async def send_forecast(self, region: str, times: Sequence[datetime], profiles: Mapping[str, Array]) -> None:
        if profiles:
            lists = {name: values.tolist() for name, values in profiles.items()}
            forecast = {"times": [moment.isoformat() for moment in times], "profiles": lists}
            await self._publish(self._topics[region].forecast, forecast)

    async def send_readings(self, region: str, time: datetime, readings: Mapping[str, object]) -> None:
        await self._publish(self._topics[region].readings, {"time": time.isoformat(), **readings})

    async def _publish(self, topic: str, content: Mapping[str, object]) -> None:
        payload = json.dumps({"format": 1, **content}).encode()
        self._watch.published(topic, payload, retained=False)
        await self._client.publish(topic, payload)

    async def _listen(self) -> None:
        set_points = {topics.setpoints: region for region, topics in self._topics.items()}
        statuses = {topics.status: region for region, topics in self._topics.items()}
        async for message in self._client.messages:
            topic, content = message.topic.value, json.loads(message.payload)
            if topic in set_points:
                self.set_points[set_points[topic]] = content
            elif not content["accepted"]:
                self.on_refusal(f"The agent of {statuses[topic]!r} refused its {content['input']}: {content['reason']}")
            self._watch.received(topic)


@asynccontextmanager
async def connect_sites(
    broker: BrokerAddress, watch: ConnectionWatch, regions: Collection[str]
) -> AsyncIterator[Sites]:
    filters = [topic for topics in map(SiteTopics, regions) for topic in (topics.setpoints, topics.status)]
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    try:
        async with aiomqtt.Client(broker.host, broker.port, timeout=_REPLY_S, socket_options=no_delay) as client:
            await client.subscribe([(topic, 0) for topic in filters])
            watch.up(filters, will_topic=None)
            sites = Sites(client, watch, regions)
            try:
                yield sites
            finally:
                sites.listener.cancel()
                await asyncio.gather(sites.listener, return_exceptions=True)
    except aiomqtt.MqttError as error:
        raise UnreachableError(f"The replay lost its broker for the site topics: {error}") from None
