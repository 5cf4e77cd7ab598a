"""One board with its control layer and no link. Plans are written by hand, so that set points are easy to check."""

import asyncio
import json
from datetime import UTC, datetime, timedelta

import numpy as np

from edge_agent.casefiles import write_case
from edge_agent.control.controller import Controller
from edge_agent.equipment import Command, Point, Sample
from edge_agent.rolling.band import BAND
from edge_agent.rolling.board import Board
from edge_agent.rolling.checking import basis_after
from edge_agent.rolling.giving_way import with_soft_limits
from edge_agent.rolling.own_planner import OwnPlanner
from edge_agent.schedule import Key, Schedule, key_of
from edge_agent.site.documents import setpoints_document
from edge_agent.verify.judge import verify_hub
from messages.horizon import Horizon
from messages.timeline import minute_of
from sim.partition import partition
from tests.builders import HEAT, case_of, heat_pipe, line
from tests.services.looping import SetClock

CHP = {"name": "chp", "input": "gas", "max_input_kw": 1000, "min_input_kw": 500, "min_up_hours": 3}
CHP |= {"min_down_hours": 2, "output": {"electricity": [0.4], "heat": [0.5]}}
BOILER = {"name": "boiler", "input": "gas", "max_input_kw": 1000, "output": {"heat": [0.8]}}
PUMP = {"name": "pump", "input": "electricity", "max_input_kw": 100, "output": {"heat": [3]}}
TANK = {"name": "tank", "carrier": "heat", "capacity_kwh": 1000, "initial_kwh": 500, "max_power_kw": 300}
TANK |= {"charge_efficiency": [1], "discharge_efficiency": [1], "final_kwh": 0}
BATTERY = TANK | {"name": "battery", "carrier": "electricity", "min_kwh": 100, "cost_per_kwh": 0.02}
PV = {"name": "pv", "carrier": "electricity", "max_kw": "sun"}
STEPS = 6


def at(hours=0.0, minutes=0.0):
    return datetime(2026, 3, 10, tzinfo=UTC) + timedelta(hours=hours, minutes=minutes)


class Rig:
    """A hub with loads of 400 kW of heat and 200 of electricity. Electricity costs 0.2, and gas 0.04."""

    def __init__(self, folder, *, power=None, profiles=None, balanced_by=False, **devices):
        """With `balanced_by` it has a neighbour on a heat pipe."""
        self.folder, self.out, self.clock = folder / "region", folder / "out", SetClock(at())
        self._settings = power, profiles, balanced_by
        self.write(**devices)
        self.restart()

    def write(self, **devices):
        power, profiles, balanced_by = self._settings
        hub = {"name": "hub", "bus": "1", "loads": {"heat": "heat", "electricity": 200}, **devices}
        parts = {"regions": [hub], "power": {"source": "1", "max_export_kw": 1000} | (power or {})}
        if balanced_by is not False:
            other = {"name": "other", "bus": "2", "heat_node": "h2", "loads": {"heat": 100}, "converters": [BOILER]}
            parts |= {"regions": [hub | {"heat_node": "h1"}, other], "power_lines": [line("1", "2")]}
            parts |= {"heat": HEAT | {"balanced_by": balanced_by}, "heat_pipes": [heat_pipe("h1", "h2")]}
            parts["power"] |= {"base_kv": 11}
        profiles = {"heat": (400,) * 24, "sun": (300,) * 24} | (profiles or {})
        write_case(partition(case_of(prices=(0.2,) * 24, profiles=profiles, **parts)).regions["hub"], self.folder)

    def restart(self):
        self.board = Board(self.folder, self.out, self.clock)
        self.station = Controller(self.board)
        self.published = []
        self.station.watch(self.published.append)
        self.station.decide()

    def horizon(self, start):
        tariff = ((0.2,) * STEPS, (0.04,) * STEPS, (), (), ())
        return Horizon(start=minute_of(at(start)), steps=STEPS, zone="UTC", tariff=tariff, every_steps=STEPS)

    def agree(self, bands=None, start=0, **kw):
        """A joint plan with these powers by device, each one number or one per step. Bands are (least, most)."""
        case, basis = self.board.case_for(self.horizon(start))
        decisions = {}
        for device in case.regions[0].devices:
            steps = [device.decisions_at(float(each)) for each in np.broadcast_to(kw.get(device.name, 0), STEPS)]
            decisions |= {key_of("hub", device, q): np.array([step[q] for step in steps]) for q in device.decisions}
        series = verify_hub(with_soft_limits(case), Schedule(case.times, decisions)).schedule.series
        for carrier in ("electricity", "gas", "heat") if bands else ():
            limits = bands.get(carrier, (-1e4, 1e4))
            row = {"agreed_kw": series[Key("hub", "hub", "hub", f"{carrier}_import_kw")], "error_kw": 0, "price": 0}
            row |= {"least_kw": limits[0], "most_kw": limits[1]}
            if carrier != "heat" or case.heat:
                series |= {Key("hub", BAND, carrier, field): np.zeros(STEPS) + value for field, value in row.items()}
        schedule = Schedule(case.times, series)
        self.board.adopt("joint", basis_after(basis, case, schedule, ()), schedule)

    def replan(self):
        asyncio.run(OwnPlanner(self.board).plan())

    def planned(self, name):
        """From the present step on."""
        (device,) = (device for device in self.board.case.regions[0].devices if device.name == name)
        rows = {quantity: self.board.plan.series[key_of("hub", device, quantity)] for quantity in device.decisions}
        return device.power_of(rows)[self.board.plan.step_at(self.clock.time) :].round(1).tolist()

    def go(self, hours=0.0, minutes=0.0):
        """To this time, by way of each step's start."""
        goal = at(hours, minutes)
        while self.clock.time < goal:
            self.clock.time = min(goal, self.clock.time.replace(minute=0, second=0) + timedelta(hours=1))
            self.station.decide()

    def read(self, **values):
        """A second later. A key is a load's carrier, a device for its power or level, or a name in POINTS."""
        self.clock.time += timedelta(seconds=1)
        devices = {device.name: device for device in self.board.case.regions[0].devices}
        points = {
            name: Point(each.kind, name, next(iter(each.measured), "available_kw")) for name, each in devices.items()
        }
        points |= POINTS
        self.station.take_sample(Sample(self.clock.time, {points[name]: value for name, value in values.items()}))

    def command(self, device, mode, **more):
        self.station.take_command(Command(device=device, mode=mode, **more))

    def point(self, name):
        return next(point for (_, each), point in self.station.set_points.devices.items() if each == name)

    @property
    def kw(self):
        """By device. None if it is handed back."""
        points = self.station.set_points.devices.items()
        return {name: point.power_kw and round(point.power_kw, 1) for (_, name), point in points}

    @property
    def alarms(self):
        return {alarm.name for alarm in self.board.alarms.active}

    @property
    def document(self):
        return json.loads(setpoints_document("hub", self.board.plan, self.station.set_points, self.clock.time))


POINTS = {
    **{carrier: Point("load", carrier, "kw") for carrier in ("heat", "electricity")},
    "heat_boundary": Point("boundary", "heat", "kw"),
    "boundary": Point("boundary", "electricity", "kw"),
    "connection": Point("connection", "electricity", "kw"),
    "limit": Point("connection", "electricity", "limit_kw"),
    "peak": Point("connection", "electricity", "peak_so_far_kw"),
}
