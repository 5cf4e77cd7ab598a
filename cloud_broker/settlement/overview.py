"""What the operator's page shows of the bills. It never changes, so any thread may read it."""

from typing import NamedTuple

import numpy as np

from messages.rounds import Array
from messages.settlement.bills import Settlement
from messages.timeline import Span


class MonthSoFar(NamedTuple):
    span: Span
    settlement: Settlement
    """With no guarantees and no saving, since the costs alone come only at the month's end."""


class Issued(NamedTuple):
    name: str
    """Of its folder among the statements."""
    month: str
    number: int
    is_provisional: bool
    invoices: float
    site_saving: float


class BillsOverview(NamedTuple):
    problem: str = ""
    """Why no statements can be issued, if anything is wrong."""
    so_far: MonthSoFar | None = None
    """Up to the last midnight."""
    issues: tuple[Issued, ...] = ()
    """Oldest first."""
    import_span: Span = Span(0, 0, 60)
    import_kw: Array = np.zeros(0)
    """As metered at the connection. NaN is a step that has not been reported."""
