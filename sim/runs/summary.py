"""summary.json (format 1)."""

from typing import Literal

from pydantic import ConfigDict, Field

from cloud_broker.results import Stall
from edge_agent.verify.findings import Check, Cost, Fault
from messages.errors import ExitCode
from messages.rounds import Status
from messages.system import Frozen
from sim.measure.baselines import Baselines
from sim.measure.privacy import Privacy


class Extensible(Frozen):
    """A later release may add keys within the same format, and this one still reads its runs."""

    model_config = ConfigDict(extra="ignore")


class TrafficSummary(Extensible):
    wire_bytes: int
    """All MQTT bytes, both ways, on all clients' connections."""
    edge_bytes: int
    """The same on the agents' connections only."""
    central_upload_bytes: int
    central_telemetry_bytes: int | None
    """None without a feasible schedule, from which the readings come."""
    baselines: Baselines
    codec: str | None = None
    link: str | None = None
    dropped: dict[str, int] = Field(default_factory=dict)


class RegionSummary(Extensible):
    peak_rss_mb: float
    solve_seconds: float
    shortfall: str | None = None


class VerificationSummary(Extensible):
    passed: bool
    faults: tuple[Fault, ...]
    checks: tuple[Check, ...]


class Summary(Extensible):
    format: Literal[1] = 1
    case: str
    method: str
    broker: str
    status: Status
    reason: str
    exit_code: ExitCode
    currency: str
    cost: Cost | None
    """By the exact physics. None unless the status is feasible."""
    lower_bound: float | None
    no_bound_reason: str | None
    gap: float | None
    """The most by which the cost can exceed the optimum, as a share of the optimum."""
    rounds: int
    max_mismatch_kw: float | None
    seconds: float
    traffic: TrafficSummary
    regions: dict[str, RegionSummary]
    stalls: tuple[Stall, ...] = ()
    verification: VerificationSummary | None
    """None when there was no schedule to verify."""
    privacy: Privacy
