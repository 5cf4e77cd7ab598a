"""The discovery configs, read as Home Assistant reads them."""

import json
import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from jinja2.sandbox import ImmutableSandboxedEnvironment

from edge_agent.equipment import SetPoint, SetPoints
from edge_agent.rolling.board import Board
from edge_agent.site import discovery
from edge_agent.site.documents import setpoints_document
from edge_agent.site.topics import SiteTopics

NOON = datetime(2026, 3, 10, 12, tzinfo=UTC)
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
        json.loads(config)["value_template"] for config in discovery.configs(SiteTopics("north"), plan).values()
    ]
    assert [environment.from_string(template).render(value_json=retained) for template in templates] == shown


@pytest.mark.parametrize("region", ["north", "North_2", "north-east", "Süd Mill"])
def test_the_topics_are_those_of_the_manual(plan, region):
    documented = re.search(r"Discovery goes to `(\S+)`", MANUAL)[1]
    nodes = dict(re.findall(r"(?m)^\| `(.+)` \| `(mries-\S+)` \|$", MANUAL))
    expected = documented.replace("REGION", SiteTopics(region).plan.split("/")[2]).replace(
        "NODE", nodes.get(region, "")
    )
    assert discovery.config_filter(region) == expected
    for topic in discovery.configs(SiteTopics(region), plan):
        assert re.fullmatch(expected.replace("+", "[A-Za-z0-9_-]+"), topic)
