"""What can be wrong on a board. The aggregator learns only which of these hold, and never a name or a number."""

from collections.abc import Iterable
from enum import IntEnum


class Alarm(IntEnum):
    """The numbers are sent, so they never change."""

    NO_SET_POINTS = 0
    NO_READINGS = 1
    FALSE_READINGS = 2
    DOUBTFUL_CLOCK = 3
    DISK = 4
    TRIPPED = 5
    NOT_FOLLOWING = 6
    DEVICE_UNREACHABLE = 7
    SHORTFALL = 8
    OUTSIDE_BAND = 9
    STALE_WEATHER = 10
    INTERNAL_ERROR = 11


_WORDS: dict[int, str] = {
    Alarm.NO_SET_POINTS: "no set points",
    Alarm.NO_READINGS: "no readings",
    Alarm.FALSE_READINGS: "readings that cannot be true",
    Alarm.DOUBTFUL_CLOCK: "its clock and the aggregator's disagree",
    Alarm.DISK: "trouble with its disk",
    Alarm.TRIPPED: "a device has tripped",
    Alarm.NOT_FOLLOWING: "a device does not follow its set point",
    Alarm.DEVICE_UNREACHABLE: "a device cannot be reached",
    Alarm.SHORTFALL: "a load or a reserve cannot be met",
    Alarm.OUTSIDE_BAND: "it is outside its band",
    Alarm.STALE_WEATHER: "its weather forecast is old",
    Alarm.INTERNAL_ERROR: "an internal error",
}


def words_for(alarms: Iterable[int]) -> str:
    return "; ".join(_WORDS.get(alarm, f"alarm {alarm}") for alarm in alarms)
