"""A loop that a release ran goes on with today's programs, and they offer all that it offered."""

import json
import re
import shutil
import urllib.request
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest
from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from prometheus_client.parser import text_string_to_metric_families

from sim.brokers import open_broker
from tests.builders import BOILER, HEAT_PUMP, TANK, hub
from tests.promises.deployment import REGIONS, Deployment
from tests.promises.versions import SECOND, TODAY, assert_kept

HOURS = 8
IDLE_TANK = TANK | {"name": "idle", "availability": 0, "final_kwh": 0}
"""It can neither charge nor discharge, so its level is the last one that was read."""
LATE_READING_KWH = 497
"""Near enough to the planned 500 for the stored plan to stay in force."""


class Controller:
    """A client of the owners' broker, which keeps the latest message of each topic."""

    def __init__(self, programs, broker):
        self._programs, self.url, self.latest = programs, broker.url, {}
        self.client = Client(CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda *_: self.client.subscribe("#")
        self.client.on_message = lambda _, __, message: self.latest.update({message.topic: message.payload})
        self.client.connect("127.0.0.1", broker.port)

    def start_boards(self, version, regions=REGIONS):
        boards = [self._programs.agent(version, name, "--site-broker", self.url) for name in regions]
        for name in regions:
            self._programs.until(lambda name=name: self.latest.get(f"mries/site/{name}/availability") == b"online")
        return boards

    def read(self, region, leaf, **expected):
        def found():
            document = json.loads(self.latest.get(f"mries/site/{region}/{leaf}", "{}"))
            return expected.items() <= document.items() and document

        return self._programs.until(found)

    def send(self, region, leaf, **content):
        """Returns the board's reply."""
        self.latest.pop(f"mries/site/{region}/status", None)
        self.client.publish(f"mries/site/{region}/{leaf}", json.dumps({"format": 1} | content), qos=1)
        return self.read(region, "status")

    def published(self):
        """The boards' retained documents, by topic. A reply comes after all that its board published before."""
        for region in REGIONS:
            assert not self.send(region, "readings")["accepted"]
        wanted = re.compile(r".*/(setpoints|plan|config)")
        return {topic: json.loads(payload) for topic, payload in self.latest.copy().items() if wanted.fullmatch(topic)}


class Aggregator:
    """With the default `every`, it makes one plan as it starts, and no other while a test lasts."""

    def __init__(self, programs, version, *flags, every=60):
        self._programs, self._first_line = programs, len(programs.lines)
        flags = ("--every", every, "--horizon-hours", 3, "--status", 0, "--progress-json", *flags)
        self.child = programs.cloud(version, *flags)

    def _lines(self):
        return self._programs.lines[self._first_line :]

    def plan(self, absent=()):
        """The first that it has committed with these regions absent."""

        def found():
            events = (json.loads(line) for line in self._lines() if line.startswith("{"))
            plans = (event["record"] for event in events if event["event"] == "plan")
            return next((plan for plan in plans if plan["committed"] and plan["absent"] == list(absent)), None)

        return self._programs.until(found)

    def _get(self, path):
        url = self._programs.until(lambda: re.search(r"status at (http://127\S+)/", "".join(self._lines())))[1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url + path, timeout=60) as reply:
            return reply.read().decode()

    def health(self):
        return json.loads(self._get("/health"))

    def metrics(self):
        """Each value, by its type, name and labels."""
        return {
            (family.type, sample.name, *sorted(sample.labels.items())): sample.value
            for family in text_string_to_metric_families(self._get("/metrics"))
            for sample in family.samples
        }


@contextmanager
def brokers_up(site, out):
    with open_broker("auto") as own, site.broker_up(out) as programs:
        controller = Controller(programs, own)
        controller.client.loop_start()
        try:
            yield programs, controller
        finally:
            controller.client.disconnect()
            controller.client.loop_stop()
            controller.client.on_connect = controller.client.on_message = None


def now():
    return datetime.now(UTC).isoformat()


@pytest.fixture(scope="module")
def before(release, tmp_path_factory):
    """What a released loop showed, and what it left in `out`. Its first step begins now, and outlasts the tests."""
    released, folder = release(SECOND), tmp_path_factory.mktemp("loop")
    times = [f"{datetime.now(UTC) + timedelta(hours=hour):%Y-%m-%dT%H:%M}" for hour in range(HOURS)]
    site = Deployment.made_by(
        released,
        folder,
        *("--enrol", "--timezone", "UTC"),
        times=times,
        prices=[0.05, 0.17, 0.11, 0.2] * 2,
        profiles={"north_heat": [500] * HOURS, "south_heat": [300] * HOURS},
        regions=[
            hub("north", "2", 1, "north_heat", [HEAT_PUMP]) | {"heat_node": None},
            hub("south", "4", 2, "south_heat", [BOILER], [TANK, IDLE_TANK]) | {"heat_node": None},
        ],
        heat=None,
        heat_pipes=[],
    )
    settings = site.split / "cloud/system.toml"
    settings.write_text("peak_per_kw = 10.0\n" + settings.read_text())
    site.enrol(released, released)
    seen = SimpleNamespace(site=site, out=folder / "out", released=released)
    seen.forecast = {"times": [f"{time}Z" for time in times], "profiles": {"north_heat": [800] * HOURS}}
    with brokers_up(site, seen.out) as (programs, controller):
        boards = controller.start_boards(released)
        assert controller.send("north", "forecast", **seen.forecast)["accepted"]
        assert controller.send("north", "readings", time=now(), peak_so_far_kw=1500)["accepted"]
        assert controller.send("south", "readings", time=now(), level_kwh={"tank": 900})["accepted"]
        # The first plan begins with the present step. The second begins with the next, as all later ones will.
        for _ in range(2):
            cloud = Aggregator(programs, released)
            seen.plan, seen.health, seen.metrics = cloud.plan(), cloud.health(), cloud.metrics()
            programs.stop(cloud.child)
        for region in REGIONS:
            controller.read(region, "plan", run=seen.plan["run"])
        seen.reply = controller.send("south", "readings", time=now(), level_kwh={"idle": LATE_READING_KWH})
        seen.published = controller.published()
        programs.stop(*boards)
    return seen


@pytest.fixture(scope="module")
def after(before, tmp_path_factory):
    """What today's programs show on a copy of that state: the boards by themselves, and then with a new plan."""
    seen, out = SimpleNamespace(), shutil.copytree(before.out, tmp_path_factory.mktemp("upgraded") / "out")
    with brokers_up(before.site, out) as (programs, controller):
        boards = controller.start_boards(TODAY)
        seen.published = controller.published()
        cloud = Aggregator(programs, TODAY)
        seen.plan, seen.health, seen.metrics = cloud.plan(), cloud.health(), cloud.metrics()
        seen.stores = controller.read("south", "plan", run=seen.plan["run"])["setpoints"]["storage"]
        seen.pump = controller.read("north", "plan", run=seen.plan["run"])["setpoints"]["converter"]["heat_pump"]
        seen.replies = [
            controller.send("north", "forecast", **before.forecast),
            controller.send("north", "readings", time=now(), input_kw={"heat_pump": 100}, peak_so_far_kw=1600),
            controller.send("south", "readings", time=now(), level_kwh={"tank": 400}),
        ]
        programs.stop(*boards)
        programs.until(lambda: controller.latest["mries/site/north/availability"] == b"offline")
    return seen


def level_after_the_present_step_kwh(store):
    """Worked back from the next step, which is the first of the newest plan."""
    return store["level_kwh"][1] - 0.9 * store["charge_kw"][1] + store["discharge_kw"][1] / 0.9


def test_todays_boards_publish_the_stored_plan_on_every_released_topic(before, after):
    assert sum(topic.endswith("/config") for topic in before.published) == 10
    for topic, document in before.published.items():
        # A template is code, which may be mended.
        kept = {key: value for key, value in document.items() if key != "value_template"}
        assert_kept(kept, after.published[topic], topic)


def test_the_next_plan_starts_from_the_stored_levels_and_readings(before, after):
    tank = before.published["mries/site/south/plan"]["setpoints"]["storage"]["tank"]
    expected_kwh = level_after_the_present_step_kwh(tank)
    assert abs(expected_kwh - TANK["initial_kwh"]) > 100
    assert level_after_the_present_step_kwh(after.stores["tank"]) == pytest.approx(expected_kwh, abs=0.1)
    assert after.stores["idle"]["level_kwh"][1] == pytest.approx(LATE_READING_KWH, abs=0.1)


def test_the_next_plan_serves_the_stored_forecast(after):
    assert after.pump["input_kw"][1:] == pytest.approx([800 / 3] * 3, abs=0.1)


def test_the_next_plan_costs_the_same_as_it_does_not_pay_for_the_stored_peak_again(before, after):
    assert after.plan["start"] == before.plan["start"]
    assert after.plan["cost"] == pytest.approx(before.plan["cost"], rel=1e-3)


def test_forecasts_and_readings_are_taken_and_answered_as_before(before, after):
    assert [reply["input"] for reply in after.replies] == ["forecast", "readings", "readings"]
    for reply in after.replies:
        assert_kept(before.reply | {"input": reply["input"], "time": reply["time"]}, reply)


def test_health_metrics_and_progress_keep_all_that_they_gave(before, after):
    assert before.health["state"] == "ok" and after.health["plan_age_s"] >= 0
    assert_kept(before.health | {"plan_age_s": after.health["plan_age_s"]}, after.health)
    assert ("gauge", "mries_region_assumed", ("region", "north")) in before.metrics
    assert before.metrics.keys() <= after.metrics.keys()
    assert before.plan.keys() <= after.plan.keys()


def test_todays_aggregator_goes_on_from_its_stored_plan_with_released_boards(before, tmp_path):
    with brokers_up(before.site, shutil.copytree(before.out, tmp_path / "out")) as (programs, controller):
        cloud = Aggregator(programs, TODAY, "--wait", 3, every=0.02)
        assert cloud.metrics()["gauge", "mries_plan_cost"] == before.plan["cost"]
        # North's part can be assumed only from what the release stored of it.
        controller.start_boards(before.released, ["south"])
        cloud.plan(absent=["north"])
        controller.read("south", "plan", assumed=["north"])
        controller.start_boards(before.released, ["north"])
        assert cloud.plan()["cost"] == pytest.approx(before.plan["cost"], rel=1e-3)


def test_a_released_board_gets_vat_in_its_prices_and_refuses_a_peak_period(before, tmp_path):
    settings = before.site.split / "cloud/system.toml"
    filed = settings.read_text()
    try:
        with brokers_up(before.site, shutil.copytree(before.out, tmp_path / "out")) as (programs, controller):
            settings.write_text("vat = 0.25\n" + filed)
            controller.start_boards(before.released)
            cloud = Aggregator(programs, TODAY, every=0.02)
            assert cloud.plan()["cost"] == pytest.approx(1.25 * before.plan["cost"], rel=1e-3)
            settings.write_text('peak_period = "month"\n' + filed)
            programs.until(lambda: "or not with this tariff. Upgrade mries there" in programs.said)
    finally:
        settings.write_text(filed)
