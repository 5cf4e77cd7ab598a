"""The operator's books: from the ledger and the folder to a month's draft, and from a draft to its statements."""

from dataclasses import replace
from pathlib import Path

from cloud_broker.folder import Site, load_site
from cloud_broker.settlement import months
from cloud_broker.settlement.contract import load_contract
from cloud_broker.settlement.draft import Draft, draft_of
from cloud_broker.settlement.issue import ISSUE_FILE, Issue, issue_of, write_issue
from cloud_broker.settlement.ledger import Ledger
from cloud_broker.settlement.overview import Issued, MonthSoFar
from cloud_broker.settlement.price_history import LIKE_DAYS_MINUTES, MonthTerms, filed_prices, prices_over
from messages.rounds import Array
from messages.settlement.cents import whole
from messages.settlement.papers import CONNECTION, MeterReport
from messages.timeline import DAY_MINUTES, Span

_CORRECTED_DAYS = 460
"""Boards keep their readings for this long."""


class Books:
    def __init__(self, folder: Path, site: Site) -> None:
        """`folder` is that of the statements. Call `follow` before all else. Times are in minutes since 1970."""
        self.folder, self.ledger, self.site = folder, Ledger(folder), site
        self._drafts: dict[str, Draft] = {}
        self._contract = ""
        self.written: dict[tuple[str, int], Issued] = {}

    def follow(self, site: Site, now: int) -> None:
        """Keep what the folder says now, since it may say something else when the month is closed."""
        self.ledger.note_owners(site.settings.regions, site.step_at(now))
        contract = load_contract(site.folder)
        known = {own.name for own in self.ledger.memberships()}
        if not contract.terms.shares.keys() <= known:
            # The folder also lists those who have yet to join.
            contract.check_names({*known, *load_site(site.folder).settings.regions})
        self._terms = MonthTerms.of(site, contract)
        self.ledger.keep_terms(months.month_at(now, site), self._terms.model_dump_json())
        if site is not self.site or repr(contract) != self._contract:
            self._filed = filed_prices(site, contract)
            first = max(self.ledger.memberships()[0].since, now - _CORRECTED_DAYS * DAY_MINUTES)
            for name, line in self._filed.items():
                # The last rows before it may stand in for later days, however old they are.
                last = int(line.ends[line.starts < first].max(initial=0))
                self.ledger.keep_prices(name, line.since(min(last, first) - LIKE_DAYS_MINUTES))
            self.site, self._contract = site, repr(contract)
            self._drafts.clear()

    def add_report(self, owner: str, report: MeterReport) -> None:
        if self.ledger.add_report(owner, report, self.site.step_minutes):
            self._drafts.clear()

    def open_months(self, now: int) -> list[str]:
        """Those that have ended and have no final statement. Billing begins with the site's first reading."""
        if (first := self.ledger.first_reading()) is None:
            return []
        final = {month for month, _, is_provisional in self.ledger.issues() if not is_provisional}
        ended = months.ended_months(max(first, now - _CORRECTED_DAYS * DAY_MINUTES), now, self.site)
        return [month for month in ended if month not in final]

    def draft(self, month: str) -> Draft:
        if month not in self._drafts:
            self._drafts[month] = self._draft_until(month, months.start_of(months.after(month), self.site))
        return self._drafts[month]

    def month_so_far(self, until: int) -> MonthSoFar | None:
        month, first = months.month_at(until, self.site), self.ledger.first_reading()
        if first is None or until <= max(first, months.start_of(month, self.site)):
            return None
        draft = self._draft_until(month, until)
        return MonthSoFar(draft.span, draft.settled({}))

    def import_kw(self, span: Span) -> Array:
        owners = [own.name for own in self.ledger.memberships()]
        owner = next((name for name in owners if CONNECTION in (self.ledger.reported_until(name) or ())), "")
        return self.ledger.readings(owner, CONNECTION, span.start, span.end).means(span.starts, span.step_minutes)

    def latest(self, month: str) -> Issue | None:
        numbers = [number for each, number, _ in self.ledger.issues() if each == month]
        return self.issued(month, numbers[-1]) if numbers else None

    def issued(self, month: str, number: int) -> Issue:
        return Issue.model_validate_json(self.ledger.issue(month, number))

    def issue(self, draft: Draft, now: int) -> Issue | None:
        """None if it would say nothing new. The ledger has it before any file or board does."""
        before = self.latest(draft.month)
        issue = issue_of(draft, self.ledger.claims(draft.month), before, self.site, now)
        if before and issue.says_the_same_as(before):
            return None
        self.ledger.add_issue(issue.month, issue.number, issue.is_provisional, issue.model_dump_json(), draft.weights)
        # A later month may count on this one's peak.
        self._drafts = {month: each for month, each in self._drafts.items() if month <= issue.month}
        return issue

    def write_missing_files(self) -> None:
        for month, number, _ in self.ledger.issues():
            if (month, number) not in self.written:
                issue = self.issued(month, number)
                if not (self.folder / issue.name / ISSUE_FILE).exists():
                    write_issue(issue, self.folder)
                figures = whole(issue.settlement.invoices.total), issue.settlement.site_saving
                self.written[month, number] = Issued(issue.name, month, number, issue.is_provisional, *figures)

    def _draft_until(self, month: str, end: int) -> Draft:
        site, first = self.site, self.ledger.first_reading() or 0
        span = months.steps_between(max(months.start_of(month, site), months.step_from(first, site)), end, site)
        if (stored := self.ledger.terms(month)) is None:
            self.ledger.keep_terms(month, stored := self._terms.model_dump_json())
        terms = MonthTerms.model_validate_json(stored)
        prices, missing = prices_over(span, terms, site, self._filed, self.ledger)
        prices = replace(prices, peak_so_far_kw=self._peak_so_far_kw(month, terms.settings["peak_period"]))
        return draft_of(month, span, site, self.ledger, terms, prices, missing)

    def _peak_so_far_kw(self, month: str, period: str | None) -> float:
        """The highest that has been billed in the same peak period, or that the boards' folders began with."""
        same = month[: {"month": 7, "year": 4, None: 0}[period]]
        earlier = {each for each, _, _ in self.ledger.issues() if each < month and each.startswith(same)}
        peaks_kw = [issue.settlement.highest_import_kw for issue in map(self.latest, earlier) if issue]
        is_first_period = months.month_at(self.ledger.memberships()[0].since, self.site).startswith(same)
        return max([self.ledger.site_facts()[0] * is_first_period, *peaks_kw])
