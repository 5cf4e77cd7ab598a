from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from edge_agent.casefiles import load_case, write_case
from mries.importers.prices import PriceOptions, import_prices
from sim.examples import EXAMPLE
from tests.builders import case_of

BERLIN = ZoneInfo("Europe/Berlin")
PLAIN, SPRING, AUTUMN = date(2025, 3, 4), date(2025, 3, 30), date(2025, 10, 26)
SUN = load_case(EXAMPLE).profiles["sun"]
FEEDER = load_case(EXAMPLE).profiles["feeder"]


def intervals(day, days=1, minutes=60):
    """(start, end, price per MWh), with the prices -10, -9, ... so that each shows where it came from."""
    first, last = (
        datetime(d.year, d.month, d.day, tzinfo=BERLIN).astimezone(UTC) for d in (day, day + timedelta(days))
    )
    step = timedelta(minutes=minutes)
    edges = [(first + n * step).astimezone(BERLIN) for n in range((last - first) // step + 1)]
    return [(edges[n], edges[n + 1], n - 10) for n in range(len(edges) - 1)]


def smard(rows):
    header = "\ufeffDatum von;Datum bis;Belgien [€/MWh] Original;Deutschland/Luxemburg [€/MWh] Original;Polen [€/MWh]"
    return [header, *(f"{a:%d.%m.%Y %H:%M};{b:%d.%m.%Y %H:%M};1.022,27;{price},00;-" for a, b, price in rows)]


def entsoe_old(rows):
    lines = ['"MTU (CET/CEST)","Day-ahead Price [EUR/MWh]","Currency","BZN|DE-LU"']
    for a, b, price in rows:
        lines.append(f'"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}","{price}.00","EUR"')
        if b.hour - a.hour == 2:
            lines.append(f'"{a:%d.%m.%Y} 02:00 - {a:%d.%m.%Y} 03:00","",""')
    return lines


def entsoe_new(rows):
    def stamp(time):
        return f"{time:%d/%m/%Y %H:%M:%S}" + (f" ({time.tzname()})" if time.hour in (2, 3) else "")

    header = '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"'
    auctions = [(a, b, number, price if number == 1 else 999) for a, b, price in rows for number in (1, 2)]
    return [header, *(f'"{stamp(a)} - {stamp(b)}","BZN|X","Sequence {n}","{p}.00",""' for a, b, n, p in auctions)]


def with_offsets(rows):
    return ["time,price_eur_per_mwh", *(f"{start.isoformat()},{price}" for start, _, price in reversed(rows))]


def local_clock(rows):
    return ["Date;Time;Price (ct/kWh)", *(f"{a:%Y-%m-%d;%H:%M};{price / 10}" for a, _, price in rows)]


@pytest.fixture
def imported(tmp_path, folder):
    def run(lines, day, **options):
        (tmp_path / "prices.csv").write_text("\n".join(lines), "utf-8")
        run.account = import_prices(tmp_path / "prices.csv", folder, PriceOptions(day, **options))
        return load_case(folder)

    return run


@pytest.mark.parametrize("layout", [smard, entsoe_old, entsoe_new, with_offsets])
@pytest.mark.parametrize(
    ("day", "hours"),
    [(PLAIN, [*range(24)]), (SPRING, [0, 1, *range(3, 24)]), (AUTUMN, [0, 1, 2, *range(2, 24)])],
)
def test_each_layout_gives_the_days_hours_and_the_loads_follow_the_clock(imported, layout, day, hours):
    rows = intervals(day)
    case = imported(layout(rows), day)
    assert case.times == tuple(start.isoformat(timespec="minutes") for start, _, _ in rows)
    assert case.profiles["electricity_price"] == tuple(price / 1000 for *_, price in rows)
    assert case.profiles["feeder"] == tuple(FEEDER[hour] for hour in hours)


def test_an_ordinary_day_can_follow_a_long_one_and_a_short_one(imported):
    imported(smard(intervals(AUTUMN)), AUTUMN)
    assert imported(smard(intervals(PLAIN)), PLAIN).profiles["feeder"] == FEEDER
    imported(smard(intervals(SPRING)), SPRING)
    assert imported(smard(intervals(PLAIN)), PLAIN).profiles["feeder"] == (*FEEDER[:2], FEEDER[1], *FEEDER[3:])


def test_quarter_hours_are_averaged_or_kept(imported):
    lines = entsoe_new(intervals(AUTUMN, minutes=15))
    assert imported(lines, AUTUMN).profiles["electricity_price"] == pytest.approx(
        [(4 * h - 8.5) / 1000 for h in range(25)]
    )
    assert "--step-minutes 15" in str(imported.account)
    case = imported(lines, AUTUMN, step_minutes=15)
    assert (case.steps, case.step_hours, case.profiles["electricity_price"][:2]) == (100, 0.25, (-0.01, -0.009))
    assert case.profiles["sun"][52:56] == (SUN[12],) * 4


def test_hourly_prices_are_held_over_quarter_hours(imported):
    case = imported(smard(intervals(PLAIN)), PLAIN, step_minutes=15)
    assert case.profiles["electricity_price"][:5] == (-0.01, -0.01, -0.01, -0.01, -0.009)


def test_a_week_needs_a_week_of_profiles_or_leave_to_repeat_them(imported, refusal):
    first = SPRING - timedelta(3)
    lines = smard(intervals(first, 7))
    assert "cover 167 hours" in (message := refusal(lambda: imported(lines, first, days=7)))
    assert "--repeat" in message
    case = imported(lines, first, days=7, repeat=True)
    assert (case.steps, case.profiles["sun"][-24:]) == (167, SUN)


def test_a_day_is_picked_from_a_longer_file_in_the_users_zone(imported):
    case = imported(smard(intervals(PLAIN - timedelta(1), 3)), PLAIN, timezone="Europe/Helsinki")
    assert (case.times[0], case.profiles["electricity_price"][0]) == ("2025-03-04T00:00+02:00", 0.013)


@pytest.mark.parametrize("day", [SPRING, AUTUMN])
def test_a_change_of_the_clocks_needs_a_zone(imported, refusal, day):
    lines = local_clock(intervals(day))
    assert "--timezone" in refusal(lambda: imported(lines, day))
    assert imported(lines, day, timezone="Europe/Berlin").profiles["electricity_price"][3] == -0.007


def test_a_column_is_found_by_a_part_of_its_name_and_a_foreign_currency_is_pointed_out(imported):
    assert imported(smard(intervals(PLAIN)), PLAIN, column="belg").profiles["electricity_price"][0] == 1.02227
    assert "in EUR and the case is in USD" in imported.account.to_do[0]


def test_a_constant_price_becomes_a_column_and_a_case_without_profiles_takes_any_length(imported, folder):
    write_case(case_of(currency="").model_copy(update={"profiles": {}}), folder)
    settings = folder / "case.toml"
    settings.write_text(settings.read_text().replace('"price"', "0.1  # flat"))
    case = imported(smard(intervals(PLAIN, 2)), PLAIN, days=2)
    assert (case.steps, case.currency) == (48, "EUR")
    assert 'electricity = "electricity_price"  # flat' in settings.read_text()


def test_a_column_that_gas_follows_too_is_left_alone(imported, folder):
    settings = folder / "case.toml"
    settings.write_text(settings.read_text().replace("gas = 0.04", 'gas = "electricity_price"'))
    case = imported(smard(intervals(PLAIN)), PLAIN)
    assert (case.series(case.prices.gas)[0], case.series(case.prices.electricity)[0]) == (0.05, -0.01)


LINES = smard(intervals(PLAIN))


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        (LINES, {"column": "Polen"}, "row 2: the price for 2025-03-04 00:00 is not published"),
        (LINES, {"column": "Belgin"}, "Did you mean 'Belgien'"),
        (LINES, {"days": 2, "repeat": True}, "has no price from 2025-03-05 00:00"),
        (LINES, {"step_minutes": 7}, "cannot be cut into steps of 7 minutes"),
        (LINES, {"timezone": "../etc"}, "--timezone"),
        (LINES[:5] + LINES[6:], {}, "has no price from 2025-03-04 04:00"),
        ([*LINES, LINES[5].replace("-6,00", "7,00")], {}, "rows 6 and 26: 2025-03-04 04:00 comes twice"),
        ([line.replace("-6,00", "high") for line in LINES], {}, "row 6, Deutschland"),
        (smard(intervals(SPRING)), {}, "it covers 2025-03-30 to 2025-03-30"),
        (LINES[:1], {}, "no rows"),
        (["time,price", "2025-03-04T00:00,1"], {}, "--unit MWh"),
        (["time,a [EUR/MWh],b [EUR/MWh]", "2025-03-04T00:00,1,2"], {}, "--column from: a, b"),
    ],
)
def test_a_failed_import_names_the_cause(imported, refusal, lines, options, message):
    assert message in refusal(lambda: imported(lines, PLAIN, **options))


@pytest.mark.parametrize(
    ("title", "price"),
    [
        ("price_ct_kwh", 0.12),
        ("Preis in Cent pro kWh", 0.12),
        ("Rp./kWh", 0.12),
        ("Pris (øre/kWh)", 0.12),
        ("Hinta snt/kWh", 0.12),
        ("PriceCkWh", 0.12),
        ("prix c€/kWh", 0.12),
    ],
)
def test_cents_are_told_from_the_columns_name(imported, title, price):
    lines = [f"time,{title}", *(f"{start.isoformat()},12" for start, _, _ in intervals(PLAIN))]
    assert imported(lines, PLAIN).profiles["electricity_price"][0] == price


def test_a_day_taken_in_utc_is_pointed_out(imported):
    imported(["time,EUR/MWh", *(f"{PLAIN}T{hour:02}:00Z,50" for hour in range(24))], PLAIN)
    assert "the file's time zone, UTC" in str(imported.account)


def test_a_day_cut_from_longer_profiles_keeps_its_own_loads(imported, folder):
    rows = intervals(PLAIN, 3)
    times = [start.isoformat(timespec="minutes") for start, _, _ in rows]
    write_case(case_of(prices=[0.1] * 72, profiles={"load": list(range(72))}, times=times), folder)
    assert imported(smard(rows), PLAIN + timedelta(1), repeat=True).profiles["load"] == tuple(range(24, 48))
