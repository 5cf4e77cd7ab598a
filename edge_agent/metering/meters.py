"""All meters of a board: take their samples, judge them, and answer for the present and the past."""

import math
from collections.abc import Collection, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from edge_agent.alarms import Alarms
from edge_agent.equipment import BOUNDARY, CONNECTION, LOAD, WEATHER, Point, Sample
from edge_agent.metering.channel import (
    HELD_STEPS,
    Channel,
    Grid,
    HeldChannel,
    Quality,
    Reading,
    Row,
    TotalChannel,
    on_steps,
)
from edge_agent.metering.history import History
from edge_agent.metering.points import AVAILABLE, DRAWN, FED, KW, LIMIT, PEAK, Range
from messages.alarms import Alarm
from messages.rounds import Array
from messages.timeline import DAY_MINUTES, Span, minute_of
from mries_common.errors import InputError
from mries_common.readings import FallKind

MAX_CLOCK_SKEW = timedelta(minutes=5)
_AT_CAP = 0.95
_SILENT_STEPS = 3
_STUCK_TOTAL_S, _STUCK_TOTAL_KWH = 3 * 3600, 100
"""A total is stuck if it stands still for this long, while the same meter's power adds up to this much."""
_ALL = frozenset(Quality)
_NOT_SPREAD = _ALL - {Quality.SPREAD}


def oldest_usable(step_minutes: int, now: datetime) -> datetime:
    """Of readings: an hour before now, or two steps if that is longer."""
    return now.astimezone(UTC) - timedelta(minutes=max(60, 2 * step_minutes))


class Meters:
    """Use it from the event loop's thread."""

    def __init__(self, out: Path, alarms: Alarms) -> None:
        self.ranges: Mapping[Point, Range] = {}
        self.grid = Grid()
        self.retractions = 0
        """How often steps were taken out of the history, as a stuck meter's are."""
        self._alarms, self._history = alarms, History(out, alarms)
        self._latest = self._history.latest()
        self._channels: dict[Point, Channel] = {}
        self._false: dict[Point, float] = {}
        """The points whose last reading was impossible, stuck or long ago, each with its time."""
        self._alarmed: dict[Point, float] = {}
        """When each point's alarm ends, unless it is raised again."""
        self._caps: dict[tuple[str, str], float] = {}
        self._capped_steps: dict[Point, set[int]] = {}
        self._saved_step: int | None = None
        self._unsaved_at: datetime | None = None

    def take(self, sample: Sample, now: datetime, *, whole: bool = False) -> tuple[Sample, str]:
        """What was taken of it, and why the rest was not. With `whole`, one bad value refuses all."""
        self._check_time(sample.time, now)
        seconds = sample.time.timestamp()
        faults = {point: text for point, value in sample.values.items() if (text := self._fault(point, value))}
        for point in faults.keys() & self.ranges.keys():
            self._alarm(point, faults[point], seconds)
            self._false[point] = seconds
            channel = self._channels.get(point)
            if isinstance(channel, HeldChannel) and channel.latest and channel.latest.seconds < seconds:
                self._keep(point, channel.add(Reading(seconds, math.nan), self.grid))
        refusal = next(iter(faults.values()), "")
        if refusal and (whole or len(faults) == len(sample.values)):
            raise InputError(refusal)
        newest = (now + MAX_CLOCK_SKEW).timestamp()
        taken = {
            point: value
            for point, value in sample.values.items()
            if point not in faults and self._add(point, Reading(seconds, float(value)), newest)
        }
        self._unsaved_at = now
        if (step := self.grid.start_of(now.timestamp())) != self._saved_step:
            self._saved_step = step
            self._review(now.timestamp())
            self._save()
        return Sample(sample.time, taken), refusal and f"{refusal} The other values were taken."

    def capped(self, kind: str, name: str, kw: float | None, now: datetime) -> None:
        """Tell it of a source's cap, or with None that the source runs free."""
        self._caps[kind, name] = math.inf if kw is None else kw

    def record(self, point: Point, span: Span, values: Array) -> None:
        """Keep values that no meter read, such as the last forecast of the weather."""
        pairs = zip(span.starts.tolist(), values.tolist(), strict=True)
        self._history.add(
            point, [Row(start, span.step_minutes, value) for start, value in pairs if not math.isnan(value)]
        )

    def close(self) -> None:
        self._save()
        self._history.close()

    # The present.

    @property
    def points(self) -> Collection[Point]:
        """Those that have been read."""
        return self._latest.keys()

    def latest(self, point: Point) -> Reading | None:
        """The last reading that was taken, however old."""
        return self._latest.get(point)

    def age_s(self, point: Point, now: datetime) -> float:
        return now.timestamp() - reading.seconds if (reading := self._latest.get(point)) else math.inf

    def fresh(self, point: Point, now: datetime, max_age_s: float | None = None) -> float | None:
        """None if the last reading was false, or is older than `max_age_s`, which by default is a step."""
        oldest_s = HELD_STEPS * self.grid.step_s if max_age_s is None else max_age_s

        def is_fresh(each: Point) -> bool:
            return each not in self._false and -MAX_CLOCK_SKEW.total_seconds() <= self.age_s(each, now) <= oldest_s

        if is_fresh(point):
            return self._latest[point].value
        if point.quantity == KW and is_fresh(point._replace(quantity=DRAWN)):
            return self._rise_kw(point, now.timestamp() - oldest_s - HELD_STEPS * self.grid.step_s)
        return None

    def in_this_step(self, point: Point, now: datetime) -> float | None:
        """Over the last few minutes, by this step's readings alone. None for a source that is held at its cap."""
        start, channel = self.grid.start_of(now.timestamp()), self._channels.get(point)
        is_usable = point not in self._false and self.age_s(point, now) >= -MAX_CLOCK_SKEW.total_seconds()
        if channel and is_usable and not self._is_at_cap(point) and (value := channel.recent(start)) is not None:
            return value
        return self._rise_kw(point, start) if point.quantity == KW else None

    # The past. Each answer has one value per step, and NaN for a gap.

    def history(self, point: Point, span: Span, qualities: Collection[int] = _NOT_SPREAD) -> Array:
        """As it is stored: the mean of a power or of the weather, a total's mean power, or a level at the end."""
        rows = self._history.rows(point, span.start - max(60, self.grid.step_s // 60) + 1, span.end)
        return on_steps([row[:3] for row in rows if row[3] in qualities and row[2] is not None], span)

    def mean_kw(self, point: Point, span: Span, *, spread: bool = False) -> Array:
        """From a meter's totals where it has any. With `spread`, what they rose by in a gap is shared out over it."""
        return self._mean(point, span, _ALL if spread else _NOT_SPREAD)

    def kwh(self, point: Point, span: Span, *, spread: bool = False) -> Array:
        return self.mean_kw(point, span, spread=spread) * span.step_minutes / 60

    def learnable(self, point: Point, span: Span) -> Array:
        """As `mean_kw`, without the steps in which a source was held at its cap."""
        return self._mean(point, span, {Quality.MEASURED})

    def peak_kw(self, since_minute: int, until_minute: int) -> float | None:
        """The highest import at the connection, of the steps that end in this time."""
        first, minutes = self.grid.start_of(60 * since_minute) // 60, self.grid.step_s // 60
        span = Span(first, max((until_minute - first) // minutes, 0), minutes)
        kw = self.mean_kw(PEAK._replace(quantity=DRAWN), span, spread=True)
        return None if np.isnan(kw).all() else float(np.nanmax(kw))

    def _mean(self, point: Point, span: Span, qualities: Collection[int]) -> Array:
        if point.quantity not in (KW, DRAWN, FED):
            return self.history(point, span, qualities) if point in self._latest else np.full(span.steps, np.nan)

        def stored(quantity: str) -> Array:
            each = point._replace(quantity=quantity)
            return self.history(each, span, qualities) if each in self._latest else np.full(span.steps, np.nan)

        def one_way(quantity: str, sign: int) -> Array:
            total = stored(quantity)
            return np.where(np.isnan(total), np.maximum(sign * held, 0.0), total)

        held = stored(KW)
        if point.quantity == KW and all(point._replace(quantity=q) not in self._latest for q in (DRAWN, FED)):
            return held
        if point.quantity != KW:
            return one_way(point.quantity, 1 if point.quantity == DRAWN else -1)
        fed = one_way(FED, -1)
        return one_way(DRAWN, 1) - (fed if point._replace(quantity=FED) in self._latest else np.nan_to_num(fed))

    def _rise_kw(self, point: Point, since: float) -> float | None:
        """The net power of a meter, by its totals."""
        totals = [point._replace(quantity=DRAWN), *{point._replace(quantity=FED)} & self._channels.keys()]
        rises = [self._channels[p].recent(since) if p in self._channels.keys() - self._false else None for p in totals]
        drawn, *fed = rises
        return None if drawn is None or None in fed else drawn - sum(filter(None, fed))

    # Taking readings.

    def _check_time(self, time: datetime, now: datetime) -> None:
        if time > now + MAX_CLOCK_SKEW:
            raise InputError(
                f"the readings of {time.isoformat(timespec='seconds')} are in the future. Check both clocks."
            )
        if time < oldest_usable(self.grid.step_s // 60, now):
            when = time.isoformat(timespec="seconds")
            raise InputError(f"the readings of {when} are stale: it is now {now.astimezone(UTC):%Y-%m-%dT%H:%MZ}.")

    def _fault(self, point: Point, value: float) -> str:
        allowed = self.ranges.get(point)
        if point == PEAK and (allowed is None or value < 0):
            return "peak_so_far_kw must be 0 or more, and only the region with the source takes it."
        if allowed is None:
            return _unknown(point, self.ranges)
        if not allowed.holds(value):
            return f"{_label(point)} is impossible: {value:g} is not from {allowed.low:g} to {allowed.high:g}."
        return ""

    def _add(self, point: Point, reading: Reading, newest: float) -> bool:
        """Whether it is now the point's latest reading, and can be believed."""
        before, channel = self._latest.get(point), self._channels.get(point)
        last = channel.latest if channel else before
        if last and last.seconds > newest:
            # The clock has been set back.
            before = channel = None
        elif last and reading.seconds < last.seconds:
            return False
        was_stuck = point in self._false and channel is not None and self._is_stuck(point, channel)
        if channel is None or (was_stuck and before and reading.value != before.value):
            channel = self._channels[point] = self._new_channel(point)
            if before and not was_stuck:
                channel.add(before, self.grid)
        self._latest[point] = reading
        rows = channel.add(reading, self.grid)
        if self._is_at_cap(point):
            self._capped_steps.setdefault(point, set()).add(self.grid.start_of(reading.seconds) // 60)
        if (rows or was_stuck) and self._is_stuck(point, channel):
            self._distrust(point, channel.changed_at, reading.seconds, is_new=not was_stuck)
            return False
        if self._false.pop(point, None) is not None:
            self._clear(point)
        self._keep(point, rows)
        while channel.falls:
            if (fall := channel.falls.pop()).kind is not FallKind.ROLLOVER:
                text = f"{_label(point)} went from {fall.before_kwh:g} to {fall.after_kwh:g} ({fall.kind.name.lower()})"
                self._alarm(point, text, reading.seconds)
        return True

    def _new_channel(self, point: Point) -> Channel:
        if (most_kw := self.ranges[point].most_kw) is not None:
            return TotalChannel(most_kw)
        is_held = point.kind == WEATHER or (point.quantity.endswith(KW) and point not in (PEAK, LIMIT))
        return HeldChannel() if is_held else Channel()

    def _is_at_cap(self, point: Point) -> bool:
        cap_kw = self._caps.get((point.kind, point.name), math.inf)
        return point.quantity != AVAILABLE and self._latest[point].value >= _AT_CAP * cap_kw

    def _keep(self, point: Point, rows: list[Row]) -> None:
        if rows and (capped := self._capped_steps.get(point)):
            self._capped_steps[point] = {start for start in capped if start > rows[-1].start}
            rows = [row._replace(quality=Quality.CAPPED) if row.start in capped else row for row in rows]
        # Under a wrong clock they would replace the rows of other hours.
        if rows and Alarm.DOUBTFUL_CLOCK not in self._alarms.active:
            self._history.add(point, rows)

    def _is_stuck(self, point: Point, channel: Channel) -> bool:
        latest = self._latest[point]
        still_s = latest.seconds - channel.changed_at
        if not isinstance(channel, TotalChannel):
            return latest.value != 0 and still_s >= self.ranges[point].stuck_s
        if still_s < _STUCK_TOTAL_S:
            return False
        span = self._steps_between(max(channel.changed_at + self.grid.step_s, latest.seconds - 86400), latest.seconds)
        kw = self.history(point._replace(quantity=KW), span) * (1 if point.quantity == DRAWN else -1)
        return float(kw[kw > 0].sum()) * span.step_minutes / 60 > _STUCK_TOTAL_KWH

    def _distrust(self, point: Point, since: float, seconds: float, *, is_new: bool) -> None:
        self._false[point] = seconds
        self._alarm(point, f"{_label(point)} is stuck at {self._latest[point].value:g}", seconds)
        if is_new:
            self.retractions += 1
            span = self._steps_between(since, seconds)
            self._history.add(point, [Row(start, span.step_minutes, math.nan) for start in span.starts.tolist()])

    def _steps_between(self, since: float, until: float) -> Span:
        first, step_s = self.grid.start_of(since), self.grid.step_s
        return Span(first // 60, max(self.grid.start_of(until) - first, 0) // step_s, step_s // 60)

    def _review(self, seconds: float) -> None:
        """Once a step: end the alarms that have not come again, and notice the meters that have fallen silent."""
        for point in [point for point, until in self._alarmed.items() if until <= seconds]:
            self._clear(point)
        for point in self._channels:
            silent_s = seconds - max(self._latest[point].seconds, self._false.get(point, 0.0))
            is_meter = point.kind in (LOAD, BOUNDARY, CONNECTION) and point.quantity in (KW, DRAWN, FED)
            if is_meter and _SILENT_STEPS * self.grid.step_s <= silent_s < 60 * DAY_MINUTES:
                self._alarm(point, f"{_label(point)} has a gap: no reading for {silent_s / 60:.0f} minutes", seconds)
                self._false[point] = self._latest[point].seconds

    def _alarm(self, point: Point, text: str, seconds: float) -> None:
        self._alarmed[point] = seconds + HELD_STEPS * self.grid.step_s
        self._alarms.set(Alarm.FALSE_READINGS, text, "/".join(point))

    def _clear(self, point: Point) -> None:
        self._alarmed.pop(point, None)
        self._alarms.set(Alarm.FALSE_READINGS, None, "/".join(point))

    def _save(self) -> None:
        if self._unsaved_at:
            self._history.save(self._latest, minute_of(self._unsaved_at))
        self._unsaved_at = None


def _label(point: Point) -> str:
    kind = f"the {point.kind} " * (point.kind in (LOAD, BOUNDARY, CONNECTION))
    return f"{point.quantity} of {kind}{point.name!r}"


def _unknown(point: Point, known: Collection[Point]) -> str:
    """Name the first part of the point that is wrong."""
    depth = next(depth for depth in range(3) if all(each[: depth + 1] != point[: depth + 1] for each in known))
    choices = ", ".join(dict.fromkeys(each[depth] for each in known if each[:depth] == point[:depth]))
    return f"{'.'.join(('meters', *point[:depth]))}: there is no {point[depth][:100]!r}. Name one of: {choices}."
