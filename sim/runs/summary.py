"""summary.json (format 1)."""

from typing import Literal

from pydantic import ConfigDict, Field

from cloud_broker.results import Stall
from edge_agent.shortfall import Shortfall
from edge_agent.statement import Statement
from edge_agent.verify.findings import Check, Cost, Fault
from messages.rounds import Status
from messages.system import Frozen
from mries_common.errors import ExitCode
from sim.measure.baselines import Baselines
from sim.measure.central_control import Deployed
from sim.measure.privacy import Privacy
from sim.runs.closed_loop import ClosedLoop
from sim.runs.replay import Replan, Replay
from sim.runs.totals import Totals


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
    deployed: Deployed | None = None
    """Of a closed loop."""
    codec: str | None = None
    link: str | None = None
    dropped: dict[str, int] = Field(default_factory=dict)


class RegionSummary(Extensible):
    peak_rss_mb: float | None = None
    """None in a central run, which has no agents."""
    solve_seconds: float | None = None
    shortfall: str | None = None
    verified: bool | None = None
    """By the board itself."""
    bill: float | None = None
    alone_cost: float | None = None
    marginal_bill: float | None = None
    statement: Statement | None = None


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
    network_bill: float | None = None
    """What the operator pays for its own loads and generators. With the regions' bills it adds up to the cost."""
    totals: Totals | None = None
    lower_bound: float | None
    no_bound_reason: str | None
    gap: float | None
    """The most by which the cost can exceed the optimum, as a share of the optimum."""
    rounds: int
    max_mismatch_kw: float | None
    seconds: float
    traffic: TrafficSummary
    regions: dict[str, RegionSummary]
    shortfalls: tuple[Shortfall, ...] = ()
    stalls: tuple[Stall, ...] = ()
    verification: VerificationSummary | None
    """None when there was no schedule to verify."""
    privacy: Privacy
    replay: Replay | None = None
    replans: tuple[Replan, ...] = ()
    closed_loop: ClosedLoop | None = None

    @property
    def statements(self) -> dict[str, Statement]:
        return {name: own.statement for name, own in self.regions.items() if own.statement}
