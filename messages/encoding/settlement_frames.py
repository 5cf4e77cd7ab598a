"""The papers of a settlement as bytes. The daily ones are packed in bits, and the monthly ones are mostly JSON."""

import hashlib
import json
import math
from itertools import groupby
from typing import TypeVar

import numpy as np

from messages.encoding.bits import BitReader, BitWriter, unzigzag, zigzag
from messages.limits import Dropped
from messages.rounds import Array
from messages.schema import Frozen
from messages.settlement import papers as p
from messages.settlement.cents import cents

# A kind's code is its place here, so the order never changes.
_KINDS: tuple[type[p.Paper], ...] = (
    *(p.MeterRequest, p.MeterReport, p.AloneTerms, p.Claim),
    *(p.RunBills, p.OwnerStatement, p.Receipt, p.PaymentSoFar),
)
_PER_KW, _PER_PRICE = 1000, 10**7
_MINUTE_BITS = 28
_READ, _SPREAD, _MISSING = range(3)

Wanted = TypeVar("Wanted", bound=p.Paper)


def pack(paper: p.Paper) -> bytes:
    head, writer = bytes([_KINDS.index(type(paper))]), BitWriter()
    if isinstance(paper, p.MeterRequest):
        writer.natural(paper.step_minutes)
        _write_starts(writer, paper.since)
    elif isinstance(paper, p.MeterReport):
        _write_report(writer, paper)
    elif isinstance(paper, p.PaymentSoFar):
        writer.fixed(paper.until, _MINUTE_BITS)
        writer.signed(cents(paper.payment))
    elif isinstance(paper, p.AloneTerms):
        head += paper.model_dump_json(exclude={"series"}, exclude_defaults=True).encode() + b"\0"
        writer.natural(paper.steps)
        for prices in paper.series:
            _write_series(writer, np.array(prices), _PER_PRICE)
    else:
        head += paper.model_dump_json(exclude_defaults=True).encode()
    return head + writer.to_bytes()


def unpack(body: bytes) -> p.Paper:
    """Raises Dropped, and nothing else, for bytes that are no paper."""
    if not body or body[0] >= len(_KINDS):
        raise Dropped("malformed", "an unknown paper")
    try:
        return _read(_KINDS[body[0]], body[1:])
    except (ValueError, TypeError, OverflowError, RecursionError):
        raise Dropped("malformed", "a paper with wrong fields") from None


def unpack_as(kind: type[Wanted], body: bytes) -> Wanted:
    if not isinstance(paper := unpack(body), kind):
        raise Dropped("malformed", "another paper than was asked for")
    return paper


def token_of(terms: p.AloneTerms) -> str:
    return hashlib.sha256(pack(terms)).hexdigest()[:12]


def _read(kind: type[p.Paper], body: bytes) -> p.Paper:
    if kind is p.AloneTerms:
        text, _, tail = body.partition(b"\0")
        reader = BitReader(tail)
        steps = _count(reader, least=1)
        series = [_read_series(reader, steps, _PER_PRICE).tolist() for _ in range(4)]
        return p.AloneTerms.model_validate(json.loads(text) | {"series": series})
    if issubclass(kind, Frozen) and kind is not p.PaymentSoFar:
        return kind.model_validate_json(body)
    reader = BitReader(body)
    if kind is p.MeterRequest:
        return p.MeterRequest(_count(reader), _read_starts(reader))
    if kind is p.MeterReport:
        return _read_report(reader)
    return p.PaymentSoFar(until=reader.fixed(_MINUTE_BITS), payment=reader.signed() / 100)


def _write_report(writer: BitWriter, report: p.MeterReport) -> None:
    writer.flag(report.has_operator_loads)
    writer.flag(report.has_more)
    writer.natural(round(report.peak_so_far_kw * _PER_KW))
    _write_starts(writer, {name: row.start for name, row in report.rows.items()})
    for row in (report.rows[name] for name in p.ROWS if name in report.rows):
        is_missing = np.isnan(row.kw)
        states = np.where(is_missing, _MISSING, np.where(row.is_spread, _SPREAD, _READ)).tolist()
        runs = [(state, len(list(steps))) for state, steps in groupby(states)]
        writer.natural(len(runs))
        for state, steps in runs:
            writer.natural(state)
            writer.natural(steps)
        _write_series(writer, row.kw[~is_missing], _PER_KW)


def _read_report(reader: BitReader) -> p.MeterReport:
    has_operator_loads, has_more, peak_kw = reader.flag(), reader.flag(), reader.natural() / _PER_KW
    rows = {}
    for name, start in _read_starts(reader).items():
        runs = [(reader.natural(), _count(reader)) for _ in range(_count(reader))]
        if sum(steps for _, steps in runs) > p.MOST_STEPS:
            raise Dropped("oversized", "too many steps")
        states = np.array([state for state, steps in runs for _ in range(steps)], dtype=np.int64)
        kw = np.full(len(states), np.nan)
        kw[states < _MISSING] = _read_series(reader, int((states < _MISSING).sum()), _PER_KW)
        rows[name] = p.Row(start, kw, states == _SPREAD)
    return p.MeterReport(rows, peak_kw, has_operator_loads, has_more)


def _write_starts(writer: BitWriter, starts: dict[str, int]) -> None:
    before = None
    for name in p.ROWS:
        if writer.flag(name in starts):
            writer.fixed(starts[name], _MINUTE_BITS) if before is None else writer.signed(starts[name] - before)
            before = starts[name]


def _read_starts(reader: BitReader) -> dict[str, int]:
    starts, before = {}, None
    for name in p.ROWS:
        if reader.flag():
            starts[name] = before = reader.fixed(_MINUTE_BITS) if before is None else before + reader.signed()
            if not 0 <= before < 2**_MINUTE_BITS:
                raise Dropped("malformed", "a time is out of range")
    return starts


def _write_series(writer: BitWriter, values: Array, per_unit: int) -> None:
    """The changes from step to step, over their common divisor, so that a coarse meter costs no bits for its zeros."""
    changes = np.diff(np.round(values * per_unit).astype(np.int64), prepend=0).tolist()
    divisor = math.gcd(*changes)
    writer.natural(divisor)
    if divisor:
        numbers = [zigzag(change // divisor) for change in changes]
        width = sorted(numbers)[len(numbers) // 2].bit_length()
        writer.natural(width)
        writer.series(numbers, width)


def _read_series(reader: BitReader, count: int, per_unit: int) -> Array:
    if not (divisor := reader.natural()):
        return np.zeros(count)
    changes = np.array([unzigzag(number) for number in reader.series(count, reader.natural())], dtype=np.float64)
    if np.abs(values := np.cumsum(changes) * divisor / per_unit).max(initial=0.0) > 1e9:
        raise Dropped("malformed", "a value is out of range")
    return values


def _count(reader: BitReader, least: int = 0) -> int:
    if not least <= (count := reader.natural()) <= p.MOST_STEPS:
        raise Dropped("malformed", "a count is out of range")
    return count
