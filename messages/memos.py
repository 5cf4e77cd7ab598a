"""A memo is a message that belongs to no run. Here are its subjects, and the bodies of the simple ones."""

from collections.abc import Iterable
from datetime import UTC, datetime
from enum import IntEnum

from messages.limits import Dropped

_TIME_BYTES = 4
_MOST_ALARM_BYTES = 8


class Subject(IntEnum):
    """The numbers are sent, so they never change. A receiver ignores a subject that it does not know."""

    WELCOME = 0
    """From the aggregator, with its time: it is there, and reads memos."""
    ALARMS = 1
    METER_REPORT = 2
    STATEMENT = 3
    REQUEST = 4
    """A board asks for a joint plan. The body is its reason, as a word."""
    ROOM = 5
    GRANT = 6
    LAYOUT = 7
    """The digest of a region's new boundaries. The aggregator asks with it, and a board that has them sends it back."""


def pack_time(moment: datetime) -> bytes:
    return (round(moment.timestamp()) % (1 << 8 * _TIME_BYTES)).to_bytes(_TIME_BYTES)


def unpack_time(body: bytes) -> datetime:
    if len(body) < _TIME_BYTES:
        raise Dropped("malformed", "a welcome with no time")
    return datetime.fromtimestamp(int.from_bytes(body[:_TIME_BYTES]), UTC)


def pack_alarms(alarms: Iterable[int]) -> bytes:
    bits = sum(1 << alarm for alarm in set(alarms))
    return bits.to_bytes(-(-bits.bit_length() // 8), "little")


def unpack_alarms(body: bytes) -> tuple[int, ...]:
    """A later release may send numbers that `Alarm` lacks."""
    if len(body) > _MOST_ALARM_BYTES:
        raise Dropped("oversized", "too many alarms")
    bits = int.from_bytes(body, "little")
    return tuple(alarm for alarm in range(bits.bit_length()) if bits >> alarm & 1)
