"""Exports that name only a winter time. Each hour's price is its hour in Berlin, so a shift shows."""

from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest

from edge_agent.casefiles import load_case
from mries.importers.prices import PriceOptions, import_prices

HOUR, LOCAL, FIXED = timedelta(hours=1), ZoneInfo("Europe/Berlin"), timezone(timedelta(hours=1))
SPRING, SUMMER, AUTUMN = date(2025, 3, 31), date(2025, 7, 3), date(2025, 10, 25)
RIGHT = [(70 + hour) / 1000 for hour in range(24)]
LAYOUTS = [
    ("MEZ,EUR/MWh", "{t:%F %R},{p}"),
    ("Time zone: CET\ntime,EUR/MWh", "{t:%F %R},{p}"),
    ("time,tz,EUR/MWh", "{t:%F %R},CET,{p}"),
    ("End (CET),EUR/MWh", "{e:%F %R},{p}"),
    ("Date,Hour (CET),EUR/MWh", "{t:%F},{n},{p}"),
]


def export(header, pattern, zone, day, days_around=2):
    rows, midnight = [header], datetime(day.year, day.month, day.day, tzinfo=zone).astimezone(UTC)
    for hour in range(-24 * days_around, 24 * (days_around + 1)):
        start = midnight + hour * HOUR
        shown = start.astimezone(zone)
        number = (start - shown.replace(hour=0, fold=0)) // HOUR + 1
        price = 70 + start.astimezone(LOCAL).hour
        rows.append(pattern.format(t=shown, e=(start + HOUR).astimezone(zone), n=number, p=price))
    return "\n".join(rows)


@pytest.fixture
def folder(plain_folder):
    return plain_folder


@pytest.fixture
def imported(tmp_path, folder):
    def run(text, day, **options):
        (tmp_path / "prices.csv").write_text(text)
        run.account = str(import_prices(tmp_path / "prices.csv", folder, PriceOptions(day, **options)))
        case = load_case(folder)
        assert case.times[0] == datetime(day.year, day.month, day.day, tzinfo=LOCAL).isoformat(timespec="minutes")
        return list(case.profiles["electricity_price"])

    return run


@pytest.mark.parametrize("layout", LAYOUTS, ids=range(len(LAYOUTS)))
@pytest.mark.parametrize("zone", [LOCAL, FIXED], ids=str)
@pytest.mark.parametrize("day", [SPRING, AUTUMN], ids=str)
def test_a_change_of_the_clocks_shows_which_is_meant(imported, layout, zone, day):
    assert imported(export(*layout, zone, day), day) == RIGHT
    assert ("keep no summer time" in imported.account) == (zone is FIXED)


@pytest.mark.parametrize("layout", LAYOUTS, ids=range(len(LAYOUTS)))
@pytest.mark.parametrize(("zone", "flag"), [(LOCAL, "Europe/Berlin"), (FIXED, "UTC+1")])
def test_summer_rows_alone_are_refused_with_a_flag_that_works(imported, refusal, layout, zone, flag):
    text = export(*layout, zone, SUMMER)
    assert f"--file-timezone {flag} if" in refusal(lambda: imported(text, SUMMER, timezone="Europe/Berlin"))
    assert imported(text, SUMMER, file_timezone=flag) == RIGHT


def test_winter_rows_leave_no_doubt(imported):
    winter = date(2025, 2, 3)
    text = export(*LAYOUTS[0], FIXED, winter) + export("", LAYOUTS[0][1], FIXED, SUMMER)
    assert imported(text, winter) == RIGHT


def test_a_skipped_hour_that_is_listed_empty_is_no_sign_of_fixed_clocks(imported):
    text = export(*LAYOUTS[0], LOCAL, SPRING).replace("2025-03-30 03:00", "2025-03-30 02:00,\n2025-03-30 03:00")
    assert imported(text, SPRING) == RIGHT


def test_a_markets_cet_has_summer_time_and_the_account_says_so(imported):
    assert imported(export("MTU (CET),EUR/MWh", "{t:%F %R},{p}", LOCAL, SUMMER), SUMMER) == RIGHT
    assert "with summer time, as the markets mean it. --file-timezone UTC+1" in imported.account
