"""What the aggregator reports as it works. `mries-cloud --progress-json` prints one event per line."""

from typing import Annotated, Literal

from pydantic import Field, TypeAdapter

from cloud_broker.record import RoundRecord
from messages.errors import ExitCode
from messages.system import Frozen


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
        return f"round {self.round} waits; " + "; ".join(f"{how}: {', '.join(who)}" for how, who in groups if who)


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


Event = Started | Waiting | RoundDone | Notice | Finished
_EVENTS: TypeAdapter[Event] = TypeAdapter(Annotated[Event, Field(discriminator="event")], config={"defer_build": True})


def parse_event(line: str | bytes) -> Event:
    """Raises ValueError for a line that is no event."""
    return _EVENTS.validate_json(line)
