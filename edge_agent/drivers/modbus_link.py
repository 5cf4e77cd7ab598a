"""The TCP connection to one Modbus unit. Entries for the same unit share it, since some devices accept only one."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU

from edge_agent.drivers.errors import DeviceError, RefusedError
from edge_agent.drivers.sunspec import Model, find_models
from mries_common.clock import Clock

# It would log each failed request with a dump of the last frames. An alarm says it once.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_REFUSALS = {1: "it lacks that function", 2: "it has no such address", 3: "it does not take that value"}
_GATEWAY_ERRORS = (10, 11)


class ModbusLink:
    def __init__(self, host: str, port: int, unit: int, timeout_s: float, clock: Clock) -> None:
        self._host, self._port, self._unit, self._clock = host, port, unit, clock
        self.timeout_s = timeout_s
        self._users = 0
        self._client: AsyncModbusTcpClient | None = None
        self._models: dict[int, list[Model]] | None = None
        self._turn, self._walking = asyncio.Lock(), asyncio.Lock()

    async def models(self) -> dict[int, list[Model]]:
        """Found again on each new connection: a device that has restarted may have moved them."""
        async with self._walking:
            if self._models is None or not (self._client and self._client.connected):
                self._models = await find_models(self.read)
            return self._models

    async def read(self, address: int, count: int, table: str = "holding") -> list[int]:
        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            function = {
                "holding": client.read_holding_registers,
                "input": client.read_input_registers,
                "coil": client.read_coils,
                "discrete": client.read_discrete_inputs,
            }[table]
            return function(address, count=count, device_id=self._unit)

        answer = await self._ask(request, f"to read {table} {address}")
        values = list(map(int, answer.bits[:count])) if table in ("coil", "discrete") else list(answer.registers)
        if len(values) != count:
            raise DeviceError(f"answers with {len(values)} registers at {address}, where {count} were asked for")
        return values

    async def write(self, address: int, values: list[int], table: str, function: int) -> None:
        def request(client: AsyncModbusTcpClient) -> Awaitable[ModbusPDU]:
            if table == "coil":
                return client.write_coil(address, bool(values[0]), device_id=self._unit)
            if function == 6 and len(values) == 1:
                return client.write_register(address, values[0], device_id=self._unit)
            return client.write_registers(address, values, device_id=self._unit)

        await self._ask(request, f"to write {table} {address}")

    def join(self) -> None:
        self._users += 1

    def leave(self) -> None:
        """The last one closes it. Another entry may be in the middle of handing its device back."""
        self._users -= 1
        if not self._users:
            self._close()

    def _close(self) -> None:
        if self._client:
            self._client.close()
        self._client = self._models = None

    async def _ask(self, request: Callable[[AsyncModbusTcpClient], Awaitable[ModbusPDU]], purpose: str) -> ModbusPDU:
        async with self._turn:
            with self._clock.busy():
                client = await self._connected()
                try:
                    answer = await request(client)
                except (ModbusException, OSError):
                    # A late answer must not be taken for that of the next request.
                    self._close()
                    raise DeviceError(f"gives no valid answer within {self.timeout_s:g} s. Check its unit") from None
                except ValueError:
                    raise RefusedError(f"cannot be asked {purpose}: the address is too high") from None
        if answer.exception_code in _GATEWAY_ERRORS:
            raise DeviceError("does not answer behind its gateway. Check its unit")
        if answer.isError():
            cause = _REFUSALS.get(answer.exception_code, f"Modbus exception {answer.exception_code}")
            raise RefusedError(f"refuses {purpose}: {cause}")
        return answer

    async def _connected(self) -> AsyncModbusTcpClient:
        if self._client and self._client.connected:
            return self._client
        self._close()
        client = AsyncModbusTcpClient(self._host, port=self._port, timeout=self.timeout_s, retries=0, reconnect_delay=0)
        # pymodbus lets a frame that it cannot decode reach asyncio, which logs a traceback. The request times out.
        vars(client.ctx)["data_received"] = _quietly(client.ctx.data_received)
        try:
            is_up = await client.connect()
        except ValueError:  # The host is no possible name.
            is_up = False
        if not is_up:
            raise DeviceError("takes no connection. Check its host and port, and that Modbus TCP is switched on")
        self._client = client
        return client


def _quietly(receive: Callable[[bytes], None]) -> Callable[[bytes], None]:
    def receive_quietly(data: bytes) -> None:
        with contextlib.suppress(ModbusException):
            receive(data)

    return receive_quietly
