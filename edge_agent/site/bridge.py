"""Keep the owner's broker up to date with the board's set points and plan, and hand the board what arrives there."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from datetime import datetime
from functools import partial
from typing import Any, NoReturn

from paho.mqtt.client import topic_matches_sub

from edge_agent.control.controller import Controller
from edge_agent.rolling.plan import Plan
from edge_agent.site import discovery
from edge_agent.site.connection import PASSWORD, USERNAME, Connection, Login, login_from_environment
from edge_agent.site.documents import plan_document, setpoints_document, status_document
from edge_agent.site.intake import take_command, take_forecast, take_readings
from edge_agent.site.taken import TakenForecasts
from edge_agent.site.topics import SiteTopics
from messages.mqtt.address import BrokerAddress, parse_broker
from mries_common.errors import InputError
from mries_common.programs.process import printable

log = logging.getLogger("mries")

_FOLDER_RETRY_S = 10.0


def site_job(
    station: Controller, url: str, shared: BrokerAddress, allow_plaintext: bool
) -> Callable[[], Coroutine[Any, Any, NoReturn]]:
    """A wrong URL or login is refused now. The job itself ends only when it is cancelled."""
    address = parse_broker(url, allow_plaintext, flag="--site-broker", login_place=f"{USERNAME} and {PASSWORD}")
    if address.is_same_as(shared):
        raise InputError("--site-broker is the shared broker, where others could read your set points. Use your own.")
    login = login_from_environment(address)
    return lambda: _serve_site(station, address, login)


async def _serve_site(station: Controller, address: BrokerAddress, login: Login) -> NoReturn:
    board = station.board
    while True:
        try:
            region = board.region
        except InputError:  # The service has said what is wrong with the folder.
            await board.clock.sleep(_FOLDER_RETRY_S)
        else:
            await _Bridge(station, SiteTopics(region), address, login).serve()


class _Bridge:
    def __init__(self, station: Controller, topics: SiteTopics, address: BrokerAddress, login: Login) -> None:
        board = station.board
        self._station, self._board, self._topics = station, board, topics
        self._intakes = {
            topics.forecast: partial(take_forecast, board),
            topics.readings: partial(take_readings, board),
            topics.command: partial(take_command, station),
        }
        filters = [*self._intakes, *discovery.config_filters(topics.region)]
        self._connection = Connection(address, login, topics, filters, self._on_connect, self._on_message, board.clock)
        self._shown: tuple[Plan | None, datetime | None] = None, None
        """The plan that was last published, and from which step."""
        self._set_points = b""
        self._announced: set[str] = set()
        """The sensors' config topics that the broker is known to hold."""
        self._configs: dict[str, bytes] = {}
        self._refusals: dict[str, str | None] = {}
        self._taken = TakenForecasts(board.out)
        self._news = asyncio.Event()

    async def serve(self) -> NoReturn:
        self._board.on_plan.append(lambda plan: self._news.set())
        self._station.watch(lambda points: self._news.set())
        self._connection.open()
        try:
            while True:
                await self._news.wait()
                self._news.clear()
                self._publish()
        finally:
            await self._connection.close()

    def _on_connect(self) -> None:
        self._configs, self._shown, self._set_points = {}, (None, None), b""
        self._station.decide()
        self._publish()

    def _publish(self) -> None:
        """Only what has changed."""
        plan, points, topics = self._board.plan, self._station.set_points, self._topics
        now = self._board.clock.now()
        if (document := setpoints_document(topics.region, plan, points, now)) != self._set_points:
            self._connection.publish(topics.setpoints, document)
            self._set_points = document
        if plan and (plan is not self._shown[0] or points.start != self._shown[1]):
            self._shown = plan, points.start
            self._connection.publish(topics.plan, plan_document(topics.region, plan, now))
            before, self._configs = (
                self._configs,
                discovery.configs(topics, plan, self._station.case.regions[0].devices),
            )
            for topic, config in self._configs.items():
                if before.get(topic) != config:
                    self._connection.publish(topic, config)
            self._retire_sensors()

    def _retire_sensors(self) -> None:
        """An empty config removes the sensor of a device that has left the folder."""
        for topic in self._announced - self._configs.keys() if self._configs else ():
            self._connection.publish(topic, b"")
            self._announced.remove(topic)

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if not payload:  # Somebody has cleared a retained message.
            return
        if topic not in self._intakes:
            # amqtt also sends a new client what it has retained for others, which is not ours to clear.
            if any(topic_matches_sub(own, topic) for own in discovery.config_filters(self._topics.region)):
                self._announced.add(topic)
                self._retire_sensors()
            return
        is_lasting = topic != self._topics.readings
        if is_lasting and retained and payload in self._taken:
            return
        subject, refusal = topic.rpartition("/")[2], None
        try:
            self._intakes[topic](payload)
            if is_lasting:
                self._taken.add(payload)
                self._station.decide()
        except InputError as error:
            refusal = str(error)
        except (ValueError, ArithmeticError) as error:  # Such as a time beyond the calendar.
            refusal = f"malformed. A time or a number is out of range: {error}."
        if refusal and refusal != self._refusals.get(subject):
            log.warning("refused the site's %s: %s", subject, printable(refusal))
        self._refusals[subject] = refusal
        self._connection.publish(self._topics.status, status_document(subject, refusal, self._board.clock.now()))
