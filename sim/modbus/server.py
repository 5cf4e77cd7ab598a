"""Serve a simulated site over Modbus TCP on loopback, with one port for each region."""

import logging
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from mries_common.errors import InputError
from sim.modbus.site import Served, ServedSite

HOST = "127.0.0.1"
_REGISTER_FUNCTIONS = (3, 4, 6, 16)

logging.getLogger("pymodbus").setLevel(logging.CRITICAL)


@asynccontextmanager
async def serve(site: ServedSite, first_port: int = 0) -> AsyncIterator[dict[str, int]]:
    """Gives each region's port. With 0, they are any that are free."""
    ports = {}
    async with AsyncExitStack() as stack:
        for position, (region, served) in enumerate(site.served.items()):
            port = first_port and first_port + position
            server = ModbusTcpServer([_device(site, region, each) for each in served], address=(HOST, port))
            try:
                await server.serve_forever(background=True)
            except (RuntimeError, OverflowError):
                raise InputError(f"Port {port} cannot be used. Choose another --port.") from None
            stack.push_async_callback(server.shutdown)
            ports[region] = server.transport.sockets[0].getsockname()[1]  # type: ignore[attr-defined]
        yield ports


def _device(site: ServedSite, region: str, served: Served) -> SimDevice:
    unit = served.unit

    async def on_request(
        function: int,
        first: int,
        address: int,
        count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        position = address - unit.base
        if function not in _REGISTER_FUNCTIONS:
            return ExcCodes.ILLEGAL_FUNCTION
        if written is None:
            site.refresh(region, unit)
            registers[address - first : address - first + count] = unit.words[position : position + count]
        elif all(each in unit.writable for each in range(position, position + count)):
            site.write(unit, position, list(written))
        else:
            return ExcCodes.ILLEGAL_ADDRESS
        return None

    block = SimData(unit.base, values=list(unit.words), datatype=DataType.REGISTERS)
    return SimDevice(served.number, block, action=on_request)
