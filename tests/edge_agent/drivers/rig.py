"""The bundled house behind real Modbus servers on loopback, with a board's drivers, on one clock."""

import asyncio
import contextlib
import shutil
from datetime import UTC, datetime, timedelta

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from edge_agent.alarms import Alarms
from edge_agent.casefiles import load_case
from edge_agent.drivers.fleet import Fleet
from edge_agent.drivers.ports import Ports
from edge_agent.equipment import SetPoint, SetPoints
from mries_common.timezones import zone_named
from mries_common.virtual_clock import VirtualClock
from sim.examples import EXAMPLES
from sim.modbus.server import HOST, serve
from sim.modbus.site import ServedSite

NOON = datetime(2026, 3, 10, 12, tzinfo=UTC)
"""The house then takes 1.2 kW, and its PV gives 2.3."""
HOUSE = load_case(EXAMPLES["house"])
METER, BATTERY, PV, LIMIT_BOX = 1, 2, 3, 4


class FakeStation:
    def __init__(self, clock):
        self.case, self.clock, self.alarms = HOUSE, clock, Alarms()
        self.set_points, self.samples, self.listeners, self.watched = SetPoints({}, clock.now()), [], [], None

    def watch(self, listener):
        self.listeners.append(listener)

    def set_watched(self, names):
        self.watched = set(names)

    def take_sample(self, sample):
        self.samples.append(sample)

    def order(self, for_s=3600, follows="own_plan", **powers_kw):
        """None hands a device back."""
        devices = {
            (device.kind, device.name): SetPoint({} if kw is None else device.decisions_at(kw), follows, "")
            for device in HOUSE.regions[0].devices
            if (kw := powers_kw.get(device.name, ...)) is not ...
        }
        self.set_points = SetPoints(devices, self.clock.now() + timedelta(seconds=for_s))
        for listener in self.listeners:
            listener(self.set_points)

    @property
    def latest(self):
        return {"/".join(point): value for point, value in self.samples[-1].values.items()}

    def said(self, alarm):
        return " ".join(text for (each, _), text in self.alarms.texts.items() if each == alarm)


class Rig:
    def __init__(self, root, clock=None):
        self.folder, self.out, self.clock = root / "house", root / "out", clock or VirtualClock(NOON)
        shutil.copytree(EXAMPLES["house"], self.folder)
        self.station = FakeStation(self.clock)

    def run(self, scenario):
        with asyncio.Runner(loop_factory=self.clock.new_event_loop) as runner:
            return runner.run(scenario())

    def configure(self, text):
        (self.folder / "board.toml").write_text(text if "format = " in text else f"format = 1\n{text}")

    @contextlib.asynccontextmanager
    async def plant(self, **options):
        self.site = ServedSite(HOUSE, self.clock.now, zone_named("UTC"), 1, **options)
        self.writes, write = [], self.site.write
        self.site.write = lambda *request: (self.writes.append(request), write(*request))
        async with serve(self.site) as ports:
            self.port = ports["house"]
            self.settings = self.site.board_settings("house", HOST, self.port)
            self.configure(self.settings)
            yield self.site

    @contextlib.asynccontextmanager
    async def drivers(self, *controlled):
        self.fleet = Fleet(self.station, self.folder, self.out, Ports(self.clock))
        for name in controlled:
            self.fleet.switch(name, True)
        task = asyncio.create_task(self.fleet.run())
        try:
            yield self.fleet
            assert not task.done()
        finally:
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task

    def unit(self, number):
        return self.site.served["house"][number - 1].unit

    def runs_at(self, name):
        """None while its own controller runs it."""
        self.site.catch_up()
        ((kind, _), machine) = next(item for item in self.site.plant.machines["house"].items() if item[0][1] == name)
        return None if ("house", kind, name) in self.site.plant.state.uncontrolled else round(machine.kw, 2)


class Registers:
    """A device that is nothing but its registers. It refuses addresses that it lacks."""

    def __init__(self, words):
        self.words, self.writes, self.ignored, self.refusals = dict(words), [], set(), {}

    @contextlib.asynccontextmanager
    async def served(self):
        async def on_request(function, first, address, count, registers, written):
            addresses = range(address, address + count)
            if not all(each in self.words for each in addresses):
                return ExcCodes.ILLEGAL_ADDRESS
            if written and address in self.refusals:
                return self.refusals[address]
            if written:
                self.writes.append((function, address, list(written)))
                self.words |= {at: word for at, word in zip(addresses, written, strict=True) if at not in self.ignored}
            registers[address - first : address - first + count] = [self.words[each] for each in addresses]
            return None

        first, last = min(self.words), max(self.words)
        block = SimData(first, count=last - first + 1, values=0, datatype=DataType.REGISTERS)
        server = ModbusTcpServer(SimDevice(0, block, action=on_request), address=(HOST, 0))
        await server.serve_forever(background=True)
        self.place = f'host = "{HOST}"\nport = {server.transport.sockets[0].getsockname()[1]}\n'
        try:
            yield self
        finally:
            await server.shutdown()


@contextlib.asynccontextmanager
async def broken_device(answer):
    """A server that replies to each request with `answer(request)`. Gives its lines of board.toml."""
    writers = []

    async def talk(reader, writer):
        writers.append(writer)
        with contextlib.suppress(ConnectionError):
            while request := await reader.read(300):
                writer.write(answer(request))

    async with await asyncio.start_server(talk, HOST, 0) as server:
        yield f'host = "{HOST}"\nport = {server.sockets[0].getsockname()[1]}\n'
        for writer in writers:
            writer.close()
