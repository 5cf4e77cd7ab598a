"""Calendar months on the site's own clock. A step belongs to the month in which it starts."""

from collections.abc import Iterator
from datetime import datetime

from cloud_broker.folder import Site
from messages.timeline import Span, label_of, minute_of


def month_at(minute: int, site: Site) -> str:
    return label_of(minute, site.zone)[:7]


def start_of(month: str, site: Site) -> int:
    return step_from(minute_of(datetime.fromisoformat(f"{month}-01").replace(tzinfo=site.zone)), site)


def after(month: str) -> str:
    year, number = map(int, month.split("-"))
    return f"{year + number // 12:04}-{number % 12 + 1:02}"


def ended_months(since: int, now: int, site: Site) -> Iterator[str]:
    month = month_at(since, site)
    while start_of(after(month), site) <= now:
        yield month
        month = after(month)


def day_start(minute: int, site: Site) -> int:
    midnight = datetime.fromisoformat(label_of(minute, site.zone)[:10]).replace(tzinfo=site.zone)
    return step_from(minute_of(midnight), site)


def step_from(minute: int, site: Site) -> int:
    """The start of the first step that begins then or later."""
    return site.step_at(minute + site.step_minutes - 1)


def steps_between(start: int, end: int, site: Site) -> Span:
    return Span(start, max(end - start, 0) // site.step_minutes, site.step_minutes)
