"""The agent from start to exit: connect, serve run after run, and with --once decide when to leave."""

import argparse
import asyncio
import contextlib
import logging
from collections.abc import Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from edge_agent.control.controller import Controller
from edge_agent.drivers.fleet import Fleet
from edge_agent.drivers.ports import Ports
from edge_agent.enrolment.keyring import Keyring
from edge_agent.rolling.board import Board
from edge_agent.rolling.own_planner import OwnPlanner
from edge_agent.service.agent import Agent
from edge_agent.service.checkpoint import CHECKPOINT_FILE, Checkpoint, State, load_checkpoint
from edge_agent.service.closing import end_run
from edge_agent.service.reporting import Reporter
from edge_agent.service.session import solver_class
from edge_agent.service.supervision import Companion, supervise
from edge_agent.service.uplink import Uplink
from edge_agent.settlement.bookkeeper import Bookkeeper
from edge_agent.weather.settings import read_weather_settings
from messages import envelopes as e
from messages.limits import Dropped
from messages.mqtt.address import parse_broker
from messages.mqtt.credentials import load_credentials
from messages.mqtt.expiry import daily_expiry_warnings
from messages.mqtt.link import Connected, Endpoint, Packet
from mries_common.clock import Clock
from mries_common.errors import ExitCode, InputError, UnreachableError
from mries_common.http.flags import page_settings
from mries_common.programs.process import collect_garbage_now, sole_use

log = logging.getLogger("mries")

_ONCE_WAIT_S = 600.0
_SELF_TEST_WAIT_S = 10.0
_FAREWELL_S = 15.0
_LINGER_S = 2.0
_MISSED_HEARTBEATS = 3


async def serve(arguments: argparse.Namespace, clock: Clock) -> ExitCode:
    address = parse_broker(arguments.broker, arguments.allow_plaintext)
    if arguments.self_test:
        from edge_agent.service.self_test import self_test

        return await self_test(arguments.folder, address, arguments.wait or _SELF_TEST_WAIT_S, arguments.out, clock)
    endpoint = Endpoint(address, load_credentials(arguments.folder), arguments.keepalive, clock)
    once_wait_s = (arguments.wait or _ONCE_WAIT_S) if arguments.once else None
    board = Board(arguments.folder, arguments.out, clock)
    station = Controller(board)
    companions: dict[str, Companion] = {"the control layer": station.run}
    if not arguments.once:
        companions["the bookkeeper"] = Bookkeeper(board).run
    if arguments.site_broker is not None:
        from edge_agent.site.bridge import site_job

        companions["the site bridge"] = site_job(station, arguments.site_broker, address, arguments.allow_plaintext)
    if not arguments.once:
        ports = Ports(clock, arguments.allow_plaintext, shared=address)
        fleet = Fleet(station, arguments.folder, arguments.out, ports, arguments.site_broker is not None)
        companions["the drivers"] = fleet.run
    if not arguments.once and (weather := read_weather_settings(arguments.folder)):
        from edge_agent.weather.feed import WeatherFeed

        companions["the weather feed"] = WeatherFeed(board, weather).run
    with contextlib.ExitStack() as stack:
        if not arguments.once:
            from edge_agent.dashboard.page import owner_content
            from mries_common.http.gate import serving

            stack.enter_context(serving(owner_content(station, fleet), page_settings(arguments), clock))
        return await serve_region(
            arguments.folder, endpoint, arguments.out, once_wait_s, board, with_own_plans=True, companions=companions
        )


async def serve_region(
    folder: Path,
    endpoint: Endpoint,
    out: Path,
    once_wait_s: float | None,
    board: Board | None = None,
    *,
    with_own_plans: bool = False,
    companions: Mapping[str, Companion] | None = None,
) -> ExitCode:
    """Serve one run if `once_wait_s` says how long a silence may last, and otherwise for ever.

    `with_own_plans`, a service plans for itself between joint plans. Companions run beside it, and end with it.
    """
    worker = ThreadPoolExecutor(max_workers=1, thread_name_prefix="solver")
    tasks: list[asyncio.Task[Any]] = []
    try:
        # A service that has run before goes on, even if its disk has since filled up or turned read-only.
        must_write = once_wait_s is not None or not (out / CHECKPOINT_FILE).exists()
        with sole_use(out, must_write=must_write), daily_expiry_warnings(endpoint):
            board = board or Board(folder, out, endpoint.clock)
            checkpoint = _open_checkpoint(board, out, is_service=once_wait_s is None)
            service = _Service(folder, board, endpoint, checkpoint, worker, once_wait_s)
            jobs = {"the reporter": Reporter(board).run, **(companions or {})}
            if with_own_plans and once_wait_s is None:
                jobs["the own planner"] = partial(OwnPlanner(board).keep_planning, service)
            tasks.append(asyncio.create_task(service.serve()))
            tasks += (asyncio.create_task(supervise(*job, board.alarms, board.clock)) for job in jobs.items())
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)
                board.close()
            return ExitCode(done.pop().result())
    finally:
        worker.shutdown(wait=False, cancel_futures=True)


def _open_checkpoint(board: Board, out: Path, is_service: bool) -> Checkpoint:
    checkpoint = load_checkpoint(out)
    try:
        region = board.region
    except InputError as error:
        if not (is_service and checkpoint):
            raise
        log.error("%s\nRuns are refused until that is mended.", error)
        return checkpoint
    if checkpoint is None:
        checkpoint = Checkpoint(out, State(region=region), {})
        checkpoint.disk = board.disk if is_service else None
        checkpoint.save()
    elif checkpoint.state.region != region:
        raise InputError(f"{out} belongs to the region {checkpoint.state.region}. Give {region} its own --out.")
    checkpoint.disk = board.disk if is_service else None
    return checkpoint


class _Service:
    def __init__(
        self,
        folder: Path,
        board: Board,
        endpoint: Endpoint,
        checkpoint: Checkpoint,
        worker: Executor,
        once_wait_s: float | None,
    ) -> None:
        state, self._clock = checkpoint.state, endpoint.clock
        self._board, self._checkpoint, self._worker, self._once_wait_s = board, checkpoint, worker, once_wait_s
        keyring = Keyring(endpoint.credentials, checkpoint.out)
        self._uplink = Uplink(endpoint, state.region, keyring)
        self._link, board.is_connected = self._uplink.link, self.is_connected
        self._link.meter.sent_bytes, self._link.meter.received_bytes = state.sent_bytes, state.received_bytes
        self._agent = Agent(folder, board, keyring, checkpoint, self._uplink, worker, self._end_run)
        self._may_leave_at: float | None = None
        """With --once, set when a run has ended."""
        self._told_live = self._was_invited = False
        if state.farewell and not state.farewell.delivered and state.farewell.exit_code == ExitCode.OK:
            self._may_leave_at = self._clock.monotonic() + _LINGER_S

    def is_in_a_run(self) -> bool:
        silence_s = self._clock.monotonic() - self._uplink.last_heard
        return self._agent.invited is not None and silence_s < _MISSED_HEARTBEATS * self._uplink.heartbeat_s

    def is_connected(self) -> bool:
        return self._link.down_since is None

    async def serve(self) -> ExitCode:
        async with self._link:
            self._worker.submit(solver_class)
            try:
                while True:
                    await self._deliver_farewell()
                    if (exit_code := self._exit_code()) is not None:
                        return exit_code
                    event = await self._link.receive(self._next_wake_s())
                    self._agent.raise_failure()
                    if isinstance(event, Connected):
                        self._uplink.last_heard = self._clock.monotonic()
                        self._board.memos.lose_contact()
                        self._uplink.send(e.Hello())
                    elif isinstance(event, Packet):
                        self._receive(event)
            finally:
                self._agent.stop()
                if self._once_wait_s is None:
                    # The broker sends no last will after an orderly exit, and the loop would wait for this board.
                    self._uplink.send(e.Gone())

    def _receive(self, packet: Packet) -> None:
        try:
            message = self._agent.read(packet)
            if isinstance(message, e.Hello):
                self._on_hello(message)
            self._told_live = isinstance(message, e.Close) and not packet.retained
            self._agent.handle(message)
        except Dropped as dropped:
            # The broker keeps the end of the previous run, which is no fault.
            if not (packet.retained and dropped.reason == "other_run"):
                self._uplink.dropped[dropped.reason] += 1
            if dropped.reason == "other_version":
                self._uplink.greet_sparingly()
            return
        except OSError as error:
            if self._once_wait_s is not None:
                raise
            self._agent.refuse_to_write(getattr(message, "run", None), error)
            return
        self._uplink.last_heard = self._clock.monotonic()
        if isinstance(message, e.Invite):
            self._may_leave_at, self._was_invited = None, True

    def _on_hello(self, hello: e.Hello) -> None:
        if hello.version == e.VERSION:
            raise Dropped("wrong_topic")
        if self._agent.invited is None:
            problem = (
                f"the aggregator speaks protocol version {hello.version}, and this agent version {e.VERSION}. "
                "Install the same release of mries on both."
            )
            if self._once_wait_s is not None:
                raise InputError(problem)
            log.error("%s", problem)
        raise Dropped("other_version")

    def _end_run(self, run: str, exit_code: ExitCode, reason: str) -> None:
        closed = self._uplink.close_count(run, leaving=self._once_wait_s is not None)
        end_run(self._checkpoint, self._board, closed, exit_code, reason, self._uplink.dropped)
        self._board.news.set()
        collect_garbage_now()
        self._uplink.dropped.clear()
        if self._told_live and self._checkpoint.state.progress is None:
            self._may_leave_at = self._clock.monotonic()
        elif self._was_invited or exit_code == ExitCode.OK:
            # An end that is learnt late, or beside an unfinished run, may not be the end of today's run.
            # If an aggregator is there, the greeting brings its invitation. One that failed before this process
            # began is no reason to leave at all: the operator has started it to try again.
            self._may_leave_at = self._clock.monotonic() + _LINGER_S
            self._uplink.send(e.Hello())

    async def _deliver_farewell(self) -> None:
        farewell = self._checkpoint.state.farewell
        if farewell and not farewell.delivered and self._link.down_since is None:
            self._uplink.send(farewell.closed)
            if await self._link.flush(_FAREWELL_S):
                delivered = farewell.model_copy(update={"delivered": True})
                self._checkpoint.state = self._checkpoint.state.model_copy(update={"farewell": delivered})
                with contextlib.suppress(OSError):  # At worst it is delivered again after a restart.
                    self._checkpoint.save()

    def _exit_code(self) -> ExitCode | None:
        now, wait_s, farewell = self._clock.monotonic(), self._once_wait_s, self._checkpoint.state.farewell
        if wait_s is None:
            return None
        if farewell and self._may_leave_at is not None:
            if now < self._may_leave_at + (0.0 if farewell.delivered else min(wait_s, _FAREWELL_S)):
                return None
            if not farewell.delivered:
                self._checkpoint.save(farewell=farewell.model_copy(update={"delivered": True}))
            return farewell.exit_code
        if self._link.down_since is not None:
            if now - self._link.down_since >= wait_s:
                raise self._link.unreachable(wait_s)
        elif now - self._uplink.last_heard >= wait_s:
            raise UnreachableError(
                f"the aggregator has been silent for {wait_s:g} s. Check that mries-cloud runs on the same broker."
            )
        return None

    def _next_wake_s(self) -> float | None:
        """The seconds until a heartbeat or a look at the deadlines is due."""
        heartbeat_s = self._uplink.beat(self._agent.invited, self._agent.solving)
        if self._once_wait_s is None:
            return heartbeat_s
        look_s = min(self._once_wait_s, _LINGER_S) / 4
        return look_s if heartbeat_s is None else min(heartbeat_s, look_s)
