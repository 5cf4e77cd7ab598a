"""`mries fetch prices`, against the mocks."""

import subprocess
import sys
from datetime import UTC, date, datetime

import pytest

from cloud_broker.feed_settings import PriceFeed
from edge_agent.casefiles import load_case
from mries.commands.fetch import prices as command
from mries.importers.fetched_prices import fetch_into
from mries.importers.prices import PriceOptions
from mries_common.errors import InputError, MriesError
from mries_common.virtual_clock import VirtualClock
from tests.feeds.mocks import DAY, HOUR, LONDON, MINUTE, midnight
from tests.feeds.sites import planned_prices, true_prices, write_site

MARCH = date(2026, 3, 10)
ZONES = {"entsoe": "DE-LU", "energy-charts": "DE-LU", "awattar": "DE", "octopus": "C"}


@pytest.fixture
def cloud(tmp_path):
    return write_site(tmp_path / "cloud", MARCH - DAY)


@pytest.fixture
def case(tmp_path):
    (folder := tmp_path / "case").mkdir()
    (folder / "case.toml").write_text(
        'name = "x"\nstep_hours = 1.0\nprices.electricity = 0.2\n[[regions]]\nname = "a"\nloads.electricity = "load"\n'
    )
    (folder / "profiles.csv").write_text("time,load\n" + "".join(f"2026-01-05T{h:02}:00,{h}\n" for h in range(24)))
    return folder


def fetch(mock, service, folder, day=MARCH, zone=None, clock=None, **options):
    feed = PriceFeed(service=service, zone=zone or ZONES[service], url=mock.url(service))
    return str(fetch_into(folder, feed, day, PriceOptions(**options), clock or VirtualClock(mock.now())))


def refusal(folder, action):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(MriesError) as caught:
        action()
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    return caught.value


@pytest.mark.parametrize("service", ZONES)
@pytest.mark.parametrize(
    ("day", "hours"), [(date(2025, 3, 30), 23), (date(2025, 10, 26), 25), (date(2026, 3, 29), 23), (MARCH, 24)]
)
def test_each_service_gives_a_case_its_day_across_the_clock_changes(mock, case, service, day, hours):
    told = fetch(mock, service, case, day)
    start, vat = (midnight(day, LONDON), 1.05) if service == "octopus" else (midnight(day), 1)
    found = load_case(case)
    assert datetime.fromisoformat(found.times[0]) == start and "Prices from" in told
    wanted = [vat * price / 1000 for price in true_prices(mock, start, start + hours * HOUR)]
    assert found.profiles["electricity_price"] == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize(
    ("service", "zone"), [("entsoe", "BE"), ("entsoe", "10YAT-APG------L"), ("energy-charts", "fi")]
)
def test_one_answer_may_mix_hours_and_quarter_hours(mock, tmp_path, service, zone):
    cloud, first = write_site(tmp_path, date(2025, 9, 1), minutes=15), date(2025, 9, 30)
    fetch(mock, service, cloud, first, zone, days=2)
    start, change, end = (midnight(first + count * DAY) for count in range(3))
    hourly = [price for price in true_prices(mock, start, change) for _ in range(4)]
    assert planned_prices(cloud, start, end) == (
        pytest.approx(hourly + true_prices(mock, change, end, 15 * MINUTE), abs=1e-3),
        0,
    )


@pytest.mark.parametrize(("vat", "paid"), [(0.0, 1.05), (0.2, 1.2)])
def test_vat_is_added_once_and_every_page_is_read(mock, tmp_path, vat, paid):
    cloud = write_site(tmp_path, MARCH - DAY, 30, "GBP", "Europe/London", f"vat = {vat}")
    mock.largest_page, start = 20, midnight(MARCH, LONDON)
    fetch(mock, "octopus", cloud)
    wanted = [paid * price for price in true_prices(mock, start, start + DAY, 30 * MINUTE)]
    assert planned_prices(cloud, start, start + DAY) == (pytest.approx(wanted, abs=0.01), 0) and len(mock.requests) == 3


def test_a_london_day_may_lack_its_last_hour_in_a_loop_and_not_in_a_case(mock, tmp_path, case):
    cloud, start = write_site(tmp_path / "cloud", MARCH - DAY * 2, 30, "GBP", "Europe/London"), midnight(MARCH, LONDON)
    mock.now = lambda: start - 6 * HOUR
    assert "no price for 2026-03-10 23:00 yet" in fetch(mock, "octopus", cloud)
    assert planned_prices(cloud, start, start + DAY)[1] == 2
    assert "nothing was imported" in str(refusal(case, lambda: fetch(mock, "octopus", case)))


@pytest.mark.parametrize("service", ZONES)
def test_before_the_auction_nothing_is_imported_though_another_auction_is_out(mock, cloud, service):
    mock.now = lambda: midnight(MARCH) - 12.5 * HOUR
    assert "again later" in str(refusal(cloud, lambda: fetch(mock, service, cloud)))


@pytest.mark.parametrize(
    ("service", "change", "told"),
    [
        ("entsoe", {"edit": lambda body: body[:-200]}, "cut short"),
        ("entsoe", {"edit": lambda body: body.replace("10Y1001A1001A82H", "10YBE----------2")}, "answered for '10YBE"),
        ("entsoe", {"edit": lambda body: body.replace("MWH", "KWT")}, "a unit that is not known"),
        ("entsoe", {"fault": lambda request: (200, "<!DOCTYPE html><p>Maintenance")}, "web page"),
        ("entsoe", {"fault": lambda request: (302, "", {"Location": "/awattar/"})}, "HTTP 302"),
        ("energy-charts", {"edit": lambda body: body.replace("71.25", "null", 1)}, "no price for 2026-03-10 00:00"),
        ("energy-charts", {"price": lambda at: 0.0}, "0 for all of 2026-03-10"),
        ("awattar", {"price": lambda at: 81_000.0}, "81 EUR per kWh"),
        ("awattar", {"fault": lambda request: (200, '{"unix_seconds": [0], "price": [1]}')}, "one of Energy-Charts"),
        ("octopus", {"fault": lambda request: (404, '{"detail": "Not found."}')}, "Check the zone"),
        ("octopus", {"largest_page": 1}, "over 20 pages"),
    ],
    ids=range(11),
)
def test_a_wrong_answer_changes_nothing(mock, cloud, service, change, told):
    vars(mock).update(change)
    error = refusal(cloud, lambda: fetch(mock, service, cloud))
    assert told in str(error) and error.exit_code == 2


def test_a_next_page_elsewhere_is_not_followed(mock, cloud):
    with type(mock)() as other:
        mock.largest_page, mock.edit = 20, lambda body: body.replace(mock.url("octopus"), other.url("octopus"))
        assert "another host" in str(refusal(cloud, lambda: fetch(mock, "octopus", cloud))) and not other.requests


@pytest.mark.parametrize(
    ("reply", "requests"),
    [((503, "down"), 3), ((200, "{", {"Content-Length": 99}), 3), ((429, ""), 1), ((429, "", {"Retry-After": 900}), 1)],
)
def test_an_outage_is_tried_again_and_a_ban_is_not(mock, cloud, reply, requests):
    mock.fault = lambda request: reply
    assert refusal(cloud, lambda: fetch(mock, "entsoe", cloud)).exit_code == 5 and len(mock.requests) == requests


def test_a_short_rate_limit_is_sat_out(mock, cloud):
    clock = VirtualClock(datetime(2026, 3, 10, tzinfo=UTC))
    mock.now, mock.fault = clock.now, lambda request: len(mock.requests) == 1 and (429, "", {"Retry-After": 30})
    fetch(mock, "energy-charts", cloud, clock=clock)
    assert (mock.requests[1].at - mock.requests[0].at).total_seconds() == 30


@pytest.mark.parametrize("status", [200, 400, 401, 500])
def test_a_token_that_the_service_quotes_is_not_shown(mock, cloud, status):
    quoting = "<Acknowledgement_MarketDocument><Reason><text>Bad {}</text></Reason></Acknowledgement_MarketDocument>"
    mock.fault = lambda request: (status, quoting.format(f"{mock.TOKEN} or 3f2a-secret%2Ftoken%2B9"))
    error = refusal(cloud, lambda: fetch(mock, "entsoe", cloud))
    assert "ENTSO-E" in str(error) and "secret" not in str(error)


@pytest.mark.parametrize(
    ("service", "zone", "tail", "told"),
    [
        ("nordpool", "DE-LU", "", "SERVICE: .*'entsoe'"),
        ("entsoe", "Germany", "", "--zone: .*DE-LU"),
        ("awattar", "FR", "", "--zone: .*DE or AT"),
        ("octopus", "I", "", "--zone: .*letter"),
        ("entsoe", "DE-LU", "?securityToken=secret", "--url: give an address"),
    ],
)
def test_a_slip_in_the_command_is_named_before_anything_is_sent(mock, cloud, service, zone, tail, told):
    with pytest.raises(InputError, match=told) as caught:
        command(service, zone, str(MARCH), cloud, url=mock.url("entsoe") + tail)
    assert not mock.requests and "secret" not in str(caught.value)


def test_without_a_token_nothing_is_sent(mock, cloud, monkeypatch):
    monkeypatch.delenv("MRIES_ENTSOE_TOKEN")
    assert "MRIES_ENTSOE_TOKEN" in str(refusal(cloud, lambda: fetch(mock, "entsoe", cloud))) and not mock.requests


@pytest.mark.parametrize(
    ("service", "zone", "part"),
    [
        ("awattar", "at", "api.awattar.at/"),
        ("awattar", "DE-LU", "api.awattar.de/"),
        ("octopus", "c", "/AGILE-24-10-01/electricity-tariffs/E-1R-AGILE-24-10-01-C/"),
        ("octopus", "E-1R-AGILE-OUTGOING-19-05-13-A", "/AGILE-OUTGOING-19-05-13/electricity-tariffs/E-1R-AGILE-OUT"),
    ],
)
def test_the_zone_chooses_the_address(service, zone, part):
    assert part in PriceFeed(service=service, zone=zone).address


def test_the_command_as_a_user_types_it(mock, cloud):
    words = f"fetch prices entsoe --zone DE-LU --day {MARCH} --into {cloud} --url {mock.url('entsoe')}".split()
    done = subprocess.run([sys.executable, "-m", "mries.cli", *words], capture_output=True, text=True)
    start = midnight(MARCH)
    assert done.returncode == 0 and "terms of use" in done.stdout and "secret" not in done.stdout + done.stderr
    assert planned_prices(cloud, start, start + DAY) == (
        pytest.approx(true_prices(mock, start, start + DAY), abs=1e-3),
        0,
    )
