"""The alarms that hold on this board. Their subjects and texts stay here."""

import logging
from collections.abc import Callable

from messages.alarms import Alarm
from mries_common.programs.process import printable

log = logging.getLogger("mries")


class Alarms:
    def __init__(self) -> None:
        self.texts: dict[tuple[Alarm, str], str] = {}
        """By alarm and subject, such as a device's name."""
        self.on_change: list[Callable[[], None]] = []
        """Called when an alarm begins or ends, and not when only its text changes."""

    @property
    def active(self) -> frozenset[Alarm]:
        return frozenset(alarm for alarm, _ in self.texts)

    def set(self, alarm: Alarm, text: str | None, subject: str = "") -> None:
        """Raise it with this text, or clear it with None."""
        held = self.texts.pop((alarm, subject), None)
        if text is not None:
            self.texts[alarm, subject] = text
        if (held is None) == (text is None):
            return
        if text is None:
            log.info("no longer: %s", printable(held or ""))
        else:
            log.warning("%s", printable(text))
        for listener in self.on_change:
            listener()
