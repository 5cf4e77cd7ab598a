"""The bundled campus with its real services, brokers and simulated plant, in one process and on a clock that can jump.

The tests of the pages and page_pictures.py look at it in a browser.
"""

import asyncio
import contextlib
import math
import threading
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar
from unittest.mock import patch

import numpy as np

import cloud_broker.cli
import edge_agent.cli
from cloud_broker.service.planner import Planner
from edge_agent.case import Case
from edge_agent.casefiles import load_whole_case
from edge_agent.service.lifecycle import serve
from messages.mqtt.address import parse_broker
from messages.timeline import Span, minute_of
from mries_common.clock import Clock, ConnectionWatch
from mries_common.timezones import zone_named
from sim.brokers import open_broker
from sim.brokers.mosquitto import free_port, start_mosquitto, start_private_mosquitto
from sim.children import Children
from sim.examples import EXAMPLES
from sim.launch.options import RunOptions
from sim.participants import cloud_folder, region_folder
from sim.plant import Plant
from sim.replay.closed.folders import write_enrolled
from sim.replay.closed.wiring import Wiring
from sim.replay.forecasts import profile_uses
from sim.replay.sites import connect_sites

Result = TypeVar("Result")

ZONE = zone_named("Europe/Berlin")
CLOUD = "cloud"
PATIENCE_S = 300


class JumpingClock(Clock):
    """It runs in real time, as a browser and a broker do, and can also be moved on."""

    def __init__(self, start: datetime) -> None:
        self._start, self._zero_s = start.astimezone(UTC), time.monotonic()
        self._timers: set[asyncio.Timeout] = set()
        self.busy_blocks = 0

    def monotonic(self) -> float:
        return time.monotonic() - self._zero_s

    def now(self) -> datetime:
        return self._start + timedelta(seconds=self.monotonic())

    @contextlib.asynccontextmanager
    async def timeout(self, seconds: float | None) -> AsyncIterator[None]:
        async with asyncio.timeout(None if seconds == math.inf else seconds) as timer:
            self._timers.add(timer)
            try:
                yield
            finally:
                self._timers.remove(timer)

    @contextlib.contextmanager
    def busy(self) -> Iterator[None]:
        self.busy_blocks += 1
        try:
            yield
        finally:
            self.busy_blocks -= 1

    def jump(self, seconds: float) -> None:
        self._zero_s -= seconds
        for timer in self._timers:
            if (due := timer.when()) is not None and not timer.expired():
                timer.reschedule(due - seconds)


def campus(start: datetime, days: int = 3) -> Case:
    """Its one day again and again, from a full hour on."""
    case = load_whole_case(EXAMPLES["campus"]).case
    profiles = {name: (values[start.hour :] + values[: start.hour]) * days for name, values in case.profiles.items()}
    prices = case.prices.model_copy(update={"peak_period": "month", "peak_per_kw": 8.0, "peak_so_far_kw": 180.0})
    heat = case.heat and case.heat.model_copy(update={"balanced_by": "pool"})
    times = Span(minute_of(start), 24 * days, 60).labels(ZONE)
    return case.model_copy(update={"times": times, "profiles": profiles, "prices": prices, "heat": heat})


def as_it_turns_out(case: Case) -> Case:
    """The boards take the case's loads and sun as their forecasts. The plant's are a little different."""
    random, uncertain = np.random.default_rng(0), sorted({name for name, is_so in profile_uses(case) if is_so})
    true = {name: tuple(case.series(name) * random.normal(1, 0.05, case.steps)) for name in uncertain}
    return case.model_copy(update={"profiles": case.profiles | true})


class LiveSite:
    """Call it from any thread but its own."""

    def __init__(self, root: Path, case: Case, horizon_hours: int) -> None:
        self.root, self.regions = root, [region.name for region in case.regions]
        start = datetime.fromisoformat(case.times[0])
        write_enrolled(case, root, RunOptions(), ZONE.key)
        self.clock, self.plant = JumpingClock(start), Plant(as_it_turns_out(case), start.astimezone(UTC))
        self.ports = {name: free_port() for name in (CLOUD, *self.regions)}
        self._horizon_hours, self._loop = horizon_hours, asyncio.new_event_loop()
        self._services: dict[str, asyncio.Task[Any]] = {}

    def url(self, name: str) -> str:
        return f"http://127.0.0.1:{self.ports[name]}/"

    def folder(self, name: str) -> Path:
        return cloud_folder(self.root) if name == CLOUD else region_folder(self.root, name)

    def out(self, name: str) -> Path:
        return self.root / "out" / str([CLOUD, *self.regions].index(name))

    def start(self, *names: str) -> None:
        self._do(self._start(names))

    def stop(self, *names: str) -> None:
        self._do(self._stop(names))

    def kill_broker(self) -> None:
        self._broker.process.kill()
        self._broker.wait(PATIENCE_S)

    def restart_broker(self) -> None:
        self._broker = start_mosquitto(self._children, self.root / "mosquitto.conf")

    def tick(self, seconds: float = 5.0) -> None:
        """A little later, the plant takes the set points and shows their effect."""
        self._do(self._tick(seconds))

    def next_step(self) -> None:
        self._do(self._next_step())

    def until(self, condition: Callable[[], object]) -> None:
        """Let the plant and the clock go on, until this holds."""
        for _ in range(100):
            if condition():
                return
            self.tick()
        raise TimeoutError("it never came to that")

    @contextlib.contextmanager
    def running(self) -> Iterator["LiveSite"]:
        """With both brokers, and no service yet."""
        plan, clock = Planner.plan, self.clock

        async def plan_without_jumps(*arguments: Any, **options: Any) -> Any:
            with clock.busy():
                return await plan(*arguments, **options)

        thread, entered = threading.Thread(target=self._loop.run_forever, daemon=True), contextlib.AsyncExitStack()
        with (
            Children(self.root) as self._children,
            open_broker() as own,
            patch.object(Planner, "plan", plan_without_jumps),
        ):
            self._broker, port = start_private_mosquitto(self._children, self.root)
            self.shared_broker, self.site_broker = f"mqtt://127.0.0.1:{port}", own.url
            thread.start()
            try:
                sites = connect_sites(parse_broker(own.url), ConnectionWatch(), self.regions)
                self.sites = self._do(entered.enter_async_context(sites))
                self.sites.on_refusal, self._wiring = print, Wiring(self.plant, self.sites)
                yield self
            finally:
                self.stop(*self._services)
                self._do(entered.aclose())
                self._do(self._loop.shutdown_default_executor())
                self._loop.call_soon_threadsafe(self._loop.stop)
                thread.join()
                self._loop.close()

    def _do(self, job: Coroutine[Any, Any, Result]) -> Result:
        return asyncio.run_coroutine_threadsafe(job, self._loop).result(PATIENCE_S)

    async def _start(self, names: tuple[str, ...]) -> None:
        for name in names:
            flags = [self.folder(name), "--broker", self.shared_broker, "--out", self.out(name), "--keepalive", 300]
            if name == CLOUD:
                flags += ["--operate", "--horizon-hours", self._horizon_hours, "--status", self.ports[name]]
                with patch("sys.argv", ["mries-cloud", *map(str, flags)]), patch("cloud_broker.cli.run_program") as run:
                    cloud_broker.cli.main(self.clock)
                job = run.call_args.args[1]()
            else:
                flags += ["--site-broker", self.site_broker, "--page", self.ports[name]]
                job = serve(edge_agent.cli.parser().parse_args(list(map(str, flags))), self.clock)
            self._services[name] = asyncio.create_task(job)
            while not await self._listens(name):
                await asyncio.sleep(0.02)

    async def _listens(self, name: str) -> bool:
        if self._services[name].done():
            self._services[name].result()
        with contextlib.suppress(OSError):
            (await asyncio.open_connection("127.0.0.1", self.ports[name]))[1].close()
            return True
        return False

    async def _stop(self, names: tuple[str, ...]) -> None:
        for task in map(self._services.pop, names):
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task

    async def _settle(self) -> None:
        await asyncio.sleep(0.05)
        while self.clock.busy_blocks:
            await asyncio.sleep(0.05)

    async def _jump(self, seconds: float) -> None:
        await self._settle()
        self.clock.jump(max(seconds, 0.0))

    async def _tick(self, seconds: float) -> None:
        await self._jump(seconds)
        self._wiring.apply_set_points()
        await self._wiring.send_readings(self.clock.now(), at_start=True)
        await self._settle()

    async def _next_step(self) -> None:
        start = self.plant.now + timedelta(hours=self.plant.case.step_hours)
        await self._jump(self.clock.seconds_until(start) - 299)
        await self._settle()
        self.plant.advance()
        self.clock.jump(self.clock.seconds_until(start))
        await self._wiring.send_readings(start, at_start=True)
        for _ in range(3):
            await self._tick(5.0)
