"""Find the table in a file: its separator, its header and its rows."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NamedTuple

from mries_common.errors import InputError
from mries_common.tables.numbers import is_number
from mries_common.tables.table import Row, Table, header_key
from mries_common.tables.text import (
    MAX_FILE_BYTES,
    UNREADABLE,
    byte_blocks,
    decode,
    decode_blocks,
    read_bytes,
    unreadable_letters,
)
from mries_common.tables.workbook import read_sheets

MAX_COLUMNS = 5_000
_MAX_CELLS = 100_000_000
_SEPARATORS = ",;\t|"
_ROWS_ABOVE_HEADER = 50
_PADDING = " \t\n\u00a0\u202f\u3000\u200b\ufeff\x00"
Top = Sequence[Sequence[str]]
"""The cells of a file's first rows."""
Progress = Callable[[float], None]
"""Is told the share of the file that has been read."""


def read_table(
    path: Path,
    expected: Sequence[str] = (),
    max_bytes: int = MAX_FILE_BYTES,
    max_rows: int | None = None,
    content: bytes | None = None,
) -> Table:
    """Read CSV in any common dialect and encoding, or an .xlsx workbook.

    `expected` names some of the columns, and so tells the header from a title above it.
    `content` stands in for the file's.
    """
    content = read_bytes(path, max_bytes) if content is None else content
    keys = {header_key(name) for name in expected}
    if _is_workbook(content, path):
        rows = _choose_sheet(read_sheets(content, path, max_bytes), path, lambda top: _best_header(top, keys)[0])
        return Table(path, *_split(_filled(rows), keys, path, max_rows), comma_separated=False)
    text, assumption = decode(content, path)
    separator, text = _separator(text, lambda top: _best_header(top, keys))
    header, body = _split(_filled(_parse([text], separator, path)), keys, path, max_rows, separator == ",")
    if UNREADABLE in text:
        wanted = [position for position, name in enumerate(header) if header_key(name) in keys]
        if garbled := [row.line for row in body if any(UNREADABLE in row.cells[position] for position in wanted)]:
            raise unreadable_letters(f"{path}, row {garbled[0]}")
    return Table(path, header, body, separator == ",", assumption)


class Grid(NamedTuple):
    """A file's rows that are not empty, of any length, with no header picked out."""

    path: Path
    rows: Callable[[Progress], Iterator[Row]]
    """Each call reads the file again, and holds only a small part of it at a time."""
    comma_separated: bool
    assumption: str


def read_grid(path: Path, is_data: Callable[[Sequence[str]], bool]) -> Grid:
    """For layouts that are no plain table. `is_data` tells a wanted row, and so the separator or the sheet."""

    def merit(top: Top) -> tuple[int, int]:
        unsplit = sum(mark in cell for cells in top for cell in cells for mark in ";\t|")
        return sum(map(is_data, top)), -unsplit

    if _is_workbook(next(byte_blocks(path), b""), path):
        sheets = read_sheets(read_bytes(path), path, MAX_FILE_BYTES)
        sheet = _choose_sheet(sheets, path, lambda top: merit(top)[0])
        return Grid(path, lambda progress: _filled(sheet), False, "")
    text, assumption = next(decode_blocks(byte_blocks(path), path))
    separator, undeclared = _separator(text, merit)
    declaration = len(text) - len(undeclared)

    def rows(progress: Progress) -> Iterator[Row]:
        texts = (piece.text for piece in decode_blocks(_reporting(path, progress), path))
        return _filled(_parse(chain([next(texts)[declaration:]], texts), separator, path))

    return Grid(path, rows, separator == ",", assumption)


def first_text(path: Path) -> str:
    """The ASCII characters at the start of a text file, in any encoding. Nothing for a workbook."""
    block = next(byte_blocks(path), b"")
    return "" if _is_workbook(block, path) else block[:400].decode("ascii", "ignore").replace("\0", "")


def _reporting(path: Path, progress: Progress) -> Iterator[bytes]:
    done = 0
    for block in byte_blocks(path):
        yield block
        done += len(block)
        progress(done / max(path.stat().st_size, done))


def _is_workbook(content: bytes, path: Path) -> bool:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old or password-protected workbook. Save it as plain .xlsx or as CSV")
    return content.startswith(b"PK\x03\x04")


def _separator(text: str, merit: Callable[[Top], tuple[int, int]]) -> tuple[str, str]:
    """The separator, and the text without a line that declares it."""
    if declared := re.match(r'"?sep=(.)"?[,; \t]*\n', text, re.IGNORECASE):
        return declared[1], text[declared.end() - 1 :]

    def top(separator: str) -> Top:
        reader = csv.reader(io.StringIO(text[: csv.field_size_limit()]), delimiter=separator, skipinitialspace=True)
        rows = islice(filter(any, reader), _ROWS_ABOVE_HEADER)
        return [[cell.strip(_PADDING) for cell in cells[:MAX_COLUMNS]] for cells in rows]

    return max(_SEPARATORS, key=lambda separator: merit(top(separator))), text


def _best_header(top: Top, keys: set[str]) -> tuple[int, int]:
    return max((_header_score(cells, keys) for cells in top), default=(0, 0))


def _header_score(cells: Sequence[str], keys: set[str]) -> tuple[int, int]:
    """A header has the most expected names and then, unlike a title or data, the most words."""
    cells = cells[:MAX_COLUMNS]
    names = {header_key(name) for cell in cells for name in (cell, re.split(r"[(\[]", cell)[0])}
    return len(names & keys), sum(any(map(str.isalpha, cell.strip()[:2])) for cell in cells)


def _parse(texts: Iterable[str], separator: str, path: Path) -> Iterator[Row]:
    # An unclosed quote would swallow all later rows into one cell, and with them this last line.
    end = "\x1e"
    lines = chain(chain.from_iterable(map(io.StringIO, texts)), ("\n", end))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == [end]:
                return
            if cells and cells[-1].endswith(f"\n{end}"):
                break
            yield Row(line, tuple(cells))
            line = reader.line_num + 1
    except csv.Error:
        pass
    raise InputError(f'{path}, row {line}: a cell never ends. Close its quote ("), or remove it')


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    for line, cells in rows:
        # A cell that needs no trimming is kept as it is, since a workbook's numbers are marked by their type.
        trimmed = tuple([cell if (bare := cell.strip(_PADDING)) == cell else bare for cell in cells])
        if any(trimmed):
            yield Row(line, trimmed)


def _choose_sheet(sheets: dict[str, list[Row]], path: Path, merit: Callable[[Top], int]) -> list[Row]:
    scores = {}
    for name, rows in sheets.items():
        if header_key(name) == header_key(path.stem):
            return rows
        if top := list(islice(_filled(rows), _ROWS_ABOVE_HEADER)):
            scores[name] = merit([row.cells[:MAX_COLUMNS] for row in top])
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        names = ", ".join(map(repr, best))
        raise InputError(f"{path}: the sheets {names} could each be the table. Name the right one {path.stem!r}")
    return sheets[best[0]] if best else []


def _split(
    rows: Iterator[Row], keys: set[str], path: Path, max_rows: int | None, comma_separated: bool = False
) -> tuple[tuple[str, ...], tuple[Row, ...]]:
    top = list(islice(rows, _ROWS_ABOVE_HEADER))
    if not top:
        raise InputError(f"{path}: the file is empty. Export or write it again")
    start = max(range(len(top)), key=lambda index: _header_score(top[index].cells, keys))
    names = top[start].cells
    width = max(position for position, name in enumerate(names) if name) + 1
    if width > MAX_COLUMNS:
        raise InputError(f"{path}: {width:,} columns are over the limit of {MAX_COLUMNS:,}. Remove the unused ones")
    body = top[start + 1 :] + list(islice(rows, None if max_rows is None else max_rows + 1))
    if max_rows is not None and len(body) > max_rows:
        raise InputError(f"{path}: over the limit of {max_rows:,} rows. Cut the table down to the part you need")
    if len(body) * width > _MAX_CELLS:
        raise InputError(f"{path}: over the limit of {_MAX_CELLS:,} cells. Cut the table down")
    if slipped := slipped_rows(body, width, len(names), comma_separated):
        raise InputError(f"{path}, row {', '.join(map(str, slipped[:10]))}: {too_many_cells(width)}")
    return names[:width], fitted(body, width)


def fitted(rows: Iterable[Row], width: int) -> tuple[Row, ...]:
    blanks = ("",) * width
    return tuple(row if len(row.cells) == width else Row(row.line, (row.cells + blanks)[:width]) for row in rows)


def slipped_rows(body: Sequence[Row], named: int, separated: int, comma_separated: bool) -> list[int]:
    """A remark beside the table is harmless. A number there means that the cells have slipped."""
    slipped = [row.line for row in body if _has_slipped(row.cells, named, separated)]
    return slipped or (_split_by_decimal_commas(body, separated) if comma_separated else [])


def too_many_cells(width: int) -> str:
    return (
        f"more cells than the header's {width}. "
        "Name every column, and remove spare separators; with decimal commas, separate the cells by semicolons"
    )


def _has_slipped(cells: tuple[str, ...], named: int, separated: int) -> bool:
    return len(cells) > named and (any(cells[separated:]) or any(map(is_number, cells[named:])))


def _split_by_decimal_commas(body: Sequence[Row], separated: int) -> list[int]:
    """Rows in which 0,5 may have pushed a number into a last column that the regular rows leave empty."""
    if all(row.cells[-1] for row in body if len(row.cells) == separated):
        return []
    return [
        line
        for line, cells in body
        if len(cells) > separated
        and is_number(cells[separated - 1])
        and any(a.removeprefix("-").isdecimal() and b.isdecimal() for a, b in pairwise(cells))
    ]
