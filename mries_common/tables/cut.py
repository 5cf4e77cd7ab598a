"""Notice a table of numbers whose writing stopped in the middle of its last row."""

import re
from statistics import median

from mries_common.errors import InputError
from mries_common.tables.table import Table
from mries_common.tables.text import read_text

_COMPARED_ROWS = 200


def refuse_if_cut(table: Table) -> None:
    """Many sound files end without a line break, so that alone decides nothing. The last row must look cut too."""
    if len(table.rows) < 2:
        return
    *above, last = read_text(table.path).split("\n")[-2:]
    cells = table.rows[-1].cells
    if not (last.strip() and above):
        return
    separator = max(",;\t|" if table.comma_separated else ";\t|", key=above[0].count)
    filled = max(at for at, cell in enumerate(cells) if cell)
    others = [row.cells[filled] for row in table.rows[-_COMPARED_ROWS:-1] if row.cells[filled]]
    is_short = last.count(separator) < min(above[0].count(separator), len(table.header) - 1)
    if is_short or (filled and last.endswith(cells[filled]) and _looks_cut(cells[filled], others)):
        raise InputError(
            f"{table.path}, row {table.rows[-1].line}: the file seems cut short, as it ends in {last[-40:]!r}. "
            "Write it again, or end that row with a line break if it is whole"
        )


def _looks_cut(cell: str, others: list[str]) -> bool:
    if cell in others or not re.fullmatch(r"-?\d*[.,]?\d*", cell):
        return False
    if not cell[-1].isdecimal():
        return True
    if not others:
        return False
    is_start_of_all = len(others) > 1 and all(other.startswith(cell) for other in others)
    return is_start_of_all or not cell.strip("-0.,") or _decimals(cell) <= median(map(_decimals, others)) - 2


def _decimals(cell: str) -> int:
    """Beyond five, their number says nothing of a file's habits."""
    return min(len(re.sub(r"^[^.,]*[.,]?", "", cell)), 5)
