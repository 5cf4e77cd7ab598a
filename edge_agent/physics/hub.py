"""The energy hub (Eq. 18-23): converters, stores, sources, sinks and one balance per carrier."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from edge_agent.case import Carrier, Converter, Region, Storage, Terminal
from edge_agent.physics.curves import add_pieces, breakpoints_kw, output_kw, polynomial
from edge_agent.physics.faults import Fault, Obstacle, imbalance
from edge_agent.physics.levels import add_level
from edge_agent.physics.model import KW_PER_MW, Expression, Model, value_of
from edge_agent.physics.ranges import input_range_kw
from edge_agent.physics.units import add_commitment, limit_ramps
from edge_agent.schedule import Key
from messages.rounds import Array

AT_LIMIT_MW = 1e-4


@dataclass
class Hub:
    region: Region
    demand: dict[Carrier, Expression] = field(default_factory=dict)
    """Loads and devices' inputs, less their outputs: the rows of the paper's matrix Z (Eq. 18-20)."""
    headroom: dict[Carrier, list[tuple[str, Expression]]] = field(default_factory=lambda: defaultdict(list))
    """For each carrier, the devices that supply it, and how much more each could take."""
    obstacles: dict[tuple[Carrier, bool], list[Obstacle]] = field(default_factory=lambda: defaultdict(list))
    """For each carrier, the minimums that can leave it short (True) or in surplus (False)."""

    def take(self, carrier: Carrier, amount: Expression) -> None:
        self.demand[carrier] = self.demand[carrier] + amount if carrier in self.demand else amount

    def at_limit(self, carrier: Carrier, step: int) -> list[str]:
        return [name for name, room in self.headroom[carrier] if is_nil(room, step)]

    def in_the_way(self, carrier: Carrier, step: int, short: bool) -> list[Obstacle]:
        return [obstacle for obstacle in self.obstacles[carrier, short] if obstacle.binds(step)]


def is_nil(amount: Expression, step: int, row: int = 0) -> bool:
    return bool(value_of(amount)[row, step] < AT_LIMIT_MW)


def add_hub(model: Model, region: Region, networked: set[Carrier]) -> Hub:
    """Balance the carriers that have no network here; the networks balance the others."""
    hub = Hub(region)
    alone = set(region.carriers) - networked
    buys_gas = "gas" in alone and model.case.gas is None
    for carrier, load in region.loads.items():
        hub.take(carrier, model.case.series(load)[None, :] / KW_PER_MW)
    for converter in region.converters:
        _add_converter(model, hub, converter, alone - {"gas"} if buys_gas else alone)
    for store in region.storages:
        _add_store(model, hub, store)
    for source in region.sources:
        _add_terminal(model, hub, source, is_source=True)
    for sink in region.sinks:
        _add_terminal(model, hub, sink, is_source=False)
    if buys_gas:
        bought = model.variable()
        model.require(bought >= 0)
        model.pay(model.gas_price, bought)
        hub.take("gas", -bought)
    for carrier in sorted(alone):
        _balance_alone(model, hub, carrier)
    return hub


def _add_converter(model: Model, hub: Hub, converter: Converter, isolated: set[Carrier]) -> None:
    """Eq. 21-23: each output is the interpolated curve at the input, times its scale."""
    case, region = model.case, hub.region.name
    inputs = breakpoints_kw(converter.max_input_kw, converter.segments)
    available_kw = converter.max_input_kw * case.series(converter.availability)
    low, high = input_range_kw(case, hub.region, converter, isolated)
    state = add_commitment(model, region, converter, available_kw)
    pieces = add_pieces(model, "piece", inputs, low, high, state.on)
    taken = pieces.along(inputs)
    limit_ramps(model, region, converter, state, taken, high)
    _pay_for(model, converter, taken)
    hub.take(converter.input, taken)
    for carrier, coefficients in converter.output.items():
        hub.take(carrier, -case.series(converter.output_scale) * pieces.along(output_kw(converter, coefficients)))
        hub.headroom[carrier].append((converter.name, available_kw / KW_PER_MW - taken))
    if converter.min_input_kw:
        _note_minimum(hub, converter, taken, available_kw)
    model.report(Key(region, "converter", converter.name, "input_kw"), taken)


def _note_minimum(hub: Hub, unit: Converter, taken: Expression, available_kw: Array) -> None:
    least = f"its min_input_kw of {unit.min_input_kw:g} kW"
    if unit.min_up_hours or unit.min_down_hours:
        least += ", and keeps its minimum times"
    remedy = f"Lower the minimums of {unit.name}, or add a store or a sink for its output."

    def is_off(step: int) -> bool:
        return is_nil(taken, step) and available_kw[step] >= unit.min_input_kw

    def is_at_minimum(step: int) -> bool:
        return not is_nil(taken, step) and is_nil(taken - unit.min_input_kw / KW_PER_MW, step)

    for carrier in unit.output:
        hub.obstacles[carrier, True].append(Obstacle(f"{unit.name} cannot run below {least}", remedy, is_off))
        hub.obstacles[carrier, False].append(Obstacle(f"{unit.name} runs at {least}", remedy, is_at_minimum))


def _add_store(model: Model, hub: Hub, store: Storage) -> None:
    """Eq. 21-23: the level gains x eta(x) of a charge and loses x / eta(x) of a discharge, never both at once."""
    powers, available = breakpoints_kw(store.max_power_kw, store.segments), model.case.series(store.availability)
    charging, discharging = (
        add_pieces(model, "store", powers, np.zeros(len(available)), limit_kw * available)
        for limit_kw in (store.max_power_kw, store.discharge_limit_kw)
    )
    charge, discharge = charging.along(powers), discharging.along(powers)
    if charging.fill is not None and discharging.fill is not None:
        may_charge = model.switch("store")
        model.require(charging.fill[:1] <= may_charge, discharging.fill[:1] <= 1 - may_charge)
    kept = charging.along(powers * polynomial(store.charge_efficiency, powers))
    drawn = discharging.along(powers / polynomial(store.discharge_efficiency, powers))
    level = add_level(model, hub.region.name, store, kept - drawn)
    _pay_for(model, store, discharge)
    hub.take(store.carrier, charge - discharge)
    if store.discharge_limit_kw:
        hub.headroom[store.carrier].append((store.name, store.discharge_limit_kw * available / KW_PER_MW - discharge))
    for quantity, expression in (("charge_kw", charge), ("discharge_kw", discharge), ("level_kwh", level)):
        model.report(Key(hub.region.name, "storage", store.name, quantity), expression)


def _add_terminal(model: Model, hub: Hub, terminal: Terminal, is_source: bool) -> None:
    least, most = (model.case.series(limit) / KW_PER_MW for limit in (terminal.min_kw, terminal.max_kw))
    power = model.variable(within=(least, most))
    model.require(power >= least, power <= most)
    _pay_for(model, terminal, power)
    hub.take(terminal.carrier, -power if is_source else power)
    if is_source:
        hub.headroom[terminal.carrier].append((terminal.name, most - power))
    hub.obstacles[terminal.carrier, not is_source].append(
        Obstacle(
            f"{terminal.name} cannot go below its min_kw",
            f"Lower the min_kw of {terminal.name}.",
            lambda step: bool(least[step] > 0),
        )
    )
    kind, quantity = ("source", "output_kw") if is_source else ("sink", "input_kw")
    model.report(Key(hub.region.name, kind, terminal.name, quantity), power)


def _pay_for(model: Model, device: Converter | Storage | Terminal, power: Expression) -> None:
    if device.cost_per_kwh != 0:
        model.pay(model.case.series(device.cost_per_kwh) / model.price_scale, power)


def _balance_alone(model: Model, hub: Hub, carrier: Carrier) -> None:
    def describe(row: int, step: int, amount: float) -> Fault:
        limited, obstacles = hub.at_limit(carrier, step), hub.in_the_way(carrier, step, row == 0)
        return imbalance(hub.region.name, carrier, amount * KW_PER_MW, limited, obstacles, short=row == 0)

    gap = model.slack(2, 1.0, describe)
    model.require(hub.demand[carrier] == gap[:1] - gap[1:])
