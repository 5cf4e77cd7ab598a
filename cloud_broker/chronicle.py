"""chronicle.json: what the operator's page tells of the past, besides the plans. It outlasts a restart."""

import contextlib
from datetime import datetime
from pathlib import Path
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from pydantic import AwareDatetime, Field

from messages.rounds import LARGEST, Array
from messages.system import Frozen
from messages.timeline import DAY_MINUTES, Span
from mries_common.clock import Clock
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import NewerFormatError, load_json

CHRONICLE_FILE = "chronicle.json"
_INCIDENTS_KEPT = 200


class Incident(Frozen):
    """A board has come or gone, or its alarms have changed. One of the two is set."""

    time: AwareDatetime
    region: str
    is_online: bool | None = None
    alarms: tuple[int, ...] | None = None


class PlannedStep(NamedTuple):
    import_kw: float
    limit_kw: float | None
    """Less the reserve that the plan keeps for forecast errors."""


class MonthTraffic(Frozen):
    since: AwareDatetime
    until: AwareDatetime
    edge_bytes: int


class Past(Frozen):
    format: Literal[1] = 1
    incidents: tuple[Incident, ...] = ()
    """The newest last."""
    planned: dict[int, PlannedStep] = Field(default_factory=dict)
    """The whole site's, from the latest plan for each step. By the step's start, in minutes since 1970."""
    peak_so_far_kw: float = 0.0
    """As the region at the connection gave it for the latest plan, less that reserve."""
    traffic: MonthTraffic | None = None

    def last(self, region: str, field: Literal["is_online", "alarms"]) -> Incident | None:
        told = (each for each in reversed(self.incidents) if each.region == region and getattr(each, field) is not None)
        return next(told, None)


class Chronicle:
    """No plan depends on it, so a file that cannot be read or written is no error."""

    def __init__(self, out: Path, clock: Clock) -> None:
        self._path, self._clock = out / CHRONICLE_FILE, clock
        self.past = Past()
        """It is replaced as a whole, since the page's thread reads it."""
        try:
            self.past = load_json(Past, self._path, "")
        except NewerFormatError:
            raise
        except InputError:
            pass

    def note_presence(self, region: str, is_online: bool) -> None:
        if not (last := self.past.last(region, "is_online")) or last.is_online != is_online:
            self._add(Incident(time=self._clock.now(), region=region, is_online=is_online))

    def note_alarms(self, region: str, alarms: tuple[int, ...]) -> None:
        if alarms != (last.alarms if (last := self.past.last(region, "alarms")) else ()):
            self._add(Incident(time=self._clock.now(), region=region, alarms=alarms))

    def note_import(self, span: Span, grid: Array) -> None:
        """`grid` has the rows of `Agreed.grid`."""
        import_kw, _, peak_kw, limit_kw = grid[:4].round(2).tolist()
        planned = {start: step for start, step in self.past.planned.items() if 0 < span.start - start <= DAY_MINUTES}
        for start, kw, most_kw in zip(span.starts.tolist(), import_kw, limit_kw, strict=True):
            planned[start] = PlannedStep(kw, most_kw if most_kw < LARGEST else None)
        self._keep(planned=planned, peak_so_far_kw=peak_kw[0])

    def note_bytes(self, edge_bytes: int, zone: ZoneInfo) -> None:
        now, so_far = self._clock.now(), self.past.traffic
        if so_far is None or _month(so_far.until, zone) != _month(now, zone):
            # A plan's count also holds what was sent since the plan before.
            so_far = MonthTraffic(since=so_far.until if so_far else now, until=now, edge_bytes=0)
        self._keep(traffic=MonthTraffic(since=so_far.since, until=now, edge_bytes=so_far.edge_bytes + edge_bytes))

    def _add(self, incident: Incident) -> None:
        self._keep(incidents=(*self.past.incidents, incident)[-_INCIDENTS_KEPT:])

    def _keep(self, **changes: object) -> None:
        self.past = self.past.model_copy(update=changes)
        with contextlib.suppress(OSError):
            write_atomically(self._path, self.past.model_dump_json() + "\n", durable=False)


def _month(moment: datetime, zone: ZoneInfo) -> str:
    return f"{moment.astimezone(zone):%Y-%m}"
