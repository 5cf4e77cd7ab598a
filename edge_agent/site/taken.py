"""The forecasts and commands that a board has taken from its site broker, so that none that is retained counts twice.

A broker sends its retained forecast again at each reconnection, though newer ones may have come unretained since. Only
that copy has the retain flag (MQTT 3.1.1, 3.3.1-8 and 3.3.1-9), and a forecast does not say when it was made. So a
retained one is new exactly if the board has not had it before.
"""

import contextlib
import hashlib
from pathlib import Path

from edge_agent.rolling.inputs import FORECAST_DAYS
from messages.timeline import DAY_MINUTES
from mries_common.files.atomic import write_atomically

TAKEN_FILE = "forecasts.taken"
REMEMBERED = FORECAST_DAYS * DAY_MINUTES
"""With one forecast a minute, any older one is refused as stale."""
_DIGEST_BYTES = 8


class TakenForecasts:
    """Their digests, end to end in a file, to outlast a restart. A disk that fails is no reason to stop."""

    def __init__(self, out: Path) -> None:
        self._path, self._digests = out / TAKEN_FILE, bytearray()
        with contextlib.suppress(OSError):
            self._digests += self._path.read_bytes()

    def __contains__(self, payload: bytes) -> bool:
        return _digest(payload) in self._digests

    def add(self, payload: bytes) -> None:
        self._digests += (digest := _digest(payload))
        with contextlib.suppress(OSError):
            if len(self._digests) > 2 * REMEMBERED * _DIGEST_BYTES:
                del self._digests[: -REMEMBERED * _DIGEST_BYTES]
                write_atomically(self._path, bytes(self._digests))
            else:
                with self._path.open("ab") as file:
                    file.write(digest)


def _digest(payload: bytes) -> bytes:
    return hashlib.sha256(payload).digest()[:_DIGEST_BYTES]
