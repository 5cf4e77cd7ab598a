"""The feeds of a running aggregator, for days on a virtual clock."""

import asyncio
import logging
from datetime import date
from itertools import pairwise

import pytest

from cloud_broker.folder import load_site
from cloud_broker.prices.feeds import PriceFeeds
from mries_common.virtual_clock import VirtualClock
from tests.feeds.mocks import DAY, HOUR, MINUTE, midnight
from tests.feeds.sites import feed_text, planned_prices, true_prices, write_site

FIRST = date(2026, 10, 24)
"""The next day has 25 hours."""
ZONES = {"entsoe": "DE-LU", "energy-charts": "DE-LU", "awattar": "AT", "octopus": "C"}


class Running:
    """From 08:00 on the first day, on the market's clocks."""

    def __init__(self, mock, folder):
        self.folder, self.clock = folder, VirtualClock(midnight(FIRST) + 8 * HOUR)
        mock.now = self.clock.now
        self.runner = asyncio.Runner(loop_factory=self.clock.new_event_loop)
        self.task = None

    def start(self, settings=None, **site):
        if settings is not None:
            write_site(self.folder, FIRST - 3 * DAY, settings=settings, **site)
        if self.task:
            self.task.cancel()
        self.reread()
        self.feeds = PriceFeeds(lambda: self.site, self.folder / "out", self.clock, self.reread)
        self.task = self.runner.get_loop().create_task(self.feeds.run())

    def reread(self):
        self.site = load_site(self.folder)

    def until(self, day, hours):
        self.runner.run(self.clock.sleep(self.clock.seconds_until(midnight(FIRST + day * DAY) + hours * HOUR)))
        assert not self.task.done()
        return self.feeds.status()

    def prices(self, first, last):
        return planned_prices(self.folder, *span(first, last))


def span(first, last):
    return midnight(FIRST + first * DAY), midnight(FIRST + (last + 1) * DAY)


@pytest.fixture
def running(mock, tmp_path):
    running = Running(mock, tmp_path)
    with running.runner:
        yield running


@pytest.mark.parametrize("service", ZONES)
def test_each_day_comes_by_itself_with_fees_and_vat_on_top(mock, running, service):
    running.start(f"vat = 0.2\n{feed_text(mock, service, ZONES[service])}", currency="", fees=0.1)
    status = running.until(2, 18)
    wanted = [1.2 * (price + 100) for price in true_prices(mock, *span(0, 3))]
    assert len(wanted) == 97 and running.prices(0, 3) == (pytest.approx(wanted, abs=0.01), 0)
    (feed,) = status.feeds
    assert (feed.state, feed.until, status.known_until, status.problems) == ("ok", span(0, 3)[1], feed.until, ())
    assert "Prices from" in feed.licence and len(mock.requests) <= 7 and not mock.limited


@pytest.mark.parametrize(("step", "rows", "zone"), [(15, 15, "Europe/Berlin"), (60, 15, "UTC"), (180, 180, "UTC")])
def test_any_step_gets_its_mean_price(mock, running, step, rows, zone):
    running.start(feed_text(mock, "entsoe"), minutes=rows, zone=zone)
    settings = running.folder / "system.toml"
    settings.write_text(settings.read_text().replace(f"step_hours = {rows / 60}", f"step_hours = {step / 60}"))
    running.start()
    running.until(1, 14)
    start = midnight(FIRST) + 2 * HOUR
    wanted = true_prices(mock, start, start + 45 * HOUR, step * MINUTE)
    assert planned_prices(running.folder, start, start + 45 * HOUR) == (pytest.approx(wanted, abs=1e-3), 0)


def test_late_prices_are_awaited_and_then_reported(mock, running):
    mock.delay = 5 * HOUR
    running.start(feed_text(mock, "entsoe"))
    status = running.until(0, 15)
    assert status.feeds[0].state == "waiting" and not status.problems
    status = running.until(0, 17)
    assert status.feeds[0].state == "late" and "prices of 2026-10-25: they were due at" in status.problems[0]
    assert running.prices(1, 1)[1] == 25
    assert not running.until(0, 18.5).problems and running.prices(1, 1)[1] == 0


def test_an_outage_of_days_keeps_to_the_limits_and_is_caught_up(mock, running):
    running.start(feed_text(mock, "awattar", "DE"))
    running.until(0, 9)
    mock.fault = lambda request: (503, "down")
    status = running.until(2, 9)
    assert status.feeds[0].state == "failing" and status.feeds[0].fetched_at == midnight(FIRST) + 8 * HOUR
    assert "no electricity price for the present step" in status.problems[0] and "HTTP 503" in status.problems[1]
    times = [request.at for request in mock.requests]
    assert max(sum(at <= other < at + DAY for other in times) for at in times) <= 80
    mock.fault = lambda request: None
    assert not running.until(2, 9.5).problems
    assert running.prices(0, 2) == (pytest.approx(true_prices(mock, *span(0, 2)), abs=1e-3), 0)


@pytest.mark.parametrize(
    ("service", "reply", "minutes"),
    [
        ("entsoe", (429, ""), 11),
        ("energy-charts", (429, "", {"Retry-After": 5400}), 90),
        ("energy-charts", (503, "", {"Retry-After": "Sat, 24 Oct 2026 08:00:00 GMT"}), 120),
    ],
)
def test_a_ban_is_kept_through_restarts(mock, running, service, reply, minutes):
    mock.fault = lambda request: len(mock.requests) == 1 and reply
    running.start(feed_text(mock, service))
    for hours in (8.01, 8.1, 11):
        running.until(0, hours)
        running.start()
    assert not running.until(0, 12).problems
    assert [after.at - before.at for before, after in pairwise(mock.requests)] == [minutes * MINUTE]


@pytest.mark.parametrize(
    ("change", "told"),
    [
        ({"edit": lambda body: body.replace("71.25", "null", 1)}, "only a part of 2026-10-25"),
        ({"edit": lambda body: body[:900]}, "cut short"),
        ({"price": lambda at: 0}, "cannot be right"),
        ({"price": lambda at: 1e5}, "cannot be right"),
    ],
    ids=range(4),
)
def test_a_partial_or_wrong_answer_leaves_the_file_as_it_is(mock, running, change, told):
    running.start(feed_text(mock, "energy-charts"))
    running.until(0, 9)
    good = (running.folder / "prices.csv").read_bytes()
    vars(mock).update(change)
    assert told in running.until(0, 14).problems[0] and (running.folder / "prices.csv").read_bytes() == good
    assert not mock.limited


def test_a_past_day_that_stays_wrong_does_not_hold_up_the_next(mock, running):
    running.start(feed_text(mock, "awattar", "DE"))
    running.until(0, 9)
    usual, (start, end) = mock.price, span(1, 1)
    mock.price = lambda at: 0 if start <= at < end else usual(at)
    assert not running.until(2, 15).problems
    assert running.prices(2, 3) == (pytest.approx(true_prices(mock, *span(2, 3)), abs=1e-3), 0)


def test_a_second_feed_stands_in_for_the_first(mock, running, monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    running.start(feed_text(mock, "entsoe") + feed_text(mock, "energy-charts"))
    running.until(0, 14)
    assert {request.service for request in mock.requests} == {"entsoe"}
    monkeypatch.setenv("MRIES_ENTSOE_TOKEN", "another-secret")
    status = running.until(1, 15)
    assert [feed.state for feed in status.feeds] == ["failing", "ok"] and running.prices(0, 2)[1] == 0
    assert "refuses the token" in status.feeds[0].problem and "CC BY 4.0 from a mock" in caplog.text
    assert (
        "secret" not in caplog.text + status.model_dump_json() + (running.folder / "out/price_feeds.json").read_text()
    )


def test_another_currency_needs_its_rate(mock, running):
    running.start(feed_text(mock, "entsoe", "SE3"), currency="SEK")
    assert "exchange_rate" in running.until(0, 9).problems[-1]
    running.start(feed_text(mock, "entsoe", "SE3", "exchange_rate = 11"), currency="SEK")
    assert not running.until(0, 10).problems
    assert running.prices(0, 0)[0] == pytest.approx([11 * price for price in true_prices(mock, *span(0, 0))], abs=0.01)


def test_a_day_that_was_taken_out_of_the_file_is_fetched_again(mock, running):
    running.start(feed_text(mock, "entsoe"))
    running.until(0, 14)
    running.start(feed_text(mock, "entsoe"))
    assert not running.until(0, 15).problems and running.prices(0, 1)[1] == 0


def test_old_rows_go_unless_they_hold_more_than_the_feed_brings(mock, running):
    running.start(feed_text(mock, "entsoe"))
    rows = ["time,electricity,gas,remark", "2024-01-01T00:00,0.1,0.04,", "2024-01-01T01:00,0.1,0.04,audited"]
    (running.folder / "prices.csv").write_text("\n".join(rows) + "\n")
    running.start()
    running.until(0, 9)
    assert (running.folder / "prices.csv").read_text().split()[1] == "2024-01-01T01:00+01:00,0.1,0.04,audited"


def test_exports_may_have_a_feed_of_their_own(mock, running):
    feeds = feed_text(mock, "awattar", "DE") + feed_text(mock, "awattar", "AT", 'price = "electricity_export"')
    mock.delay = DAY
    running.start(feeds)
    running.until(1, 12)
    assert running.site.prices["electricity_export"][-24:] == running.site.prices["electricity"][-24:]
    assert not mock.limited and len(mock.requests) > 50
