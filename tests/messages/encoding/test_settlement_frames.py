import numpy as np
import pytest

from messages.encoding.settlement_frames import pack, token_of, unpack
from messages.limits import Dropped
from messages.settlement import papers as p

NOON = 29_500_000
DAY_KW = np.round(400 + 300 * np.sin(np.arange(24) / 4) + np.random.default_rng(0).normal(0, 30, 24), 1)
GAPPY = p.Row(NOON - 120, np.array([np.nan, -0.001, 123456.789, np.nan, 0]), np.array([0, 1, 1, 0, 0], dtype=bool))
REPORT = p.MeterReport({"heat": GAPPY, "connection": p.Row.exact(np.zeros(0))}, 650.5, has_more=True)
TERMS = p.AloneTerms(
    month="2026-02", start=NOON, step_hours=0.25, peak_per_kw=3, peak_so_far_kw=0, series=((0.1, -0.0123456),) * 4
)
PAPERS = [
    p.MeterRequest(15, {"electricity": NOON, "gas": NOON - 60, "connection": 0}),
    TERMS,
    p.Claim(terms=token_of(TERMS), alone=-12.34),
    p.Receipt(month="2026-02", number=2),
    p.PaymentSoFar(until=NOON, payment=-1234.56),
]


@pytest.mark.parametrize("paper", PAPERS, ids=lambda paper: type(paper).__name__)
def test_a_paper_arrives_unchanged(paper):
    assert unpack(pack(paper)) == paper


def test_a_report_keeps_its_gaps_and_its_marks_and_reads_to_the_watt():
    read = unpack(pack(REPORT))
    assert read[1:] == REPORT[1:] and read.rows.keys() == REPORT.rows.keys()
    np.testing.assert_equal(tuple(read.rows["heat"]), tuple(GAPPY))


def test_a_day_of_three_meters_takes_under_two_bytes_a_reading():
    rows = dict.fromkeys(("electricity", "gas", "heat"), p.Row.exact(DAY_KW)._replace(start=NOON))
    assert len(pack(p.MeterReport(rows))) < 2 * 3 * 24


def test_damaged_bytes_are_dropped_or_read_and_never_raise_anything_else():
    random, dropped = np.random.default_rng(1), 0
    for body in map(pack, [REPORT, *PAPERS]):
        for _ in range(100):
            damaged = bytearray(body[: random.integers(1, len(body) + 1)] if random.random() < 0.3 else body)
            damaged[random.integers(len(damaged))] = random.integers(256)
            try:
                unpack(bytes(damaged))
            except Dropped:
                dropped += 1
    assert dropped > 200
