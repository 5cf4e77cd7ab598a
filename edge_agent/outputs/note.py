"""output.json (format 1): how the region's latest run ended."""

from typing import Any, Literal

from pydantic import Field, model_validator

from edge_agent.shortfall import Shortfall
from edge_agent.statement import Statement
from messages.rounds import Status
from messages.system import Frozen


class RunNote(Frozen):
    format: Literal[1] = 1
    region: str
    run: str
    status: Status
    reason: str
    verified: bool | None = None
    """Whether the board's part of this run's schedule passed the exact physics. None if it was given none to check."""
    bill: float | None = None
    """Where nothing was settled, as in a plan of the loop, it is the marginal bill, as in the first releases."""
    alone_cost: float | None = None
    marginal_bill: float | None = None
    statement: Statement | None = None
    """The bill's parts. The three figures above are filled in from it."""
    shortfall: str | None = None
    shortfall_detail: Shortfall | None = None
    """Over time, and with a remedy. `shortfall` is filled in from it."""
    peak_rss_mb: float
    solve_seconds: float
    dropped: dict[str, int] = Field(default_factory=dict)
    """Messages that the agent dropped, by reason."""
    schedule_run: str | None = None
    """The run that wrote schedule.csv. After a failed run it is an earlier one."""

    @model_validator(mode="before")
    @classmethod
    def _with_headlines(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        if isinstance(statement := fields.get("statement"), Statement):
            fields = fields | {
                "bill": statement.bill,
                "alone_cost": statement.alone_cost,
                "marginal_bill": statement.marginal_bill,
            }
        if isinstance(detail := fields.get("shortfall_detail"), Shortfall):
            fields = fields | {"shortfall": detail.text}
        return fields
