"""All that the operator keeps for its statements, in SQLite. Storing the same thing twice changes nothing."""

import sqlite3
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from messages.settlement.papers import MeterReport
from messages.timeline import Span, Timeline
from mries_common.files.stored import FORMAT, NewerFormatError

LEDGER_FILE = "ledger.sqlite"
_TABLES = """
CREATE TABLE owners (name TEXT, since INTEGER, until INTEGER, PRIMARY KEY (name, since));
CREATE TABLE boards (name TEXT PRIMARY KEY, peak_so_far_kw REAL, has_operator_loads INTEGER);
CREATE TABLE meters (
    owner TEXT, row TEXT, since INTEGER, until INTEGER, is_removed INTEGER, PRIMARY KEY (owner, row, since)
);
CREATE TABLE readings (
    owner TEXT, row TEXT, start INTEGER, end INTEGER, value REAL, is_spread INTEGER, PRIMARY KEY (owner, row, start)
) WITHOUT ROWID;
CREATE TABLE prices (name TEXT, start INTEGER, end INTEGER, value REAL, PRIMARY KEY (name, start)) WITHOUT ROWID;
CREATE TABLE terms (month TEXT PRIMARY KEY, json TEXT);
CREATE TABLE claims (month TEXT, owner TEXT, terms TEXT, alone REAL, PRIMARY KEY (month, owner));
CREATE TABLE issues (month TEXT, number INTEGER, is_provisional INTEGER, json TEXT, PRIMARY KEY (month, number));
CREATE TABLE undelivered (owner TEXT, month TEXT, number INTEGER, PRIMARY KEY (owner, month, number));
"""
_PRESENT_METER = "WHERE owner = ? AND row = ? AND NOT is_removed"
NEVER = 2**62


class Membership(NamedTuple):
    name: str
    since: int
    until: int


class Ledger:
    """Times are minutes since 1970. Each change is one transaction."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._db = sqlite3.connect(path := folder / LEDGER_FILE)
        try:
            (found,) = self._db.execute("PRAGMA user_version").fetchone()
            if found > FORMAT:
                raise NewerFormatError(f"{path} has format {found}, and this release reads {FORMAT}. Upgrade mries.")
            if not found:
                self._db.executescript(f"BEGIN; {_TABLES} PRAGMA user_version = {FORMAT}; COMMIT")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._db.close()

    # Owners and their meters.

    def memberships(self) -> list[Membership]:
        return [Membership(*row) for row in self._db.execute("SELECT * FROM owners ORDER BY since, rowid")]

    def note_owners(self, names: Collection[str], minute: int) -> None:
        """Those who are new are billed from this time, and those who are gone until it."""
        present = [own.name for own in self.memberships() if own.until == NEVER]
        with self._db as db:
            for name in (name for name in present if name not in names):
                db.execute("UPDATE owners SET until = ? WHERE name = ? AND until = ?", (minute, name, NEVER))
            for name in (name for name in names if name not in present):
                db.execute("INSERT OR REPLACE INTO owners VALUES (?, ?, ?)", (name, minute, NEVER))

    def reported_until(self, owner: str) -> dict[str, int] | None:
        """For each meter that its board should have. None if it has never reported."""
        if not self._db.execute("SELECT 1 FROM boards WHERE name = ?", (owner,)).fetchone():
            return None
        return dict(self._db.execute("SELECT row, until FROM meters WHERE owner = ? AND NOT is_removed", (owner,)))

    def is_fitted(self, owner: str, row: str, span: Span) -> np.ndarray:
        """The steps in which the hub had this meter. One comes or goes with the devices that use its carrier."""
        query = "SELECT since, until, is_removed FROM meters WHERE owner = ? AND row = ?"
        steps = np.zeros(span.steps, dtype=bool)
        for since, until, is_removed in self._db.execute(query, (owner, row)):
            steps |= (since <= span.starts) & (span.starts < (until if is_removed else NEVER))
        return steps

    def add_report(self, owner: str, report: MeterReport, step_minutes: int) -> bool:
        """Whether anything in it was new. A reading that is stored stays as it is."""
        before = self.reported_until(owner)
        with self._db as db:
            db.execute("INSERT OR IGNORE INTO boards VALUES (?, ?, 0)", (owner, report.peak_so_far_kw))
            db.execute("UPDATE boards SET has_operator_loads = ? WHERE name = ?", (report.has_operator_loads, owner))
            for name, row in report.rows.items():
                span = Span(row.start, len(row.kw), step_minutes)
                steps = zip(span.starts.tolist(), row.kw.tolist(), row.is_spread.tolist(), strict=True)
                db.executemany(
                    "INSERT OR IGNORE INTO readings VALUES (?, ?, ?, ?, ?, ?)",
                    [(owner, name, at, at + step_minutes, *read) for at, *read in steps if not np.isnan(read[0])],
                )
                if name in (before or ()):
                    db.execute(f"UPDATE meters SET until = max(until, ?) {_PRESENT_METER}", (span.end, owner, name))
                else:
                    since = 0 if before is None else row.start
                    db.execute("INSERT OR REPLACE INTO meters VALUES (?, ?, ?, ?, 0)", (owner, name, since, span.end))
            for name in (before or {}).keys() - report.rows.keys():
                db.execute(f"UPDATE meters SET is_removed = 1 {_PRESENT_METER}", (owner, name))
        return self.reported_until(owner) != before

    def readings(self, owner: str, row: str, start: int, end: int, value: str = "value") -> Timeline:
        """`value` may be `is_spread` instead."""
        query = f"SELECT start, end, {value} FROM readings WHERE owner = ? AND row = ? AND start >= ? AND start < ?"
        return self._timeline(query, owner, row, start, end)

    def first_reading(self) -> int | None:
        meters = self._db.execute("SELECT owner, row FROM meters").fetchall()
        query = "SELECT min(start) FROM readings WHERE owner = ? AND row = ?"
        return min(filter(None, (self._db.execute(query, meter).fetchone()[0] for meter in meters)), default=None)

    def site_facts(self) -> tuple[float, bool]:
        """The peak that was paid for at the start, and whether there are loads or generators outside the hubs."""
        peak_kw, has_loads = self._db.execute(
            "SELECT max(peak_so_far_kw), max(has_operator_loads) FROM boards"
        ).fetchone()
        return peak_kw or 0.0, bool(has_loads)

    # Prices and terms. The folder holds only the present ones.

    def keep_prices(self, name: str, line: Timeline) -> None:
        if len(line.starts):
            merged = line.over(self.prices(name, int(line.starts[0]), NEVER))
            rows = zip(merged.starts.tolist(), merged.ends.tolist(), merged.values.tolist(), strict=True)
            with self._db as db:
                db.execute("DELETE FROM prices WHERE name = ? AND start >= ?", (name, int(merged.starts[0])))
                db.executemany("INSERT INTO prices VALUES (?, ?, ?, ?)", [(name, *row) for row in rows])

    def prices(self, name: str, start: int, end: int) -> Timeline:
        return self._timeline(
            "SELECT start, end, value FROM prices WHERE name = ? AND end > ? AND start < ?", name, start, end
        )

    def priced_until(self, name: str, minute: int) -> int:
        """The end of the last price that starts before this time, or 0."""
        query = "SELECT end FROM prices WHERE name = ? AND start < ? ORDER BY start DESC LIMIT 1"
        return next((int(end) for (end,) in self._db.execute(query, (name, minute))), 0)

    def keep_terms(self, month: str, text: str) -> None:
        if text != self.terms(month):
            with self._db as db:
                db.execute("INSERT OR REPLACE INTO terms VALUES (?, ?)", (month, text))

    def terms(self, month: str) -> str | None:
        return next((text for (text,) in self._db.execute("SELECT json FROM terms WHERE month = ?", (month,))), None)

    # Claims and statements.

    def add_claim(self, month: str, owner: str, terms: str, alone: float) -> None:
        """It replaces a claim on other terms. The first claim on the same terms stands."""
        if self.claims(month).get(owner, ("", 0.0))[0] != terms:
            with self._db as db:
                db.execute("INSERT OR REPLACE INTO claims VALUES (?, ?, ?, ?)", (month, owner, terms, alone))

    def claims(self, month: str) -> dict[str, tuple[str, float]]:
        rows = self._db.execute("SELECT owner, terms, alone FROM claims WHERE month = ?", (month,))
        return {owner: (terms, alone) for owner, terms, alone in rows}

    def add_issue(self, month: str, number: int, is_provisional: bool, text: str, owners: Collection[str]) -> None:
        with self._db as db:
            db.execute("INSERT INTO issues VALUES (?, ?, ?, ?)", (month, number, is_provisional, text))
            db.executemany("INSERT INTO undelivered VALUES (?, ?, ?)", [(name, month, number) for name in owners])

    def issues(self) -> list[tuple[str, int, bool]]:
        """The month and number of each, oldest first, and whether it is provisional."""
        return self._db.execute("SELECT month, number, is_provisional FROM issues ORDER BY month, number").fetchall()

    def issue(self, month: str, number: int) -> str:
        return str(
            self._db.execute("SELECT json FROM issues WHERE month = ? AND number = ?", (month, number)).fetchone()[0]
        )

    def undelivered(self) -> list[tuple[str, str, int]]:
        return self._db.execute("SELECT * FROM undelivered ORDER BY month, number").fetchall()

    def note_delivered(self, owner: str, month: str | None, number: int) -> None:
        with self._db as db:
            db.execute("DELETE FROM undelivered WHERE owner = ? AND month = ? AND number = ?", (owner, month, number))

    def _timeline(self, query: str, *values: object) -> Timeline:
        rows = np.array(self._db.execute(f"{query} ORDER BY start", values).fetchall(), dtype=np.float64).reshape(-1, 3)
        return Timeline(rows[:, 0].astype(np.int64), rows[:, 1].astype(np.int64), rows[:, 2])
