"""What a replay runs: mries-cloud and each mries-edge on a shared virtual clock, and their brokers."""

import socket
from collections.abc import AsyncIterator, Callable, Collection, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from datetime import timedelta
from functools import partial
from pathlib import Path

from cloud_broker.events import Planned, parse_event
from cloud_broker.plans import PlanRecord
from cloud_broker.service.pacing import LONGEST_LEAD_S
from edge_agent.case import Case
from messages.mqtt.address import parse_broker
from messages.mqtt.topics import slug
from messages.timeline import Span, moment_at
from mries_common.errors import UnreachableError
from sim.brokers import open_broker
from sim.children import GRACE_S, Child, Children, python_module
from sim.launch.distributed import patience_s
from sim.launch.emulation import EmulatedLink, LinkProfile, emulate_link
from sim.launch.supervision import failure_of
from sim.participants import cloud_folder, region_folder
from sim.replay.options import ReplayOptions
from sim.replay.service_process import TIME_FILE
from sim.replay.sites import Sites, connect_sites
from sim.replay.timekeeper import Timekeeper
from sim.replay.traffic import AGGREGATOR

_PLAIN_WIRE = LinkProfile(delay_s=0.0, up_bits_per_s=1e12, down_bits_per_s=1e12)
_HEAD_START = timedelta(seconds=10)
"""For the agents, which may need several attempts to connect."""
_KEEPALIVE_S = 1200
"""The MQTT client sends pings by real time, so their bytes would depend on the machine. Some brokers allow no more."""
_CONNECTIONS_OF_AN_AGENT = 2


def cloud_out(scratch: Path) -> Path:
    return scratch / "out" / "cloud"


def region_out(scratch: Path, region: str) -> Path:
    return scratch / "out" / slug(region)


class Deployment:
    """`deploy` makes one."""

    sites: Sites
    broker: str
    """The shared broker's kind, or its address if it is not ours."""

    def __init__(self, case: Case, span: Span, scratch: Path, options: ReplayOptions, stack: AsyncExitStack) -> None:
        self._case, self._span, self._scratch, self._options, self._stack = case, span, scratch, options, stack
        self._processes: list[Child] = []
        self._agents: dict[str, Child] = {}
        self._links: dict[str, EmulatedLink] = {}
        """Only an agent that will be cut off has one."""
        self.clock = Timekeeper(scratch / TIME_FILE, moment_at(span.start) - _HEAD_START, self._check_processes)

    async def start_sites(self) -> None:
        """Start all but the aggregator, which plans as soon as it starts."""
        run, stack = self._options.run, self._stack
        stack.push_async_callback(self.clock.close)
        shared = stack.enter_context(open_broker(run.broker))
        own = stack.enter_context(open_broker("auto"))
        self._processes += filter(None, (shared.child, own.child))
        # Our own container may be on the engine's private network, and not on loopback.
        self._address = address = parse_broker(shared.url, run.allow_plaintext or shared.kind == "container")
        self.broker = str(address) if "://" in run.broker else shared.kind
        regions = [region.name for region in self._case.regions]
        watch = self.clock.watch_connection("the plant")
        self.sites = await stack.enter_async_context(connect_sites(parse_broker(own.url), watch, regions))
        for name in {absence.region for absence in self._options.absences}:
            self._links[name] = stack.enter_context(emulate_link(_PLAIN_WIRE, address.port, address.host))
        self._children = stack.enter_context(Children(self._scratch))
        for name in regions:
            url = self._links[name].url if name in self._links else str(address)
            flags = ["--broker", url, "--site-broker", own.url, "--out", region_out(self._scratch, name)]
            flags += ["--page", "off"]
            folder = region_folder(self._scratch, name)
            self._agents[name] = await self._start(f"The agent of {name!r}", "edge", [folder, *flags])
        await self.clock.run_until(moment_at(self._span.start))
        for name, agent in self._agents.items():
            if not self._is_connected(name):
                raise UnreachableError(f"{agent.name} could not connect. Its last output:\n{agent.last_words}")

    async def start_aggregator(self, pace: Sequence[object], on_plan: Callable[[PlanRecord], None]) -> None:
        """`pace` is the flags that say when to plan. `on_plan` follows each attempt, while its files are in place."""

        def on_line(line: bytes) -> None:
            if isinstance(event := parse_event(line), Planned):
                on_plan(event.record)

        run = self._options.run
        # Of a plan's time limit, the first part passes with the clock stopped, and the aggregator counts the rest.
        counted_s = min(run.seconds_allowed / 2, LONGEST_LEAD_S)
        flags: list[object] = ["--broker", self._address, "--out", cloud_out(self._scratch), "--progress-json"]
        flags += [*pace, "--status", "off"]
        flags += ["--time-limit", counted_s, "--wait", patience_s(self._case, run)]
        flags += ["--max-rounds", run.max_rounds] if run.max_rounds else []
        await self.clock.settle()
        await self._start(AGGREGATOR, "cloud", [cloud_folder(self._scratch), *flags], on_line)
        await self.clock.settle()
        self.clock.work_limit_s = run.seconds_allowed - counted_s

    async def cut_off(self, absent: Collection[str]) -> None:
        """Cut these agents' links and mend all others. An agent reconnects when it next tries."""
        for name, link in self._links.items():
            link.set_down(name in absent)
        await self.clock.settle(lambda: not any(map(self._is_connected, absent)))

    def _is_connected(self, region: str) -> bool:
        return self.clock.deliveries.connections_of(self._agents[region].name) == _CONNECTIONS_OF_AN_AGENT

    async def _start(
        self, name: str, service: str, arguments: list[object], on_line: Callable[[bytes], None] = lambda line: None
    ) -> Child:
        ours, theirs = socket.socketpair()
        await self.clock.admit(name, ours, on_line)
        with theirs:
            settings = (service, self._scratch, theirs.fileno(), self._options.seed, moment_at(self._span.end))
            flags = ("--keepalive", _KEEPALIVE_S, "--allow-plaintext")  # The address has been checked above.
            command = python_module("sim.replay.service_process", *settings, *arguments, *flags)
            log = (
                partial(self._log, self._options.log_folder / f"{Path(str(arguments[0])).name}.log")
                if self._options.log_folder
                else None
            )
            self._processes.append(self._children.start(name, command, on_line=log, pass_fds=[theirs.fileno()]))
        return self._processes[-1]

    def _log(self, path: Path, line: str) -> None:
        with path.open("a", encoding="utf-8") as file:
            file.write(f"{self.clock.now():%Y-%m-%dT%H:%M:%SZ} {line}")

    def _check_processes(self) -> None:
        self.sites.raise_failure()
        for process in self._processes:
            if process.exit_code is not None:
                process.wait(GRACE_S)
                raise failure_of(process)


@asynccontextmanager
async def deploy(case: Case, span: Span, scratch: Path, options: ReplayOptions) -> AsyncIterator[Deployment]:
    """`scratch` holds the folders. When the block begins, the sites are up and the clock is at the span's start."""
    async with AsyncExitStack() as stack:
        deployment = Deployment(case, span, scratch, options, stack)
        await deployment.start_sites()
        yield deployment
