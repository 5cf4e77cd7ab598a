"""The history of every point, by step, in SQLite. No fault of the disk or of the file reaches the caller.

New rows wait in a database in memory until `save` moves them to the file in one transaction. While that fails they
stay there, and are read from there.
"""

import json
import logging
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any

from edge_agent.alarms import Alarms
from edge_agent.equipment import Point
from edge_agent.metering.channel import Reading, Row
from messages.alarms import Alarm
from messages.timeline import DAY_MINUTES
from mries_common.files.stored import NewerFormatError

log = logging.getLogger("mries")

HISTORY_FILE = "meters.sqlite"
_ASIDE = f"{HISTORY_FILE}.damaged"
FORMAT = 1
KEPT_DAYS = 460
MOST_UNSAVED_ROWS = 60_000

# Rows are in the order of time, so that a step's rows share a page or two of the card.
_STEPS = """CREATE TABLE IF NOT EXISTS steps (
    start INTEGER, point INTEGER, minutes INTEGER, value REAL, quality INTEGER, PRIMARY KEY (start, point)
) WITHOUT ROWID"""
_POINTS = """CREATE TABLE IF NOT EXISTS points (
    id INTEGER PRIMARY KEY, name TEXT UNIQUE, latest_seconds REAL, latest_value REAL
)"""
_ID = "(SELECT id FROM points WHERE name = ?)"
_SELECT = f"""SELECT start, minutes, value, quality FROM steps WHERE point = {_ID} AND start >= ? AND start < ?
    AND typeof(minutes) = 'integer' AND minutes > 0 AND typeof(value) IN ('real', 'null')"""
_NAMED_ROWS = "SELECT start, name, minutes, value, quality FROM steps JOIN points ON point = id"
_OLDEST = "DELETE FROM steps WHERE (start, point) IN (SELECT start, point FROM steps WHERE start < ? LIMIT ?)"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


class History:
    def __init__(self, out: Path, alarms: Alarms) -> None:
        """NewerFormatError if a later release wrote the file."""
        self.path, self._alarms = out / HISTORY_FILE, alarms
        self._unsaved = _with_tables(sqlite3.connect(":memory:", check_same_thread=False))
        self._file: sqlite3.Connection | None = None
        self._is_damaged = self._is_writable = False
        self._replaced_at: int | None = None
        self._open_to_read()

    def latest(self) -> dict[Point, Reading]:
        rows = self._query("SELECT name, latest_seconds, latest_value FROM points WHERE latest_value IS NOT NULL", ())
        with suppress(ValueError, TypeError):
            return {Point(*json.loads(name)): Reading(float(seconds), float(value)) for name, seconds, value in rows}
        return {}

    def add(self, point: Point, rows: Iterable[Row]) -> None:
        """A row whose value is NaN takes back what its step had."""
        _insert(self._unsaved, [(row.start, _name(point), *row[1:]) for row in rows])

    def rows(self, point: Point, start: int, end: int) -> list[tuple[int, int, float | None, int]]:
        """Those that begin in this time, laid out as `Row`."""
        asked = (_name(point), start, end)
        found = (*self._query(_SELECT, asked), *self._unsaved.execute(_SELECT, asked))
        return list({row[0]: row for row in found}.values())

    def save(self, latest: Mapping[Point, Reading], now_minute: int) -> None:
        try:
            if self._is_damaged:
                self._replace_damaged()
                self._replaced_at = now_minute
            self._write(latest, now_minute)
        except (sqlite3.Error, OSError, NewerFormatError) as error:
            self._report(error)
            (count,) = self._unsaved.execute("SELECT count(*) FROM steps").fetchone()
            self._unsaved.execute(_OLDEST, (now_minute, max(count - MOST_UNSAVED_ROWS, 0)))
            with suppress(NewerFormatError):
                self._open_to_read()
        else:
            self._unsaved.execute("DELETE FROM steps")
            is_recent = self._replaced_at is not None and 0 <= now_minute - self._replaced_at < DAY_MINUTES
            text = f"{self.path} was damaged. It is kept as {_ASIDE}, and what could be read of it is in use"
            self._alarms.set(Alarm.DISK, text if is_recent else None, HISTORY_FILE)
        self._unsaved.commit()

    def close(self) -> None:
        if self._file:
            with suppress(sqlite3.Error):
                self._file.close()
        self._file, self._is_writable = None, False

    def __del__(self) -> None:
        self.close()
        self._unsaved.close()

    def _write(self, latest: Mapping[Point, Reading], now_minute: int) -> None:
        if self._file is None or not self._is_writable or not self.path.exists():
            self.close()
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._file, self._is_writable = _connected(self.path), True
        with self._file as file:
            rows = self._unsaved.execute(_NAMED_ROWS).fetchall()
            _insert(file, rows)
            file.executemany(
                "INSERT INTO points VALUES (NULL, ?1, ?2, ?3) "
                "ON CONFLICT (name) DO UPDATE SET latest_seconds = ?2, latest_value = ?3",
                [(_name(point), *reading) for point, reading in latest.items()],
            )
            # Little more goes than comes, so a clock that is years ahead cannot wipe the history.
            file.execute(_OLDEST, (now_minute - KEPT_DAYS * DAY_MINUTES, 2 * len(rows)))

    def _open_to_read(self) -> None:
        if self._file or self._is_damaged or not self.path.exists():
            return
        try:
            self._file, self._is_writable = _connected(self.path), True
        except sqlite3.Error as error:
            self._report(error)
            # On a disk that takes no writes, SQLite can open the file only if it is told that nobody writes to it.
            if not self._is_damaged and _code(error) != sqlite3.SQLITE_BUSY:
                with suppress(sqlite3.Error):
                    self._file = _read_only(self.path)

    def _query(self, query: str, values: Sequence[Any]) -> list[Any]:
        try:
            return self._file.execute(query, values).fetchall() if self._file else []
        except sqlite3.Error as error:
            self._report(error)
            return []

    def _report(self, error: Exception) -> None:
        self._is_damaged |= _code(error) in _DAMAGE
        self._is_writable &= _code(error) != sqlite3.SQLITE_READONLY
        text = f"{self.path} cannot be used: {error}. The meters' history is kept in memory meanwhile"
        self._alarms.set(Alarm.DISK, text, HISTORY_FILE)

    def _replace_damaged(self) -> None:
        """Keep the file aside, and copy what can still be read of it into a new one."""
        self.close()
        aside = self.path.with_name(_ASIDE)
        for suffix in ("-wal", "-shm", ""):
            with suppress(FileNotFoundError):
                Path(f"{self.path}{suffix}").replace(f"{aside}{suffix}")
        self._is_damaged = False
        log.warning("%s was damaged, and is now %s. What can be read of it is kept", self.path, aside.name)
        self._file, self._is_writable = _connected(self.path), True
        with suppress(sqlite3.Error), closing(sqlite3.connect(aside)) as old, self._file as new:
            # A file that was cut short opens only in this mode.
            old.execute("PRAGMA writable_schema = ON")
            for order in ("ASC", "DESC"):
                with suppress(sqlite3.DatabaseError):
                    rows = old.execute(f"{_NAMED_ROWS} ORDER BY start {order}")
                    while batch := rows.fetchmany(100):
                        _insert(new, batch)


def _code(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


@cache
def _name(point: Point) -> str:
    return json.dumps(point)


def _insert(database: sqlite3.Connection, rows: Sequence[tuple[Any, ...]]) -> None:
    """Each row has its point's name in place of the id."""
    database.executemany("INSERT OR IGNORE INTO points (name) VALUES (?)", dict.fromkeys((row[1],) for row in rows))
    database.executemany(f"INSERT OR REPLACE INTO steps VALUES (?, {_ID}, ?, ?, ?)", rows)


def _with_tables(database: sqlite3.Connection) -> sqlite3.Connection:
    database.executescript(f"BEGIN; {_STEPS}; {_POINTS}; PRAGMA user_version = {FORMAT}; COMMIT")
    return database


def _connected(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, timeout=0.1, check_same_thread=False)
    try:
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found > FORMAT:
            raise NewerFormatError(f"{path} has format {found}, and this release reads format {FORMAT}. Upgrade mries.")
        # With a write-ahead log, a commit does not wait for the card, and a power cut loses only the last ones.
        database.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 200;"
            "PRAGMA journal_size_limit = 1000000; PRAGMA cache_size = -256"
        )
        return database if found else _with_tables(database)
    except BaseException:
        database.close()
        raise


def _read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True, check_same_thread=False)
