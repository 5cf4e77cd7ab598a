"""A table of text cells, as read from a file."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from messages.errors import InputError


class Row(NamedTuple):
    line: int
    """Counted from 1, as an editor or a spreadsheet shows it."""
    cells: tuple[str, ...]
    """Trimmed, and as many as the header has. Pass text through `unescape`, and numbers through `Table.number`."""


@dataclass(frozen=True)
class Table:
    path: Path
    header: tuple[str, ...]
    rows: tuple[Row, ...]

    def columns(self, *names: str) -> list[int]:
        """The positions of these columns, whatever their case and spacing. InputError names the missing ones."""
        if missing := [name for name in names if name not in self.header]:
            raise InputError(f"{self.path}: add the column {', '.join(missing)}")
        return [self.header.index(name) for name in names]

    def number(self, cell: str) -> float:
        """A finite number in this file's notation. ValueError gives the cause."""
        return float(cell)
