"""What a plain MQTT client sees of a board on its owner's broker, and what it can tell it."""

import asyncio
import contextlib
import json
import re
import shutil
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import aiomqtt
import jinja2
import pytest

from cloud_broker.events import Planned
from edge_agent.control.controller import Controller
from edge_agent.rolling.board import Board
from edge_agent.site.bridge import site_job
from edge_agent.site.connection import AUTHORITY, PASSWORD, USERNAME
from edge_agent.site.taken import TakenForecasts
from messages.mqtt.address import parse_broker
from mries.deploy.pki import issue_certificates
from mries.deploy.rehearsal import kill, rehearse
from mries_common.errors import InputError
from sim.brokers import find_mosquitto, open_broker
from sim.brokers.mosquitto import free_port, open_configuration, start_mosquitto
from sim.children import Children
from sim.launch.emulation import LINKS, emulate_link
from tests.builders import HEAT_PUMP, TANK, case_of, line
from tests.services.looping import LoopSite
from tests.services.site import DEADLINE_S, run, stop, until

needs_mosquitto = pytest.mark.skipif(not find_mosquitto(), reason="Mosquitto is not installed")

PUMP = 'Wärme "{{ pump }}" #1'
BASE = "mries/site/north"
TIMES = [f"2026-03-10T{hour:02}:00:00Z" for hour in range(4)]


def two_hubs(**changes):
    north = {"loads": {"heat": "heat"}, "converters": [HEAT_PUMP | {"name": PUMP}], "storages": [TANK]}
    regions = [
        {"name": "north", "bus": "2", **north},
        {"name": "south", "bus": "3", "loads": {"heat": 300.0}, "converters": [HEAT_PUMP]},
    ]
    lines = [line("1", "2"), line("2", "3")]
    return case_of(profiles={"heat": (450, 600, 510)}, regions=regions, power_lines=lines, **changes)


class Client:
    def __init__(self, client):
        self.client, self.latest = client, {}

    async def listen(self):
        async for message in self.client.messages:
            self.latest[message.topic.value] = message.payload

    async def read(self, leaf, wanted=lambda content: True):
        await until(lambda: f"{BASE}/{leaf}" in self.latest and wanted(json.loads(self.latest[f"{BASE}/{leaf}"])))
        return json.loads(self.latest[f"{BASE}/{leaf}"])

    async def sees(self, availability):
        await until(lambda: self.latest.get(f"{BASE}/availability") == availability)

    async def offer(self, leaf, content):
        self.latest.pop(f"{BASE}/status", None)
        await self.client.publish(f"{BASE}/{leaf}", content if isinstance(content, bytes) else json.dumps(content))
        return await self.read("status")

    @property
    def sensors(self):
        return {topic: json.loads(config) for topic, config in self.latest.items() if "/sensor/" in topic and config}


@contextlib.asynccontextmanager
async def plain_client(port, **login):
    async with aiomqtt.Client("127.0.0.1", port, timeout=DEADLINE_S, **login) as connection:
        client = Client(connection)
        await connection.subscribe("#")
        listening = asyncio.create_task(client.listen())
        try:
            yield client
        finally:
            await stop(listening)


@pytest.fixture(scope="module")
def shared():
    with open_broker("auto") as broker:
        yield broker


@pytest.fixture
def own():
    with open_broker("auto") as broker:
        yield broker


@pytest.fixture
def loop(tmp_path, shared):
    return LoopSite(tmp_path, shared.url, two_hubs(), horizon=3)


async def serve_site(board, url, shared_url):
    station = Controller(board)
    async with asyncio.TaskGroup() as jobs:
        jobs.create_task(station.run())
        jobs.create_task(site_job(station, url, parse_broker(shared_url), False)())


@contextlib.asynccontextmanager
async def running(loop, url):
    async with loop.boards_up(), loop.new_planner() as planner:
        job = asyncio.create_task(serve_site(loop.boards["north"], url, loop.url))
        try:
            yield planner
            assert not job.done()
        finally:
            await stop(job)


def test_set_points_follow_the_clock_and_end_with_the_plan(loop, own):
    async def scenario():
        async with plain_client(own.port) as client:
            async with running(loop, own.url) as planner:
                await client.sees(b"online")
                assert (await client.read("setpoints"))["source"] == "none"
                record = await loop.step(planner, 0)
                plan = await client.read("plan")
                assert (plan["format"], plan["run"], plan["times"]) == (1, record.run, TIMES[:3])
                for step in range(3):
                    loop.clock.time = loop.moment(step) + timedelta(minutes=20)
                    async with plain_client(own.port) as late:
                        now = await late.read("setpoints", lambda found, step=step: found["start"] == TIMES[step])
                    assert (now["end"], now["expires"]) == (TIMES[step + 1], f"2026-03-10T0{step + 1}:06:00Z")
                    pump_kw, tank = now["setpoints"]["converter"][PUMP]["input_kw"], now["setpoints"]["storage"]["tank"]
                    assert pump_kw == plan["setpoints"]["converter"][PUMP]["input_kw"][step]
                    heat_kw = 3 * pump_kw + tank["discharge_kw"] - tank["charge_kw"]
                    assert heat_kw == pytest.approx(loop.case.profiles["heat"][step], abs=0.1)
                loop.clock.time = loop.moment(3)
                over = await client.read("setpoints", lambda found: found["source"] == "none")
                assert (over["setpoints"], over["expires"]) == ({}, TIMES[3])
            await client.sees(b"offline")

    run(scenario())


def test_home_assistant_finds_each_set_point_and_loses_a_device_that_is_gone(loop, own):
    gone = "homeassistant/sensor/mries-north/converter-old-input_kw/config"

    async def scenario():
        async with plain_client(own.port) as client:
            await client.client.publish(gone, b"{}", qos=1, retain=True)
            async with running(loop, own.url) as planner:
                nothing = await client.read("setpoints")
                await loop.step(planner, 0)
                await until(lambda: client.latest.get(gone) == b"" and len(client.sensors) == 5)
                return client.sensors, nothing, await client.read("setpoints", lambda found: found["run"])

    sensors, nothing, now = run(scenario())
    assert all(re.fullmatch(r"homeassistant/sensor/[\w-]+/[\w-]+/config", topic, re.ASCII) for topic in sensors)
    assert len({sensor["unique_id"] for sensor in sensors.values()}) == len(sensors)
    pump = next(sensor for sensor in sensors.values() if sensor["name"] == f"{PUMP} input")
    assert (pump["state_topic"], pump["availability_topic"]) == (f"{BASE}/setpoints", f"{BASE}/availability")
    assert (pump["unit_of_measurement"], pump["device_class"], pump["expire_after"]) == ("kW", "power", 3960)
    template = jinja2.Template(pump["value_template"])
    assert float(template.render(value_json=now)) == now["setpoints"]["converter"][PUMP]["input_kw"] > 0
    assert template.render(value_json=nothing) == "None"


def test_a_board_never_clears_a_topic_that_it_was_sent_without_asking(loop):
    """The embedded broker hands a new client what it has retained for anybody's subscriptions."""
    foreign = "mries/site/south/setpoints"

    async def scenario(own):
        async with plain_client(own.port) as client:
            await client.client.publish(foreign, b"{}", qos=1, retain=True)
            await until(lambda: foreign in client.latest)
            async with running(loop, own.url) as planner:
                await client.sees(b"online")
                await loop.step(planner, 0)
                await client.read("plan")
                await client.offer("readings", b"{}")
                return client.latest[foreign]

    with open_broker("embedded") as own:
        assert run(scenario(own)) == b"{}"


REFUSED = [
    ("forecast", b"{", "malformed"),
    ("forecast", b"\xff\x00", "malformed"),
    ("forecast", b"[" * 100_000, "malformed"),
    ("forecast", b" " * 1_000_001, "1,000,001 bytes"),
    ("forecast", b'{"times": ["2026-03-10T00:00Z"], "profiles": {"heat": [NaN]}}', "profiles.heat.0"),
    ("forecast", {"format": 2, "times": TIMES[:1], "profiles": {"heat": [1]}}, "format"),
    ("forecast", {"times": TIMES[:1], "profiles": {"heat": [True]}}, "profiles.heat.0"),
    ("forecast", {"times": TIMES[:2], "profiles": {"heat": [1]}}, "1 values for 2 times"),
    ("forecast", {"times": TIMES[:1], "profiles": {"price": [0]}}, "no profile 'price'"),
    ("forecast", {"times": TIMES[:1], "profiles": {"heat": [450_000]}}, "unit"),
    ("forecast", {"times": ["2026-03-09T00:00Z"], "profiles": {"heat": [1]}}, "stale"),
    ("forecast", {"times": ["0001-01-01T00:00+14:00"], "profiles": {"heat": [1]}}, ""),
    ("readings", {"time": TIMES[0]}, "empty"),
    ("readings", {"time": "2026-03-10T00:00", "level_kwh": {"tank": 1}}, "timezone"),
    ("readings", {"time": "2026-03-09T00:00Z", "level_kwh": {"tank": 1}}, "stale"),
    ("readings", {"time": TIMES[2], "level_kwh": {"tank": 1}}, "future"),
    ("readings", {"time": TIMES[0], "level_kwh": {"tank": 2000}}, "impossible"),
    ("readings", {"time": TIMES[0], "level_kwh": {"pond": 1}}, "no 'pond'"),
]


def test_good_inputs_shape_the_next_plan_and_bad_ones_are_refused(loop, own, shared):
    async def scenario():
        async with plain_client(own.port) as client, plain_client(shared.port) as outsider:
            async with running(loop, own.url) as planner:
                await client.sees(b"online")
                forecast = {"format": 1, "times": TIMES[:3], "profiles": {"heat": [777, 600, 510]}}
                assert (await client.offer("forecast", forecast))["accepted"]
                assert (await client.offer("readings", {"time": TIMES[0], "level_kwh": {"tank": 123}}))["accepted"]
                for leaf, content, words in REFUSED:
                    status = await client.offer(leaf, content)
                    assert (status["input"], status["accepted"]) == (leaf, False) and words in status["reason"]
                assert (await loop.step(planner, 0)).committed
                now = await client.read("setpoints", lambda found: found["run"])
            await until(lambda: outsider.latest)
            return now["setpoints"], outsider.latest

    setpoints, on_shared = run(scenario())
    tank, pump_kw = setpoints["storage"]["tank"], setpoints["converter"][PUMP]["input_kw"]
    assert 3 * pump_kw + tank["discharge_kw"] - tank["charge_kw"] == pytest.approx(777, abs=0.1)
    assert tank["level_kwh"] == pytest.approx(123 + 0.9 * tank["charge_kw"] - tank["discharge_kw"] / 0.9, abs=0.1)
    assert not [topic for topic, payload in on_shared.items() if "site" in topic or b"tank" in payload]


@pytest.mark.parametrize("restart", [False, True], ids=["a reconnection", "a restart"])
def test_a_retained_forecast_counts_after_an_outage_only_if_it_is_new(loop, own, restart):
    def forecast(kw):
        return json.dumps({"times": TIMES[:1], "profiles": {"heat": [kw]}}).encode()

    def start_bridge(url):
        board = Board(loop.root / "north", loop.out("north"), loop.clock)
        return asyncio.create_task(serve_site(board, url, loop.url))

    async def scenario(link):
        async with plain_client(own.port) as client:
            bridge, in_force = start_bridge(link.url), []
            await client.sees(b"online")
            await client.client.publish(f"{BASE}/forecast", forecast(111), qos=1, retain=True)
            await client.read("status")
            await client.offer("forecast", forecast(222))
            for sent_meanwhile in (None, forecast(333)):
                await stop(bridge) if restart else link.set_down(True)
                await client.sees(b"offline")
                if sent_meanwhile:
                    await client.client.publish(f"{BASE}/forecast", sent_meanwhile, qos=1, retain=True)
                link.set_down(False)
                bridge = start_bridge(link.url) if restart else bridge
                await client.sees(b"online")
                # The reply to a later message shows that the board has dealt with the retained one.
                await client.client.publish(f"{BASE}/readings", b"{}")
                await client.read("status", lambda status: status["input"] == "readings")
                await client.offer("forecast", b"{")
                in_force += json.loads((loop.out("north") / "inputs.json").read_text())["forecasts"]["heat"]["values"]
            await stop(bridge)
            return in_force

    with emulate_link(LINKS["lan"], own.port) as link:
        assert run(scenario(link)) == [222, 333]


def test_the_record_of_forecasts_keeps_the_latest_and_stops_growing(tmp_path, monkeypatch):
    monkeypatch.setattr("edge_agent.site.taken.REMEMBERED", 3)
    for number in range(20):
        TakenForecasts(tmp_path).add(bytes([number]))
    known = [number for number in range(20) if bytes([number]) in TakenForecasts(tmp_path)]
    assert known[-3:] == [17, 18, 19] and len(known) <= 6


@needs_mosquitto
def test_planning_goes_on_without_the_broker_which_gets_everything_when_it_is_back(loop, tmp_path):
    port, configuration = free_port(), tmp_path / "own.conf"
    configuration.write_text(open_configuration(port, "127.0.0.1"))

    async def scenario():
        async with running(loop, f"mqtt://127.0.0.1:{port}") as planner:
            for step in range(2):
                record = await loop.step(planner, step)
                with Children() as children:
                    broker = await asyncio.to_thread(start_mosquitto, children, configuration)
                    async with plain_client(port) as client:
                        await client.sees(b"online")
                        assert (await client.read("setpoints"))["run"] == record.run
                        await until(lambda client=client: len(client.sensors) == 5)
                    kill(broker)

    run(scenario())


@needs_mosquitto
def test_a_refused_login_is_named_and_planning_goes_on(loop, tmp_path, caplog):
    port, configuration = free_port(), tmp_path / "own.conf"
    configuration.write_text(open_configuration(port, "127.0.0.1").replace("anonymous true", "anonymous false"))

    async def scenario():
        async with running(loop, f"mqtt://127.0.0.1:{port}") as planner:
            await until(lambda: "Not authorized" in caplog.text)
            assert (await loop.step(planner, 0)).committed

    with Children() as children:
        start_mosquitto(children, configuration)
        run(scenario())
    assert caplog.text.count(USERNAME) == 1


@needs_mosquitto
def test_the_programs_serve_a_site_over_tls_with_a_login_from_the_environment(tmp_path, monkeypatch):
    port, certificates = free_port(), issue_certificates(["127.0.0.1"])
    for name, text in vars(certificates).items():
        (tmp_path / name).write_text(text)
    subprocess.run([shutil.which("mosquitto_passwd"), "-c", "-b", tmp_path / "logins", "owner", "secret"], check=True)
    settings = "user root\npassword_file logins\ncertfile broker\nkeyfile broker_key\nlog_dest stderr"
    (tmp_path / "own.conf").write_text(f"listener {port} 127.0.0.1\n{settings}\n")
    for name, value in {USERNAME: "owner", PASSWORD: "secret", AUTHORITY: str(tmp_path / "authority")}.items():
        monkeypatch.setenv(name, value)
    hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    case = two_hubs(times=[(hour + timedelta(hours=step)).isoformat(timespec="minutes") for step in range(3)])

    async def scenario(site):
        tls = aiomqtt.TLSParameters(ca_certs=str(tmp_path / "authority"))
        async with plain_client(port, username="owner", password="secret", tls_params=tls) as client:
            now = await client.read("setpoints", lambda found: found["run"])
            await client.sees(b"online")
            kill(site.agents["north"])
            await client.sees(b"offline")
            return now

    with Children() as children, rehearse(case, tmp_path / "deployment", LINKS["lan"]) as site:
        start_mosquitto(children, tmp_path / "own.conf")
        site.start_broker()
        site.start_agent("north", "--site-broker", f"mqtts://127.0.0.1:{port}")
        site.start_agent("south")
        site.start_cloud("--every", "60", "--horizon-hours", "3", "--status", "0")
        assert site.await_event(lambda event: isinstance(event, Planned) and event.record.committed, DEADLINE_S)
        now = run(scenario(site))
    assert now["source"] == "agreed" and datetime.fromisoformat(now["expires"]) > datetime.now(UTC)


@pytest.mark.parametrize(
    ("url", "environment", "words"),
    [
        ("mqtt://owner:secret@127.0.0.1", {}, USERNAME),
        ("mqtt://localhost:1999", {}, "the shared broker"),
        ("127.0.0.1", {}, "--site-broker must have the form"),
        ("mqtt://127.0.0.1", {PASSWORD: "secret"}, USERNAME),
        ("mqtts://127.0.0.1", {AUTHORITY: "missing.pem"}, "missing.pem"),
    ],
)
def test_a_wrong_setting_is_refused_at_the_start(monkeypatch, url, environment, words):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(InputError, match=words) as refusal:
        site_job(None, url, parse_broker("mqtt://127.0.0.1:1999"), False)
    assert "secret" not in str(refusal.value)


def test_the_manuals_examples_are_what_the_board_says_and_takes(loop, own):
    page = (Path(__file__).parents[3] / "docs/reference/site.md").read_text(encoding="utf-8")
    page = page.replace("north_heat", "heat").replace('"heat_pump"', json.dumps(PUMP))
    shown, forecast, readings = map(json.loads, re.findall(r"(?s)```json\n(.*?)```", page))

    async def scenario():
        async with plain_client(own.port) as client, running(loop, own.url) as planner:
            await loop.step(planner, 0)
            now = await client.read("setpoints", lambda found: found["run"])
            loop.clock.time = datetime.fromisoformat(readings["time"])
            return now, [await client.offer("forecast", forecast), await client.offer("readings", readings)]

    now, replies = run(scenario())
    assert now.keys() == shown.keys() and [reply["reason"] for reply in replies] == [None, None]
    assert now["setpoints"]["storage"]["tank"].keys() == shown["setpoints"]["storage"]["tank"].keys()


def test_a_command_counts_at_once_and_a_retained_one_does_not_undo_a_later_one(loop, own):
    def mode_is(mode):
        return lambda found: found["control"].get("storage", {}).get("tank", {}).get("mode") == mode

    async def scenario():
        async with plain_client(own.port) as client:
            async with running(loop, own.url) as planner:
                await client.sees(b"online")
                await loop.step(planner, 0)
                manual = {"format": 1, "device": "tank", "mode": "manual", "kw": -50}
                await client.client.publish(f"{BASE}/command", json.dumps(manual), qos=1, retain=True)
                by_hand = await client.read("setpoints", mode_is("manual"))
                assert "Name one of" in (await client.offer("command", {"device": "pond", "mode": "auto"}))["reason"]
                assert (await client.offer("command", {"device": "tank", "mode": "out_of_service"}))["accepted"]
            await client.sees(b"offline")
            bridge = asyncio.create_task(
                serve_site(Board(loop.root / "north", loop.out("north"), loop.clock), own.url, loop.url)
            )
            await client.sees(b"online")
            await client.offer("readings", b"{}")  # Its reply comes after the retained command has been dealt with.
            later = await client.read("setpoints")
            await stop(bridge)
            return by_hand, later

    by_hand, later = run(scenario())
    assert (by_hand["source"], by_hand["setpoints"]["storage"]["tank"]["discharge_kw"]) == ("alone", 50)
    assert mode_is("out_of_service")(later) and later["setpoints"]["storage"]["tank"]["discharge_kw"] == 0
