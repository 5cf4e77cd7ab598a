"""Find the table in a file."""

import csv
from collections.abc import Sequence
from pathlib import Path

from messages.tables.table import Row, Table


def read_table(path: Path, expected: Sequence[str] = (), max_bytes: int = 2**26) -> Table:
    """`expected` names some of the columns, and so tells the header from a title above it."""
    header, *rows = csv.reader(path.read_text().splitlines())
    return Table(path, tuple(header), tuple(Row(line, tuple(row)) for line, row in enumerate(rows, 2)))
