"""One browser and one running site for all tests here."""

from datetime import datetime

import pytest

from benchmarks.page_site import CLOUD, ZONE, LiveSite, campus
from mries_common.http import gate, login
from sim.brokers import find_mosquitto
from tests.pages.tab import BOILER, FLATS, PASSWORD, Tab
from tests.sim.report.browser import CHROMIUM

START = datetime(2026, 4, 30, 22, tzinfo=ZONE)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (CHROMIUM and find_mosquitto()):
        pytest.skip("Chromium or Mosquitto is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=CHROMIUM)


@pytest.fixture(scope="module")
def started(browser, tmp_path_factory):
    """The campus, late on a month's last day. Also gives the tone and text of each page during the first start."""
    case = campus(START, days=1)
    *others, flats = case.regions
    boiler = flats.converters[0].model_copy(update={"name": BOILER})
    case = case.model_copy(
        update={"regions": (*others, flats.model_copy(update={"name": FLATS, "converters": (boiler,)}))}
    )
    with pytest.MonkeyPatch.context() as patch, LiveSite(tmp_path_factory.mktemp("site"), case, 6).running() as site:
        patch.setattr(gate, "FRESH_S", 0.0)
        patch.setattr(login, "ITERATIONS", 10)
        site.start("pool", "school", CLOUD)
        seen = {}
        for name, words in (("school", "Starting"), (CLOUD, f"waiting for {FLATS}.")):
            with browser.new_context() as context:
                tab = Tab(context.new_page(), site.url(name))
                tab.wait_for(words)
                seen[name] = tab.tone, tab.look(f"first-start-{name}")
        site.start(FLATS)
        site.until(lambda: all(message and message["run"] for message in site.sites.set_points.values()))
        site.tick()
        for name in site.regions:
            login.set_password(site.out(name), PASSWORD)
        yield site, seen


@pytest.fixture
def site(started):
    return started[0]


@pytest.fixture
def visit(browser, site):
    """Opens a service's page, in a browser whose own zone is far from the site's."""
    with browser.new_context(timezone_id="Pacific/Auckland") as context:
        yield lambda name: Tab(context.new_page(), site.url(name))
