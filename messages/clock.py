"""The time of day, and the zone in which times without an offset are read. This module imports nothing heavy."""

import contextlib
import os
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo


class Clock:
    """The wall's. A replay or a soak puts another in its place."""

    def now(self) -> datetime:
        return datetime.now(UTC)

    def seconds_until(self, moment: datetime) -> float:
        """Real seconds, which are negative once the moment has passed."""
        return moment.timestamp() - self.now().timestamp()


def zone_named(name: str) -> ZoneInfo:
    """Raises ValueError for a name that is none of IANA's."""
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name!r} is no time zone. Give a name like Europe/Berlin") from None


def local_zone() -> ZoneInfo:
    """This machine's zone, or UTC if it names none."""
    for name in (os.environ.get("TZ", "").lstrip(":"), str(Path("/etc/localtime").resolve())):
        with contextlib.suppress(ValueError):
            return zone_named(name.rpartition("zoneinfo/")[2])
    return ZoneInfo("UTC")
