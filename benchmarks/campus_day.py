"""A day of the bundled campus through the deployed programs, their drivers and their feeds, with no script between.

python benchmarks/campus_day.py [--hours 24] [--poll-s 60] [--keep DIR]

The agents and the aggregator are real processes on a real broker, with a shared virtual clock. The plant is behind
Modbus TCP, and its loads are up to a tenth off what the boards' folders say. Prices and weather come from mock servers.
The grid operator limits the site, and later one board that is not at the connection. At the end an agent is killed.
"""

import argparse
import asyncio
import os
import random
import socket
import sys
import tempfile
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1]))

from cloud_broker.events import Planned, parse_event
from edge_agent.case import WeatherSettings
from edge_agent.casefiles import load_case
from edge_agent.drivers.settings import load_settings
from edge_agent.drivers.switch import switch_control
from edge_agent.rolling.plan import Plan
from mries_common.timezones import zone_named
from sim.brokers import open_broker
from sim.children import Children, python_module
from sim.examples import EXAMPLES
from sim.launch.distributed import login_for
from sim.launch.options import RunOptions
from sim.launch.supervision import failure_of
from sim.modbus.server import HOST, serve
from sim.modbus.site import ServedSite
from sim.modbus.units import NO_LIMIT
from sim.participants import cloud_folder, region_folder, write_participants
from sim.replay.service_process import TIME_FILE
from sim.replay.timekeeper import Timekeeper
from tests.feeds.mocks import FeedServer, usual_price

ZONE = zone_named("Europe/Berlin")
MIDNIGHT = datetime(2026, 4, 14, tzinfo=ZONE)
AT_CONNECTION, KILLED = "pool", "school"
TICK_S = 5


class Limit(NamedTuple):
    """On the site if the region is the one at the connection, and otherwise on its hub."""

    region: str
    start: datetime
    minutes: float
    kw: float


class Obeyed(NamedTuple):
    before_kw: float
    seconds: float | None
    """Until the import was first within the limit."""
    highest_kw: float
    """From then until it was lifted."""
    planned_kw: float
    """The highest import in the board's plan, just before it was lifted."""
    planned_after_kw: float


@dataclass
class Day:
    plans: list = field(default_factory=list)
    requests: Counter = field(default_factory=Counter)
    limits: list[Obeyed] = field(default_factory=list)
    ticks: list = field(default_factory=list)
    """The time and the plant's state."""
    writes: int = 0
    timer_s: float = 0.0
    released_after_s: float = 0.0
    logs: dict[str, list[str]] = field(default_factory=dict)


def campus():
    case = load_case(EXAMPLES["campus"])
    weather = {"outdoors": (8.0,) * case.steps, "sun": tuple(5 * kw for kw in case.profiles["pv"])}
    changes = {
        "heat": case.heat.model_copy(update={"balanced_by": "pool"}),
        "weather": WeatherSettings(temperature_c="outdoors", irradiance_w_m2="sun"),
        "profiles": case.profiles | weather,
    }
    return case.model_copy(update=changes)


def with_errors(case):
    draw, loads = random.Random(1), sorted(load for region in case.regions for load in region.loads.values())
    true = {load: tuple(kw * draw.uniform(0.9, 1.1) for kw in case.profiles[load]) for load in loads}
    return case.model_copy(update={"profiles": case.profiles | true})


class Campus:
    def __init__(self, root, start, poll_s):
        self.root, self.start, self.poll_s, self.day, self.programs = root, start, poll_s, Day(), {}
        self.day.timer_s = max(60, 3 * poll_s)
        self.keeper = Timekeeper(root / TIME_FILE, start, self._check)
        self.after_kill = timedelta(0)

    def now(self):
        return self.keeper.now() + self.after_kill

    async def deploy(self, stack, case, price):
        stack.push_async_callback(self.keeper.close)
        self.feeds = stack.enter_context(FeedServer(now=self.now, price=price))
        self.site = ServedSite(with_errors(case), self.now, ZONE, 3, tick_s=TICK_S)
        self.site.on_tick = lambda state: self.day.ticks.append(
            (self.site.plant.now - timedelta(seconds=TICK_S), state)
        )
        write = self.site.write
        self.site.write = lambda *request: (write(*request), setattr(self.day, "writes", self.day.writes + 1))
        ports = await stack.enter_async_context(serve(self.site))
        broker = stack.enter_context(open_broker("auto"))
        self.children = stack.enter_context(Children())
        write_participants(case, self.root, login_for(RunOptions()), timezone=ZONE.key)
        with (cloud_folder(self.root) / "system.toml").open("a") as file:
            file.write('\n[[price_feeds]]\nservice = "energy-charts"\nzone = "DE-LU"\n')
            file.write(f'url = "{self.feeds.url("energy-charts")}"\n')
        for region, port in ports.items():
            folder, out = region_folder(self.root, region), self.root / "out" / region
            text = self.site.board_settings(region, HOST, port).replace("timer_s = 60\n", "")
            text = text.replace("format = 1", f"format = 1\npoll_s = {self.poll_s}")
            text = text.replace("\ndevice = ", f"\ntimer_s = {self.day.timer_s}\ndevice = ")
            # Real seconds, on a machine that may be busy.
            text = text.replace("\nhost = ", "\ntimeout_s = 30\nhost = ")
            text += f'\n[weather]\nlatitude = 52.5\nlongitude = 13.4\nurl = "{self.feeds.url("open-meteo")}"\n'
            (folder / "board.toml").write_text(text)
            switch_control(out, load_settings(folder), (), is_on=True)
            await self._start(region, "edge", folder, "--broker", broker.url, "--out", out, "--page", 0)
        await self.keeper.settle()
        flags = (
            "--broker",
            broker.url,
            "--out",
            self.root / "out/cloud",
            "--operate",
            "--progress-json",
            "--status",
            0,
        )
        await self._start("cloud", "cloud", cloud_folder(self.root), *flags)

    async def limit(self, limit):
        signal = self.site.served[limit.region][-1].unit
        await self.keeper.run_until(limit.start)
        self.site.catch_up()
        first = len(self.day.ticks)
        signal.words[0] = round(10 * limit.kw)
        await self.keeper.run_until(limit.start + timedelta(minutes=limit.minutes))
        self.site.catch_up()
        planned_kw = self._planned_kw(limit.region)
        before_kw, *during = (self._import_kw(state, limit.region) for _, state in self.day.ticks[first - 1 :])
        within = next((tick for tick, kw in enumerate(during) if kw <= limit.kw + 0.5), None)
        signal.words[0] = NO_LIMIT
        await self.keeper.run_until(self.now() + timedelta(minutes=min(limit.minutes, 20)))
        seconds = None if within is None else TICK_S * within
        obeyed = Obeyed(before_kw, seconds, max(during[within:]), planned_kw, self._planned_kw(limit.region))
        self.day.limits.append(obeyed)

    def kill(self):
        """Nothing else matters from here on, so the plant's time moves without the programs."""
        battery = (KILLED, "storage", "battery")
        self.site.catch_up()
        assert battery not in self.site.plant.state.uncontrolled
        self.programs[KILLED].process.kill()
        self.programs[KILLED].wait(60)
        self.site.on_tick = lambda state: None
        while battery not in self.site.plant.state.uncontrolled and self.after_kill < timedelta(hours=1):
            self.after_kill += timedelta(seconds=TICK_S)
            self.site.catch_up()
        self.day.released_after_s = self.after_kill.total_seconds()

    def _import_kw(self, state, region):
        return state.connection_kw if region == AT_CONNECTION else state.boundary_kw[region, "electricity"]

    def _planned_kw(self, region):
        plan = Plan.model_validate_json((self.root / "out" / region / "plan.json").read_bytes())
        wanted = ("power_source", "p_kw") if region == AT_CONNECTION else ("hub", "electricity_import_kw")
        (kw,) = (values for key, values in plan.series.items() if (key.kind, key.quantity) == wanted)
        # In the evening the flats' load alone is above their limit.
        return float(kw[plan.step_at(self.now()) :][: None if region == AT_CONNECTION else 3].max())

    async def _start(self, name, service, *arguments):
        def on_event(line):
            if isinstance(event := parse_event(line), Planned):
                self.day.plans.append(event.record)

        def on_log(line):
            self.day.logs.setdefault(name, []).append(f"{self.now().astimezone(ZONE):%H:%M:%S} {line.rstrip()}")

        ours, theirs = socket.socketpair()
        await self.keeper.admit(name, ours, on_event)
        with theirs:
            settings = (service, self.root, theirs.fileno(), 0, self.start + timedelta(days=9))
            command = python_module("sim.replay.service_process", *settings, *arguments, "--keepalive", 1200)
            self.programs[name] = self.children.start(name, command, on_line=on_log, pass_fds=[theirs.fileno()])

    def _check(self):
        for program in self.programs.values():
            if program.exit_code is not None:
                raise failure_of(program)


async def operate(root, start, hours, poll_s, limits, case, price=usual_price):
    campus = Campus(root, start, poll_s)
    async with AsyncExitStack() as stack:
        await campus.deploy(stack, case, price)
        for limit in limits:
            await campus.limit(limit)
        await campus.keeper.run_until(start + timedelta(hours=hours))
        campus.day.requests = Counter(request.service for request in campus.feeds.requests)
        logs = {name: list(lines) for name, lines in campus.day.logs.items()}
        campus.kill()
    campus.day.logs = logs
    return campus.day


def unserved_kwh(day):
    return sum(max(kw, 0.0) for _, state in day.ticks for kw in state.short_kw.values()) * TICK_S / 3600


def uncontrolled_s(day):
    """Summed over the devices. PV that is not capped needs no set point."""
    return TICK_S * sum(kind != "source" for _, state in day.ticks for _, kind, _ in state.uncontrolled)


def main():
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    flags.add_argument("--hours", type=float, default=24.0)
    flags.add_argument("--poll-s", type=float, default=60.0)
    flags.add_argument("--keep", type=Path, help="a new folder for the programs' files and logs")
    arguments = flags.parse_args()
    limits = [
        Limit("flats", MIDNIGHT + timedelta(hours=1, minutes=20, seconds=5), 60, 32),
        Limit(AT_CONNECTION, MIDNIGHT + timedelta(hours=18, minutes=20, seconds=5), 90, 60),
    ]
    limits = [each for each in limits if each.start + timedelta(hours=2) < MIDNIGHT + timedelta(hours=arguments.hours)]
    with tempfile.TemporaryDirectory() as scratch:
        root = arguments.keep or Path(scratch)
        root.mkdir(exist_ok=True)
        day = asyncio.run(operate(root, MIDNIGHT, arguments.hours, arguments.poll_s, limits, campus()))
        for name, lines in day.logs.items():
            (root / f"{name}.log").write_text("\n".join(lines) + "\n")
        rows = (f"{at.astimezone(ZONE):%H:%M:%S},{state.connection_kw:.1f}\n" for at, state in day.ticks)
        (root / "connection.csv").write_text("".join(rows))
    print(f"joint plans: {dict(Counter(plan.trigger for plan in day.plans))}", end="; ")
    print(f"{sum(not plan.committed for plan in day.plans)} failed. Feed requests: {dict(day.requests)}")
    print(f"unserved: {unserved_kwh(day):.2f} kWh. Without a set point: {uncontrolled_s(day)} device seconds")
    print(f"highest import: {max(state.connection_kw for _, state in day.ticks):.1f} kW. Modbus writes: {day.writes:,}")
    for limit, obeyed in zip(limits, day.limits, strict=True):
        print(f"limit of {limit.kw:g} kW on {limit.region}: {obeyed}")
    print(f"the killed agent's battery let go after {day.released_after_s:g} s, on a timer of {day.timer_s:g}")
    print(f"CPU seconds: {sum(os.times()[:4]):.0f}")


if __name__ == "__main__":
    main()
