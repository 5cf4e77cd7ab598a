"""What the aggregator reports as it works. `mries-cloud --progress-json` prints one event per line."""

from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from cloud_broker.plans import PlanRecord
from cloud_broker.record import RoundRecord
from messages.system import Frozen
from mries_common.errors import ExitCode

_NAMED_REGIONS = 5


def _some(names: tuple[str, ...]) -> str:
    others = len(names) - _NAMED_REGIONS
    return ", ".join(names[:_NAMED_REGIONS]) + f" and {others} more" * (others > 0)


class Past(Frozen):
    """The horizon of a one-off run is over: right for a study, and a slip on a site."""

    event: Literal["past"] = "past"
    end: str

    def __str__(self) -> str:
        return f"this horizon is in the past: it ended at {self.end}"


class Started(Frozen):
    event: Literal["started"] = "started"
    run: str
    rounds_done: int
    """More than 0 when an unfinished run is resumed."""

    def __str__(self) -> str:
        return f"run {self.run} " + (f"resumed after round {self.rounds_done}" if self.rounds_done else "started")


class Waiting(Frozen):
    """Sent every few seconds while a round is held up."""

    event: Literal["waiting"] = "waiting"
    round: int
    solving: tuple[str, ...]
    away: tuple[str, ...]

    def __str__(self) -> str:
        groups = (("solving", self.solving), ("away", self.away))
        return f"round {self.round} waits; " + "; ".join(f"{how}: {_some(who)}" for how, who in groups if who)


class RoundDone(Frozen):
    event: Literal["round"] = "round"
    record: RoundRecord
    wire_bytes: int
    """Of the whole run so far."""
    edge_bytes: int

    def __str__(self) -> str:
        record = self.record
        return f"round {record.round} {record.stage}: mismatch {record.mismatch_kw:.3g} kW, {self.edge_bytes} bytes"


class Notice(Frozen):
    event: Literal["notice"] = "notice"
    text: str

    def __str__(self) -> str:
        return self.text


class Finished(Frozen):
    """The last event of a run that ended. record.json is in place by then."""

    event: Literal["finished"] = "finished"
    exit_code: ExitCode
    reason: str

    def __str__(self) -> str:
        return self.reason


class Planned(Frozen):
    """The loop has committed a plan, or given it up."""

    event: Literal["plan"] = "plan"
    record: PlanRecord
    currency: str

    def __str__(self) -> str:
        plan = self.record
        span = f"{plan.steps} steps from {plan.start.isoformat(timespec='minutes')}"
        if not plan.committed:
            return f"no new plan for {span}, so the old one stands. {plan.reason}"
        cost = "no cost" if plan.cost is None else f"{plan.cost:.2f} {self.currency}".strip()
        parts = [f"plan {plan.run} for {span}: {cost}, {plan.rounds} rounds, {plan.edge_bytes / 1000:.1f} kB"]
        if plan.trigger != "every":
            parts.append(f"reason: {plan.trigger}")
        if plan.cost is None:
            parts.append(plan.reason.removesuffix("."))
        if plan.absent:
            parts.append(f"the part of {', '.join(plan.absent)} was assumed, and its cost is left out")
        if plan.filled_steps:
            parts.append(f"{plan.filled_steps} steps have no published price, and repeat the last like day")
        if plan.unconfirmed:
            parts.append(f"not yet confirmed by {', '.join(plan.unconfirmed)}")
        return "; ".join(parts)


Event = Past | Started | Waiting | RoundDone | Notice | Finished | Planned
_EVENTS: TypeAdapter[Event] = TypeAdapter(Annotated[Event, Field(discriminator="event")], config={"defer_build": True})


def parse_event(line: str | bytes) -> Event:
    """Raises ValueError for a line that is no event."""
    return _EVENTS.validate_json(line)
