"""A statement as a page that prints well, and as CSV."""

from datetime import datetime
from pathlib import Path
from typing import NamedTuple

from messages.settlement.papers import Heading
from messages.settlement.wording import Line
from mries_common.files.atomic import write_atomically
from mries_common.pages.environment import render
from mries_common.tables import csv_text

STATEMENTS_FOLDER = "statements"
_PAGE = Path(__file__).with_name("templates") / "statement.html.j2"
_COLUMNS = ("party", "month", "number", "status", "line", "drawn_kwh", "fed_kwh", "amount", "currency", "explanation")


class Document(NamedTuple):
    heading: Heading
    party: str
    verdict: str
    """Who pays or receives how much, as a sentence."""
    sections: dict[str, list[Line]]
    notes: list[str]

    def page(self) -> str:
        heading = self.heading
        start, end, issued = (_readable(time) for time in (heading.start, heading.end, heading.issued))
        title = f"Statement for {self.party}, {datetime.fromisoformat(f'{heading.month}-01'):%B %Y}"
        return render(_PAGE, title=title, start=start, end=end, issued=issued, **self._asdict())

    def table(self) -> str:
        """The notes are rows too, so that nothing is lost where only the table is read."""
        heading = self.heading
        first = (self.party, heading.month, heading.number, "provisional" if heading.is_provisional else "final")
        rows: list[tuple[object, ...]] = [
            (*first, line.name, line.drawn_kwh, line.fed_kwh, line.amount + 0.0, heading.currency, line.explanation)
            for lines in self.sections.values()
            for line in lines
        ]
        notes = (self.verdict, f"From {heading.start} to {heading.end}. Issued {heading.issued}.", *self.notes)
        return csv_text(_COLUMNS, rows + [(*first, "note", None, None, None, None, note) for note in notes])

    def write(self, folder: Path, stem: str) -> None:
        write_atomically(folder / f"{stem}.html", self.page())
        write_atomically(folder / f"{stem}.csv", self.table())


def _readable(time: str) -> str:
    moment = datetime.fromisoformat(time)
    return f"{moment.day} {moment:%B %Y, %H:%M} (UTC{time[16:].removesuffix('+00:00')})"
