"""A competent site without an optimizer. It reads the present loads and prices, and forecasts nothing.

Heat and cooling come from the cheapest unit that can run, anywhere on their network. A unit that is clearly cheaper
than heat has been of late also fills the tanks, which are emptied before any dearer unit runs. Batteries follow a
timer, take surplus power, and shave new peaks. Cars charge on arrival.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime

import numpy as np

from edge_agent.case import Carrier, Case
from edge_agent.devices.machine import Machine
from edge_agent.schedule import Key
from sim.plant import Plant
from sim.plant.hub import Hub, supply_kw
from sim.plant.own_control import in_order_of_need

POWER = "electricity"
_NOISE_KW = 0.02
_CLEARLY_CHEAPER = 0.85
_HOURS_PER_START = 3.0
_PEAK_KEPT = 0.9
"""A new period starts out holding this share of the last one's peak."""


class Rules:
    def __init__(self, plant: Plant, typical: Callable[[Sequence[float]], float]) -> None:
        """`typical` sums up a day's costs of heat, such as by their mean. Tanks are filled well below that."""
        self._typical = typical
        self._plant, self._case, tariff = plant, plant.case, plant.case.tariff
        self._buying, self._selling = tariff.electricity_with_carbon, tariff.export_price
        self._gas, self._periods = tariff.gas_with_carbon, tariff.peak_periods
        limit = self._case.power.max_import_kw
        self._most_import_kw = self._case.series(math.inf if limit is None else limit)
        self._feeder_kw = sum(
            (load.p_kw * self._case.series(load.profile) for load in self._case.power_loads), 0 * self._gas
        )
        self._peak_kw = self._case.prices.peak_so_far_kw if tariff.peak_per_kw else math.inf
        self._hub_of = {unit: hub for hub in plant.hubs.values() for unit in hub.machines.values()}
        self._timers = {unit: _timer(self._case, unit) for unit in self._stores(plant.hubs.values(), POWER)}
        self._kw: dict[Machine, float] = {}
        self._generated_kw: dict[str, float] = {}
        self._line_losses_kw = 0.0
        self._marginal_costs: dict[object, deque[float]] = defaultdict(lambda: deque(maxlen=self._case.steps_in(24)))
        self._held_back: set[Machine] = set()
        """In this step, by a pipe that cannot carry their heat."""

    def decide(self) -> dict[Key, float]:
        """The first set points of the plant's present step."""
        step = self._plant.step
        if step and self._periods[step] != self._periods[step - 1]:
            self._peak_kw *= _PEAK_KEPT
        self._held_back.clear()
        self._kw = {unit: unit.possible_kw(self._unasked_kw(unit)) for unit in self._hub_of}
        self._generated_kw = {
            unit.name: self._plant.feeder.available_kw[unit.name][step]
            * (unit.cost_per_kwh <= max(self._selling[step], 0))
            for unit in self._case.generators
        }
        for carrier, hubs in self._groups():
            self._supply(carrier, hubs)
        self._balance_power()
        return self._decisions()

    def correct(self) -> dict[Key, float] | None:
        """New set points, if the meters show that something is short or in surplus."""
        state = self._plant.state
        self._held_back |= {unit for unit, kw in self._kw.items() if abs(kw - unit.kw) > _NOISE_KW}
        self._kw = {unit: unit.kw for unit in self._hub_of}
        self._line_losses_kw += state.connection_kw - self._import_kw()
        off = {key: kw for key, kw in state.short_kw.items() if abs(kw) > _NOISE_KW}
        for (name, carrier), short_kw in off.items():
            hub = self._plant.hubs[name]
            others = [
                other for other in self._plant.heat.hubs if carrier == "heat" and hub.heat_node and other is not hub
            ]
            for hubs in ([hub], others):
                units = self._merit_order(hubs, carrier)
                buffers = self._buffers(hubs, carrier)
                for unit in [*buffers[::-1], *units] if short_kw > 0 else [*units[::-1], *buffers]:
                    if (self._kw[unit] or not unit.start_cost) and (hubs != others or unit not in self._held_back):
                        short_kw -= self._change(unit, carrier, short_kw)
        if self._keep_connection() or off:
            return self._decisions()
        return None

    def note_held(self) -> None:
        self._peak_kw = max(self._peak_kw, self._plant.state.connection_kw)

    def _decisions(self) -> dict[Key, float]:
        decisions = {
            Key(self._hub_of[unit].name, unit.device.kind, unit.device.name, quantity): value
            for unit, kw in self._kw.items()
            for quantity, value in unit.decisions_at(kw).items()
        }
        first = self._case.regions[0].name
        return decisions | {Key(first, "generator", name, "output_kw"): kw for name, kw in self._generated_kw.items()}

    def _unasked_kw(self, unit: Machine) -> float:
        step = self._plant.step
        if unit.duty == "yields" and unit.device.can("supplies", POWER):
            return math.inf if unit.cost_at(1.0) <= max(self._selling[step], 0) else 0.0
        return unit.resting_kw

    # Heat, cooling and fuels.

    def _groups(self) -> list[tuple[Carrier, list[Hub]]]:
        """Each carrier with the hubs that share it. What is made from heat comes before it, and its fuels after."""
        before, after = [], []
        for hub in self._plant.hubs.values():
            order = in_order_of_need(hub)
            split = order.index("heat") if hub.heat_node and "heat" in order else len(order)
            before += [(carrier, [hub]) for carrier in order[:split]]
            after += [(carrier, [hub]) for carrier in order[split + 1 :]]
        return [*before, *(("heat", hubs) for hubs in self._plant.heat.parts(self._plant.step)), *after]

    def _supply(self, carrier: Carrier, hubs: Sequence[Hub]) -> None:
        units, tanks = self._merit_order(hubs, carrier), self._stores(hubs, carrier)
        costs = {unit: self._cost_per_kwh(unit, carrier) for unit in units}
        heat, step = self._plant.heat, self._plant.step
        is_network = carrier == "heat" and hubs[0].heat_node
        losses_kw = heat.losses_kw(step, hubs[0]) if is_network else 0.0
        unlimited = (-math.inf, math.inf)
        draw_range_kw = {hub: heat.draw_range_kw(step, hub) if is_network else unlimited for hub in hubs}

        def need_kw() -> float:
            return losses_kw + sum(self._draw_kw(hub, carrier) for hub in hubs)

        cheap_below = _CLEARLY_CHEAPER * max(self._usual_cost(carrier, hubs, costs, need_kw()), 0.0)

        def give(unit: Machine, kw: float, spare_kw: float = 0.0) -> None:
            hub = self._hub_of[unit]
            way_out_kw = (
                self._draw_kw(hub, carrier) - draw_range_kw[hub][0] + self._room_kw(self._buffers([hub], carrier))
            )
            self._change(unit, carrier, max(min(kw, way_out_kw), 0.0), min(spare_kw, max(way_out_kw - kw, 0.0)))

        for unit in units:
            hub = self._hub_of[unit]
            if (own_kw := self._draw_kw(hub, carrier) - draw_range_kw[hub][1]) > 0:
                self._change(unit, carrier, own_kw, need_kw() - own_kw)
        for unit in (unit for unit in units if costs[unit] < cheap_below):
            sinks = [sink for sink in self._sinks(hubs, carrier) if costs[unit] + sink.cost_at(1.0) < 0]
            # A start must find room in the tanks for some hours.
            room_kw = self._room_kw(tanks, _HOURS_PER_START if unit.start_cost else 0.0) + self._room_kw(sinks)
            give(unit, need_kw() + room_kw)
        for tank in tanks:
            if need_kw() > 0:
                give(tank, need_kw())
        for unit in units:
            if need_kw() > _NOISE_KW:
                give(unit, need_kw(), self._room_kw(tanks, _HOURS_PER_START))
        for unit in self._buffers(hubs, carrier):
            self._change(unit, carrier, min(need_kw(), 0.0))

    def _usual_cost(self, carrier: Carrier, hubs: Sequence[Hub], costs: dict[Machine, float], need_kw: float) -> float:
        """What a kWh from a tank saves: of late, the cost of the dearest unit that would be needed without tanks."""
        recent = self._marginal_costs[carrier, frozenset(hubs)]
        for unit, cost in costs.items():
            need_kw -= supply_kw(unit, carrier, unit.possible_kw(math.inf))
            if need_kw <= 0 or unit is next(reversed(costs)):
                recent.append(cost)
                break
        return self._typical(recent) if recent else 0.0

    def _merit_order(self, hubs: Iterable[Hub], carrier: Carrier) -> list[Machine]:
        units = (unit for hub in hubs for unit in hub.machines.values() if unit.duty in ("converts", "yields"))
        able = [unit for unit in units if supply_kw(unit, carrier, unit.possible_kw(math.inf)) > 0]
        return sorted(able, key=lambda unit: self._cost_per_kwh(unit, carrier))

    def _cost_per_kwh(self, unit: Machine, carrier: Carrier, depth: int = 0) -> float:
        """At full load, less what its other outputs are worth."""
        supplies = unit.supplies_at(kw := unit.possible_kw(math.inf))
        cost = unit.cost_at(kw) + unit.start_cost / _HOURS_PER_START
        for other, other_kw in supplies.items():
            if other == POWER != carrier:
                without_kw = self._import_kw() + supply_kw(unit, POWER, self._kw[unit])
                cost += self._power_cost(without_kw - other_kw) - self._power_cost(without_kw)
            elif other != carrier and other_kw < 0:
                cost -= other_kw * self._fuel_price(self._hub_of[unit], other, depth)
        return cost / supplies[carrier]

    def _fuel_price(self, hub: Hub, carrier: Carrier, depth: int) -> float:
        if carrier == "gas":
            return float(self._gas[self._plant.step])
        hubs = self._plant.heat.hubs if carrier == "heat" and hub.heat_node else [hub]
        units = (unit for each in hubs for unit in each.machines.values() if unit.duty != "stores" and depth < 3)
        able = (unit for unit in units if supply_kw(unit, carrier, unit.possible_kw(math.inf)) > 0)
        return min((self._cost_per_kwh(unit, carrier, depth + 1) for unit in able), default=0.0)

    # Power.

    def _power_cost(self, import_kw: float) -> float:
        """For an hour. Beyond the connection's limits, power costs tenfold, or earns nothing."""
        step, exported_kw = self._plant.step, min(max(-import_kw, 0.0), self._case.power.max_export_kw)
        bought_kw = max(import_kw, 0.0) + 9 * max(import_kw - self._most_import_kw[step], 0.0)
        return float(self._buying[step] * bought_kw - self._selling[step] * exported_kw)

    def _import_kw(self) -> float:
        hubs_kw = sum(self._draw_kw(hub, POWER) for hub in self._plant.hubs.values())
        feeder_kw = self._feeder_kw[self._plant.step] + self._line_losses_kw - sum(self._generated_kw.values())
        return float(hubs_kw + feeder_kw)

    def _balance_power(self) -> None:
        step, hubs = self._plant.step, self._plant.hubs.values()
        for unit in self._merit_order(hubs, POWER):
            is_only_for_power = sum(kw > 0 for kw in unit.supplies_at(unit.possible_kw(math.inf)).values()) == 1
            if is_only_for_power and self._cost_per_kwh(unit, POWER) < self._buying[step]:
                self._change(unit, POWER, max(self._import_kw(), 0.0))
        for generator in self._case.generators:
            if generator.cost_per_kwh < self._buying[step]:
                self._generate(generator.name, max(self._import_kw(), 0.0))
        ceiling_kw = min(self._peak_kw, self._most_import_kw[step])
        for battery, timer in self._timers.items():
            import_kw = self._import_kw()
            aim_kw = {1: ceiling_kw, 0: min(max(import_kw, 0.0), ceiling_kw), -1: 0.0}[timer[step]]
            self._change(battery, POWER, import_kw - aim_kw)
        self._keep_connection()

    def _keep_connection(self) -> bool:
        """Returns whether that took any change."""
        before_kw, step = self._import_kw(), self._plant.step

        def excess_kw() -> float:
            import_kw = self._import_kw()
            return import_kw - min(max(import_kw, -self._case.power.max_export_kw), float(self._most_import_kw[step]))

        for duty in ("stores", "yields", "takes"):
            for unit in self._hub_of:
                if unit.duty == duty and POWER in unit.device.carriers:
                    self._change(unit, POWER, excess_kw())
        for generator in self._case.generators:
            self._generate(generator.name, excess_kw())
        return abs(self._import_kw() - before_kw) > _NOISE_KW

    def _generate(self, name: str, more_kw: float) -> None:
        available_kw = self._plant.feeder.available_kw[name][self._plant.step]
        self._generated_kw[name] = min(max(self._generated_kw[name] + more_kw, 0.0), available_kw)

    # Single machines.

    def _draw_kw(self, hub: Hub, carrier: Carrier) -> float:
        given_kw = sum(supply_kw(unit, carrier, self._kw[unit]) for unit in hub.machines.values())
        return hub.loads_kw.get(carrier, 0.0) - given_kw

    def _change(self, unit: Machine, carrier: Carrier, more_kw: float, spare_kw: float = 0.0) -> float:
        """Let it supply so much more, or up to `spare_kw` beyond that to reach its minimum load. Returns the change."""
        if abs(more_kw) < _NOISE_KW / 2:
            return 0.0
        before_kw = supply_kw(unit, carrier, self._kw[unit])
        for asked_kw in (more_kw, more_kw + spare_kw):
            kw = unit.possible_kw(max(unit.kw_for(carrier, before_kw + asked_kw), unit.reserve_kw))
            change_kw = supply_kw(unit, carrier, kw) - before_kw
            if change_kw / more_kw > 0 and abs(change_kw) <= abs(more_kw + spare_kw) + _NOISE_KW:
                self._kw[unit] = kw
                return change_kw
        return 0.0

    def _room_kw(self, units: Iterable[Machine], hours: float = 0.0) -> float:
        """How much more these stores or sinks can take, and go on taking for so long."""
        return sum(
            max(min(unit.possible_kw(math.inf), unit.room_kwh / max(hours, unit.hours)) - self._kw[unit], 0.0)
            for unit in units
        )

    def _stores(self, hubs: Iterable[Hub], carrier: Carrier) -> list[Machine]:
        """Not cars, which charge on arrival."""
        return [unit for unit in _having(hubs, "stores", carrier) if unit.resting_kw < math.inf]

    def _buffers(self, hubs: Sequence[Hub], carrier: Carrier) -> list[Machine]:
        return [*self._stores(hubs, carrier), *self._sinks(hubs, carrier)]

    def _sinks(self, hubs: Iterable[Hub], carrier: Carrier) -> list[Machine]:
        return _having(hubs, "takes", carrier)


def _having(hubs: Iterable[Hub], duty: str, carrier: Carrier) -> list[Machine]:
    units = (unit for hub in hubs for unit in hub.machines.values())
    return [unit for unit in units if unit.duty == duty and carrier in unit.supplies_at(0.0)]


def _timer(case: Case, battery: Machine) -> list[int]:
    """For each step, 1 to charge and -1 to discharge. It is set for each month, from that month's mean day of prices.

    If no timer pays, the battery covers the site's load whenever it can.
    """
    times, price = [datetime.fromisoformat(time) for time in case.times], case.tariff.electricity_with_carbon
    months, hours = np.array([(12 * time.year + time.month, time.hour) for time in times]).T
    filling_hours = math.ceil(battery.capacity_kwh / max(battery.device.rating_kw, _NOISE_KW))
    timer = np.full(case.steps, -1)
    for month in np.unique(months):
        means = {hour: price[(months == month) & (hours == hour)].mean() for hour in set(hours[months == month])}
        order = sorted(means, key=means.__getitem__)
        count = max(min(filling_hours + 1, len(order) // 3), 1)
        cheap, dear = order[: 2 * count], order[-count:]
        paid, earned = (np.mean([means[hour] for hour in some]) for some in (cheap, dear))
        if earned - battery.cost_at(-1.0) > paid / battery.round_trip_share:
            timer[months == month] = (np.isin(hours, cheap) * 1 - np.isin(hours, dear))[months == month]
    return list(timer.tolist())
