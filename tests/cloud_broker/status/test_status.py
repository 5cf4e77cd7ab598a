import argparse
import json
import socket
import urllib.error
import urllib.request
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from cloud_broker.plans import LoopStatus, PlanRecord
from cloud_broker.status import server
from cloud_broker.status.address import DEFAULT_ADDRESS
from cloud_broker.status.health import judge
from mries_common.errors import InputError
from mries_common.http.address import listen_address
from mries_common.http.flags import PageSettings
from mries_common.http.gate import serving
from tests.cloud_broker.status.known import known_of
from tests.services.looping import SetClock

NOON = datetime(2026, 3, 10, 12, tzinfo=UTC)
HOUR_S = 3600
ANY_PORT = listen_address("0")
ODD = '<img src=x onerror="console.log(1)">\\ Süd\n'
PLAN = PlanRecord(
    run="0a1b2c",
    made_at=NOON - timedelta(minutes=5),
    start=NOON,
    steps=24,
    step_minutes=60,
    committed=True,
    reason="Agreed.",
    cost=1234.5,
    rounds=11,
    edge_bytes=17_300,
    wire_bytes=34_600,
    seconds=4.2,
)
WELL = LoopStatus(
    case="campus",
    currency="EUR",
    step_minutes=60,
    online={"north": True, ODD: True},
    broker_connected=True,
    latest=PLAN,
    standing=PLAN,
    plans_committed=7,
    plans_failed=1,
    total_edge_bytes=120_000,
)
ONE_AWAY = WELL.model_copy(
    update={"online": {"north": True, ODD: False}, "standing": PLAN.model_copy(update={"absent": (ODD,)})}
)
NEW = WELL.model_copy(update={"latest": None, "standing": None})


@pytest.fixture
def served(tmp_path):
    @contextmanager
    def serve(status, address=ANY_PORT):
        clock = SetClock(NOON)
        content = server.status_content(lambda: known_of(status, tmp_path), HOUR_S, clock)
        with serving(content, PageSettings(tmp_path, address), clock) as listening:
            yield listening and f"http://{listening}"

    return serve


def get(url):
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=60) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


@pytest.mark.parametrize(
    ("changes", "hours_later", "state", "words"),
    [
        ({}, 3, "ok", ""),
        ({}, 4, "failing", "3 plans in a row"),
        ({}, 24, "failing", "run out"),
        ({"standing": None}, 0, "failing", "No plan"),
        ({"broker_connected": False}, 0, "degraded", "broker"),
        ({"online": {"north": False}}, 0, "degraded", "Offline: north"),
        ({"latest": PLAN.model_copy(update={"committed": False, "reason": "Too late."})}, 0, "degraded", "Too late."),
    ],
)
def test_health_names_what_is_wrong(changes, hours_later, state, words):
    health = judge(WELL.model_copy(update=changes), NOON + timedelta(hours=hours_later), HOUR_S)
    assert health.state == state
    assert words in " ".join(health.problems) and bool(words) == bool(health.problems)


@pytest.mark.parametrize(
    ("status", "code", "state"), [(WELL, 200, "ok"), (ONE_AWAY, 200, "degraded"), (NEW, 503, "failing")]
)
def test_the_health_check_fails_only_without_a_recent_plan(served, status, code, state):
    with served(status) as url:
        found, text = get(f"{url}/health")
        assert [get(f"{url}{path}")[0] for path in ("/?a=1", "/metrics", "/record.json")] == [200, 200, 404]
    assert (found, json.loads(text)["state"], json.loads(text)["online"]) == (code, state, status.online)


def test_prometheus_reads_the_metrics_whatever_the_names(served):
    with served(ONE_AWAY) as url:
        families = text_string_to_metric_families(get(f"{url}/metrics")[1])
    found = {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}
    expected = {
        ("mries_region_online", "north"): 1,
        ("mries_region_online", ODD): 0,
        ("mries_region_assumed", ODD): 1,
        ("mries_plan_age_seconds",): 300,
        ("mries_plan_cost",): 1234.5,
        ("mries_plan_rounds",): 11,
        ("mries_plan_edge_bytes",): 17_300,
        ("mries_edge_bytes_total",): 120_000,
        ("mries_plans_total", "failed"): 1,
    }
    assert {key: found[key] for key in expected} == expected


def test_it_is_on_loopback_unless_a_host_is_named():
    assert DEFAULT_ADDRESS.host == listen_address("9000").host == listen_address(":9000").host == "127.0.0.1"
    assert listen_address("[::1]:9000") == ("::1", 9000)
    for text in ("", "host", "70000", "http://host:80"):
        with pytest.raises(argparse.ArgumentTypeError):
            listen_address(text)


def test_a_port_in_use_is_an_error_only_if_it_was_asked_for(served, monkeypatch, caplog):
    with socket.create_server(("127.0.0.1", 0)) as other:
        taken = listen_address(str(other.getsockname()[1]))
        with pytest.raises(InputError, match=f"--status.*{taken}.*in use"), served(WELL, taken):
            pass
        monkeypatch.setattr(server, "DEFAULT_ADDRESS", taken)
        with served(WELL, None) as url:
            assert url is None and "Planning goes on" in caplog.text
