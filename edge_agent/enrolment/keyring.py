"""The peers' keys as the aggregator hands them out, checked against those that this board saw first."""

import contextlib
import logging
from pathlib import Path
from typing import Literal

from pydantic import Field

from messages.encoding.identity import Key, Member
from messages.encoding.masking import MaskSecrets
from messages.mqtt.credentials import Credentials
from messages.system import Frozen
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import load_json
from mries_common.programs.process import printable

log = logging.getLogger("mries")

PEERS_FILE = "peers.json"


class UntrustedKeys(InputError):
    """A peer's keys have changed, and only this board's owner can accept them."""


class Pins(Frozen):
    format: Literal[1] = 1
    aggregator: Key
    roster: tuple[Member, ...] = ()
    """As last received."""
    pinned: dict[str, Member] = Field(default_factory=dict)
    """A pin outlasts its region, or removing and adding it would change its keys unnoticed."""

    @property
    def unvouched(self) -> list[Member]:
        """The members whose keys have changed, with no signature by the pinned ones."""
        known = {name: member.keys for name, member in self.pinned.items() if member.keys}
        return [new for new in self.roster if new.keys and new.name in known and not new.follows(known[new.name])]


class Keyring:
    """The pins are kept in `out`, since a service may not write to its folder. With no `out`, nothing is kept."""

    def __init__(self, credentials: Credentials, out: Path | None) -> None:
        self._credentials, self._path = credentials, out / PEERS_FILE if out else None
        if credentials.enrolment and not credentials.enrolment.secret:
            raise InputError("This region has no keys yet. Run `mries-edge FOLDER --enrol`, and have it admitted.")
        self.roster: tuple[Member, ...] = ()
        with contextlib.suppress(InputError):  # Damaged pins refuse each run, and the board goes on by itself.
            self.roster = self.stored().roster if credentials.enrolment else ()
        self._derived: tuple[tuple[Member, ...], MaskSecrets] | None = None

    def stored(self) -> Pins:
        assert self._credentials.enrolment is not None
        empty = Pins(aggregator=self._credentials.enrolment.aggregator)
        if not (self._path and self._path.exists()):
            return empty
        pins = load_json(Pins, self._path, "Delete it, and compare the fingerprints with the other owners again.")
        return pins if pins.aggregator == empty.aggregator else empty

    def learn(self, roster: tuple[Member, ...]) -> None:
        self.roster = roster
        try:
            self._pin()
        except InputError as error:
            log.error("%s", printable(str(error)))

    def masks(self) -> MaskSecrets:
        """For a new run. The pins are read each time, so that `--trust` needs no restart."""
        if (enrolment := self._credentials.enrolment) is None:
            return self._credentials.masks
        self._pin()
        if not self._derived or self._derived[0] != self.roster:
            self._derived = self.roster, enrolment.masks(self.roster)
        return self._derived[1]

    def trust(self, fingerprint: str) -> None:
        pins = self.stored()
        member = next((member for member in pins.roster if member.keys and member.fingerprint == fingerprint), None)
        if member is None:
            raise InputError(f"No region has the fingerprint {fingerprint}. `--peers` lists them.")
        self._save(pins.model_copy(update={"pinned": pins.pinned | {member.name: member}}))

    def _pin(self) -> None:
        assert self._credentials.enrolment is not None
        (own,), before = self._credentials.enrolment.roster, self.stored()
        others = [member for member in self.roster if member.name != own.name or member.keys != own.keys]
        names = [own.name, *(member.name for member in others)]
        if len(names) != len(self.roster) or len(set(names)) != len(names):
            raise InputError("the aggregator's list of keys does not hold each region once, and this one with its own.")
        pins = before.model_copy(update={"roster": self.roster})
        refused = [member for member in pins.unvouched if member in others]
        taken = {member.name: member for member in others if member.keys and member not in refused}
        if (pins := pins.model_copy(update={"pinned": before.pinned | taken})) != before:
            self._save(pins)
            _log_changes(before, pins, taken)
        if refused:
            changes = ", ".join(f"{member.name} (now {member.fingerprint})" for member in refused)
            raise UntrustedKeys(
                f"the keys of {changes} are not the pinned ones, nor signed by them. Ask that owner for its "
                "fingerprint, and if it is the same run `mries-edge FOLDER --out OUT --trust FINGERPRINT`."
            )

    def _save(self, pins: Pins) -> None:
        if self._path:
            try:
                write_atomically(self._path, pins.model_dump_json(indent=1) + "\n")
            except OSError as error:
                raise InputError(f"Cannot write {self._path} ({error.strerror}).") from None


def _log_changes(before: Pins, after: Pins, taken: dict[str, Member]) -> None:
    for name, member in taken.items():
        if before.pinned.get(name) != member:
            keys = "new keys, signed by its old ones," if name in before.pinned else "the keys"
            log.info("pinned %s of %s: %s", keys, printable(name), member.fingerprint)
    present = {member.name for member in after.roster if member.keys}
    for member in before.roster:
        if member.keys and member.name not in present:
            log.warning("%s has been removed, and no longer helps to mask this region's totals", printable(member.name))
