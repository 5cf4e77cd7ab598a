"""Zones in names and in columns. Each hour's price is its place in Berlin's day, so a shift shows."""

from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from edge_agent.casefiles import load_case
from mries.importers.prices import PriceOptions, import_prices

HOUR, BERLIN = timedelta(hours=1), ZoneInfo("Europe/Berlin")
SPRING, SUMMER, AUTUMN = date(2025, 3, 30), date(2025, 7, 3), date(2025, 10, 26)
HOURS = {SPRING: 23, SUMMER: 24, AUTUMN: 25}


def export(header, pattern, day=SUMMER, zone=BERLIN):
    """In a pattern, t is the start in `zone`, u in UTC, o the offset, n counts hours, and he follows clocks."""
    rows, midnight = [f"{header},EUR/MWh"], datetime(day.year, day.month, day.day, tzinfo=BERLIN).astimezone(UTC)
    for hour in range(-48, 72):
        start = midnight + hour * HOUR
        shown = start.astimezone(zone)
        offset = shown.utcoffset() // HOUR
        names = {"t": shown, "u": start, "o": offset, "minutes": 60 * offset, "seconds": 3600 * offset}
        names |= {"n": (start - shown.replace(hour=0, fold=0)) // HOUR + 1, "he": shown.hour + 1}
        rows.append(f"{pattern.format(**names)},{100 + hour}")
    return "\n".join(rows)


@pytest.fixture
def folder(plain_folder):
    return plain_folder


@pytest.fixture
def check(tmp_path, folder):
    def run(text, day=SUMMER, **options):
        (tmp_path / "prices.csv").write_text(text, "utf-8")
        options = PriceOptions(day, timezone="Europe/Berlin", **options)
        account = str(import_prices(tmp_path / "prices.csv", folder, options))
        return load_case(folder).profiles["electricity_price"], account

    return run


def right(day=SUMMER):
    return tuple((100 + hour) / 1000 for hour in range(HOURS[day]))


@pytest.mark.parametrize("day", [SUMMER, AUTUMN], ids=str)
@pytest.mark.parametrize(
    ("header", "pattern"),
    [
        ("timestamp_utc,utc_offset", "{u:%F %R},{o}"),
        ("timestamp_utc,market", "{u:%F %R},{t:%Z}"),
        ("Time (UTC),Timezone", "{u:%F %R},Europe/Berlin"),
        ("Date,Hour (UTC),Timezone", "{u:%F},{u.hour},{t:%Z}"),
        ("Time (Europe/Berlin),utc_offset", "{t:%F %R},1"),
        ("MTU (CET),Timezone", "{t:%F %R},Europe/Helsinki"),
    ],
)
def test_the_time_columns_own_name_outweighs_a_column_of_zones(check, header, pattern, day):
    prices, account = check(export(header, pattern, day), day)
    assert prices == right(day)
    assert f"{header.split(',')[-1]!r} is not used" in account


@pytest.mark.parametrize(
    ("header", "cell", "zone"),
    [
        ("Time (CET),utc_offset", "{o}", "Europe/Berlin"),
        ("Time (CET),utc_offset", "{o}", "Etc/GMT-1"),
        ("Time (EST),tz", "{t:%Z}", "America/New_York"),
    ],
)
def test_a_column_of_zones_says_whether_a_winter_name_holds_in_summer(check, header, cell, zone):
    assert check(export(header, "{t:%F %R}," + cell, zone=ZoneInfo(zone)))[0] == right()


@pytest.mark.parametrize(
    ("title", "cell"), [("tz", "{o}:00"), ("tz", "{minutes}"), ("tz", "{o}00"), ("UTC offset (hours)", "{o}")]
)
def test_offsets_east_of_greenwich_are_not_taken_for_hours_of_the_day(check, title, cell):
    text = export(f"Date,Hour,{title}", "{t:%F},{n}," + cell, zone=ZoneInfo("Etc/GMT-1"))
    assert check(text)[0] == right()


@pytest.mark.parametrize("day", HOURS, ids=str)
@pytest.mark.parametrize("hour", ["{n}", "{he}", "{t.hour}"])
@pytest.mark.parametrize("zone", ["Europe/Helsinki", "Europe/London"])
def test_numbered_hours_follow_a_column_of_zones_that_varies(check, day, hour, zone):
    text = export("Date,Hour,Timezone", f"{{t:%F}},{hour},{{t:%Z}}", day, ZoneInfo(zone))
    assert check(text, day)[0] == right(day)


@pytest.mark.parametrize("day", [SUMMER, AUTUMN], ids=str)
@pytest.mark.parametrize(
    ("title", "cell"),
    [
        ("utc_offset", "{minutes}"),
        ("utc_offset", "{o}.0"),
        ("gmtoffset", "{seconds}"),
        ("tz", "{t:%z}"),
        ("tz", "{o}:00"),
        ("UTC offset (minutes)", "{minutes}"),
    ],
)
def test_offsets_are_read_in_hours_minutes_or_seconds(check, title, cell, day):
    text = export(f"time,{title}", "{t:%F %R}," + cell, day, ZoneInfo("America/Los_Angeles"))
    assert check(text, day)[0] == right(day)


@pytest.mark.parametrize(
    ("title", "zone"),
    [
        ("Time (UTC+1/UTC+2)", "Europe/Berlin"),
        ("Time (UTC+1/+2)", "Europe/Berlin"),
        ("Time (GMT+01:00 / +02:00)", "Europe/Berlin"),
        ("Time CET/CEST (UTC+1)", "Europe/Berlin"),
        ("Time (UTC+2/3)", "Europe/Athens"),
        ("Time (UTC+1 or 2)", "Europe/Berlin"),
        ("EET (UTC+2) / EEST (UTC+3)", "Europe/Athens"),
        ("Time (UTC+1/5min)", "Etc/GMT-1"),
        ("Time (UTC/UTC+1)", "Europe/Lisbon"),
        ("Time (UTC-5 or UTC-4)", "America/Toronto"),
        ('"Time zone: UTC+2, +3 in summer"\ntime', "Europe/Athens"),
        ('"Times: UTC+1 (winter time), UTC+2 (summer time)"\ntime', "Europe/Berlin"),
        ("Time (UTC+1 without DST)", "Etc/GMT-1"),
    ],
)
def test_two_offsets_are_those_of_winter_and_summer(check, title, zone):
    assert check(export(title, "{t:%F %R}", zone=ZoneInfo(zone)))[0] == right()


@pytest.mark.parametrize(
    ("header", "pattern", "zone"),
    [
        ("Time (UTC-4/-3)", "{t:%F %R}", "America/Halifax"),
        ("Time (UTC+1 with DST)", "{t:%F %R}", "Europe/Berlin"),
        ('"Time (UTC+01:00) Amsterdam, Berlin"', "{t:%F %R}", "Europe/Berlin"),
        ("Time (GMT+1) Berlin", "{t:%F %R}", "Europe/Berlin"),
        ("Time (Eastern European Time)", "{t:%F %R}", "Europe/Athens"),
        ("Time (Australia Eastern)", "{t:%F %R}", "Australia/Sydney"),
        ("Time (Central Time)", "{t:%F %R}", "America/Chicago"),
        ("Time (CST)", "{t:%F %R}", "Asia/Shanghai"),
        ("time_mst", "{t:%F %R}", "America/Phoenix"),
        ("Time (WEST)", "{t:%F %R}", "Europe/Lisbon"),
        ("Local time (not UTC)", "{t:%F %R}", "Europe/Berlin"),
        ("Time UTC - 1h interval", "{t:%F %R}", "UTC"),
        ('"Time zone: UTC+1, with DST"\ntime', "{t:%F %R}", "Europe/Berlin"),
        ("time,timezoneOffset", "{t:%F %R},-{minutes}", "Europe/Berlin"),
        ("time,utc_offset", "{t:%F %R},-300", "America/Chicago"),
        ("Date,Hour,Timezone", "{t:%F},{n},IST", "Europe/Dublin"),
        ("All times in UTC\ntime,utc_offset", "{u:%F %R},2", "UTC"),
    ],
)
def test_an_unclear_zone_is_refused_with_a_flag_that_works(check, refusal, header, pattern, zone):
    text = export(header, pattern, zone=ZoneInfo(zone))
    assert "--file-timezone" in refusal(lambda: check(text))
    assert check(text, file_timezone=zone)[0] == right()


@pytest.mark.parametrize(
    ("title", "zone"),
    [
        ("Time (UTC\u20135)", "Etc/GMT+5"),
        ("Time UTC - 5 min", "UTC"),
        ("Time (Etc/GMT-1)", "Etc/GMT-1"),
        ("datetime_utc_plus_1", "Etc/GMT-1"),
        ("Time (+03:00)", "Etc/GMT-3"),
    ],
)
def test_other_spellings_of_an_offset_are_read(check, title, zone):
    assert check(export(title, "{t:%F %R}", zone=ZoneInfo(zone)))[0] == right()


def test_an_offset_with_decimals_is_not_cut_to_its_hours(check, refusal):
    assert "--file-timezone" in refusal(lambda: check(export("Time UTC+5.5", "{t:%F %R}")))
