"""What a finished run hands over, before anything in it is verified or measured."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from edge_agent.schedule import Schedule
from edge_agent.shortfall import Shortfall
from edge_agent.statement import Statement
from messages.rounds import Status

if TYPE_CHECKING:
    from cloud_broker.record import CloudRecord, Exchange
    from edge_agent.billing.site import SiteBills
    from edge_agent.outputs import RegionOutput
    from sim.measure.link_use import LinkUse
    from sim.measure.transcripts import Plan
    from sim.runs.replay import Replan, Replay


@dataclass(frozen=True, kw_only=True)
class RunResult:
    method: str
    broker: str
    """The kind of broker, or its URL without credentials; "none" for a central run."""
    status: Status
    """The solver's or the aggregator's claim. Verification may overrule "feasible"."""
    reason: str
    """Why the run stopped, as a sentence for the user."""
    seconds: float
    schedule: Schedule | None = None
    """All regions' rows together. Only the decisions are read."""
    lower_bound: float | None = None
    no_bound_reason: str | None = None
    record: CloudRecord | None = None
    transcript: Sequence[Exchange] | None = None
    plans: Iterable[Plan] | None = None
    """In place of `transcript`, for a run of many plans. It is gone through once."""
    regions: Mapping[str, RegionOutput] = field(default_factory=dict)
    statements: Mapping[str, Statement] = field(default_factory=dict)
    """For their marginal prices, of the regions that have them."""
    bills: SiteBills | None = None
    """If they have been worked out already."""
    shortfalls: Sequence[Shortfall] = ()
    telemetry_interval_s: float = 60.0
    link: str | None = None
    """The emulated link, if there was one."""
    link_use: tuple[LinkUse, LinkUse] | None = None
    """Of a closed loop, on the agents' links and on the aggregator's: all that a deployment would send."""
    replay: Replay | None = None
    replans: Sequence[Replan] = ()
