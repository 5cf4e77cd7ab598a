"""Check the count of a live deployment's bytes against a proxy, and the figure with TCP and TLS against a capture.

    python benchmarks/live_traffic.py [--step-minutes 60]

Two enrolled boards and `mries-cloud --operate` run on the real clock for 24 steps, and their links break once. Shorter
steps play the day faster, with the keep-alive and the horizon shortened alike. The boards connect to a proxy that ends
their TLS with the broker's certificate and counts the bytes inside. Needs Mosquitto, and tcpdump with the right to
capture on loopback.
"""

import argparse
import asyncio
import contextlib
import ssl
import struct
import subprocess
import tempfile
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from ending import exit_with
from live_site import small_town

from cloud_broker.events import Planned
from mries.deploy.rehearsal import Rehearsal, rehearse
from mries_common.programs.flags import QUIET_KEEPALIVE_S, count
from sim.launch.emulation import LINKS
from sim.measure.link_use import LinkCounter, LinkUse

PLANS_IN_A_DAY = 3
"""At its start, after twelve steps, and at its end."""
PINGREQ, PINGRESP = 12, 13
ETHERNET_BYTES = 14


class Proxy:
    """It knows how MQTT frames a packet, and nothing of mries."""

    def __init__(self, broker_folder: Path, broker_port: int, keepalive_s: int) -> None:
        self._port, self._keepalive_s = broker_port, keepalive_s
        self.as_server = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self.as_server.load_cert_chain(broker_folder / "broker.crt", broker_folder / "broker.key")
        self._as_client = ssl.create_default_context(cafile=broker_folder / "ca.crt")
        self.connections = self.packets = self.bytes = self.pings = 0
        self.without_pings: list[LinkCounter] = []
        """What a replay would be told of each connection."""

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._port, ssl=self._as_client)
        self.connections += 1
        self.without_pings.append(counter := LinkCounter(self._keepalive_s))
        counter.connected(time.monotonic())

        async def pump(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                while True:
                    sink.write(packet := await read_packet(source))
                    self.packets, self.bytes = self.packets + 1, self.bytes + len(packet)
                    if packet[0] >> 4 not in (PINGREQ, PINGRESP):
                        counter.carried(time.monotonic(), len(packet), is_written=source is reader)
                    self.pings += packet[0] >> 4 == PINGREQ
            counter.disconnected(time.monotonic())
            writer.close()
            far_writer.close()

        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))


async def read_packet(source: asyncio.StreamReader) -> bytes:
    head = await source.readexactly(2)
    while head[-1] & 0x80:
        head += await source.readexactly(1)
    return head + await source.readexactly(sum((byte & 0x7F) << 7 * place for place, byte in enumerate(head[1:])))


@contextlib.contextmanager
def capturing(port: int, path: Path) -> Iterator[None]:
    command = ["tcpdump", "-i", "lo", "-p", "--immediate-mode", "-U", "-w", "-", f"tcp port {port}"]
    with path.open("wb") as file, subprocess.Popen(command, stdout=file, stderr=subprocess.PIPE, text=True) as tcpdump:
        assert tcpdump.stderr
        if "listening" not in (line := tcpdump.stderr.readline()):
            raise SystemExit(line)
        try:
            yield
        finally:
            tcpdump.terminate()


def ip_bytes(capture: bytes) -> int:
    """Of a pcap file: 24 bytes, and then for each frame 16 bytes that end with its stored and its real length."""
    total, place = 0, 24
    while place + 16 <= len(capture):
        stored, length = struct.unpack_from("=II", capture, place + 8)
        total, place = total + length - ETHERNET_BYTES, place + 16 + stored
    return total


async def a_day(site: Rehearsal, step_minutes: int) -> int:
    keepalive_s, link = round(QUIET_KEEPALIVE_S * step_minutes / 60), site.links[site.regions[0]]
    proxy, capture = Proxy(site.folder / "broker", link.port, keepalive_s), site.folder / "capture.pcap"
    server = await asyncio.start_server(proxy.relay, "127.0.0.1", 0, ssl=proxy.as_server)
    port, has_cut = server.sockets[0].getsockname()[1], False
    with capturing(port, capture):
        site.start_broker()
        for name in site.regions:
            site.start_agent(name, "--broker", f"mqtts://127.0.0.1:{port}", "--keepalive", str(keepalive_s))
        site.start_cloud("--operate", "--horizon-hours", str(24 * step_minutes / 60), "--status", "0")
        while len(plans := [event.record for event in site.events if isinstance(event, Planned)]) < PLANS_IN_A_DAY:
            if site.cloud.exit_code is not None:
                raise SystemExit(site.cloud.last_words)
            if plans and not has_cut and proxy.pings > 20:
                has_cut = True
                link.cut()
            await asyncio.sleep(0.2)
        seen = LinkUse(proxy.connections, proxy.packets, proxy.bytes)
        replayed = sum(counter.use(time.monotonic()).mqtt_bytes for counter in proxy.without_pings)
    counted, captured = sum(plan.edge_bytes for plan in plans), ip_bytes(capture.read_bytes())
    print(f"{len(plans)} plans, {seen.connections} connections, {seen.packets} packets, {proxy.pings} keep-alives")
    checks = (
        ("MQTT bytes as the aggregator counts them, against the proxy's", counted, seen.mqtt_bytes, 0.01),
        ("the same with keep-alives worked out as in a replay", replayed, seen.mqtt_bytes, 0.05),
        ("with TCP and TLS, against the capture", seen.tls_bytes, captured, 0.2),
    )
    for what, ours, theirs, _ in checks:
        print(f"{what}: {ours:,} and {theirs:,}, {100 * (ours / theirs - 1):+.1f} %")
    return int(any(abs(ours / theirs - 1) > share for _, ours, theirs, share in checks))


def main() -> int:
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    flags.add_argument("--step-minutes", type=count, default=60)
    step_minutes = flags.parse_args().step_minutes
    case = small_town(datetime.now(UTC).replace(minute=0, second=0, microsecond=0), step_minutes)
    with tempfile.TemporaryDirectory() as scratch, rehearse(case, Path(scratch), LINKS["lan"]) as site:
        if not site.secure:
            raise SystemExit("This needs Mosquitto.")
        return asyncio.run(a_day(site, step_minutes))


if __name__ == "__main__":
    exit_with(main)
