"""The days of a case that a closed loop runs through, and the time zone in which they are counted."""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from importlib.resources import files
from zoneinfo import ZoneInfo

from edge_agent.billing.stretches import during
from edge_agent.case import Case
from messages.timeline import Span, minute_of
from mries_common.errors import InputError
from mries_common.timezones import zone_named

_LIKELY_ZONES = ("UTC", "Europe/London", "Europe/Berlin", "Europe/Helsinki", "America/New_York", "Australia/Sydney")


@dataclass(frozen=True)
class Period:
    whole: Case
    rows: range
    """Of the whole case."""
    span: Span
    zone: ZoneInfo

    @property
    def case(self) -> Case:
        return during(self.whole, slice(self.rows.start, self.rows.stop))

    def timed(self, first: int, stop: int) -> Case:
        """These steps, counted from the period's first, with even times that have their UTC offsets."""
        minutes = self.span.step_minutes
        times = Span(self.span.start + first * minutes, stop - first, minutes).labels(self.zone)
        rows = slice(self.rows.start + first, self.rows.start + stop)
        return during(self.whole, rows).model_copy(update={"times": times})


def span_of(case: Case) -> Span:
    """Counting from the first step keeps all of them even, whatever the case's clocks did."""
    first, minutes = datetime.fromisoformat(case.times[0]), round(60 * case.step_hours)
    if abs(minutes - 60 * case.step_hours) > 0.05 or not minutes:
        raise InputError(f"step_hours = {case.step_hours:g}: a replay needs steps of whole minutes.")
    return Span(minute_of(first.replace(tzinfo=first.tzinfo or UTC)), case.steps, minutes)


def period_of(case: Case, first_day: date, end_day: date | None) -> Period:
    """From the midnight that begins `first_day` to the one that begins `end_day`, by the case's own times."""
    times = [datetime.fromisoformat(time) for time in case.times]
    days = [time.date() for time in times]
    covered = f"the case runs from {days[0]} to {days[-1]}"
    if not days[0] <= first_day <= days[-1]:
        raise InputError(f"--from {first_day}: {covered}. Give one of those days.")
    if end_day and end_day <= first_day:
        raise InputError(f"--to {end_day}: the replay ends when that day begins. Give a day after --from.")
    if end_day and end_day > (latest := days[-1] + timedelta(days=1)):
        raise InputError(f"--to {end_day}: {covered}. Give {latest} at the latest, or leave it out.")
    rows = range(bisect_left(days, first_day), bisect_left(days, end_day) if end_day else case.steps)
    if not rows:
        raise InputError(f"No step of the case begins from {first_day} to {end_day}. Give a longer period.")
    return Period(case, rows, span_of(during(case, slice(rows.start, rows.stop))), zone_of(times))


def zone_of(times: Sequence[datetime]) -> ZoneInfo:
    """A zone whose clocks show these times. A case names none, and its offsets say all that matters here."""
    if times[0].tzinfo is None:
        return zone_named("UTC")
    changes = [at for at in range(1, len(times)) if times[at].utcoffset() != times[at - 1].utcoffset()]
    telling = [times[at] for at in {*changes, *(at - 1 for at in changes), *range(0, len(times), 100), -1}]
    names = files("tzdata").joinpath("zones").read_text("utf-8").split()
    for name in (*_LIKELY_ZONES, *sorted(names, key=lambda name: (not name.startswith("Etc/"), name))):
        if all(time.astimezone(zone_named(name)).utcoffset() == time.utcoffset() for time in telling):
            return zone_named(name)
    raise InputError("No time zone has the UTC offsets of profiles.csv. Give all its times in one zone, or in UTC.")
