"""Who takes part in the plans of an enrolled deployment, while owners join and leave.

The folder says which regions and boundaries are *wanted*. Plans keep to the layout *in force* until every board that
the change touches is ready, and a plan with the wanted layout has been agreed. Keys always follow the folder.
"""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Literal

from cloud_broker.events import Notice
from cloud_broker.folder import Site
from cloud_broker.service.presence import Presence
from cloud_broker.service.settings import Settings
from messages.encoding.identity import Member, deal_of
from messages.encoding.masking import MaskSecrets
from messages.memos import Subject
from messages.mqtt.credentials import Credentials, load_credentials
from messages.mqtt.joining import require_roster
from messages.mqtt.link import Endpoint, Link
from messages.system import Boundary, Frozen, System
from messages.terms import layout_digest
from messages.timeline import minute_of
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import load_json

MEMBERS_FILE = "members.json"
_EAGER_TRIALS = 3
"""After this many have failed, the wanted layout is tried only when a plan is due anyway."""


class Layout(Frozen):
    regions: tuple[str, ...]
    boundaries: tuple[Boundary, ...]

    @classmethod
    def of(cls, holder: Site | System) -> "Layout":
        source = holder.settings if isinstance(holder, Site) else holder
        return cls(regions=source.regions, boundaries=source.boundaries)

    def put_into(self, site: Site) -> Site:
        return site if Layout.of(site) == self else replace(site, settings=site.settings.model_copy(update=dict(self)))

    def digest_of(self, region: str) -> str | None:
        own = [boundary for boundary in self.boundaries if region in (boundary.upstream, boundary.downstream)]
        return layout_digest(own) if region in self.regions else None


class _Stored(Frozen):
    format: Literal[1] = 1
    aggregator: str
    layout: Layout


class Members:
    def __init__(
        self, settings: Settings, folder: Path, site: Site, link: Link, presence: Presence, want: Callable[[], None]
    ) -> None:
        self._settings, self._folder, self._link, self._presence, self._want = settings, folder, link, presence, want
        self._credentials = settings.endpoint.credentials
        self.wanted = Layout.of(site)
        self._agreed: Layout | None = None
        self._ready: set[str] = set()
        self._failures = 0
        self._looked_at: int | None = None
        self._told = ""
        presence.memos.readers[Subject.LAYOUT] = self._on_ready
        presence.memos.on_contact.append(self._ask)

    @property
    def in_force(self) -> Layout:
        return self._agreed or self.wanted

    @property
    def by_topic(self) -> dict[str, str]:
        topics = self._credentials.topics
        return {topics.up(name): name for name in (*self.in_force.regions, *self.wanted.regions)}

    @property
    def waits(self) -> dict[str, str]:
        """By region, what the wanted layout waits for."""
        admitted = {member.name for member in self._roster(self.wanted) if member.keys}
        waits = {}
        for name in self._touched():
            if name not in admitted:
                waits[name] = "is not admitted"
            elif not self._presence.is_online(name):
                waits[name] = "is not online"
            elif name not in self._ready and self._presence.memos.reaches(name):
                waits[name] = "does not have its new boundaries yet"
        return waits

    def restore(self) -> None:
        path, enrolment = self._settings.out / MEMBERS_FILE, self._credentials.enrolment
        if enrolment and path.exists():
            stored = load_json(_Stored, path, "The regions are taken from the folder.")
            self._agreed = stored.layout if stored.aggregator == enrolment.aggregator else None

    def take(self, site: Site) -> Site:
        """The site of a folder that has changed, with the layout in force. InputError if its keys do not fit it."""
        if (enrolment := self._credentials.enrolment) is None:
            if site.settings.regions != self.wanted.regions:
                raise InputError("its regions have changed. Restart mries-cloud, which then reads their keys too.")
        else:
            credentials = load_credentials(self._folder)
            if not (credentials.enrolment and credentials.enrolment.aggregator == enrolment.aggregator):
                raise InputError("it is now that of another split. Restart mries-cloud.")
            require_roster(credentials.enrolment, site.settings.regions)
            levels = self._credentials.levels | credentials.levels
            self._credentials = self._credentials.model_copy(
                update={"enrolment": credentials.enrolment, "levels": levels}
            )
            self._looked_at = None
        if Layout.of(site) != self.wanted:
            self.wanted, self._ready, self._failures = Layout.of(site), set(), 0
        return self.in_force.put_into(site)

    def look(self) -> None:
        """Between plans: put the keys into force, and ask the boards that the change touches whether they are ready."""
        if self._credentials.enrolment is None or self._looked_at == (now := minute_of(self._link.clock.now())):
            return
        self._looked_at, topics = now, self.seat(self.in_force).credentials.topics
        for name in self._touched():
            self._ask(name) if self._presence.is_online(name) else self._link.call(topics.down(name))
        self._notice()

    def is_worth_a_trial(self, has_plan: bool) -> bool:
        """Without a plan in the old layout, there is nothing to lose."""
        return self.wanted != self.in_force and not (self.waits and has_plan)

    def seat(self, layout: Layout) -> Endpoint:
        """For a run with this layout. Its regions learn each other's keys, and a newcomer those of the wanted one."""
        if (enrolment := self._credentials.enrolment) is None:
            return self._settings.endpoint
        roster, topics = self._roster(layout), self._credentials.topics
        rosters = dict.fromkeys(self.wanted.regions, self._roster(self.wanted)) | dict.fromkeys(layout.regions, roster)
        self._link.seat(topics, rosters)
        self._presence.memos.topics = topics
        for member in roster:
            if member.keys is None and self._agreed and member.name in self._agreed.regions:
                self._presence.set(member.name, online=False)
        changes = {
            "enrolment": enrolment.model_copy(update={"roster": roster}),
            "masks": MaskSecrets(deal=deal_of(roster)),
        }
        credentials: Credentials = self._credentials.model_copy(update=changes)
        return replace(self._settings.endpoint, credentials=credentials)

    def settle(self, layout: Layout) -> None:
        """All its regions have prepared a plan with this layout."""
        if (enrolment := self._credentials.enrolment) is None or layout == self._agreed:
            return
        stored = _Stored(aggregator=enrolment.aggregator, layout=layout)
        write_atomically(self._settings.out / MEMBERS_FILE, stored.model_dump_json() + "\n")
        if self._agreed:
            self._settings.report(Notice(text=f"the regions are now {', '.join(layout.regions)}"))
            self._presence.keep_only(layout.regions)
        self._agreed = layout

    def note_failure(self, reason: str) -> None:
        self._ready, self._failures = set(), self._failures + 1
        self._settings.report(Notice(text=f"planning with the regions as they were. With the new ones: {reason}"))

    def _roster(self, layout: Layout) -> tuple[Member, ...]:
        known = {member.name: member for member in getattr(self._credentials.enrolment, "roster", ())}
        return tuple(known.get(name, Member(name=name)) for name in layout.regions)

    def _touched(self) -> list[str]:
        if self.wanted == self.in_force:
            return []
        return [name for name in self.wanted.regions if self.wanted.digest_of(name) != self.in_force.digest_of(name)]

    def _ask(self, region: str) -> None:
        if region in self._touched() and region not in self._ready:
            self._presence.memos.send(region, Subject.LAYOUT, bytes.fromhex(self.wanted.digest_of(region) or ""))

    def _on_ready(self, region: str, body: bytes) -> None:
        if body.hex() == self.wanted.digest_of(region):
            self._ready.add(region)
            self._notice_readiness()

    def _notice_readiness(self) -> None:
        if self.is_worth_a_trial(has_plan=True) and self._failures < _EAGER_TRIALS:
            self._want()

    def _notice(self) -> None:
        self._notice_readiness()
        told, self._told = self._told, "; ".join(f"{name} {lack}" for name, lack in self.waits.items())
        if self._told and self._told != told:
            self._settings.report(Notice(text=f"plans keep the regions as they were, since {self._told}"))
