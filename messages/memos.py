"""A memo is a message that belongs to no run. These are the things that one can be about."""

from enum import IntEnum

TIME_BYTES = 5
"""Of the seconds since 1970."""


class Subject(IntEnum):
    """The numbers are sent, so they never change. A receiver ignores a subject that it does not know."""

    WELCOME = 0
    """From the aggregator, with its time: it is there, and reads memos."""
    STATUS = 1
    """From a board: its alarms, and its request for a plan."""
    METER_REPORT = 2
    STATEMENT = 3
