"""Read a region's folder whose profiles.csv may hold years, within a board's memory.

The usual reader holds about 1.4 kB for each row. So a plain file goes through it a piece at a time, with every check.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge_agent.case import Case
from edge_agent.casefiles.layout import PROFILES
from edge_agent.casefiles.limits import MAX_PROFILE_ROWS
from edge_agent.casefiles.loading import load_open
from messages.rounds import Array
from mries_common.errors import InputError

PIECE_ROWS = 1000
_PLAIN_ROW = re.compile(rb"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:00)?(Z|[+-]\d\d:\d\d)?(,(-?\d+(\.\d+)?(e[+-]?\d+)?)?)*\r?\n?")
"""Such a row means the same whatever the others hold."""


class LongCase(NamedTuple):
    case: Case
    """With no times and no profiles."""
    times: NDArray[np.bytes_]
    profiles: dict[str, Array]


def load_long(folder: Path) -> LongCase:
    """As `load_open`, with the rows in arrays."""
    with suppress(InputError, OSError):
        pieces = [_as_arrays(load_open(folder, text)) for text in _pieces(folder / f"{PROFILES}.csv")]
        if pieces and all(piece.case == pieces[0].case for piece in pieces):
            names = set.intersection(*(set(piece.profiles) for piece in pieces))
            profiles = {name: _joined([piece.profiles[name] for piece in pieces]) for name in names}
            return LongCase(pieces[0].case, _joined([piece.times for piece in pieces]), profiles)
    # Only the whole file gives an error its right row.
    return _as_arrays(load_open(folder))


def _pieces(path: Path) -> Iterator[bytes]:
    """Each has the header, and begins with the last row of the one before. None if the file is short, or not plain."""
    with path.open("rb") as file:
        header, count = file.readline(), 0
        for count, row in enumerate(file, 1):
            if not _PLAIN_ROW.fullmatch(row) or count > MAX_PROFILE_ROWS:
                return
        if count <= PIECE_ROWS:
            return
        file.seek(len(header))
        rows = [file.readline()]
        while more := list(islice(file, PIECE_ROWS)):
            rows = [rows[-1], *more]
            yield b"".join([header, *rows])


def _as_arrays(case: Case) -> LongCase:
    profiles = {name: np.array(values) for name, values in case.profiles.items()}
    return LongCase(case.model_copy(update={"times": (), "profiles": {}}), np.array(case.times, np.bytes_), profiles)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([parts[0], *(part[1:] for part in parts[1:])])
