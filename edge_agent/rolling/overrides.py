"""What beats every plan: a person's commands, and devices that have tripped. overrides.json keeps them."""

import logging
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from pydantic import AwareDatetime, Field

from edge_agent.alarms import Alarms
from edge_agent.case import DEVICE_LISTS, Case
from edge_agent.devices.device import Device
from edge_agent.equipment import Command
from edge_agent.metering.channel import Reading
from edge_agent.rolling.band import NO_LIMIT_KW
from edge_agent.rolling.disk import Disk
from messages.alarms import Alarm
from messages.rounds import Array
from messages.system import Frozen
from messages.timeline import Span
from mries_common.errors import InputError
from mries_common.programs.process import printable

log = logging.getLogger("mries")

OVERRIDES_FILE = "overrides.json"
RETRY_AFTER = timedelta(hours=1)
_LOGGED = 100
_LIMIT_COLUMN = " limit of the grid operator"


class Entry(Frozen):
    time: AwareDatetime
    device: str
    text: str


class _Stored(Frozen):
    format: Literal[1] = 1
    commands: tuple[Command, ...] = ()
    trips: dict[str, AwareDatetime] = Field(default_factory=dict)
    log: tuple[Entry, ...] = ()


class Overrides:
    def __init__(self, disk: Disk, alarms: Alarms, now: datetime) -> None:
        self._disk, self._alarms = disk, alarms
        stored = disk.load(_Stored, OVERRIDES_FILE, "Commands may have been lost. Send them again.") or _Stored()
        # What has ended is kept, since it holds again if the clock turns out to have been fast.
        self._given, self._retry_at = {command.device: command for command in stored.commands}, dict(stored.trips)
        self.commands: dict[str, Command] = {}
        """Those in force, by device."""
        self.trips: dict[str, datetime] = {}
        """The devices that are held off, each with the time at which it may be tried again."""
        self.log = stored.log
        """The latest commands and trips, oldest first."""
        self.move_to(now)

    @property
    def next_end(self) -> datetime | None:
        return min([*self.trips.values(), *(c.until for c in self.commands.values() if c.until)], default=None)

    @property
    def in_words(self) -> tuple[str, ...]:
        commands = (f"{name} {described(command)}" for name, command in self.commands.items())
        return tuple(sorted((*commands, *(f"{name} has tripped" for name in self.trips))))

    def take(self, command: Command, case: Case, now: datetime) -> None:
        _check(command, case, now)
        name = command.device
        if command.mode == "auto":
            self._given.pop(name, None)
            self._retry_at.pop(name, None)
        elif self._given.get(name) == command:
            return
        else:
            self._given[name] = command
        self.note(now, name, described(command))

    def trip(self, name: str, now: datetime) -> None:
        self._retry_at[name] = now + RETRY_AFTER
        self.note(now, name, "stopped by itself, and is held off")

    def move_to(self, now: datetime) -> bool:
        """Whether that changes what is in force."""
        commands = {name: each for name, each in self._given.items() if each.until is None or each.until > now}
        trips = {name: retry_at for name, retry_at in self._retry_at.items() if retry_at > now}
        if (commands, trips) == (self.commands, self.trips):
            return False
        for name in {*trips, *self.trips}:
            text = f"{name} stopped by itself. It is held off for an hour, or until it gets the command auto"
            self._alarms.set(Alarm.TRIPPED, text if name in trips else None, name)
        self.commands, self.trips = commands, trips
        return True

    def applied_to(self, case: Case, span: Span, now: datetime) -> Case:
        """The case of a plan over this span. A step counts if the override holds at its start, or now."""
        if not (self.commands or self.trips):
            return case
        region, profiles = case.regions[0], dict(case.profiles)
        seconds = np.maximum(60.0 * span.starts, now.timestamp())

        def column(values: Array) -> str:
            # No column of profiles.csv has such a name, since those are trimmed.
            profiles[name := f" override {len(profiles)}"] = tuple(values.tolist())
            return name

        def overridden(device: Device) -> Device:
            kw = np.full(span.steps, np.nan)
            if command := self.commands.get(device.name):
                kw[seconds < (command.until.timestamp() if command.until else np.inf)] = command.kw or 0.0
            if retry_at := self.trips.get(device.name):
                kw[seconds < retry_at.timestamp()] = 0.0
            return device if np.isnan(kw).all() else device.commanded(kw, case, column)

        lists = {field: tuple(map(overridden, getattr(region, field))) for field in DEVICE_LISTS}
        return case.model_copy(update={"regions": (region.model_copy(update=lists),), "profiles": profiles})

    def note(self, now: datetime, name: str, text: str) -> None:
        self.move_to(now)
        log.info("%s %s", printable(name), text)
        self.log = (*self.log, Entry(time=now, device=name, text=text))[-_LOGGED:]
        stored = _Stored(commands=tuple(self._given.values()), trips=self._retry_at, log=self.log)
        self._disk.save(OVERRIDES_FILE, stored.model_dump_json() + "\n")


def under_limit(case: Case, limit: Reading | None) -> Case:
    """The grid operator's limit counts for the whole plan, since nobody knows when it will be lifted."""
    if limit is None or limit.value >= NO_LIMIT_KW or case.power.source is None:
        return case
    filed_kw = case.series(np.inf if case.power.max_import_kw is None else case.power.max_import_kw)
    profiles = case.profiles | {_LIMIT_COLUMN: tuple(np.minimum(filed_kw, limit.value).tolist())}
    power = case.power.model_copy(update={"max_import_kw": _LIMIT_COLUMN})
    return case.model_copy(update={"power": power, "profiles": profiles})


def described(command: Command) -> str:
    until = f" until {command.until.isoformat(timespec='minutes')}" if command.until else ""
    if command.mode == "manual":
        return f"is set to {command.kw:g} kW by hand{until}"
    return f"is out of service{until}" if command.mode == "out_of_service" else "is set to automatic"


def _check(command: Command, case: Case, now: datetime) -> None:
    devices = case.regions[0].devices
    if not (named := [device for device in devices if device.name == command.device]):
        known = ", ".join(device.name for device in devices) or "none"
        raise InputError(f"there is no device {command.device[:100]!r}. Name one of: {known}.")
    if (command.kw is None) == (command.mode == "manual"):
        raise InputError("kw goes with the mode manual, and only with that.")
    if command.until and command.mode == "auto":
        raise InputError("until cannot go with the mode auto, which lasts until the next command.")
    if command.until and command.until <= now:
        raise InputError(f"until is in the past: it is now {now.isoformat(timespec='minutes')}.")
    for device in named:
        if command.kw is not None and (mistake := device.manual_mistake(command.kw)):
            raise InputError(f"{device.name} cannot be set to {command.kw:g} kW: {mistake}.")
