"""The energy hub (Eq. 18-23): converters, stores and one balance per carrier."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from edge_agent.case import Carrier, Converter, Region, Storage
from edge_agent.physics.curves import add_pieces, breakpoints_kw, output_kw, polynomial
from edge_agent.physics.model import KW_PER_MW, Expression, Model, in_kw, value_of
from edge_agent.physics.ranges import input_range_kw
from edge_agent.schedule import Key

AT_LIMIT_MW = 1e-4


@dataclass
class Hub:
    region: Region
    demand: dict[Carrier, Expression] = field(default_factory=dict)
    """Loads and devices' inputs, less their outputs: the rows of the paper's matrix Z (Eq. 18-20)."""
    headroom: dict[Carrier, list[tuple[str, Expression]]] = field(default_factory=lambda: defaultdict(list))
    """For each carrier, the devices that supply it, and how much more each could take."""

    def take(self, carrier: Carrier, amount: Expression) -> None:
        self.demand[carrier] = self.demand[carrier] + amount if carrier in self.demand else amount

    def at_limit(self, carrier: Carrier, step: int) -> list[str]:
        return [name for name, room in self.headroom[carrier] if value_of(room)[0, step] < AT_LIMIT_MW]


def add_hub(model: Model, region: Region, networked: set[Carrier]) -> Hub:
    """Balance the carriers that have no network here; the networks balance the others."""
    hub = Hub(region)
    isolated: set[Carrier] = {"electricity", "gas", "heat", "cooling"}
    isolated -= networked
    for carrier, load in region.loads.items():
        hub.take(carrier, model.case.series(load)[None, :] / KW_PER_MW)
    for converter in region.converters:
        _add_converter(model, hub, converter, isolated)
    for store in region.storages:
        _add_store(model, hub, store)
    for carrier in sorted(isolated & hub.demand.keys()):
        _balance_alone(model, hub, carrier)
    return hub


def _add_converter(model: Model, hub: Hub, converter: Converter, isolated: set[Carrier]) -> None:
    """Eq. 21-23: each output is the interpolated curve at the input."""
    inputs = breakpoints_kw(converter.max_input_kw, converter.segments)
    pieces = add_pieces(model, "piece", inputs, *input_range_kw(model.case, hub.region, converter, isolated))
    taken = pieces.along(inputs)
    hub.take(converter.input, taken)
    for carrier, coefficients in converter.output.items():
        hub.take(carrier, -pieces.along(output_kw(converter, coefficients)))
        hub.headroom[carrier].append((converter.name, converter.max_input_kw / KW_PER_MW - taken))
    model.report(Key(hub.region.name, "converter", converter.name, "input_kw"), taken)


def _add_store(model: Model, hub: Hub, store: Storage) -> None:
    """Eq. 21-23: the level gains x eta(x) of a charge and loses x / eta(x) of a discharge, never both at once."""
    steps = model.case.steps
    powers = breakpoints_kw(store.max_power_kw, store.segments)
    charging, discharging = (
        add_pieces(model, "store", powers, np.zeros(steps), np.full(steps, store.max_power_kw)) for _ in range(2)
    )
    charge, discharge = charging.along(powers), discharging.along(powers)
    if charging.fill is not None and discharging.fill is not None:
        may_charge = model.switch("store")
        model.require(charging.fill[:1] <= may_charge, discharging.fill[:1] <= 1 - may_charge)
    kept = charging.along(powers * polynomial(store.charge_efficiency, powers))
    drawn = discharging.along(powers / polynomial(store.discharge_efficiency, powers))
    gain = model.case.step_hours * (kept - drawn)
    initial = store.initial_kwh / KW_PER_MW
    level = model.variable()
    model.require(level[:, :1] == initial + gain[:, :1], level[:, -1:] == initial)
    if steps > 1:
        inner = level[:, :-1]
        model.require(level[:, 1:] == inner + gain[:, 1:], inner >= 0, inner <= store.capacity_kwh / KW_PER_MW)
    hub.take(store.carrier, charge - discharge)
    hub.headroom[store.carrier].append((store.name, store.max_power_kw / KW_PER_MW - discharge))
    for quantity, expression in (("charge_kw", charge), ("discharge_kw", discharge), ("level_kwh", level)):
        model.report(Key(hub.region.name, "storage", store.name, quantity), expression)


def _balance_alone(model: Model, hub: Hub, carrier: Carrier) -> None:
    def describe(row: int, step: int, amount: float) -> tuple[str, str]:
        return describe_imbalance(hub.region.name, carrier, amount, hub.at_limit(carrier, step), short=row == 0)

    imbalance = model.slack(2, 1.0, describe)
    model.require(hub.demand[carrier] == imbalance[:1] - imbalance[1:])


def describe_imbalance(place: str, carrier: Carrier, amount: float, limited: list[str], short: bool) -> tuple[str, str]:
    fault = f"{place}: {carrier} is {'short' if short else 'in surplus'} by {in_kw(amount)}"
    if not short:
        return fault, "nothing can take it"
    if len(limited) < 2:
        return fault, f"{limited[0]} is at its limit" if limited else "nothing can supply more"
    return fault, f"{', '.join(limited[:-1])} and {limited[-1]} are at their limits"
