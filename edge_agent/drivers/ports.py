"""Open each entry's port. A protocol's library is imported only on a board that uses it."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from edge_agent.casefiles.layout import BOARD_SETTINGS
from edge_agent.drivers.port import Port
from edge_agent.drivers.settings import ModbusEntry, MqttEntry
from edge_agent.site.connection import PASSWORD, USERNAME, Login, login_from_environment
from messages.mqtt.address import BrokerAddress, parse_broker
from mries_common.clock import Clock
from mries_common.errors import InputError

if TYPE_CHECKING:
    from edge_agent.drivers.modbus_link import ModbusLink


class Ports:
    def __init__(self, clock: Clock, allow_plaintext: bool = False, shared: BrokerAddress | None = None) -> None:
        self._clock, self._allow_plaintext, self._shared = clock, allow_plaintext, shared
        self._links: dict[tuple[str, int, int], ModbusLink] = {}

    def check(self, entry: ModbusEntry | MqttEntry) -> None:
        """InputError if `open` would refuse it."""
        if isinstance(entry, MqttEntry):
            self._broker(entry)

    def open(self, entry: ModbusEntry | MqttEntry, on_limit: Callable[[], None] = lambda: None) -> Port:
        """`on_limit` is called when a new limit arrives by itself."""
        if isinstance(entry, MqttEntry):
            from edge_agent.drivers.mqtt import MqttPort

            return MqttPort(entry, *self._broker(entry), self._clock, on_limit)
        from edge_agent.drivers.modbus import ModbusPort
        from edge_agent.drivers.modbus_link import ModbusLink

        key = (entry.host, entry.port, entry.unit)
        link = self._links.setdefault(key, ModbusLink(*key, entry.timeout_s, self._clock))
        link.timeout_s = max(link.timeout_s, entry.timeout_s)
        return ModbusPort(entry, link)

    def _broker(self, entry: MqttEntry) -> tuple[BrokerAddress, Login]:
        flag = f"{BOARD_SETTINGS}: broker"
        address = parse_broker(entry.broker, self._allow_plaintext, flag=flag, login_place=f"{USERNAME} and {PASSWORD}")
        if self._shared and address.is_same_as(self._shared):
            raise InputError(f"{flag} is the shared broker, where others could read your devices. Use your own.")
        return address, login_from_environment(address)
