"""What the aggregator's loop tells of its plans, and of itself."""

from datetime import UTC, datetime, timedelta
from typing import Literal

from pydantic import Field

from cloud_broker.price_status import PriceStatus
from messages.system import Frozen

Trigger = Literal["every", "start", "prices", "age", "band", "gain", "return", "retry", "members"]
"""Why a plan was begun. docs/reference/loop.md explains each."""


class PlanRecord(Frozen):
    """One attempt at a plan. Rounds, bytes and seconds include the runs that had to begin again without a region."""

    run: str
    made_at: datetime
    start: datetime
    steps: int
    step_minutes: int
    committed: bool
    reason: str
    """Why it ended as it did, as a sentence."""
    trigger: Trigger = "every"
    cost: float | None = None
    """Over the horizon, of the regions that took part."""
    rounds: int
    edge_bytes: int
    wire_bytes: int
    seconds: float
    absent: tuple[str, ...] = ()
    """The regions whose part was assumed."""
    left_out: dict[str, str] = Field(default_factory=dict)
    """Why, for those of them that were invited at first."""
    unconfirmed: tuple[str, ...] = ()
    filled_steps: int = 0
    """How many steps have a price that was not yet published."""

    @property
    def end(self) -> datetime:
        """In UTC. A sum in the start's own zone would be an hour off across a change of the clocks."""
        return self.start.astimezone(UTC) + timedelta(minutes=self.steps * self.step_minutes)


class LoopStatus(Frozen):
    """The totals count from the start of the process."""

    case: str
    currency: str
    step_minutes: int
    online: dict[str, bool]
    broker_connected: bool
    prices: PriceStatus = PriceStatus()
    change_waits_for: dict[str, str] = Field(default_factory=dict)
    """While an owner joins or leaves: by region, why plans still keep the regions as they were."""
    latest: PlanRecord | None = None
    standing: PlanRecord | None = None
    """The last plan that was committed."""
    history: tuple[PlanRecord, ...] = ()
    """The latest attempts, the newest last. It outlasts a restart."""
    next_plan_by: datetime | None = None
    """The latest start of the next plan. One may come sooner."""
    alarms: dict[str, tuple[int, ...]] = Field(default_factory=dict)
    """The numbers of `messages.alarms.Alarm` that each board last reported. An earlier release reports none."""
    plans_committed: int = 0
    plans_failed: int = 0
    total_edge_bytes: int = 0
    total_wire_bytes: int = 0
