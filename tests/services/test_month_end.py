"""mries-cloud and three mries-edge close a month: real processes on a real broker, and the replay's clock."""

import json
import os
import signal

import pytest

from cloud_broker.settlement.issue import Issue
from edge_agent.equipment import Sample
from edge_agent.rolling.inputs import Readings
from edge_agent.settlement.files import past_statements
from messages.mqtt.credentials import load_credentials
from messages.timeline import Span, minute_of
from sim.participants import cloud_folder
from sim.replay.closed.folders import write_enrolled
from sim.replay.deployment import Deployment, cloud_out, deploy, region_out
from sim.replay.options import Absence, ReplayOptions
from sim.replay.shared_clock import MqttEvent
from sim.replay.traffic import AGGREGATOR
from tests.cloud_broker.settlement.monthly import Truth, figures
from tests.services.site import run

ZONE = "Africa/Cairo"
OWNERS = ("plant", "houses", "shop")


@pytest.fixture
def kill_and_restart(monkeypatch):
    started, start = {}, Deployment._start

    async def remembered(deployment, name, *how):
        child = await start(deployment, name, *how)
        started[name] = child, deployment.clock._parties[-1], how
        return child

    async def kill_and_restart(deployment, name, will_topic=None):
        (child, party, how), clock = started[name], deployment.clock
        os.kill(child.process.pid, signal.SIGKILL)
        child.wait(60)
        deployment._processes.remove(child)
        index = clock._parties.index(party)
        clock._parties.pop(index).writer.close()
        await clock._listeners.pop(index)
        for who, number in [connection for connection in clock.deliveries._filters if connection[0] == name]:
            clock.deliveries.note(who, MqttEvent(number, "disconnected", ""))
        if will_topic:
            clock.deliveries.note(name, MqttEvent(0, "published", will_topic))
        await clock.settle()
        await remembered(deployment, name, *how)
        await clock.settle()

    monkeypatch.setattr(Deployment, "_start", remembered)
    return kill_and_restart


def test_a_month_with_a_clock_change_closes_through_kills_and_with_one_board_away(tmp_path, kill_and_restart):
    # The clocks go back in the month's last hour, so it ends after four hours and not three.
    truth = Truth("2024-10-31T21:00", 9, ZONE)
    options = ReplayOptions(absences=(Absence("houses", 2, 5),))
    write_enrolled(truth.case, tmp_path, options.run, ZONE)
    topics, statements = load_credentials(cloud_folder(tmp_path)).topics, cloud_out(tmp_path) / "statements"
    kills = {1: "plant", 4: "shop", 6: AGGREGATOR}

    async def scenario():
        async with deploy(truth.case, Span(minute_of(truth.start), 9, 60), tmp_path, options) as site:
            await site.start_aggregator(["--every", 540, "--horizon-hours", 9], lambda plan: None)
            for hour in range(8):
                await site.clock.run_up_to(truth.at(hour))
                for name in OWNERS:
                    readings = Readings.of(Sample(truth.at(hour), truth.readings(name, hour)))
                    fields = json.loads(readings.model_dump_json(exclude_defaults=True))
                    await site.sites.send_readings(name, truth.at(hour), fields)
                await site.clock.run_until(truth.at(hour + 0.1))
                if name := kills.get(hour):
                    is_board = name in OWNERS
                    await kill_and_restart(
                        site, f"The agent of {name!r}" if is_board else name, is_board and topics.up(name)
                    )
                await site.cut_off(options.absent_at(hour))

    run(scenario())
    first, second = (Issue.model_validate_json((statements / f"2024-10-{n}/site.json").read_text()) for n in (1, 2))
    assert (first.is_provisional, first.awaited, first.issued) == (True, ("houses",), "2024-11-01T01:00+02:00")
    assert not second.is_provisional and len(list(statements.glob("2024-*"))) == 2
    for name, expected in truth.bills("2024-10").items():
        assert figures(second.settlement.bills[name]) == figures(expected)
        assert past_statements(region_out(tmp_path, name)) == [first.statement_of(name), second.statement_of(name)]
