"""When the operator asks the boards for what, and when it issues a month's statements.

The boards only ever reply. What to ask follows from the ledger alone, so a lost message or a restart of either end
only means asking again.
"""

import asyncio
import logging
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn, Protocol

from cloud_broker.folder import Site
from cloud_broker.settlement import months
from cloud_broker.settlement.books import Books
from cloud_broker.settlement.draft import Draft
from cloud_broker.settlement.ledger import NEVER
from cloud_broker.settlement.overview import BillsOverview
from messages.encoding.settlement_frames import pack, token_of, unpack
from messages.memos import Subject
from messages.settlement import papers as p
from messages.settlement.documents import STATEMENTS_FOLDER
from messages.timeline import DAY_MINUTES, minute_of, moment_at
from mries_common.clock import Clock
from mries_common.errors import InputError

log = logging.getLogger("mries")

# All in minutes.
_AFTER_MIDNIGHT = 15
"""A board has the day's last step only once a later reading has come."""
_FIRST_REPEAT = 15
_PROVISIONAL_AFTER = 60
"""From a month's end or from the aggregator's start, so that a board that is only restarting is not taken as away."""
_READINGS_PATIENCE, _CLAIM_PATIENCE = 120, 360
"""How long a board that is there is waited for."""
_LONGEST_PAUSE = 60
_CLOCK_SKEW = 5
_SHOWN_IMPORT = 35 * DAY_MINUTES

_CLAIM = "claim"


class Post(Protocol):
    """The aggregator's memos."""

    readers: dict[int, Callable[[str, bytes], None]]
    on_contact: list[Callable[[str], None]]

    def reaches(self, region: str) -> bool: ...

    def send(self, region: str, subject: Subject, body: bytes) -> bool: ...


class Clerk:
    """`overview` and `want_import` may be used from any thread."""

    def __init__(
        self, site: Callable[[], Site], out: Path, post: Post, clock: Clock, say: Callable[[str], None]
    ) -> None:
        self.overview = BillsOverview()
        self._books: Books | None = None
        self._loop = asyncio.get_running_loop()
        self._site, self._folder, self._post, self._clock, self._say = site, out / STATEMENTS_FOLDER, post, clock, say
        self._started = self._now = self._next = minute_of(clock.now())
        self._wake = asyncio.Event()
        self._inbox: list[tuple[str, p.Paper]] = []
        self._found_at: dict[str, int] = {}
        self._repeats: dict[tuple[str, str], tuple[int, int]] = {}
        """For each owner and each thing asked of it: when that was first asked, and when it is asked again."""
        self._midnight = self._so_far_until = self._import_fetched = 0
        self._wants_import = False
        post.readers |= dict.fromkeys((Subject.METER_REPORT, Subject.STATEMENT), self._receive)
        post.on_contact.append(self._on_contact)

    def want_import(self) -> None:
        """Fetch the connection's latest readings now, and not only after midnight. It costs a memo a step at most."""
        if (step := self._site().step_at(minute_of(self._clock.now()))) > self._import_fetched:
            self._import_fetched, self._wants_import = step, True
            self._loop.call_soon_threadsafe(self._wake.set)

    async def run(self) -> NoReturn:
        """No trouble with the bills may end the planning."""
        try:
            while True:
                now = minute_of(self._clock.now())
                if self._wake.is_set() or not self._now <= now < self._next:
                    self._wake.clear()
                    self._now, self._next = now, now + _LONGEST_PAUSE
                    self._work_or_complain()
                await self._clock.sleep(self._clock.nap_s(moment_at(self._next)), wake=self._wake)
        finally:
            if self._books:
                self._books.ledger.close()

    def _receive(self, owner: str, body: bytes) -> None:
        self._inbox.append((owner, unpack(body)))
        self._wake.set()

    def _on_contact(self, owner: str) -> None:
        """A board that keeps coming back is not waited for anew each time, or it would hold up everyone's bills."""
        if (now := minute_of(self._clock.now())) >= self._found_at.get(owner, 0) + DAY_MINUTES:
            self._found_at[owner] = now
        self._repeats = {
            (name, what): times
            for (name, what), times in self._repeats.items()
            if name != owner or what.startswith(_CLAIM)
        }
        self._wake.set()

    def _work_or_complain(self) -> None:
        try:
            self._work()
            problem = ""
        except (InputError, OSError, sqlite3.Error) as error:
            problem = f"{self._folder}: {error}" if isinstance(error, sqlite3.Error) else str(error)
        except Exception as error:
            if not self.overview.problem:
                log.exception("the bills failed")
            problem = f"an internal error: {error!r}"
        if problem and problem != self.overview.problem:
            self._say(f"no statements can be issued until this is mended: {problem}")
        self.overview = self.overview._replace(problem=problem)

    def _work(self) -> None:
        inbox, self._inbox, site = self._inbox, [], self._site()
        books = self._books = self._books or Books(self._folder, site)
        books.follow(site, self._now)
        for owner, paper in inbox:
            self._file(books, owner, paper)
        midnight = months.day_start(self._now - _AFTER_MIDNIGHT, site)
        self._look_again(months.day_start(midnight + DAY_MINUTES * 3 // 2, site) + _AFTER_MIDNIGHT)
        if midnight != self._midnight:
            # A board with one dead meter is asked ever more rarely, but its others are wanted each day.
            self._midnight, self._repeats = (
                midnight,
                {key: (first, self._now) for key, (first, _) in self._repeats.items()},
            )
        present = [own for own in books.ledger.memberships() if own.until == NEVER]
        behind = [name for name, since, _ in present if self._ask_for_meters(books, name, since, midnight)]
        self._wants_import = False
        for month in books.open_months(self._now - _AFTER_MIDNIGHT):
            if not self._close(books, books.draft(month)):
                break
        books.write_missing_files()
        for owner, month, number in books.ledger.undelivered():
            if self._is_due(owner, f"statement {month} {number}"):
                self._send(owner, books.issued(month, number).statement_of(owner))
        is_awaited = any(map(self._post.reaches, behind)) or self._now == self._started
        is_awaited = is_awaited and self._waits(max(midnight, self._started) + _PROVISIONAL_AFTER)
        if self._so_far_until != midnight and not is_awaited:
            self._tell_month_so_far(books, midnight)
        span = months.steps_between(site.step_at(self._now - _SHOWN_IMPORT), self._now, site)
        issues = tuple(sorted(books.written.values(), key=lambda issued: (issued.month, issued.number)))
        self.overview = self.overview._replace(issues=issues, import_span=span, import_kw=books.import_kw(span))

    def _file(self, books: Books, owner: str, paper: p.Paper) -> None:
        if isinstance(paper, p.MeterReport):
            step = books.site.step_minutes
            rows = {name: row for name, row in paper.rows.items() if name in p.METERED_ROWS}
            if all(row.start + len(row.kw) * step <= self._now + _CLOCK_SKEW for row in rows.values()):
                books.add_report(owner, paper._replace(rows=rows))
                if paper.has_more:
                    self._repeats.pop((owner, "meters"), None)
        elif isinstance(paper, p.Claim):
            for month in books.open_months(self._now):
                if (terms := books.draft(month).terms.get(owner)) and token_of(terms) == paper.terms:
                    books.ledger.add_claim(month, owner, paper.terms, paper.alone)
        elif isinstance(paper, p.Receipt):
            books.ledger.note_delivered(owner, paper.month, paper.number)

    def _ask_for_meters(self, books: Books, owner: str, since: int, midnight: int) -> bool:
        """Whether its readings end before the last midnight."""
        reported = books.ledger.reported_until(owner)
        is_behind = min((reported or {}).values(), default=since if reported is None else midnight) < midnight
        if not is_behind:
            self._repeats.pop((owner, "meters"), None)
        is_wanted = self._wants_import and (reported is None or p.CONNECTION in reported)
        if (is_behind and self._is_due(owner, "meters")) or is_wanted:
            self._send(owner, p.MeterRequest(books.site.step_minutes, reported or {p.CONNECTION: since}))
        return is_behind

    def _close(self, books: Books, draft: Draft) -> bool:
        """False while the month waits for a board that is there."""
        for owner in filter(self._post.reaches, draft.unreported):
            if self._waits(max(draft.span.end, self._found_at.get(owner, 0)) + _READINGS_PATIENCE):
                return False
        claims = books.ledger.claims(draft.month)
        tokens = {owner: token_of(terms) for owner, terms in draft.terms.items()}
        unclaimed = [owner for owner, token in tokens.items() if claims.get(owner, ("",))[0] != token]
        is_anyone_missing = draft.unreported or not all(map(self._post.reaches, unclaimed))
        if is_anyone_missing and self._waits(max(draft.span.end, self._started) + _PROVISIONAL_AFTER):
            return False
        is_waiting = False
        for owner in filter(self._post.reaches, unclaimed):
            if self._is_due(owner, what := f"{_CLAIM} {tokens[owner]}"):
                self._send(owner, draft.terms[owner])
            is_waiting |= self._waits(self._repeats[owner, what][0] + _CLAIM_PATIENCE)
        if not is_waiting and (issue := books.issue(draft, self._now)):
            kind = "provisional statements" if issue.is_provisional else "statements"
            self._say(f"issued the {kind} for {issue.month}: {self._folder / issue.name}")
        return not is_waiting

    def _tell_month_so_far(self, books: Books, midnight: int) -> None:
        so_far = books.month_so_far(midnight)
        self.overview, self._so_far_until = self.overview._replace(so_far=so_far), midnight
        for owner, bill in so_far.settlement.bills.items() if so_far else ():
            self._send(owner, p.PaymentSoFar(until=midnight, payment=bill.payment))

    def _is_due(self, owner: str, what: str) -> bool:
        """Whether to ask now. The pause before the next time is as long as the wait so far, and at most a day."""
        if not self._post.reaches(owner):
            return False
        first, again = self._repeats.get((owner, what), (self._now, self._now))
        if is_due := again <= self._now:
            again = self._now + min(max(self._now - first, _FIRST_REPEAT), DAY_MINUTES)
            self._repeats[owner, what] = first, again
        self._look_again(again)
        return is_due

    def _waits(self, until: int) -> bool:
        self._look_again(until)
        return self._now < until

    def _look_again(self, minute: int) -> None:
        if minute > self._now:
            self._next = min(self._next, minute)

    def _send(self, owner: str, paper: p.Paper) -> None:
        subject = Subject.METER_REPORT if isinstance(paper, p.MeterRequest) else Subject.STATEMENT
        self._post.send(owner, subject, pack(paper))
