"""Log the warnings of a board's plans. Most come again with each plan, and are logged only when they are new."""

import logging
from collections.abc import Iterable

from edge_agent.rolling.window import NO_VALUE
from mries_common.clock import Clock
from mries_common.programs.process import printable

log = logging.getLogger("mries")

_FORGOTTEN_S = 86_400.0
"""Joint plans and own plans differ in length, so a warning that one of them lacks may not have ended."""


class WarningLog:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._seen_at: dict[str, float] = {}

    def add(self, warnings: Iterable[str]) -> None:
        now = self._clock.now().timestamp()
        self._seen_at = {gist: at for gist, at in self._seen_at.items() if abs(now - at) < _FORGOTTEN_S}
        for warning in warnings:
            # The time at which a gap begins moves on with the plans.
            if (gist := warning.partition(NO_VALUE)[0]) not in self._seen_at:
                log.warning("%s", printable(warning))
            self._seen_at[gist] = now
