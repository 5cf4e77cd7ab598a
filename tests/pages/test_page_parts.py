"""The cases that the running site of the other tests does not come to."""

import html
import re
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.page_site import ZONE
from cloud_broker.chronicle import CHRONICLE_FILE, Chronicle
from cloud_broker.status.health import judge
from cloud_broker.status.page import status_page
from edge_agent.dashboard.bills import bills_in
from edge_agent.dashboard.commands import carry_out
from edge_agent.dashboard.expected import PRICE, Expected
from edge_agent.dashboard.page import owner_page, view_of
from edge_agent.schedule import Key
from edge_agent.settlement.files import SO_FAR_FILE
from messages.advice import ADVICE
from messages.alarms import Alarm
from messages.rounds import LARGEST
from messages.settlement.papers import PaymentSoFar
from messages.timeline import Span, minute_of
from mries_common.errors import InputError
from mries_common.files.atomic import write_atomically
from mries_common.pages.live import Visitor
from mries_common.pages.local_time import LocalTime
from mries_common.pages.timeline import Series, timeline
from tests.cloud_broker.status.known import known_of
from tests.cloud_broker.status.test_status import NOON, PLAN, WELL
from tests.edge_agent.control.rig import BATTERY, BOILER, Rig, at
from tests.services.looping import SetClock

CLOCKS_GO_BACK = datetime(2026, 10, 25, 1, tzinfo=UTC)
NO_DRIVERS = SimpleNamespace(views=list)
LOCAL = Visitor(is_logged_in=False, is_trusted=True)
FAILED = PLAN.model_copy(update={"committed": False, "reason": "Too late."})


def words(page):
    return " ".join(html.unescape(re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL)).split())


def owner_words(rig):
    view = view_of(rig.station, NO_DRIVERS, Expected(rig.board))
    view.bills = bills_in(rig.out)
    return words(owner_page(view, LOCAL))


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path, converters=[BOILER], storages=[BATTERY])
    rig.agree(boiler=500)
    return rig


def test_every_alarm_says_what_it_means_and_what_to_do(rig):
    assert set(ADVICE) == set(Alarm)
    for alarm in Alarm:
        rig.board.alarms.set(alarm, f"fact {alarm.name}", "subject")
    text = owner_words(rig)
    assert all(f"fact {alarm.name}. {each.meaning} What to do: {each.remedy}" in text for alarm, each in ADVICE.items())


@pytest.mark.parametrize(
    ("changes", "hours_later", "tone", "said"),
    [
        ({}, 0, "good", "All is well."),
        ({"latest": FAILED}, 0, "warn", "The latest plan failed. Too late."),
        ({"latest": FAILED, "standing": None}, 0, "bad", "The first plan failed. Too late."),
        ({"latest": None, "standing": None}, 0, "calm", "Starting"),
        ({}, 5, "bad", "The joint plan is overdue."),
        ({}, 25, "bad", "The joint plan has run out."),
        ({"alarms": {"north": (99,)}}, 0, "warn", "north reports: alarm 99."),
        (
            {
                "standing": PLAN.model_copy(
                    update={"absent": ("north",), "left_out": {"north": "Its load is too high."}}
                )
            },
            0,
            "warn",
            "north left out It is online, but the plan assumes its part. Its load is too high.",
        ),
    ],
)
def test_the_operator_is_told_why_the_loop_is_not_well(tmp_path, changes, hours_later, tone, said):
    status, now = WELL.model_copy(update=changes), NOON + timedelta(hours=hours_later)
    page = status_page(known_of(status, tmp_path), judge(status, now, 3600), now, LOCAL)
    assert f'class="verdict {tone}"' in page and said in words(page)


def test_the_month_so_far_names_its_period_and_says_that_money_is_received(rig):
    write_atomically(rig.out / SO_FAR_FILE, PaymentSoFar(until=minute_of(at()), payment=-12.5).model_dump_json())
    assert "March 2026, up to day 9 You receive 12.50" in owner_words(rig)
    write_atomically(rig.out / SO_FAR_FILE, "{")
    assert "is not valid JSON" in owner_words(rig)


def test_a_board_with_no_meters_says_that_its_figures_are_planned(rig):
    text = owner_words(rig)
    assert "Heat as planned: no meter is read From boiler 400 To load 400" in text and "estimated" in text


def test_the_past_keeps_the_forecast_that_it_had_before_it_was_metered(rig):
    expected, hours = Expected(rig.board), Span(minute_of(at()), 3, 60)
    rig.go(1)
    rig.read(heat=520, electricity=200)
    rig.replan()
    key = Key("hub", "hub", "hub", "heat_load_kw")
    assert rig.board.plan.series[key][1] == 520
    assert expected.over(key, hours).tolist() == [400] * 3 and expected.over(PRICE, hours).tolist() == [0.2] * 3


@pytest.mark.parametrize(
    ("form", "minutes", "outcome"),
    [
        ({"until": "time", "time": "2026-10-25T02:30"}, -45, CLOCKS_GO_BACK - timedelta(minutes=30)),
        ({"until": "time", "time": "2026-10-25T02:30"}, -15, CLOCKS_GO_BACK + timedelta(minutes=30)),
        ({"until": "4"}, -60, CLOCKS_GO_BACK + timedelta(hours=3)),
        ({"until": "never"}, 0, None),
        ({"until": "time", "time": "2026-10-25T02:30"}, 45, "has passed"),
        ({"until": "time", "time": "2027-03-28T02:30"}, 0, "clocks skip"),
        ({"until": "time", "time": "0001-01-01T00:00"}, 0, "give the day"),
        ({}, 0, "give the day"),
        ({"until": "1", "mode": "manual", "kw": "nan"}, 0, "number of kW"),
        ({"until": "1", "mode": "off"}, 0, "choose what"),
    ],
)
def test_a_form_is_read_in_the_zone_of_the_site_or_refused_in_words(form, minutes, outcome):
    taken, clock = [], SetClock(CLOCKS_GO_BACK + timedelta(minutes=minutes))
    station = SimpleNamespace(clock=clock, board=SimpleNamespace(zone=ZONE), take_command=taken.append)
    form = {"device": "boiler", "mode": "out_of_service"} | form
    if isinstance(outcome, str):
        with pytest.raises(InputError, match=outcome):
            carry_out(form, station, NO_DRIVERS)
    else:
        carry_out(form, station, NO_DRIVERS)
    assert [each.until and each.until.astimezone(UTC) for each in taken] == [outcome] * (not isinstance(outcome, str))


def test_a_chart_names_each_hour_of_a_clock_change_and_leaves_gaps_open():
    when, series = LocalTime(ZONE, CLOCKS_GO_BACK), [Series("load", [10, np.nan, 5], "line", "red")]
    chart = timeline("", "kW", CLOCKS_GO_BACK - timedelta(hours=1), 60, series, when)
    assert chart.readouts == ["02:00 CEST: load 10", "02:00 CET: no value", "03:00: load 5"]
    assert (chart.shapes[0][1], chart.now) == ("M0 0.0V0.0H1M2 50.0V50.0H3", 33.3)
    assert (
        when.within("until 2026-10-26T05:00+00:00, not 2026-13-01T00:00Z")
        == "until tomorrow 06:00, not 2026-13-01T00:00Z"
    )


def test_the_chronicle_keeps_earlier_steps_counts_each_month_anew_and_survives_damage(tmp_path):
    clock = SetClock(datetime(2026, 3, 31, 20, tzinfo=UTC))
    chronicle, start = Chronicle(tmp_path, clock), minute_of(clock.time)
    for hours, kw in enumerate((10, 20, 30)):
        clock.time += timedelta(hours=bool(hours))
        chronicle.note_import(Span(start + 60 * hours, 2, 60), np.array([[kw] * 2, [0, 0], [5, 5], [99, LARGEST]]))
        chronicle.note_bytes(kw, ZONE)
        chronicle.note_presence("north", is_online=False)
    past = Chronicle(tmp_path, clock).past
    assert list(past.planned.values()) == [(10, 99), (20, 99), (30, 99), (30, None)]
    assert (past.traffic.edge_bytes, len(past.incidents)) == (30, 1)
    (tmp_path / CHRONICLE_FILE).write_text("{")
    assert not Chronicle(tmp_path, clock).past.planned
