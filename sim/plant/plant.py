"""A whole site's plant. It takes set points, shows its meters, and moves on one tick at a time."""

import math
from collections import defaultdict
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import NamedTuple

from edge_agent.case import Carrier, Case
from edge_agent.equipment import BOUNDARY, CONNECTION, LOAD, Point, Sample, SetPoint, SetPoints
from edge_agent.ownership import owners_of
from edge_agent.schedule import Key
from mries_common.errors import InputError
from sim.plant.feeder import Feeder
from sim.plant.heat_network import HeatNetwork
from sim.plant.hub import Hub
from sim.plant.own_control import run_all, run_by_themselves


class State(NamedTuple):
    """What the plant does during one tick."""

    decisions: dict[Key, float]
    short_kw: dict[tuple[str, Carrier], float]
    """By region: load that nobody supplies. Negative for a surplus that nobody takes."""
    boundary_kw: dict[tuple[str, Carrier], float]
    connection_kw: float
    uncontrolled: frozenset[tuple[str, str, str]]
    """The devices that run by their own controllers, as region, kind and name."""


class Plant:
    def __init__(self, case: Case, start: datetime, tick_s: float | None = None) -> None:
        """`start` is when the case's first step begins. A tick lasts one step, unless it is given."""
        step_s = round(3600 * case.step_hours)
        self._ticks_per_step = round(step_s / (tick_s or step_s))
        if not math.isclose(self._ticks_per_step * (tick_s or step_s), step_s):
            raise InputError(f"A tick of {tick_s:g} s does not divide a step of {step_s} s. Choose one that does.")
        self.case, self._start, self._tick_s, self._ticks = case, start.timestamp(), tick_s or step_s, 0
        self._zone, self._hours = start.tzinfo, case.step_hours / self._ticks_per_step
        self.hubs = {region.name: Hub(case, region, self._hours) for region in case.regions}
        self.machines = {name: hub.machines for name, hub in self.hubs.items()}
        self.heat, self.feeder = HeatNetwork(case, list(self.hubs.values())), Feeder(case)
        self.owners = owners_of(case)
        self.misread: dict[str, dict[Point, float | None]] = {name: {} for name in self.hubs}
        """By region: what a meter shows in place of the truth. None loses its reading."""
        self._totals_kwh: dict[str, dict[Point, float]] = {name: defaultdict(float) for name in self.hubs}
        self._orders: dict[str, SetPoints | None] = {name: self._as_it_stands(name) for name in self.hubs}
        self._state: State | None = None
        self._begin_tick()

    @property
    def now(self) -> datetime:
        return datetime.fromtimestamp(self._start + self._ticks * self._tick_s, self._zone)

    @property
    def step(self) -> int:
        """Past the case's end, its last step goes on."""
        return min(self._ticks // self._ticks_per_step, self.case.steps - 1)

    @property
    def is_over(self) -> bool:
        return self._ticks >= self.case.steps * self._ticks_per_step

    @property
    def starts(self) -> dict[str, dict[str, int]]:
        """So far, by region and device."""
        return {
            region: {name: unit.starts for (_, name), unit in machines.items() if unit.starts}
            for region, machines in self.machines.items()
        }

    def apply(self, region: str, set_points: SetPoints | None) -> None:
        before, self._orders[region] = self._in_force(region), set_points
        if self._in_force(region) != before:
            self._state = None

    def trip(self, region: str, kind: str, name: str) -> None:
        self.machines[region][kind, name].is_tripped, self._state = True, None

    def release(self, region: str, kind: str, name: str) -> None:
        self.machines[region][kind, name].is_tripped, self._state = False, None

    @property
    def state(self) -> State:
        """Looking at it makes the machines act on their set points, so a unit that is told to start then starts."""
        self._state = self._state or self._settle()
        return self._state

    def read(self, region: str, *, with_totals: bool = True) -> Sample:
        values: dict[Point, float | None] = {}
        for point, kw in self._meters_kw(region).items():
            values[point] = kw
            for total in ("drawn_kwh", "fed_kwh")[: 1 if point.kind == LOAD else 2] if with_totals else ():
                values[point._replace(quantity=total)] = self._totals_kwh[region][point._replace(quantity=total)]
        for (kind, name), machine in self.machines[region].items():
            values |= {Point(kind, name, quantity): value for quantity, value in machine.readings().items()}
        values |= self.misread[region]
        return Sample(self.now, {point: value for point, value in values.items() if value is not None})

    def advance(self) -> State:
        """Hold the present state for one tick, and return it."""
        held = self.state
        for region, totals_kwh in self._totals_kwh.items():
            for point, kw in self._meters_kw(region).items():
                totals_kwh[point._replace(quantity="drawn_kwh" if kw > 0 else "fed_kwh")] += abs(kw) * self._hours
            for machine in self.machines[region].values():
                machine.advance()
        self._ticks += 1
        self._begin_tick()
        return held

    def _begin_tick(self) -> None:
        self._state = None
        for hub in self.hubs.values():
            hub.begin_step(self.step)

    def _as_it_stands(self, region: str) -> SetPoints:
        held = {
            key: SetPoint(unit.decisions_at(unit.kw), "command", "its initial state")
            for key, unit in self.machines[region].items()
            if unit.duty != "yields"
        }
        return SetPoints(held, self.now + timedelta(seconds=self._tick_s / 2))

    def _in_force(self, region: str) -> Mapping[tuple[str, str], tuple[Mapping[str, float], bool]]:
        """Each valid set point's powers, and whether it runs free."""
        orders = self._orders[region]
        valid = orders.devices if orders and orders.expires > self.now else {}
        return {key: (order.kw, order.runs_free) for key, order in valid.items() if order.kw or order.runs_free}

    def _meters_kw(self, region: str) -> dict[Point, float]:
        state = self.state
        meters = {Point(LOAD, carrier, "kw"): kw for carrier, kw in self.hubs[region].loads_kw.items()}
        meters |= {Point(BOUNDARY, c, "kw"): kw for (name, c), kw in state.boundary_kw.items() if name == region}
        if self.owners["power"][self.feeder.source] == region:
            meters[Point(CONNECTION, "electricity", "kw")] = state.connection_kw
        return meters

    def _settle(self) -> State:
        orders = {name: self._in_force(name) for name in self.hubs}
        everywhere = {key: order for own in orders.values() for key, order in own.items()}
        pumped_kw = {name: kw["sent_kw"] for (kind, name), (kw, _) in everywhere.items() if kind == "heat_pipe"}
        # The hub that balances the heat network goes last, since it follows what the others draw.
        for hub in sorted(self.hubs.values(), key=lambda hub: hub is self.heat.balancer):
            self._operate(hub, orders[hub.name], pumped_kw)
        flows = self.heat.balance(self.step, pumped_kw)
        decisions: dict[Key, float] = {}
        short_kw: dict[tuple[str, Carrier], float] = {}
        boundary_kw: dict[tuple[str, Carrier], float] = {}
        buses_kw: dict[str, float] = defaultdict(float)
        for hub in self.hubs.values():
            hub.hold_back_sources()
            for (kind, name), unit in hub.machines.items():
                decisions |= {Key(hub.name, kind, name, q): kw for q, kw in unit.decisions_at(unit.kw).items()}
            for carrier in dict.fromkeys((*hub.carriers, *["heat"] * bool(hub.heat_node))):
                (boundary_kw if carrier in hub.traded else short_kw)[hub.name, carrier] = hub.draw_kw(carrier)
            if hub.heat_node:
                short_kw[hub.name, "heat"] = flows.short_kw[hub.name]
                boundary_kw[hub.name, "heat"] -= flows.short_kw[hub.name]
            buses_kw[hub.bus] += boundary_kw.get((hub.name, "electricity"), 0.0)
        for pipe in self.case.heat_pipes:
            decisions[Key(self.owners["heat"][pipe.start], "heat_pipe", pipe.name, "sent_kw")] = flows.sent_kw[
                pipe.name
            ]
        for generator in self.case.generators:
            told, runs_free = everywhere.get(("generator", generator.name), ({}, generator.profile is not None))
            cap_kw = math.inf if runs_free else max(told.get("output_kw", 0.0), 0.0)
            kw = min(cap_kw, self.feeder.available_kw[generator.name][self.step])
            decisions[Key(self.owners["power"][generator.bus], "generator", generator.name, "output_kw")] = kw
            buses_kw[generator.bus] -= kw
        uncontrolled = frozenset((r, *key) for r, own in self.machines.items() for key in own if key not in orders[r])
        return State(decisions, short_kw, boundary_kw, self.feeder.connection_kw(self.step, buses_kw), uncontrolled)

    def _operate(
        self,
        hub: Hub,
        orders: Mapping[tuple[str, str], tuple[Mapping[str, float], bool]],
        pumped_kw: Mapping[str, float],
    ) -> None:
        told = {unit: orders[key] for key, unit in hub.machines.items() if key in orders}
        run_all({unit: math.inf if runs_free else unit.kw_of(kw) for unit, (kw, runs_free) in told.items()})
        if others := [unit for unit in hub.machines.values() if unit not in told]:
            is_balancer = hub is self.heat.balancer
            run_by_themselves(hub, others, self.heat.drawn_from_balancer_kw(self.step, pumped_kw) if is_balancer else 0)
