"""Pack a matrix on the QUANTUM grid, exactly, as its change from a base that both ends hold.

A row that stood still takes one bit. Any other is divided by its largest power of two, differenced along
the steps if that makes it smaller, and written with an adaptive Rice code; a mostly empty one as gaps and values.
"""

from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from messages.encoding.bits import BitReader, BitWriter, unzigzag
from messages.limits import MAX_CELLS, Dropped
from messages.rounds import LARGEST, QUANTUM, Array

Whole = NDArray[np.int64]

_LARGEST_CHANGE = int(2 * LARGEST / QUANTUM)
_SPARSE_SHARE = 0.4


def pack_matrix(matrix: Array, base: Array | None = None) -> bytes:
    writer = BitWriter()
    write_matrix(writer, matrix, base)
    return writer.to_bytes()


def unpack_matrix(data: bytes, base: Array | None = None) -> Array:
    reader = BitReader(data)
    matrix = read_matrix(reader, base)
    reader.finish()
    return matrix


def write_matrix(writer: BitWriter, matrix: Array, base: Array | None) -> None:
    if matrix.size > MAX_CELLS or not np.all(np.abs(matrix) <= LARGEST) or np.any(matrix % QUANTUM):
        raise ValueError(f"only up to {MAX_CELLS} multiples of {QUANTUM}, none beyond {LARGEST:g}, can be packed")
    if not writer.flag(matrix.size > 0):
        return
    # Rows that are each one number, as the pins of settling are, take fewer bits than their change would.
    if base is not None and base.shape == matrix.shape and not _is_simpler(matrix, base):
        writer.flag(True)
        matrix = matrix - base
    else:
        writer.flag(False)
        for length in matrix.shape:
            writer.natural(length - 1)
    change = (matrix / QUANTUM).astype(np.int64)
    if writer.flag(bool(change.any())):
        _write_rows(writer, change)


def read_matrix(reader: BitReader, base: Array | None) -> Array:
    if not reader.flag():
        return np.zeros((0, 0))
    if not reader.flag():
        rows, steps = reader.natural() + 1, reader.natural() + 1
        if rows * steps > MAX_CELLS:
            raise Dropped("oversized", f"a matrix of {rows} by {steps}")
        base = np.zeros((rows, steps))
    elif base is None:
        raise Dropped("gap", "a change from a matrix that was not received")
    return base + _read_rows(reader, *base.shape) * QUANTUM if reader.flag() else base


def _is_simpler(matrix: Array, base: Array) -> bool:
    return not np.diff(matrix).any() and bool(np.diff(base).any())


def _write_rows(writer: BitWriter, change: Whole) -> None:
    common = np.bitwise_or.reduce(change, axis=1)
    shifts = np.frexp(common & -common)[1] - 1
    plain = change >> np.maximum(shifts, 0)[:, None]
    differences = plain.copy()
    differences[:, 1:] -= plain[:, :-1]
    differenced = _rough_bits(differences) < _rough_bits(plain)
    rest = np.where(differenced[:, None], differences, plain)
    zigzagged = (rest << 1) ^ (rest >> 63)
    last_shift = width = 0
    for shift, is_differenced, numbers in zip(shifts.tolist(), differenced.tolist(), zigzagged, strict=True):
        if writer.flag(shift >= 0):
            writer.signed(shift - last_shift)
            writer.flag(is_differenced)
            last_shift, width = shift, _write_numbers(writer, numbers.tolist(), width)


def _write_numbers(writer: BitWriter, numbers: list[int], last_width: int) -> int:
    steps = len(numbers)
    if writer.flag(steps - numbers.count(0) < _SPARSE_SHARE * steps):
        places = [place for place, number in enumerate(numbers) if number]
        writer.natural(len(places) - 1)
        gaps = [after - before - 1 for before, after in zip([-1, *places], places, strict=False)]
        writer.series(gaps, _gap_width(steps, len(places)))
        numbers = [numbers[place] - 1 for place in places]
    width = (sum(numbers[:3]) // 6).bit_length()
    writer.signed(width - last_width)
    writer.series(numbers, width)
    return width


def _read_rows(reader: BitReader, rows: int, steps: int) -> Whole:
    change = np.zeros((rows, steps), dtype=np.int64)
    shift = width = 0
    for index in range(rows):
        if not reader.flag():
            continue
        shift += reader.signed()
        differenced = reader.flag()
        rest, width = _read_numbers(reader, steps, width)
        row = list(accumulate(rest)) if differenced else rest
        if not 0 <= shift < 63 or max(max(row), -min(row)) > _LARGEST_CHANGE >> shift:
            raise Dropped("malformed", "a row is out of range")
        change[index] = [number << shift for number in row]
    return change


def _read_numbers(reader: BitReader, steps: int, width: int) -> tuple[list[int], int]:
    if not reader.flag():
        width += reader.signed()
        return list(map(unzigzag, reader.series(steps, width))), width
    count = reader.natural() + 1
    ends = list(accumulate(gap + 1 for gap in reader.series(min(count, steps), _gap_width(steps, count))))
    if count > steps or ends[-1] > steps:
        raise Dropped("malformed", "a row is too long")
    width += reader.signed()
    numbers = [0] * steps
    for end, number in zip(ends, reader.series(count, width), strict=True):
        numbers[end - 1] = unzigzag(number + 1)
    return numbers, width


def _rough_bits(numbers: Whole) -> Whole:
    return np.asarray((np.frexp(numbers)[1] + (numbers != 0)).sum(axis=1), dtype=np.int64)


def _gap_width(steps: int, count: int) -> int:
    return (steps // (2 * count)).bit_length()
