"""The real agents and aggregator on a real broker, in one event loop, so that a test can step in between them."""

import asyncio
import contextlib
import secrets
import shutil

from cloud_broker.events import RoundDone
from cloud_broker.folder import load_system, write_system
from cloud_broker.service.lifecycle import coordinate
from cloud_broker.service.settings import Settings
from edge_agent.casefiles import write_case
from edge_agent.service.lifecycle import serve_region
from messages.encoding.masking import deal_secrets
from messages.mqtt.address import parse_broker
from messages.mqtt.credentials import Credentials, load_credentials, write_credentials
from messages.mqtt.link import Connected, Endpoint, Link, Packet
from sim.partition import partition
from tests.builders import HEAT_PUMP, case_of, line

DEADLINE_S = 300
REGIONS = ("north", "south")


def small_case(south_heat=300.0, **changes):
    """Two heat pumps on one feeder: a few quick rounds."""
    regions = [
        {"name": name, "bus": bus, "loads": {"heat": heat}, "converters": [HEAT_PUMP]}
        for name, bus, heat in (("north", "2", 500.0), ("south", "3", south_heat))
    ]
    return case_of(regions=regions, power_lines=[line("1", "2"), line("2", "3")], **changes)


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, DEADLINE_S))


async def until(condition):
    while not condition():
        await asyncio.sleep(0.005)


async def stop(*tasks):
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


class Site:
    """The folders of one deployment, with a namespace of its own on the broker."""

    def __init__(self, root, url, case=None):
        self.root, self.url, self.events = root, url, []
        case = case or small_case()
        self.regions = [region.name for region in case.regions]
        cloud_share, shares = deal_secrets(self.regions)
        namespace = secrets.token_hex(3)
        self.credentials = {"cloud": Credentials(namespace=namespace, masks=cloud_share)}
        self.credentials |= {name: Credentials(namespace=namespace, masks=share) for name, share in shares.items()}
        self.topics = self.credentials["cloud"].topics
        self.write(case)

    def write(self, case, only=None):
        cut = partition(case)
        for name in only or self.credentials:
            shutil.rmtree(self.root / name, ignore_errors=True)
            if name == "cloud":
                write_system(cut.system, self.root / name)
            else:
                write_case(cut.regions[name], self.root / name)
            write_credentials(self.root / name, self.credentials[name])

    def out(self, name):
        return self.root / "out" / name

    def endpoint(self, name, url=None, keepalive_s=30):
        return Endpoint(parse_broker(url or self.url), load_credentials(self.root / name), keepalive_s)

    def agent(self, name, once_wait_s=60, **link):
        return asyncio.create_task(
            serve_region(self.root / name, self.endpoint(name, **link), self.out(name), once_wait_s)
        )

    def cloud(self, url=None, on_event=lambda event: None, **changes):
        def report(event):
            self.events.append(event)
            on_event(event)

        defaults = {"method": "staged", "max_rounds": None, "codec": "binary", "wait_s": 60, "time_limit_s": 100}
        system, endpoint = load_system(self.root / "cloud"), self.endpoint("cloud", url)
        return asyncio.create_task(
            coordinate(Settings(system, endpoint, self.out("cloud"), report, **defaults | changes))
        )

    async def whole_run(self, **changes):
        """The record, and the agents' exit codes."""
        record, *codes = await asyncio.gather(self.cloud(**changes), *map(self.agent, self.regions))
        return record, codes

    async def stop_cloud_after(self, round):
        def on_event(event):
            if isinstance(event, RoundDone) and event.record.round == round:
                cloud.cancel()

        cloud = self.cloud(on_event=on_event)
        await asyncio.wait([cloud])
        assert cloud.cancelled()

    @property
    def said(self):
        return "\n".join(map(str, self.events))

    @contextlib.asynccontextmanager
    async def listener(self, on_packet):
        """A third client that sees all the site's messages, and may send its own."""

        async def listen():
            while True:
                if isinstance(event := await link.receive(None), Packet):
                    on_packet(event)

        async with Link(self.endpoint("cloud"), "listener", self.topics.watch_access().read) as link:
            assert isinstance(await link.receive(DEADLINE_S), Connected)
            task = asyncio.create_task(listen())
            try:
                yield link
            finally:
                await stop(task)


class Proxy:
    """Counts the bytes of TCP connections, knowing nothing of MQTT. `cut_if(data)` may drop one instead."""

    def __init__(self, port, cut_if=lambda data: False):
        self._port, self.cut_if = port, cut_if
        self.bytes = self.connections = 0
        self._relays = []

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._relay, "127.0.0.1", 0)
        self.url = f"mqtt://127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await asyncio.gather(*self._relays)

    async def _relay(self, reader, writer):
        self.connections += 1
        self._relays.append(asyncio.current_task())
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port)

        async def pump(source, sink):
            with contextlib.suppress(ConnectionError):
                while (data := await source.read(2**16)) and not self.cut_if(data):
                    self.bytes += len(data)
                    sink.write(data)
            writer.close()
            far_writer.close()

        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))
