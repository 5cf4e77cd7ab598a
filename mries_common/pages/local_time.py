"""Times as a person at the site would say them."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from mries_common.pages.words import count

_DAYS = {-1: "yesterday ", 0: "", 1: "tomorrow "}
_ISO = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d(:\d\d)?([+-]\d\d:\d\d|Z)|\d{4}-\d\d-\d\d \d\d:\d\d UTC")


@dataclass(frozen=True)
class LocalTime:
    zone: ZoneInfo
    now: datetime

    def __call__(self, moment: datetime) -> str:
        """Such as 14:05, tomorrow 06:00 or 3 Feb 06:00. A time that the clocks show twice also names its zone."""
        local, present = moment.astimezone(self.zone), self.now.astimezone(self.zone)
        year = f"{local.year} " * (local.year != present.year)
        day = _DAYS.get((local.date() - present.date()).days, f"{local.day} {local:%b} {year}")
        is_twice = local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()
        return f"{day}{local:%H:%M}{f' {local:%Z}' * is_twice}"

    def between(self, start: datetime, end: datetime) -> str:
        """The end names its day only where it could be mistaken."""
        is_same_day = start.astimezone(self.zone).date() == end.astimezone(self.zone).date()
        last = LocalTime(self.zone, end)(end) if is_same_day else self(end)
        return f"{'now' if start <= self.now else self(start)} to {last}"

    @property
    def present(self) -> str:
        local = self.now.astimezone(self.zone)
        return f"{local:%a} {local.day} {local:%b, %H:%M}"

    def ago(self, moment: datetime) -> str:
        minutes = int(self.now.timestamp() - moment.timestamp()) // 60
        if minutes < 120:
            return f"{count(minutes, 'minute')} ago" if minutes > 0 else "just now"
        return f"{count(minutes // 60, 'hour') if minutes < 48 * 60 else count(minutes // 1440, 'day')} ago"

    def within(self, text: str) -> str:
        """A sentence that was written for a log, with its times put in this way."""

        def reworded(found: re.Match[str]) -> str:
            with suppress(ValueError, OverflowError):
                return self(datetime.fromisoformat(found[0].replace(" UTC", "Z")))
            return found[0]

        return _ISO.sub(reworded, text)
