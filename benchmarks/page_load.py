"""What the owner's page costs a board: its memory with a year of history, and the delay of set points under a flood.

python benchmarks/page_load.py [--rounds N] [--plain]

The bundled campus runs in quarter hours, as real processes in real time. The school's board serves its page by HTTPS.
Quiet rounds take turns with rounds in which slow clients hold connections open and others fetch the page without a
pause. The delay is from a command on the site broker to the set point that carries it out.
"""

import argparse
import asyncio
import contextlib
import json
import multiprocessing
import os
import ssl
import statistics
import subprocess
import time
import urllib.request
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import aiomqtt
from page_site import ZONE, campus

from edge_agent.alarms import Alarms
from edge_agent.case import Case
from edge_agent.equipment import Sample
from edge_agent.metering.channel import Reading, Row
from edge_agent.metering.history import History
from edge_agent.site.topics import SiteTopics
from messages.timeline import Span, minute_of
from sim.brokers import open_broker
from sim.brokers.mosquitto import free_port
from sim.children import Children, python_module
from sim.launch.options import RunOptions
from sim.participants import cloud_folder, region_folder
from sim.plant import Plant
from sim.replay.closed.folders import write_enrolled

REGION, DAYS = "school", 365
SLOW_CLIENTS, QUICK_CLIENTS, COMMANDS = 100, 10, 15


def in_quarters(midnight: datetime) -> Case:
    case = campus(midnight, days=1)
    profiles = {name: tuple(value for value in values for _ in range(4)) for name, values in case.profiles.items()}
    times = Span(minute_of(midnight), 96, 15).labels(ZONE)
    return case.model_copy(update={"step_hours": 0.25, "times": times, "profiles": profiles})


def write_history(out: Path, day: list[Sample], midnight: datetime, now: datetime) -> None:
    """The same day, all year."""
    history, first = History(out, Alarms()), minute_of(midnight) - DAYS * 1440
    for point in day[0].values:
        starts = range(first, minute_of(now) - 15, 15)
        history.add(point, (Row(start, 15, day[step % 96].values[point]) for step, start in enumerate(starts)))
    history.save({point: Reading(now.timestamp(), value) for point, value in day[0].values.items()}, minute_of(now))
    history.close()


def flood(port: int, authority: Path | None, is_slow: bool, pages: "Synchronized[int]") -> None:
    tls = ssl.create_default_context(cafile=authority) if authority else None

    async def client() -> None:
        while True:
            with contextlib.suppress(OSError):
                own = (f"127.0.0.{1 + is_slow}", 0)
                reader, writer = await asyncio.open_connection("127.0.0.1", port, ssl=tls, local_addr=own)
                with contextlib.closing(writer):
                    writer.write(b"GET / HTTP/1.1\r\nHost: localhost\r\n" + (b"X-Slow: " if is_slow else b"\r\n"))
                    while is_slow and not reader.at_eof():
                        await asyncio.sleep(0.5)
                        writer.write(b"x")
                        await writer.drain()
                    is_whole = b"</html>" in await reader.read()
                    pages.value += is_whole

    async def crowd() -> None:
        await asyncio.gather(*(client() for _ in range(SLOW_CLIENTS if is_slow else QUICK_CLIENTS)))

    asyncio.run(crowd())


def peak_mb(process: int) -> float:
    (line,) = (line for line in Path(f"/proc/{process}/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) * 1024 / 1e6


def cpu_s(process: int) -> float:
    fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def delays_ms(port: int, sample: Sample, number: int) -> list[float]:
    """It waits for a plan, and sends the readings first."""
    topics, delays = SiteTopics(REGION), []
    meters: dict[str, dict[str, dict[str, float]]] = {}
    for (kind, name, quantity), value in sample.values.items():
        meters.setdefault(kind, {}).setdefault(name, {})[quantity] = value

    async with asyncio.timeout(600), aiomqtt.Client("127.0.0.1", port) as client:

        async def set_points_with(wanted: Any) -> None:
            async for message in client.messages:
                if wanted(json.loads(message.payload)):
                    return

        await client.subscribe(topics.setpoints)
        await set_points_with(lambda message: message["run"])
        readings = {"format": 1, "time": datetime.now(UTC).isoformat(), "meters": meters}
        await client.publish(topics.readings, json.dumps(readings))
        for kw in (tenths / 10 for tenths in range(1, number + 1)):
            await asyncio.sleep(0.5)
            began = time.perf_counter()
            await client.publish(topics.command, json.dumps({"device": "battery", "mode": "manual", "kw": kw}))
            await set_points_with(lambda message, kw=kw: f"set to {kw:g} kW" in str(message["control"]))
            delays.append(1000 * (time.perf_counter() - began))
    return delays


def certificate_in(folder: Path) -> Path:
    path = folder / "page.pem"
    flags = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=board -addext"
    command = ["openssl", *flags.split(), "subjectAltName=IP:127.0.0.1", "-keyout", path, "-out", path]
    subprocess.run(command, check=True, capture_output=True)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--plain", action="store_true", help="serve by HTTP")
    arguments, now = parser.parse_args(), datetime.now(ZONE)
    midnight = now.replace(hour=0, minute=0, second=0, microsecond=0)
    # The folders end yesterday, so the board forecasts from its history.
    case = in_quarters(midnight - timedelta(days=1))
    plant, day = Plant(case, midnight), []
    while not plant.is_over:
        day.append(plant.read(REGION, with_totals=False))
        plant.advance()
    sample = day[4 * now.hour + now.minute // 15]
    with TemporaryDirectory() as scratch, open_broker() as shared, open_broker() as own, Children(Path(scratch)) as run:
        root, port = Path(scratch), free_port()
        write_enrolled(case, root, RunOptions(), ZONE.key)
        write_history(root / "out" / REGION, day, midnight, now)
        certificate = None if arguments.plain else certificate_in(root)
        page = ["--page", port, "--site-broker", own.url, *(["--page-cert", certificate] if certificate else [])]
        agents = {}
        for name in plant.hubs:
            flags = ["--broker", shared.url, "--out", root / "out" / name]
            flags += page if name == REGION else ["--page", "off"]
            agents[name] = run.start(name, python_module("edge_agent.cli", region_folder(root, name), *flags))
        flags = ["--broker", shared.url, "--out", root / "out" / "cloud", "--operate", "--status", "off"]
        run.start("cloud", python_module("cloud_broker.cli", cloud_folder(root), *flags))
        agent = agents[REGION].process.pid
        asyncio.run(delays_ms(own.port, sample, COMMANDS))
        print(
            f"{len(sample.values)} points for {DAYS} days. Before the first visit: {peak_mb(agent):.1f} MB", flush=True
        )
        tls = ssl.create_default_context(cafile=certificate) if certificate else None
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=tls))
        with opener.open(f"http{'s' * bool(tls)}://127.0.0.1:{port}/") as reply:
            text = reply.read()
        assert b"metered" in text
        print(f"After a visit, to a page of {len(text) / 1000:.0f} kB: {peak_mb(agent):.1f} MB", flush=True)
        delays, work_s, pages = defaultdict(list), defaultdict(float), multiprocessing.Value("i", 0)
        for name in ("quiet", "flooded") * arguments.rounds:
            kinds = (False, True) if name == "flooded" else ()
            crowds = [multiprocessing.Process(target=flood, args=(port, certificate, slow, pages)) for slow in kinds]
            for crowd in crowds:
                crowd.start()
            try:
                time.sleep(3)
                work_s[name] -= cpu_s(agent)
                delays[name] += asyncio.run(delays_ms(own.port, sample, COMMANDS))
                work_s[name] += cpu_s(agent)
            finally:
                for crowd in crowds:
                    crowd.terminate()
                    crowd.join()
        clients = f"{SLOW_CLIENTS} slow and {QUICK_CLIENTS} quick clients"
        print(f"After {clients}, which got {pages.value} pages: {peak_mb(agent):.1f} MB")
        for name, each in delays.items():
            spread = f"median {statistics.median(each):.0f} ms, most {max(each):.0f} ms"
            print(f"{name}: {len(each)} set points, {spread}; the agent took {work_s[name]:.1f} CPU s")


if __name__ == "__main__":
    main()
