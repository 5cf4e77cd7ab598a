"""All drivers of a board. Each round of polls gives the board one sample, so that its readings fit together."""

import asyncio
import contextlib
import logging
import math
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import NamedTuple, NoReturn

from edge_agent.casefiles.layout import BOARD_SETTINGS
from edge_agent.drivers.driver import Driver
from edge_agent.drivers.ports import Ports
from edge_agent.drivers.settings import Settings, load_settings
from edge_agent.drivers.subjects import Subject, subjects_of, with_derived
from edge_agent.drivers.switch import CONTROLLED, HELD, LIMITING, load_names, save_names, switch_control
from edge_agent.equipment import Point, Sample, Station
from edge_agent.metering.points import LIMIT
from edge_agent.rolling.folder import FolderWatch, OpenFolder
from messages.alarms import Alarm
from mries_common.errors import InputError
from mries_common.programs.process import printable

log = logging.getLogger("mries")

_LONGEST_ROUND_S = 2.5


class DriverView(NamedTuple):
    """One entry of board.toml, for a page."""

    title: str
    place: str
    device: str | None
    """Set if it can be controlled: the name to give `switch`."""
    is_controlled: bool
    timer_s: float
    """0 if it has no timer."""
    readings: dict[str, float]
    set_point_kw: float | None
    """What is written, or would be. None if it is left to its own controller."""
    problems: list[str]


class Fleet:
    def __init__(self, station: Station, folder: Path, out: Path, ports: Ports, has_site_broker: bool = False) -> None:
        """InputError if board.toml is wrong."""
        self._has_site_broker = has_site_broker
        self._station, self._clock, self._path, self._out, self._ports = station, station.clock, folder, out, ports
        self._folder = FolderWatch(folder)
        self._settings, self._subjects = Settings(), list[Subject]()
        self._content: bytes | None = None
        self._opened: OpenFolder | None = None
        self._running: dict[Driver, asyncio.Task[None]] = {}
        self._held = self._limiting = frozenset[str]()
        self._news = asyncio.Event()
        self._load()
        station.watch(lambda set_points: self._on_set_points())

    def views(self) -> list[DriverView]:
        return [
            DriverView(
                title=driver.subject.title,
                place=driver.subject.entry.place,
                device=driver.subject.name if driver.subject.entry.write else None,
                is_controlled=driver.is_controlled,
                timer_s=driver.subject.entry.timer_s,
                readings=driver.values,
                set_point_kw=driver.wanted_kw,
                problems=driver.problems,
            )
            for driver in self._running
        ]

    def switch(self, device: str, is_on: bool) -> None:
        """Store the owner's choice, and act on it. InputError for a wrong name, and OSError if it cannot be stored."""
        switch_control(self._out, self._settings, [device], is_on)
        self._apply_switches()

    async def run(self) -> NoReturn:
        with contextlib.suppress(InputError):
            self._held = load_names(self._out / HELD)
        with contextlib.suppress(InputError):
            self._limiting = load_names(self._out / LIMITING)
        try:
            while True:
                self._news.clear()
                began = self._clock.monotonic()
                await self._follow_settings()
                self._follow_limit_entry()
                self._apply_switches()
                if self._running:
                    await self._poll()
                # With no devices there is no timer: the next set points prompt a look at board.toml.
                left_s = began + self._settings.poll_s - self._clock.monotonic() if self._running else math.inf
                await self._clock.sleep(max(left_s, 0.0), wake=self._news)
        finally:
            await self._stop(list(self._running))

    def _on_set_points(self) -> None:
        for driver in self._running:
            driver.wake()
        if not self._running:
            self._news.set()

    def _load(self) -> None:
        """Again, if board.toml or the case has changed."""
        try:
            content = (self._path / BOARD_SETTINGS).read_bytes()
        except FileNotFoundError:
            content = b""
        folder = self._folder.latest() if self._settings.entries else None
        if content == self._content and folder is self._opened:
            return
        settings = load_settings(self._path)
        folder = self._folder.latest() if settings.entries else None
        subjects = subjects_of(settings.entries, folder) if folder else []
        for entry in settings.entries:
            self._ports.check(entry)
        self._settings, self._subjects, self._content, self._opened = settings, subjects, content, folder

    async def _follow_settings(self) -> None:
        """A driver whose entry is unchanged goes on undisturbed."""
        try:
            self._load()
            problem = None
        except (InputError, OSError) as error:
            problem = f"the devices are used as they were last read, since {error}"
        self._station.alarms.set(Alarm.DEVICE_UNREACHABLE, problem, BOARD_SETTINGS)
        waiting, stale = list(self._subjects), []
        for driver in self._running:
            if subject := next((each for each in waiting if each.entry == driver.subject.entry), None):
                driver.subject = waiting.pop(waiting.index(subject))
            else:
                stale.append(driver)
        await self._stop(stale)
        for subject in waiting:
            port = self._ports.open(subject.entry, on_limit=self._news.set)
            driver = Driver(subject, port, self._station, bool(subject.entry.write) and subject.name in self._held)
            driver.before_holding = partial(self._note_held, subject.name, True)
            self._running[driver] = asyncio.create_task(driver.run())
            if subject.entry.write and not subject.entry.timer_s:
                log.warning("%s has no timer: if this agent dies, its last set point stays", printable(subject.label))

    def _follow_limit_entry(self) -> None:
        """A limit outlasts its signal and a restart, so it must be lifted when its entry is deleted."""
        places = frozenset(entry.place for entry in self._settings.entries if LIMIT.quantity in entry.read)
        if places == self._limiting:
            return
        with contextlib.suppress(InputError, OSError):
            if not places:
                self._station.take_sample(Sample(self._clock.now(), {LIMIT: math.inf}))
                log.info("%s no longer reads a grid operator's limit, so none holds", BOARD_SETTINGS)
            self._limiting = places
            save_names(self._out / LIMITING, places)

    async def _stop(self, drivers: list[Driver]) -> None:
        for driver in drivers:
            driver.stop()
        for driver in drivers:
            await asyncio.shield(self._running[driver])
            del self._running[driver]
            if driver.subject.entry.write:
                self._note_held(driver.subject.name, driver.may_be_held)

    def _apply_switches(self) -> None:
        if not self._opened:
            self._station.set_watched(())
            return
        try:
            controlled, problem = load_names(self._out / CONTROLLED), None
        except InputError as error:
            controlled, problem = frozenset(), f"all devices are only watched, since {error}"
        self._station.alarms.set(Alarm.DISK, problem, CONTROLLED)
        for driver in (driver for driver in self._running if driver.subject.entry.write):
            name = driver.subject.name
            if driver.is_controlled != (name in controlled):
                driver.is_controlled = name in controlled
                log.info("control of %s is %s", printable(name), "on" if driver.is_controlled else "off")
                driver.wake()
            if not (driver.is_controlled or driver.may_be_held):
                self._note_held(name, False)
        writable = {subject.name for subject in self._subjects if subject.entry.write}
        # A device that no driver writes to may get its set points from the site topics.
        unserved = () if self._has_site_broker else (device.name for device in self._opened.case.regions[0].devices)
        self._station.set_watched(writable.union(unserved) - (controlled & writable))

    def _note_held(self, name: str, is_held: bool) -> None:
        if is_held != (name in self._held):
            self._held ^= {name}
            # The board raises the alarm for a full disk, and control goes on.
            with contextlib.suppress(OSError):
                save_names(self._out / HELD, self._held)

    async def _poll(self) -> None:
        awaited = [driver for driver in self._running if not driver.is_failing]
        for driver in self._running:
            driver.ask_to_read()
        with contextlib.suppress(TimeoutError):
            async with self._clock.timeout(min(self._settings.poll_s / 2, _LONGEST_ROUND_S)):
                for driver in awaited:
                    await driver.has_read.wait()
        self._report()

    def _report(self) -> None:
        possible: dict[Point, float] = {}
        impossible: dict[Point, float] = {}
        by_device: dict[tuple[str, str], dict[str, float]] = defaultdict(dict)
        for driver in self._running:
            subject, values = driver.subject, driver.take_readings()
            wrong = {quantity: values.pop(quantity) for quantity in subject.impossible(values)}
            possible.update(subject.points(values))
            impossible.update(subject.points(wrong))
            by_device[subject.kind, subject.name] |= values
        for driver in self._running:
            driver.judge(by_device[driver.subject.kind, driver.subject.name])
        if points := with_derived(possible, self._station.case, self._subjects) | impossible:
            # The meters keep the good values, and raise an alarm for the others.
            with contextlib.suppress(InputError):
                self._station.take_sample(Sample(self._clock.now(), points))
