"""Pack a matrix on the QUANTUM grid, exactly, as its change from a base that both ends hold.

A row that stood still takes one bit. Any other is divided by its largest power of two, differenced along
the steps if that makes it smaller, and written with an adaptive Rice code; a mostly empty one as gaps and values.
"""

from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from messages.bits import BitReader, BitWriter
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
    if base is not None and base.shape == matrix.shape:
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


def _write_rows(writer: BitWriter, change: Whole) -> None:
    common = np.bitwise_or.reduce(change, axis=1)
    shifts = np.frexp(common & -common)[1] - 1
    plain = change >> np.maximum(shifts, 0)[:, None]
    differences = np.diff(plain, axis=1, prepend=0)
    differenced = _rough_bits(differences) < _rough_bits(plain)
    residuals = np.where(differenced[:, None], differences, plain)
    naturals = (residuals << 1) ^ (residuals >> 63)
    last_shift = last_width = 0
    for shift, is_differenced, row in zip(shifts.tolist(), differenced.tolist(), naturals.tolist(), strict=True):
        if not writer.flag(shift >= 0):
            continue
        writer.signed(shift - last_shift)
        writer.flag(is_differenced)
        if writer.flag(len(row) - row.count(0) < _SPARSE_SHARE * len(row)):
            places = [place for place, number in enumerate(row) if number]
            writer.natural(len(places) - 1)
            gaps = [after - before - 1 for before, after in zip([-1, *places], places, strict=False)]
            writer.series(gaps, _gap_width(len(row), len(places)))
            row = [row[place] - 1 for place in places]
        width = (sum(row[:3]) // 6).bit_length()
        writer.signed(width - last_width)
        writer.series(row, width)
        last_shift, last_width = shift, width


def _read_rows(reader: BitReader, rows: int, steps: int) -> Whole:
    change = np.zeros((rows, steps), dtype=np.int64)
    shift = width = 0
    for row in change:
        if not reader.flag():
            continue
        shift += reader.signed()
        differenced = reader.flag()
        places = None
        if reader.flag():
            count = reader.natural() + 1
            places = list(accumulate(gap + 1 for gap in reader.series(count, _gap_width(steps, count))))
        width += reader.signed()
        numbers = reader.series(len(places) if places else steps, width)
        if not 0 <= shift < 63 or max(numbers) << shift > 4 * _LARGEST_CHANGE or (places and places[-1] > steps):
            raise Dropped("malformed", "a row is out of range")
        if places:
            row[np.array(places) - 1] = np.array(numbers) + 1
        else:
            row[:] = numbers
        row[:] = (row >> 1) ^ -(row & 1)
        if differenced:
            np.cumsum(row, out=row)
        if np.abs(row).max() > _LARGEST_CHANGE >> shift:
            raise Dropped("malformed", "a row is out of range")
        row <<= shift
    return change


def _rough_bits(numbers: Whole) -> NDArray[np.integer]:
    return np.asarray(np.frexp(numbers)[1].sum(axis=1) + np.count_nonzero(numbers, axis=1))


def _gap_width(steps: int, count: int) -> int:
    return (steps // (2 * count)).bit_length()
