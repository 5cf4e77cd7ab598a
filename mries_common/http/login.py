"""Who may use a page: its one password, the browsers that have given it, and a limit on guesses."""

import contextlib
import hashlib
import hmac
import logging
import os
import secrets
import unicodedata
from datetime import timedelta
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field

from mries_common.clock import Clock
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import load_json

log = logging.getLogger("mries")

PASSWORD_FILE, SESSIONS_FILE = "password.json", "sessions.json"
SHORTEST_PASSWORD, LONGEST_PASSWORD = 10, 200
ITERATIONS = 600_000
"""Of PBKDF2-HMAC-SHA256, as OWASP advises. scrypt's memory would count against a board's."""
SESSION = timedelta(days=30)
GUESSES_OF_ONE, GUESSES_OF_ALL, GUESS_WINDOW_S = 5, 30, 900.0
_MOST_SESSIONS = 20


class Password(BaseModel):
    format: Literal[1] = 1
    iterations: int = Field(ge=1, le=100 * ITERATIONS)
    salt: str = Field(pattern="^[0-9a-f]{32}$")
    digest: str = Field(pattern="^[0-9a-f]{64}$")

    def matches(self, text: str) -> bool:
        """This takes a good part of a second."""
        return hmac.compare_digest(_digest(text, self.salt, self.iterations), self.digest)


class _Sessions(BaseModel):
    format: Literal[1] = 1
    ends: dict[str, float] = Field(default_factory=dict)
    """In seconds since 1970, by a digest of the session's token and the password's salt."""


def set_password(out: Path, text: str) -> None:
    """It logs every browser out. A running program needs no restart."""
    if not SHORTEST_PASSWORD <= len(text) <= LONGEST_PASSWORD:
        raise InputError(f"The password must have {SHORTEST_PASSWORD} to {LONGEST_PASSWORD} characters.")
    salt = secrets.token_hex(16)
    password = Password(iterations=ITERATIONS, salt=salt, digest=_digest(text, salt, ITERATIONS))
    write_atomically(out / PASSWORD_FILE, password.model_dump_json() + "\n", mode=0o600)
    if os.name == "posix" and os.geteuid() == 0:
        # The service must be able to read what `sudo` has made.
        with contextlib.suppress(OSError):
            os.chown(out / PASSWORD_FILE, out.stat().st_uid, out.stat().st_gid, follow_symlinks=False)


def load_password(out: Path) -> Password | None:
    """None if there is none. InputError if it cannot be read."""
    path = out / PASSWORD_FILE
    return load_json(Password, path, "Set it again with `mries password`.") if path.exists() else None


class Sessions:
    """They outlast a restart. The file holds no token, so a copy of it lets nobody in."""

    def __init__(self, out: Path, clock: Clock) -> None:
        self._path, self._clock, self._ends = out / SESSIONS_FILE, clock, dict[str, float]()
        with contextlib.suppress(InputError):
            self._ends = load_json(_Sessions, self._path, "").ends

    def holds(self, token: str, password: Password) -> bool:
        return self._ends.get(_key(token, password), 0.0) > self._clock.now().timestamp()

    def begin(self, password: Password) -> str:
        token = secrets.token_urlsafe(32)
        self._ends[_key(token, password)] = (self._clock.now() + SESSION).timestamp()
        self._save()
        return token

    def end(self, token: str, password: Password) -> None:
        if self._ends.pop(_key(token, password), None):
            self._save()

    def _save(self) -> None:
        self._ends = dict(list(self._ends.items())[-_MOST_SESSIONS:])
        try:
            write_atomically(self._path, _Sessions(ends=self._ends).model_dump_json() + "\n", mode=0o600)
        except OSError as error:
            log.warning("a restart will forget the latest login or logout: %s: %s", self._path, error.strerror)


class Guesses:
    """The recent attempts that were not right."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._made = clock, list[tuple[float, str]]()

    def wait_s(self, peer: str) -> float:
        """0 if this client may try now. The attempt then counts at once, so that many at a time gain nothing."""
        now = self._clock.monotonic()
        self._made = [guess for guess in self._made if guess[0] > now - GUESS_WINDOW_S]
        own = [guess for guess in self._made if guess[1] == peer]
        for made, most in ((own, GUESSES_OF_ONE), (self._made, GUESSES_OF_ALL)):
            if len(made) >= most:
                return made[0][0] + GUESS_WINDOW_S - now
        self._made.append((now, peer))
        return 0.0

    def forgive(self, peer: str) -> None:
        self._made = [guess for guess in self._made if guess[1] != peer]


def _digest(text: str, salt: str, iterations: int) -> str:
    # A phone and a terminal may spell an accent differently.
    typed = unicodedata.normalize("NFKC", text).encode(errors="replace")
    return hashlib.pbkdf2_hmac("sha256", typed, bytes.fromhex(salt), iterations).hex()


def _key(token: str, password: Password) -> str:
    return hashlib.sha256(f"{password.salt} {token}".encode(errors="replace")).hexdigest()
