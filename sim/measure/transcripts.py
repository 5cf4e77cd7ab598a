"""The transcripts of a run of many plans. They wait on disk, since a long run has more than fit in memory."""

import gzip
import pickle
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cloud_broker.record import Exchange

TRANSCRIPTS_FILE = "transcripts.pickle.gz"


class Plan(NamedTuple):
    """One attempt at a plan, as the aggregator saw it."""

    first_step: int
    """Where its horizon begins in the whole case."""
    steps: int
    """The horizon may reach past the case's end."""
    transcript: Sequence[Exchange]


class Transcripts:
    """A scratch file of our own making. It never goes into a run folder, because loading a pickle can run code."""

    def __init__(self, scratch: Path) -> None:
        self._path = scratch / TRANSCRIPTS_FILE

    def add(self, plan: Plan) -> None:
        with gzip.open(self._path, "ab", compresslevel=1) as file:
            pickle.dump(tuple(plan), file)

    def __iter__(self) -> Iterator[Plan]:
        if self._path.exists():
            with gzip.open(self._path) as file:
                while file.peek(1):
                    yield Plan(*pickle.load(file))
