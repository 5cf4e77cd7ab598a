"""What the aggregator tells of its prices, and of the feeds that bring them."""

from datetime import datetime
from typing import Literal

from messages.system import Frozen

FeedState = Literal["ok", "waiting", "late", "failing"]
"""`waiting` is for prices that have only just become due. `failing` says that the last request went wrong."""


class FeedStatus(Frozen):
    service: str
    zone: str
    price: str
    """The column of prices.csv that it fills."""
    state: FeedState
    fetched_at: datetime | None
    """When it last brought prices."""
    until: datetime | None
    """Where those prices end."""
    next_try: datetime
    problem: str
    licence: str


class PriceStatus(Frozen):
    known_until: datetime | None = None
    """Where the electricity prices of prices.csv end."""
    feeds: tuple[FeedStatus, ...] = ()
    problems: tuple[str, ...] = ()
    """Any of them makes the loop degraded."""
