"""What mries-edge does for --devices, --try and --control."""

import argparse
import contextlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from edge_agent.alarms import Alarms
from edge_agent.casefiles.layout import BOARD_SETTINGS
from edge_agent.devices.device import LEVEL
from edge_agent.drivers.commissioning.checks import balance_faults, hub_points, own_faults, totals_ratio
from edge_agent.drivers.commissioning.observing import Observed, observe
from edge_agent.drivers.commissioning.trial import Trial
from edge_agent.drivers.errors import DeviceError
from edge_agent.drivers.port import LIMIT, is_total
from edge_agent.drivers.ports import Ports
from edge_agent.drivers.settings import Entry, load_settings
from edge_agent.drivers.subjects import PERCENT, Subject, subjects_of
from edge_agent.drivers.switch import CONTROLLED, load_names, save_names, switch_control
from edge_agent.equipment import LOAD, Point
from edge_agent.metering.points import KW
from edge_agent.rolling.disk import Disk
from edge_agent.rolling.folder import FolderWatch, OpenFolder
from edge_agent.rolling.overrides import Overrides
from mries_common.clock import Clock
from mries_common.errors import ExitCode, InputError
from mries_common.programs.process import printable

_WAIT_S = 10.0
_UNITS = {"kw": "kW", "kwh": "kWh", "c": "C", "m2": "W/m2"}


async def manage_devices(arguments: argparse.Namespace, clock: Clock) -> ExitCode:
    if arguments.control == ["off"]:  # This must work whatever is wrong with the folder.
        if not (arguments.out / CONTROLLED).exists():
            raise InputError(f"Control was never switched on in {arguments.out}. Give the --out that the agent uses.")
        save_names(arguments.out / CONTROLLED, ())
        _say(f"An agent that runs with --out {arguments.out} hands all devices back by its next poll.")
        return ExitCode.OK
    folder = FolderWatch(arguments.folder).latest()
    settings = load_settings(arguments.folder)
    if not (subjects := subjects_of(settings.entries, folder)):
        raise InputError(f"{arguments.folder / BOARD_SETTINGS} is missing, or has no [[modbus]] or [[mqtt]] entry.")
    controlled: frozenset[str] | None
    if arguments.control:
        word, *devices = arguments.control
        controlled = switch_control(arguments.out, settings, devices, word == "on")
        for subject in (subject for subject in subjects if subject.entry.write):
            _say(f"{subject.title}: {_control(subject, controlled)}")
        _say(f"An agent that runs with --out {arguments.out} follows within {settings.poll_s:g} s.")
        return ExitCode.OK
    controlled = load_names(arguments.out / CONTROLLED) if arguments.out else None
    tried = _tried(arguments.trial, subjects, arguments.out, clock) if arguments.trial else None
    ports = Ports(clock, arguments.allow_plaintext)
    async with contextlib.AsyncExitStack() as stack:
        everything = []
        for subject in subjects:
            everything.append(Observed(subject, ports.open(subject.entry)))
            stack.push_async_callback(everything[-1].port.close)
        _say(f"Reading for {arguments.wait or _WAIT_S:g} s.")
        await observe(everything, arguments.wait or _WAIT_S, clock)
        faults = await _show(everything, folder, controlled)
        if tried and not faults:
            subject, kw = tried
            trial = Trial(everything[subjects.index(subject)], everything, folder.case, clock)
            faults = [f"{subject.label} {fault}" for fault in await trial.run(kw, _say)]
        elif tried:
            _say("Nothing was tried.")
    _say(*(f"PROBLEM: {fault}." for fault in faults or ()), *["No problem was found."] * (not faults))
    if any(observed.unreachable for observed in everything):
        return ExitCode.UNREACHABLE
    return ExitCode.BAD_INPUT if faults else ExitCode.OK


async def _show(everything: Sequence[Observed], folder: OpenFolder, controlled: frozenset[str] | None) -> list[str]:
    """Returns the faults."""
    faults = []
    for observed in everything:
        subject, name, writes = observed.subject, "", []
        faults += [f"{subject.label} {fault}" for fault in own_faults(observed)]
        try:
            if not observed.unreachable:
                name = await observed.port.identify()
                if subject.entry.write:
                    kw = round(subject.rating_kw / 2, 1) or 1.0
                    preview = await observed.port.preview(subject.sent_kw(kw), int(subject.entry.timer_s))
                    writes = [f"  for {kw:g} kW it would get: {preview}", f"  {_control(subject, controlled)}"]
        except DeviceError as error:
            faults.append(f"{subject.label} {error}")
        _say(subject.label + f": {name}" * bool(name), *_readings(observed), *writes)
    own_meters = {(each.subject.kind, each.subject.name) for each in everything}
    points = hub_points(everything, folder.case)
    for carrier in (carrier for carrier in folder.case.regions[0].loads if (LOAD, carrier) not in own_meters):
        if (load_kw := points.get(Point(LOAD, carrier, KW))) is not None:
            _say(f"the load of {carrier}, from the readings above: {load_kw:,.3f} kW")
        else:
            _say(f"the load of {carrier} has no meter, and does not follow from these readings")
    return faults or list(balance_faults(everything, folder))


def _readings(observed: Observed) -> Iterator[str]:
    subject = observed.subject
    for quantity, value in observed.values.items():
        note, unit = "", _UNITS.get(quantity.rpartition("_")[2], "")
        if quantity == PERCENT:
            quantity, value, unit, note = LEVEL, value / 100 * subject.ranges[LEVEL].high, "kWh", f"{value:.3g} %"
        elif quantity == KW and value and subject.ranges[KW].low < 0 and subject.kind != LOAD:
            note = (("feeding in", "drawing"), ("discharging", "charging"))[bool(subject.device)][value > 0]
        if quantity == LIMIT and value == math.inf:
            yield f"  {quantity:<16} no limit"
        else:
            yield f"  {quantity:<16}{value:>14,.3f} {unit:<4} {note}".rstrip()
    if any(map(is_total, observed.values)) and KW in observed.values and totals_ratio(observed) is None:
        yield "  its totals moved too little to be compared with its power. A longer --wait may do"


def _control(subject: Subject, controlled: frozenset[str] | None) -> str:
    state = "" if controlled is None else "controlled. " if subject.name in controlled else "only watched. "
    return state + _timer(subject.entry)


def _timer(entry: Entry) -> str:
    if not entry.timer_s:
        return "NO TIMER: if mries or the network dies, its last set point stays in force."
    how = "which mries sets" if entry.writes_timer else "if the device is set up so"
    return f"Its timer ends a set point after {entry.timer_s:g} s, {how}."


def _tried(text: str, subjects: Sequence[Subject], out: Path, clock: Clock) -> tuple[Subject, float]:
    name, _, number = text.rpartition("=")
    writable = {subject.name: subject for subject in subjects if subject.entry.write}
    if name not in writable:
        raise InputError(printable(f"--try: give DEVICE=KW. The devices are {', '.join(writable) or 'none'}."))
    if name in load_names(out / CONTROLLED):
        raise InputError(printable(f"--try: an agent may be writing to {name}. Use --control off first."))
    overrides = Overrides(Disk(out, Alarms()), Alarms(), clock.now())
    if name in overrides.trips or (name in overrides.commands and overrides.commands[name].mode == "out_of_service"):
        raise InputError(printable(f"--try: {name} is out of service or has tripped. Set it to auto first."))
    subject = writable[name]
    most_kw = subject.rating_kw or subject.ranges[KW].high
    least_kw = -most_kw if subject.ranges[KW].low < 0 else 0.0
    with contextlib.suppress(ValueError):
        if least_kw <= float(number) <= most_kw:
            return subject, float(number)
    raise InputError(printable(f"--try: give {name} a power from {least_kw:g} to {most_kw:g} kW."))


def _say(*lines: str) -> None:
    print("\n".join(map(printable, lines)), flush=True)
