"""The limits of the protocol, and the error for a message that must be dropped."""

from typing import Literal

MAX_MESSAGE_BYTES = 16 * 2**20
MAX_CELLS = 2**21
"""Of one matrix: four weeks of quarter hours for a region with 780 channels."""
MAX_STEPS = 3_000
"""Of one plan."""
MAX_TOTALS = 2**16
MAX_ROUND = 10**6
MAX_TEXT = 2000

DropReason = Literal[
    "malformed",
    "oversized",
    "other_version",
    "wrong_topic",
    "wrong_shape",
    "repeated",
    "stale",
    "other_run",
    "gap",
    "altered",
    "unsealed",
]


class Dropped(Exception):
    """A message that cannot be used. The receiver counts it and carries on."""

    def __init__(self, reason: DropReason, detail: str = "") -> None:
        super().__init__(f"{reason}: {detail}" if detail else reason)
        self.reason: DropReason = reason
