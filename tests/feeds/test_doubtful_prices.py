"""A prices.csv that is cut short, in the wrong unit, or out of date."""

from datetime import UTC, date, datetime

import pytest

from cloud_broker.folder import load_site
from cloud_broker.prices.doubts import age_doubts, unit_doubts
from mries_common.errors import InputError
from tests.feeds.mocks import DAY, HOUR
from tests.feeds.sites import write_site

NOON = datetime(2026, 3, 10, 12, tzinfo=UTC)
LAST = "2026-03-10T03:00,0.2375,0.045"


def site_with(folder, rows, header="time,electricity,gas", **settings):
    write_site(folder, date(2026, 3, 10), zone="UTC", **settings)
    (folder / "prices.csv").write_text("\n".join([header, *rows]))
    return load_site(folder)


def hourly(prices, gas=0.04):
    return [f"{NOON + at * HOUR:%FT%R},{price},{gas}" for at, price in enumerate(prices)]


@pytest.mark.parametrize("length", [length for length in range(1, len(LAST)) if LAST[:length] != LAST[:-5]])
def test_a_file_cut_anywhere_in_its_last_row_is_refused(tmp_path, length):
    rows = [f"2026-03-10T0{hour}:00,0.1{hour}25,0.045" for hour in range(3)]
    with pytest.raises(InputError, match="row 5: the file seems cut short"):
        site_with(tmp_path, [*rows, LAST[:length]])


@pytest.mark.parametrize(
    ("last", "is_cut"), [("0", True), ("0.2", True), ("-", True), ("0.237", False), ("0\n", False)]
)
def test_a_last_price_with_too_few_digits_is_cut_unless_its_line_ends(tmp_path, last, is_cut):
    rows = [f"2026-03-10T0{hour}:00,0.04,{price}" for hour, price in enumerate(["0.1125", "0.1375", last])]
    if is_cut:
        with pytest.raises(InputError, match="cut short"):
            site_with(tmp_path, rows, "time,gas,electricity")
    else:
        assert site_with(tmp_path, rows, "time,gas,electricity").prices["electricity"][-1] == float(last)


@pytest.mark.parametrize(
    ("currency", "prices", "gas", "is_doubted"),
    [
        ("EUR", [85] * 24, 0.04, True),
        ("GBP", [0.2] * 48 + [24] * 24, 0.04, True),
        ("EUR", [0.1] * 21 + [0.9, 4, 0.9], 0.04, False),
        ("JPY", [25] * 24, 9, False),
        ("JPY", [25_000] * 24, 9, True),
    ],
)
def test_prices_per_mwh_or_in_cents_are_queried(tmp_path, currency, prices, gas, is_doubted):
    doubts = unit_doubts(site_with(tmp_path, hourly(prices, gas), currency=currency), NOON)
    assert ["per MWh" in doubt for doubt in doubts] == [True] * is_doubted


def test_old_prices_are_reported_unless_they_are_flat_or_said_to_repeat(tmp_path):
    varying, later = hourly([0.1, 0.2, 0.3]), NOON + 305 * DAY
    assert not age_doubts(site_with(tmp_path, varying), NOON + 2.9 * HOUR)
    assert "ended at 2026-03-10T15:00+00:00, 304 days ago" in age_doubts(site_with(tmp_path, varying), later)[0]
    assert not age_doubts(site_with(tmp_path, varying, settings="prices_repeat = true"), later)
    assert not age_doubts(site_with(tmp_path, hourly([0.2] * 3)), later)
