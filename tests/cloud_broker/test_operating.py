"""When `--operate` plans. The planner here only takes notes, so days pass in a moment."""

import asyncio
import contextlib
from datetime import UTC, datetime, timedelta

import pytest

from cloud_broker.cli import parser
from cloud_broker.folder import load_site, write_system
from cloud_broker.plans import LoopStatus, PlanRecord
from cloud_broker.service.operating import keep_operating
from cloud_broker.service.pacing import Pace
from cloud_broker.service.triggers import Triggers
from mries_common.virtual_clock import VirtualClock
from sim.partition import partition
from tests.builders import two_hubs

MIDNIGHT = datetime(2026, 6, 1, tzinfo=UTC)


class Notebook:
    def __init__(self, folder):
        self.clock, self.folder, self.wanted, self.plans = VirtualClock(MIDNIGHT), folder, set(), []
        write_system(partition(two_hubs()).system, folder, timezone="UTC")
        self.publish(days=1)
        self.fails, self.absent, self.online = False, (), {"north": True}
        self._woken = asyncio.Event()

    def publish(self, days):
        rows = (f"{(MIDNIGHT + timedelta(hours=h)).isoformat()},{0.1 + h / 1000},0.04\n" for h in range(24 * days))
        (self.folder / "prices.csv").write_text("time,electricity,gas\n" + "".join(rows))
        self.site = load_site(self.folder)

    def reread(self):
        return self.site

    def want(self, trigger):
        self.wanted.add(trigger)
        self._woken.set()

    async def listen(self, seconds):
        await self.clock.sleep(seconds, wake=self._woken)
        self._woken.clear()

    def status(self):
        plans = {
            "latest": next(reversed(self.plans), None),
            "standing": next((plan for plan in reversed(self.plans) if plan.committed), None),
        }
        return LoopStatus(case="", currency="", step_minutes=60, online=self.online, broker_connected=True, **plans)

    async def plan(self, start, steps, seconds, last, every_steps, trigger):
        fields = dict.fromkeys(["rounds", "edge_bytes", "wire_bytes", "seconds"], 1) | {"run": "", "reason": ""}
        fields |= {"start": start, "steps": steps, "step_minutes": 60, "trigger": trigger, "absent": self.absent}
        self.plans.append(PlanRecord(made_at=self.clock.now(), committed=not self.fails, **fields))
        return self.plans[-1]

    def run(self, hours, events=(), effort=1.0):
        """Each plan's reason, and the hour of its first step."""

        async def scenario():
            task = asyncio.create_task(keep_operating(self, Pace(3600, 24, 3600), Triggers(effort, 3600, 86400, 0.0)))
            for hour, event in [*events, (hours, task.cancel)]:
                await self.clock.sleep(self.clock.seconds_until(MIDNIGHT + timedelta(hours=hour)))
                event()
            with contextlib.suppress(asyncio.CancelledError):
                await task

        with asyncio.Runner(loop_factory=self.clock.new_event_loop) as runner:
            runner.run(scenario())
        return [(plan.trigger, (plan.start - MIDNIGHT) // timedelta(hours=1)) for plan in self.plans]


@pytest.fixture
def planner(tmp_path):
    return Notebook(tmp_path)


def test_a_quiet_site_is_planned_twice_a_day_and_when_prices_change_but_not_when_they_are_only_written_again(planner):
    events = [(3.5, lambda: planner.publish(days=1)), (9.5, lambda: planner.publish(days=2))]
    assert planner.run(36, events) == [("start", 0), ("prices", 10), ("age", 22), ("age", 34)]


def test_a_band_gets_a_plan_at_once_from_the_step_under_way_and_a_gain_before_the_next_step(planner):
    events = [(2.25, lambda: planner.want("gain")), (5.25, lambda: planner.want("band"))]
    assert planner.run(7, events) == [("start", 0), ("gain", 3), ("band", 5)]
    assert planner.plans[-1].made_at - MIDNIGHT < timedelta(hours=5.25, seconds=5)


@pytest.mark.parametrize(("effort", "least", "most"), [(1.0, 18, 22), (0.5, 9, 11)])
def test_a_board_that_never_stops_asking_gets_only_the_days_allowance(planner, effort, least, most):
    plans = planner.run(72, [(tenth / 10, lambda: planner.want("band")) for tenth in range(1, 720)], effort)
    assert least <= sum(trigger == "band" for trigger, _ in plans) <= most


def test_requests_for_a_gain_leave_some_plans_for_a_band(planner):
    events = [(hour + 0.1, lambda: planner.want("gain")) for hour in range(20)]
    assert planner.run(21, [*events, (20.3, lambda: planner.want("band"))])[-1] == ("band", 20)


def test_a_failed_plan_is_tried_again_after_ever_longer_pauses(planner):
    events = [(1, lambda: setattr(planner, "fails", True)), (18, lambda: setattr(planner, "fails", False))]
    assert planner.run(24, events) == [("start", 0), ("age", 12), ("retry", 13), ("retry", 15), ("retry", 19)]


def test_a_region_that_the_plan_assumes_brings_a_new_one_when_it_is_back(planner):
    planner.absent, planner.online = ("north",), {"north": False}
    events = [(4.5, lambda: vars(planner).update(absent=(), online={"north": True}))]
    assert planner.run(10, events) == [("start", 0), ("return", 5)]


def test_the_later_of_operate_and_every_counts():
    def every(*flags):
        return parser().parse_args(["cloud", "--broker", "mqtt://localhost", "--out", "out", *flags]).every

    assert (every(), every("--every", "60", "--operate"), every("--operate", "--every", "15")) == (None, 0, 15)
