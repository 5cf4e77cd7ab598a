"""Whether a board can trust its clock, judged by the time that the aggregator's messages carry.

Each clock is known by its origin, which stays the same until somebody sets that clock. If the two differ, and the
board's has not been set since they last agreed, the aggregator's is wrong. Otherwise the board cannot know the time.
"""

from collections.abc import Callable
from datetime import datetime, timedelta

from edge_agent.alarms import Alarms
from messages.alarms import Alarm
from mries_common.clock import Clock

TOLERANCE = timedelta(minutes=5)
_FIRST_WORD_S = 15.0


class TimeCheck:
    def __init__(self, clock: Clock, alarms: Alarms, last_alive: tuple[datetime, datetime] | None) -> None:
        """`last_alive` is when the board last stored something, and until when that was to hold."""
        self._clock, self._alarms = clock, alarms
        self.on_change: list[Callable[[], None]] = []
        """Called when `is_lost` is found to have changed."""
        self._was_lost: bool | None = None
        self.is_exact = False
        """Whether the aggregator has told its time. An earlier release only shows it by the start of its plans."""
        self._theirs: float | None = None
        self._agreed: float | None = None
        self._not_before = last_alive and last_alive[0] - TOLERANCE
        # After a long pause the old set points have expired, so little is lost by a short wait for the time.
        is_late = last_alive is not None and clock.now() > last_alive[1]
        self._waits_until = clock.monotonic() + _FIRST_WORD_S * is_late

    @property
    def wait_s(self) -> float:
        """How much longer it waits for the aggregator's first word."""
        return max(self._waits_until - self._clock.monotonic(), 0.0) if self._theirs is None else 0.0

    @property
    def differs(self) -> bool:
        """While it does, the board takes part in no plan."""
        return self._theirs is not None and not self._is_at(self._theirs)

    def is_lost(self) -> bool:
        """Whether its own clock may be the wrong one. This also brings the alarm up to date."""
        now, text, is_lost = self._clock.now(), None, False
        if self._theirs is None:
            if is_lost := self._not_before is not None and now < self._not_before:
                text = f"the board's clock shows {now:%Y-%m-%d %H:%M} UTC, which is before its last plan was made"
        elif self.differs:
            is_lost = self._agreed is None or not self._is_at(self._agreed)
            minutes = (self._clock.origin_s() - self._theirs) / 60
            text = f"the board's clock is {abs(minutes):.0f} minutes {'ahead of' if minutes > 0 else 'behind'} "
            text += "the aggregator's. It refuses plans, and "
            text += "leaves devices to their own controllers" if is_lost else "keeps its own: its clock was not set"
        else:
            self._agreed = self._theirs
        self._alarms.set(Alarm.DOUBTFUL_CLOCK, text)
        was_lost, self._was_lost = self._was_lost, is_lost or self.wait_s > 0
        for listener in self.on_change if was_lost not in (None, self._was_lost) else ():
            listener()
        return self._was_lost

    def hear(self, moment: datetime) -> None:
        """The aggregator's present time."""
        self.is_exact = True
        self._take(moment)

    def hear_roughly(self, earliest: datetime, latest: datetime) -> None:
        if not self.is_exact:
            self._take(min(max(self._clock.now(), earliest), latest))

    def _take(self, moment: datetime) -> None:
        self._theirs = self._clock.origin_s() + (moment - self._clock.now()).total_seconds()
        self.is_lost()

    def _is_at(self, origin_s: float) -> bool:
        return abs(self._clock.origin_s() - origin_s) <= TOLERANCE.total_seconds()
