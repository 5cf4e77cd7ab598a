"""The discovery configs, read as Home Assistant reads them."""

import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
from jinja2.sandbox import ImmutableSandboxedEnvironment

from edge_agent.casefiles import load_case
from edge_agent.equipment import Command, SetPoint, SetPoints
from edge_agent.rolling.board import Board
from edge_agent.site import discovery
from edge_agent.site.documents import setpoints_document
from edge_agent.site.topics import SiteTopics
from sim.examples import EXAMPLES

NOON = datetime(2026, 3, 10, 12, tzinfo=UTC)
COMPONENTS = ("sensor", "select", "number")
BATTERY = load_case(EXAMPLES["house"]).regions[0].storages[0]
MANUAL = (Path(__file__).parents[3] / "docs/reference/site.md").read_text(encoding="utf-8")


@pytest.fixture
def plan(tmp_path):
    """One hour from noon, as plan.json of format 1 holds it."""
    first = int(NOON.timestamp()) // 60
    stored = {
        "format": 1,
        "run": "5e0c91a7",
        "made_at": NOON.isoformat(),
        "first": first,
        "sources": ["agreed"],
        "rows": [[["north", "converter", "pump", "input_kw"], [275.5]]],
        "plants": [{}, {}],
        "basis": {"first": first, "step_minutes": 60, "zone": "UTC"},
        "exchange": [],
    }
    (tmp_path / "plan.json").write_text(json.dumps(stored))
    return Board(tmp_path, tmp_path).plan


def as_timestamp(value):
    return (datetime.fromisoformat(value) if isinstance(value, str) else value).timestamp()


@pytest.mark.parametrize(
    ("minutes", "shown"),
    [(0, ["agreed", "275.5"]), (65.9, ["agreed", "275.5"]), (66, ["none", "None"]), (3000, ["none", "None"])],
)
def test_retained_set_points_show_only_until_they_expire(plan, minutes, shown):
    pump = SetPoint({"input_kw": 275.5}, "joint_plan", "runs as planned")
    points = SetPoints({("converter", "pump"): pump}, NOON + timedelta(minutes=66), NOON)
    retained, arrival = json.loads(setpoints_document("north", plan, points, NOON)), NOON + timedelta(minutes=minutes)
    environment = ImmutableSandboxedEnvironment()
    environment.globals |= {"utcnow": lambda: arrival, "as_timestamp": as_timestamp}
    templates = [
        json.loads(config)["value_template"] for config in discovery.configs(SiteTopics("north"), plan, ()).values()
    ]
    assert [environment.from_string(template).render(value_json=retained) for template in templates] == shown


@pytest.mark.parametrize("region", ["north", "North_2", "north-east", "Süd Mill"])
def test_the_topics_are_those_of_the_manual(plan, region):
    documented = re.search(r"Discovery goes to `(\S+)`", MANUAL)[1]
    nodes = dict(re.findall(r"(?m)^\| `(.+)` \| `(mries-\S+)` \|$", MANUAL))
    expected = documented.replace("REGION", SiteTopics(region).plan.split("/")[2]).replace(
        "NODE", nodes.get(region, "")
    )
    assert discovery.config_filters(region) == [expected.replace("sensor", each) for each in COMPONENTS]
    for topic in discovery.configs(SiteTopics(region), plan, [BATTERY]):
        assert re.fullmatch(expected.replace("+", "[A-Za-z0-9_-]+").replace("sensor", "(sensor|select|number)"), topic)


@pytest.mark.parametrize("name", ["battery", 'Süd "{{ 7 * 7 }}" {% raw %} {# \\ %}'])
def test_the_controls_show_the_state_and_send_commands_that_a_board_takes(plan, name):
    battery, topics = BATTERY.model_copy(update={"name": name}), SiteTopics("north")
    point = SetPoint(battery.decisions_at(-2.5), "own_plan", "", power_kw=-2.5)
    points = SetPoints({("storage", name): point}, NOON + timedelta(minutes=66), NOON)
    state = json.loads(setpoints_document("north", plan, points, NOON))
    configs = {
        topic.split("/")[1]: json.loads(config) for topic, config in discovery.configs(topics, plan, [battery]).items()
    }
    mode, power = configs["select"], configs["number"]

    def render(template, **variables):
        return ImmutableSandboxedEnvironment().from_string(template).render(**variables)

    def sent(config, value):
        this = SimpleNamespace(attributes=json.loads(render(mode["json_attributes_template"], value_json=state)))
        command = Command.model_validate_json(render(config["command_template"], value=value, this=this))
        assert (config["command_topic"], command.device, config.get("retain")) == (
            "mries/site/north/command",
            name,
            None,
        )
        return command.mode, command.kw

    assert [render(config["value_template"], value_json=state) for config in (mode, power)] == ["auto", "-2.5"]
    assert render(mode["value_template"], value_json={}) == "None"
    assert [sent(mode, option) for option in mode["options"]] == [
        ("out_of_service", None),
        ("manual", -2.5),
        ("auto", None),
    ]
    assert (sent(power, 3), power["min"], power["max"]) == (("manual", 3), -5, 5)
