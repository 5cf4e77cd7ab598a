"""Which part of the networks a board plans with, while an owner next to it joins or leaves.

Its owner puts the new part into the folder at any time. The board goes on with the former part, which it keeps in
networks.json, until a joint plan is agreed with the new one. Its hub always comes from the folder.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field

from edge_agent.case import Case
from edge_agent.casefiles.layout import NETWORK_FIELDS, NODE_FIELDS
from edge_agent.memos import Memos
from edge_agent.rolling.disk import Disk
from edge_agent.rolling.folder import FolderWatch, OpenFolder
from edge_agent.rolling.plan import Plan
from messages.memos import Subject
from messages.schema import Frozen
from mries_common.errors import InputError

log = logging.getLogger("mries")

NETWORKS_FILE = "networks.json"


class _Part(Frozen):
    case: Case
    """With an empty hub. Each profile has its mean, in case the folder loses that column."""

    @classmethod
    def of(cls, folder: OpenFolder) -> Self:
        (own,) = folder.case.regions
        region = type(own)(name=own.name, **{field: getattr(own, field) for field in NODE_FIELDS})
        case = folder.case.model_copy(update={"regions": (region,)})
        means = {
            name: (round(float(np.nan_to_num(folder.profiles[name]).mean()), 6),) for name in sorted(case.columns())
        }
        return cls(case=case.model_copy(update={"profiles": means}))

    def around_hub_of(self, whole: Case) -> Case:
        region = whole.regions[0].model_copy(update={name: getattr(self.case.regions[0], name) for name in NODE_FIELDS})
        network = {field: getattr(self.case, field) for field in NETWORK_FIELDS}
        return whole.model_copy(update={**network, "regions": (region,), "profiles": self.case.profiles})


class _Stored(Frozen):
    format: Literal[1] = 1
    parts: dict[str, _Part] = Field(default_factory=dict)
    """By the digest of their boundaries."""
    in_force: str | None = None
    proposed: tuple[str, str] | None = None
    """A run that would put another part in force, and that part."""


class Networks:
    """Use it as the board's `FolderWatch`."""

    def __init__(self, folder: Path, disk: Disk, memos: Memos, on_plan: list[Callable[[Plan], None]]) -> None:
        self._path, self._disk, self._memos = folder, disk, memos
        self._own, self._former = FolderWatch(folder), dict[str, FolderWatch]()
        self._stored = disk.load(_Stored, NETWORKS_FILE) or _Stored()
        self._tried: str | None = None
        memos.readers[Subject.LAYOUT] = self._answer
        on_plan.append(self._settle)

    @property
    def problem(self) -> str:
        return self._own.problem

    def latest(self) -> OpenFolder:
        own, layout = self._own.latest(), self._tried or self._stored.in_force
        if layout is None or layout == own.layout or (part := self._stored.parts.get(layout)) is None:
            return own
        if layout not in self._former:
            self._former[layout] = FolderWatch(self._path, part.around_hub_of)
        try:
            return self._former[layout].latest()
        except InputError:  # The folder broke before the former part was first put around its hub.
            return own

    def layouts(self) -> list[str]:
        """Those that a joint plan may ask for. The folder's own is the last."""
        return list(dict.fromkeys([self.latest().layout, self._own.latest().layout]))

    @contextmanager
    def trying(self, layout: str) -> Iterator[None]:
        self._tried = layout
        try:
            yield
        finally:
            self._tried = None

    def propose(self, run: str, layout: str) -> None:
        """The board takes part in a run with this layout."""
        stored, own = self._stored, self._own.latest()
        parts = {key: part for key, part in stored.parts.items() if key in (stored.in_force, layout)}
        if layout == own.layout:
            parts[layout] = _Part.of(own)
        # Until a plan says otherwise, the first layout that is asked for is the one in force.
        proposed = (run, layout) if stored.in_force not in (None, layout) else stored.proposed
        if proposed and proposed[1] in stored.parts:
            parts.setdefault(proposed[1], stored.parts[proposed[1]])
        self._keep(_Stored(parts=parts, in_force=stored.in_force or layout, proposed=proposed))

    def _settle(self, plan: Plan) -> None:
        if plan.basis.horizon is None:  # A single run takes the folder as it is.
            self._keep(_Stored())
        elif self._stored.proposed and self._stored.proposed[0] == plan.run:
            layout = self._stored.proposed[1]
            log.info("the new boundaries are in force")
            parts = {key: part for key, part in self._stored.parts.items() if key == layout}
            self._keep(_Stored(parts=parts, in_force=layout))

    def _answer(self, body: bytes) -> None:
        try:
            if body.hex() == self._own.latest().layout:
                self._memos.send(Subject.LAYOUT, body)
        except InputError:
            pass  # The aggregator asks again.

    def _keep(self, stored: _Stored) -> None:
        if stored != self._stored:
            self._stored, self._former = stored, {}
            self._disk.save(NETWORKS_FILE, stored.model_dump_json() + "\n")
