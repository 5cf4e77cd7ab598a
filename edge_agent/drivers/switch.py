"""Which devices their owner has let mries control. All others are only watched."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Literal

from edge_agent.casefiles.layout import BOARD_SETTINGS
from edge_agent.drivers.settings import Settings
from messages.schema import Frozen
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import load_json
from mries_common.programs.process import printable

CONTROLLED, HELD = "controlled.json", "held.json"
"""The owner's choice, and the devices that a set point may still be in force on."""
LIMITING = "limiting.json"
"""Where the grid operator's limit was last read from."""


class _Names(Frozen):
    format: Literal[1] = 1
    devices: tuple[str, ...] = ()


def switch_control(out: Path, settings: Settings, devices: Collection[str], is_on: bool) -> frozenset[str]:
    """Of these devices, or with none of all that can be written to. Returns those that are now controlled."""
    writable = {str(entry.device) for entry in settings.entries if entry.write}
    if unknown := set(devices) - writable:
        choices = ", ".join(sorted(writable)) or "none"
        raise InputError(printable(f"{BOARD_SETTINGS} writes to no device {min(unknown)!r}. It writes to {choices}"))
    if is_on and not writable:
        raise InputError(f"{BOARD_SETTINGS} writes to no device, so there is nothing to control")
    before = load_names(out / CONTROLLED) & writable if devices else frozenset()
    after = before.union(devices or writable) if is_on else before.difference(devices)
    save_names(out / CONTROLLED, after)
    return after


def load_names(path: Path) -> frozenset[str]:
    if not path.exists():
        return frozenset()
    return frozenset(load_json(_Names, path, "Delete it, and switch control on again.").devices)


def save_names(path: Path, names: Iterable[str]) -> None:
    write_atomically(path, _Names(devices=tuple(sorted(names))).model_dump_json() + "\n")
