"""Carry out the forms of the owner's page."""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import get_args
from zoneinfo import ZoneInfo

from edge_agent.control.controller import Controller
from edge_agent.drivers.fleet import Fleet
from edge_agent.equipment import Command, Mode
from mries_common.errors import InputError

DURATIONS = {"1": "for an hour", "4": "for 4 hours", "24": "for 24 hours"}
"""By their hours."""
_MODES: dict[str, Mode] = {mode: mode for mode in get_args(Mode)}
_SWITCHES = {"control": "is now controlled by mries", "watch": "is now only watched"}


def carry_out(form: Mapping[str, str], station: Controller, fleet: Fleet) -> None:
    """InputError if it is refused. Call it on the board's event loop."""
    device, word, now = form.get("device", ""), form.get("mode", ""), station.clock.now()
    if word in _SWITCHES:
        try:
            fleet.switch(device, is_on=word == "control")
        except OSError as error:
            raise InputError(f"the choice cannot be saved: {error.strerror}.") from None
        station.board.overrides.note(now, device, _SWITCHES[word])
    elif mode := _MODES.get(word):
        kw = _power(form.get("kw", "")) if mode == "manual" else None
        until = None if mode == "auto" else _until(form, now, station.board.zone)
        station.take_command(Command(device=device, mode=mode, kw=kw, until=until))
    else:
        raise InputError("choose what the device is to do.")


def _power(text: str) -> float:
    try:
        if math.isfinite(kw := float(text)):
            return kw
    except ValueError:
        pass
    raise InputError("give the power as a number of kW.")


def _until(form: Mapping[str, str], now: datetime, zone: ZoneInfo) -> datetime | None:
    if (choice := form.get("until", "")) == "never":
        return None
    if choice in DURATIONS:
        return (now + timedelta(hours=int(choice))).astimezone(zone)
    try:
        typed = datetime.strptime(form.get("time", "") if choice == "time" else "", "%Y-%m-%dT%H:%M")
        # When the clocks go back, they show an hour twice.
        moments = [typed.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1)]
    except (ValueError, OverflowError):
        raise InputError("give the day and the time at which it ends.") from None
    if moments[0] > moments[1]:
        raise InputError(f"the clocks skip {typed:%H:%M} on that day. Choose another time.")
    if moments[1] <= now:
        raise InputError(f"that time has passed: it is now {now.astimezone(zone):%H:%M} in {zone.key}.")
    return next(moment for moment in moments if moment > now)
