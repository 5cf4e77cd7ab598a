"""Operate one hub through seeded trips, commands, lost and false readings, cuts, kills, wrong clocks and a full disk.

    python -m benchmarks.soak_control [--steps 10000] [--seed 0] [--solved 0.04] [--intensity 1] [--sabotage NAME]

The board's own code runs on a virtual clock: its meters, forecasts, own plans, control layer and state files. The plant
is the simulated one, and `soak_checker.py` judges each `setpoints` message. There is no broker; `soak_loop.py` has one.

Most joint plans are drawn at random, and heed no limit but the ratings, so that the guards have work. The share
`--solved` is optimized, and only then does the board also plan for itself at each step. The disk is made full by a
limit on the size of files, so send the output to a terminal or a pipe. `--sabotage` takes a guard out, to show that
the checker notices.
"""

import argparse
import asyncio
import contextlib
import copy
import json
import logging
import math
import random
import resource
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.soak_checker import Checker
from edge_agent.case import Case
from edge_agent.casefiles import write_case
from edge_agent.control.controller import Controller
from edge_agent.devices.storage.simulation import StorageMachine
from edge_agent.equipment import BOUNDARY, LOAD, Point, Sample, SetPoints
from edge_agent.metering.points import LIMIT
from edge_agent.rolling.band import ERROR, NO_LIMIT_KW, PRICE, band_key, with_bands
from edge_agent.rolling.board import Board
from edge_agent.rolling.checking import basis_after
from edge_agent.rolling.giving_way import with_soft_limits
from edge_agent.rolling.own_plan import solve_own
from edge_agent.rolling.own_planner import OwnPlanner
from edge_agent.rolling.plan import Plan
from edge_agent.schedule import Key, Schedule, key_of
from edge_agent.site.documents import setpoints_document
from edge_agent.site.intake import take_command
from edge_agent.verify.judge import verify_hub
from messages.alarms import Alarm
from messages.horizon import Horizon
from messages.rounds import Array
from messages.timeline import minute_of
from mries_common.errors import InputError
from mries_common.files.atomic import unsynced
from mries_common.programs.flags import count
from mries_common.virtual_clock import VirtualClock
from sim.plant import Plant

START = datetime(2026, 3, 2, tzinfo=UTC)
STEP_S, TICKS, DAY = 900, 2, 96
HORIZON, EVERY = 16, 12
LOSSY = {"charge_efficiency": [0.95], "discharge_efficiency": [0.95], "final_kwh": 100}
HUB: dict[str, Any] = {
    "name": "hub",
    "loads": {"heat": "heat", "electricity": "power"},
    "converters": [
        {"name": "chp", "input": "gas", "max_input_kw": 900, "min_input_kw": 450, "min_up_hours": 1}
        | {"min_down_hours": 0.75, "ramp_kw_per_hour": 600, "output": {"electricity": [0.38], "heat": [0.47]}},
        {"name": "boiler", "input": "gas", "max_input_kw": 1000, "output": {"heat": [0.85]}, "exclusive_group": "a"},
        {"name": "pump", "input": "electricity", "max_input_kw": 150, "min_input_kw": 40, "output": {"heat": [3]}}
        | {"availability": "allowed", "exclusive_group": "a"},
    ],
    "storages": [
        {"name": "tank", "carrier": "heat", "capacity_kwh": 300, "initial_kwh": 150, "max_power_kw": 300}
        | {"loss_per_hour": 0.01, **LOSSY},
        {"name": "battery", "carrier": "electricity", "capacity_kwh": 200, "initial_kwh": 100, "max_power_kw": 200}
        | {"min_kwh": 40, **LOSSY},
    ],
    "sources": [{"name": "pv", "carrier": "electricity", "max_kw": "sun"}],
    "sinks": [{"name": "cooler", "carrier": "heat", "max_kw": 450, "cost_per_kwh": 0.003}],
}
MANUAL_KW = {"chp": (450, 900), "boiler": (0, 1000), "pump": (40, 150), "tank": (-300, 300), "battery": (-200, 200)}
MANUAL_KW |= {"pv": (0, 200), "cooler": (0, 450)}
ERRORS_KW = {"electricity": 20.0}
FAULTS = {"trip": 25, "command": 12, "lost readings": 25, "false reading": 20, "cut": 60, "kill": 40}
FAULTS |= {"wrong clock": 100, "wrong aggregator clock": 150, "full disk": 100, "grid limit": 100}
"""Each comes about once in this many steps."""
SABOTAGES: dict[str, tuple[str, Callable[..., object]]] = {
    "limits": ("edge_agent.control.deciding.Unit.guard", lambda unit: None),
    "trips": ("edge_agent.rolling.overrides.Overrides.trip", lambda *_: None),
    "memory": ("edge_agent.rolling.disk.Disk.save", lambda *_: None),
    "clock": ("edge_agent.rolling.time_check.TimeCheck.is_lost", lambda check: False),
    "silence": ("edge_agent.control.controller.Controller._doubt", lambda *_, **__: "for no reason"),
}


def site(steps: int, rng: random.Random | None) -> Case:
    """As the board's files have it, or with `rng` as it truly is."""

    def daily(mean: float, swing: float, error: float) -> list[float]:
        shape = (max(mean + swing * math.sin(2 * math.pi * step / DAY), 0.0) for step in range(steps))
        return [round(kw * (rng.uniform(1 - error, 1 + error) if rng else 1.0), 1) for kw in shape]

    profiles = {"heat": daily(420, 200, 0.4), "power": daily(250, -80, 0.3), "sun": daily(20, -330, 0.5)}
    profiles["allowed"] = [(0.0, 0.5, 1.0, 1.0, 1.0, 1.0)[step // 4 % 6] for step in range(steps)]
    times = [f"{START + timedelta(seconds=STEP_S * step):%Y-%m-%dT%H:%M}+00:00" for step in range(steps)]
    power = {"source": "(site)", "max_import_kw": 900, "max_export_kw": 900}
    parts = {"prices": {"electricity": 0.1, "gas": 0.04}, "power": power, "regions": [HUB], "profiles": profiles}
    return Case.model_validate({"name": "soak", "step_hours": STEP_S / 3600, "times": times, **parts})


def solved_plan(case: Case) -> Schedule:
    free = {"agreed_kw": 0.0, "least_kw": -NO_LIMIT_KW, "most_kw": NO_LIMIT_KW, PRICE: 0.04, ERROR: 0.0}
    rows = {band_key(case, c, key): case.series(kw) for c in ("electricity", "gas") for key, kw in free.items()}
    return solve_own(case, rows | {band_key(case, "electricity", PRICE): case.tariff.electricity_price}, {}).schedule


class BoardClock(VirtualClock):
    wrong_by = timedelta()

    def now(self) -> datetime:
        return super().now() + self.wrong_by


class Stores:
    """They follow each set point from the moment that it is published. The rest of the plant waits for the next tick.

    While a level goes unread, the board adds up what it has asked for. A store that lagged would drift from that.
    """

    def __init__(self, plant: Plant) -> None:
        self._machines = {key: each for key, each in plant.machines["hub"].items() if isinstance(each, StorageMachine)}
        self.levels_kwh = {name: machine.level_kwh for (_, name), machine in self._machines.items()}
        self._time = plant.now

    def run_until(self, now: datetime, points: SetPoints | None) -> None:
        """By these set points. It also puts right what the plant's own tick has made of their levels and powers."""
        if points and self._time < points.expires < now:
            self.run_until(points.expires, points)
        for key, machine in self._machines.items():
            machine.level_kwh = self.levels_kwh[key[1]]
            point = points.devices.get(key) if points and self._time < points.expires else None
            kw = machine.kw_of(point.kw) if point and point.kw else machine.resting_kw
            if now > self._time:
                part = copy.copy(machine)
                part.hours = (now - self._time) / timedelta(hours=1)
                part.run(kw)
                part.advance()
                machine.level_kwh = self.levels_kwh[key[1]] = part.level_kwh
            machine.run(kw)
        self._time = now


class Soak:
    def __init__(self, root: Path, steps: int, seed: int, intensity: float, solved: float) -> None:
        self.root, self.steps, self.rng, self.clock = root, steps, random.Random(seed), BoardClock(START)
        self.intensity, self.solved, self.is_solved = intensity, solved, False
        truth = site(steps, self.rng)
        write_case(site(DAY, None), root / "region")
        self.plant = Plant(truth, START, STEP_S / TICKS)
        self.machines = {name: machine for (_, name), machine in self.plant.machines["hub"].items()}
        self.stores = Stores(self.plant)
        self.checker = Checker(HUB, {"allowed": list(truth.profiles["allowed"])}, START.timestamp(), STEP_S)
        self.counts: Counter[str] = Counter()
        self.ends: dict[str, tuple[int, Callable[[], object]]] = {}
        """The faults that hold, each with the tick at which it is mended, and how."""
        self.station: Controller | None = None
        self.jobs: list[asyncio.Task[Any]] = []
        self.plan: Plan | None = None
        self.points: SetPoints | None = None
        self.message: dict[str, Any] | None = None
        self.unjudged: list[tuple[datetime, dict[str, Any] | None]] = []
        self.commands: dict[str, dict[str, Any]] = {}
        self.limit_kw, self.aggregator_wrong_by = math.inf, timedelta()
        self.has_heard = self.is_unsaved = False
        self.disk_mended_at = -math.inf
        self.tick, self.plan_due, self.unserved_kwh = 0, 0, 0.0

    @property
    def now(self) -> datetime:
        return self.clock.now() - self.clock.wrong_by

    def is_in_a_run(self) -> bool:
        """The own planner then leaves a plan alone until it runs out."""
        return not self.is_solved

    def is_connected(self) -> bool:
        return "cut" not in self.ends

    async def run(self) -> None:
        self.start_board()
        self.checker.excuses.add("no plan")
        for number in range(self.steps * TICKS):
            self.tick = number
            if number and number % (1000 * TICKS) == 0:
                print(
                    f"{number // TICKS:,} steps, {len(self.checker.faults)} faults",
                    *self.checker.faults[-1:],
                    flush=True,
                )
            for name in [name for name, (tick, _) in self.ends.items() if tick <= self.tick]:
                self.ends.pop(name)[1]()
                self.judge_published()
            for name, steps in FAULTS.items():
                if self.tick > 4 and name not in self.ends and self.rng.random() * steps * TICKS < self.intensity:
                    await self.inflict(name)
                    self.judge_published()
            self.send_readings()
            self.plan_jointly()
            if self.tick % TICKS == 0:  # The own plan waits for a reading from after the step's start.
                await self.wait(10)
                self.send_readings()
            await self.wait(0.001)
            self.judge(self.now, self.message, self.levels_kwh)
            self.plant.apply("hub", self.points if self.points and self.points.expires > self.now else None)
            self.unserved_kwh += max(self.plant.advance().short_kw["hub", "heat"], 0.0) * STEP_S / TICKS / 3600
            if not self.plant.is_over:
                await self.wait((self.plant.now - self.now).total_seconds())
        await self.kill_board()

    async def wait(self, seconds: float) -> None:
        self.judge_published()
        await self.clock.sleep(seconds)
        self.judge_published()

    # The board.

    def start_board(self) -> None:
        board = Board(self.root / "region", self.root / "out", self.clock)
        self.station, self.has_heard = Controller(board), False
        self.has_agreed, self.started_at = False, self.now
        self.station.watch(self.on_set_points)
        board.on_plan.append(self.on_plan)
        self.jobs = [asyncio.create_task(job) for job in (self.station.run(), OwnPlanner(board).keep_planning(self))]
        self.checker.excuses.discard("dead")
        self.checker.restarted()
        if self.clock.wrong_by:
            self.checker.excuses.add("no plan")
        if self.is_unsaved:  # The manual says to send the commands again then.
            self.checker.excuses.add("no plan")
            self.checker.lost_memory()
            for name in self.machines:
                self.command(self.commands.get(name, {"device": name, "mode": "auto"}))
            del self.unjudged[:-1]
        self.is_unsaved = False

    async def kill_board(self) -> None:
        """With no chance to save anything."""
        for job in self.jobs:
            job.cancel()
        for ending in await asyncio.gather(*self.jobs, return_exceptions=True):
            assert isinstance(ending, asyncio.CancelledError), ending
        self.station, self.jobs = None, []
        self.checker.excuses.add("dead")

    def on_plan(self, plan: Plan) -> None:
        self.counts[f"{'joint' if plan.sources[-1] == 'agreed' else 'own'} plans"] += plan is not self.plan
        self.plan = plan

    def on_set_points(self, points: SetPoints) -> None:
        assert self.station is not None
        self.stores.run_until(self.now, self.points)
        self.points = points
        self.message = json.loads(setpoints_document("hub", self.station.board.plan, points, self.clock.now()))
        self.unjudged.append((self.now, self.message))

    def plan_jointly(self) -> None:
        """It tells the time, and once that agrees gives out bands that are often too narrow."""
        is_due = self.tick >= self.plan_due or not self.has_heard
        if self.station is None or not self.is_connected() or not is_due:
            return
        board, start = self.station.board, START + timedelta(seconds=STEP_S * (self.tick // TICKS))
        board.time_check.hear(self.now + self.aggregator_wrong_by)
        self.has_heard = True
        self.judge_published()
        if self.clock.wrong_by or self.aggregator_wrong_by:
            return
        self.has_agreed = True
        prices = tuple(self.rng.choice((0.02, 0.1, 0.3)) for _ in range(HORIZON))
        tariff = (prices, (0.04,) * HORIZON, (), (), ())
        horizon = Horizon(start=minute_of(start), steps=HORIZON, zone="UTC", tariff=tariff, every_steps=EVERY)
        case, basis = board.case_for(horizon)
        self.is_solved = self.rng.random() < self.solved
        schedule = with_bands(case, (solved_plan if self.is_solved else self.random_plan)(case), {}, ERRORS_KW, 0.0)
        board.adopt(f"{self.tick:012x}", basis_after(basis, case, schedule, ()), schedule)
        self.judge_published()
        self.plan_due = (self.tick // TICKS + EVERY) * TICKS
        self.checker.excuses.discard("no plan")

    def random_plan(self, case: Case) -> Schedule:
        decisions: dict[Key, Array] = {}
        for device in case.regions[0].devices:
            kw = [self.rng.uniform(*MANUAL_KW[device.name]) * (self.rng.random() < 0.6) for _ in range(HORIZON // 2)]
            steps = [device.decisions_at(round(each, 2)) for each in kw for _ in range(2)]
            decisions |= {key_of("hub", device, q): np.array([step[q] for step in steps]) for q in device.decisions}
        return verify_hub(with_soft_limits(case), Schedule(case.times, decisions)).schedule

    def command(self, command: dict[str, Any]) -> None:
        if self.station:
            with contextlib.suppress(InputError):  # Its `until` has passed, at least by the board's clock.
                take_command(self.station, json.dumps(command).encode())
                self.commands[command["device"]] = command
                self.checker.commanded(command)

    # The plant.

    def read(self) -> Mapping[Point, float]:
        _ = self.plant.state  # The plant sets every machine's power, so it must come before the stores.
        self.stores.run_until(self.now, self.points)
        return self.plant.read("hub", with_totals=False).values

    def send_readings(self) -> None:
        if self.station is None:
            return
        values = {**self.read(), LIMIT: self.limit_kw}
        taken: list[Sample] = []
        self.station.board.on_sample.insert(0, taken.append)
        with contextlib.suppress(InputError):
            self.station.take_sample(Sample(self.now, values))
        self.station.board.on_sample.pop(0)
        now = self.now.timestamp()
        for point, value in taken[0].values.items() if taken else ():
            if point.kind in (LOAD, BOUNDARY) and point.name in HUB["loads"]:
                self.checker.read_load(now, point.name)
            elif point.quantity == "level_kwh":
                self.checker.read_level(now, point.name, value - self.levels_kwh[point.name])
            elif point.kind == "converter":
                self.checker.read_power(now, point.name, value)
        self.judge_published()

    @property
    def levels_kwh(self) -> dict[str, float]:
        self.stores.run_until(self.now, self.points)
        return self.stores.levels_kwh

    def judge_published(self) -> None:
        """Each message counts, however soon the next one follows."""
        while self.unjudged:
            self.judge(*self.unjudged.pop(0), {})

    def judge(self, now: datetime, message: dict[str, Any] | None, levels_kwh: dict[str, float]) -> None:
        checker, is_wrong = self.checker, bool(self.clock.wrong_by)
        # A board that has just started waits 15 s for the time. If it is told another, it cannot know which is right.
        is_unsure = not self.has_agreed and (self.has_heard or now < self.started_at + timedelta(seconds=15))
        checker.excuses = checker.excuses - {"clock"} | ({"clock"} if is_wrong or is_unsure else set())
        checker.must_hand_back = is_wrong and self.has_heard and self.station is not None
        checker.may_use_reserves = self.limit_kw < math.inf or "false reading" in self.ends
        known = len(checker.faults)
        checker.judge(now.timestamp(), message, levels_kwh)
        checker.faults[known:] = (f"{fault} (amid: {', '.join(self.ends)})" for fault in checker.faults[known:])
        if self.station and (text := self.station.alarms.texts.get((Alarm.INTERNAL_ERROR, "control"))):
            checker.faults.append(f"tick {self.tick}: {text}")
        if self.station and (Alarm.INTERNAL_ERROR, "own plan") in self.station.alarms.texts:
            self.counts["failed own plans, as seen in ticks"] += 1

    # The faults.

    async def inflict(self, name: str) -> None:
        rng, misread, ticks = self.rng, self.plant.misread["hub"], self.rng.choice((1, 2, 3, 6, 14, 30))
        mend: Callable[[], object] = lambda: None  # noqa: E731
        match name:
            case "trip":
                unit = rng.choice(("chp", "chp", "pump", "boiler"))
                self.plant.trip("hub", "converter", unit)
                mend = lambda: self.plant.release("hub", "converter", unit)  # noqa: E731
            case "command":
                self.command(self.random_command())
                ticks = 0
            case "lost readings" | "false reading":
                points = [point for point in self.read() if point not in misread]
                wrong = dict.fromkeys(rng.sample(points, min(rng.choice((1, 4, 99)), len(points))))
                misread |= (wrong := wrong if name == "lost readings" else self.lie(points))
                mend = lambda: [misread.pop(point) for point in wrong]  # noqa: E731
            case "kill":
                await self.kill_board()
                self.is_unsaved |= self.tick <= self.disk_mended_at + TICKS
                mend = self.start_board
                if rng.random() < 0.5:  # systemd restarts it within seconds.
                    mend, ticks = mend() or (lambda: None), 0
            case "wrong clock":
                self.set_clock(timedelta(hours=rng.choice((2, -2, 6, -48))))
                mend = lambda: self.set_clock(timedelta())  # noqa: E731
            case "wrong aggregator clock":
                self.aggregator_wrong_by = timedelta(hours=rng.choice((5, -47)))
                mend = lambda: setattr(self, "aggregator_wrong_by", timedelta())  # noqa: E731
            case "full disk":
                limits = resource.getrlimit(resource.RLIMIT_FSIZE)
                resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
                mend = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limits)  # noqa: E731
                self.disk_mended_at = self.tick + ticks  # It writes again with the next step.
            case "grid limit":
                self.limit_kw = rng.uniform(0, 300)
                mend = lambda: setattr(self, "limit_kw", math.inf)  # noqa: E731
        self.counts[name] += 1
        self.ends[name] = self.tick + ticks, mend

    def random_command(self) -> dict[str, Any]:
        rng = self.rng
        standing = [name for name, command in self.commands.items() if command["mode"] != "auto"]
        if standing and rng.random() < 0.5:
            return {"device": rng.choice(standing), "mode": "auto"}
        command: dict[str, Any] = {"device": (name := rng.choice(list(MANUAL_KW))), "mode": "out_of_service"}
        if rng.random() < 0.5:
            command |= {"mode": "manual", "kw": round(rng.uniform(*MANUAL_KW[name]))}
        if rng.random() < 0.8:
            command["until"] = (self.plant.now + timedelta(minutes=7.5 * rng.randint(1, 24))).isoformat()
        return command

    def lie(self, points: list[Point]) -> Any:
        """One reading that is impossible, or else quite possible and wrong."""
        if not points:
            return {}
        point = self.rng.choice(points)
        value = self.read()[point]
        return {point: self.rng.choice((1e7, -1e7, math.nan, 0.0, 0.6 * value, min(1.3 * value + 20, 200)))}

    def set_clock(self, wrong_by: timedelta) -> None:
        self.clock.wrong_by = wrong_by
        if self.station:
            self.station.decide()  # A real clock wakes it within ten seconds.
        if not self.has_heard:
            self.checker.excuses.add("no plan")


def soak(steps: int, seed: int, intensity: float = 1.0, solved: float = 0.04, sabotage: str | None = None) -> Soak:
    with tempfile.TemporaryDirectory() as folder, unsynced(Path(folder)), contextlib.ExitStack() as stack:
        if sabotage:
            stack.enter_context(mock.patch(*SABOTAGES[sabotage]))
        stack.callback(resource.setrlimit, resource.RLIMIT_FSIZE, resource.getrlimit(resource.RLIMIT_FSIZE))
        run = Soak(Path(folder), steps, seed, intensity, solved)
        with asyncio.Runner(loop_factory=run.clock.new_event_loop) as runner:
            runner.run(run.run())
    return run


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=count, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--intensity", type=float, default=1.0, help="faults come this many times as often")
    parser.add_argument("--solved", type=float, default=0.04)
    parser.add_argument("--sabotage", choices=SABOTAGES)
    arguments = parser.parse_args()
    logging.disable()
    run = soak(arguments.steps, arguments.seed, arguments.intensity, arguments.solved, arguments.sabotage)
    for name, number in sorted((run.counts + run.checker.counts).items()):
        print(f"{name}: {number:,}")
    print(f"heat unserved: {run.unserved_kwh:,.0f} kWh\nCPU seconds: {time.process_time():.0f}")
    print(f"faults: {len(run.checker.faults)}", *run.checker.faults[:40], sep="\n")
    return bool(run.checker.faults)


if __name__ == "__main__":
    sys.exit(main())
