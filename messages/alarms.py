"""What can be wrong on a board. The aggregator learns only which of these hold, and never a name or a number."""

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
