"""The real loop on a real broker, with a clock that the test moves."""

import asyncio
import contextlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from cloud_broker.folder import load_system, write_system
from cloud_broker.service.planner import Planner
from cloud_broker.service.settings import Settings
from edge_agent.rolling.board import Board
from edge_agent.rolling.own_planner import OwnPlanner
from edge_agent.schedule import DECISIONS, Schedule
from edge_agent.service.lifecycle import serve_region
from mries_common.clock import Clock
from tests.services.site import DEADLINE_S, Site, stop


class SetClock(Clock):
    """Its time of day is what the test says. Its timeouts are real, for a broker that knows no other time."""

    longest_nap_s = 0.01

    def __init__(self, time):
        self.time = time

    def now(self):
        return self.time

    def origin_s(self):
        return 0.0


class LoopSite(Site):
    def __init__(self, root, url, case, horizon):
        super().__init__(root, url, case)
        self.case, self.horizon, self.tasks, self.boards, self.carried_out = case, horizon, {}, {}, []
        self.system = load_system(root / "cloud")
        write_system(self.system, root / "cloud", timezone="UTC")
        self.clock = SetClock(self.moment(0))

    def moment(self, step):
        first = datetime.fromisoformat(self.case.times[0]).replace(tzinfo=UTC)
        return first + timedelta(hours=step * self.case.step_hours)

    def connect(self, name, *, restart=False):
        if restart or name not in self.boards:
            self.boards[name] = Board(self.root / name, self.out(name), self.clock)
        serving = serve_region(self.root / name, self.endpoint(name), self.out(name), None, self.boards[name])
        self.tasks[name] = asyncio.create_task(serving)

    async def cut(self, name):
        await stop(self.tasks.pop(name))

    def new_planner(self, wait_s=60):
        settings = Settings(
            self.system,
            replace(self.endpoint("cloud"), clock=self.clock),
            self.out("cloud"),
            self.events.append,
            "staged",
            None,
            "binary",
            wait_s,
            0,
        )
        return Planner(settings, self.root / "cloud")

    @contextlib.asynccontextmanager
    async def boards_up(self, *names):
        for name in names or self.regions:
            self.connect(name)
        try:
            yield
        finally:
            await stop(*self.tasks.values())

    async def step(self, planner, step, seconds=DEADLINE_S):
        """Plan, and carry out the first step."""
        now = self.clock.time = self.moment(step)
        left = self.case.steps - step
        record = await planner.plan(now, min(self.horizon, left), seconds, last=left <= self.horizon)
        rows = {}
        for board in self.boards.values():
            await OwnPlanner(board).plan()
            if board.plan:
                rows |= {key: values[board.plan.step_at(now)] for key, values in board.plan.series.items()}
        self.carried_out.append(rows)
        return record

    @property
    def schedule(self):
        keys = [key for key in self.carried_out[0] if (key.kind, key.quantity) in DECISIONS]
        return Schedule(self.case.times, {key: np.array([rows[key] for rows in self.carried_out]) for key in keys})
