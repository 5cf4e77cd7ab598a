"""The energy hub (Eq. 18-23): its devices, and one balance per carrier."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from edge_agent.case import Carrier, Profile, Region
from edge_agent.devices.device import Device
from edge_agent.physics.faults import Fault, Obstacle, imbalance
from edge_agent.physics.model import KW_PER_MW, Expression, Model, value_of
from edge_agent.schedule import Key, key_of

AT_LIMIT_MW = 1e-4
COMMAND_PRICE = 20.0
"""In highest prices, for each kWh by which a plan falls short of a manual command."""


@dataclass
class Hub:
    """What a device adds itself to. Powers are in MW, and energies in MWh."""

    model: Model
    region: Region
    isolated: set[Carrier]
    """The carriers that can neither be bought nor sent anywhere."""
    demand: dict[Carrier, Expression] = field(default_factory=dict)
    """Loads and devices' inputs, less their outputs: the rows of the paper's matrix Z (Eq. 18-20)."""
    headroom: dict[Carrier, list[tuple[str, Expression]]] = field(default_factory=lambda: defaultdict(list))
    """For each carrier, the devices that supply it, and how much more each could take."""
    obstacles: dict[tuple[Carrier, bool], list[Obstacle]] = field(default_factory=lambda: defaultdict(list))
    """For each carrier, the minimums that can leave it short (True) or in surplus (False)."""
    penalties: list[Expression] = field(default_factory=list)
    """Terms of the objective that nobody pays."""

    def take(self, carrier: Carrier, amount: Expression) -> None:
        self.demand[carrier] = self.demand[carrier] + amount if carrier in self.demand else amount

    def pay_per_kwh(self, price: Profile, power: Expression) -> None:
        if price != 0:
            self.model.pay(self.model.case.series(price) / self.model.price_scale, power)

    def report(self, device: Device, **quantities: Expression) -> None:
        """Put these series into the solution's schedule. All of the device's decisions must be among them."""
        for quantity, expression in quantities.items():
            self.model.report(key := key_of(self.region.name, device, quantity), expression)
            self.model.expose(key, expression)

    def expose(self, device: Device, quantity: str, expression: Expression, scale: float = KW_PER_MW) -> None:
        """Offer a series that verification records, and that the solution's schedule does not need."""
        self.model.expose(key_of(self.region.name, device, quantity), expression, scale=scale)

    def reported(self, device: Device, quantity: str) -> Expression:
        """A series of a device that has been added, in the unit of its name."""
        return self.model.affine_series[key_of(self.region.name, device, quantity)]()

    def at_limit(self, carrier: Carrier, step: int) -> list[str]:
        return [name for name, room in self.headroom[carrier] if is_zero(room, step)]

    def binding_obstacles(self, carrier: Carrier, step: int, short: bool) -> list[Obstacle]:
        return [obstacle for obstacle in self.obstacles[carrier, short] if obstacle.binds(step)]


def is_zero(amount: Expression, step: int, row: int = 0) -> bool:
    return bool(value_of(amount)[row, step] < AT_LIMIT_MW)


def add_hub(model: Model, region: Region, networked: set[Carrier]) -> Hub:
    """Balance the carriers that have no network here; the networks balance the others."""
    alone = set(region.carriers) - networked
    buys_gas = "gas" in alone and model.case.gas is None
    hub = Hub(model, region, isolated=alone - {"gas"} if buys_gas else alone)
    for carrier, load in region.loads.items():
        hub.take(carrier, model.case.series(load)[None, :] / KW_PER_MW)
    first_cost = len(model.costs)
    for device in region.devices:
        device.module("constraints").add_constraints(device, hub)
        if device.manual_kw.any():
            _follow_command(hub, device)
    _expose_totals(hub, model.costs[first_cost:], networked | {"gas"} if model.case.gas is None else networked)
    model.costs += hub.penalties
    model.penalties += hub.penalties
    if buys_gas:
        bought = model.variable()
        model.require(bought >= 0)
        model.pay(model.gas_price, bought)
        model.expose_gas_source(region.name, region.name, bought)
        hub.take("gas", -bought)
    for carrier in sorted(alone):
        _balance_alone(model, hub, carrier)
    return hub


def _follow_command(hub: Hub, device: Device) -> None:
    """lag >= the manual power - the power, at a high price. A limit in its place could leave no schedule."""
    model, wanted_kw = hub.model, device.manual_kw
    power_kw = device.power_of({quantity: hub.reported(device, quantity) for quantity in device.decisions})
    lag = model.variable()
    model.require(lag >= 0, lag >= (np.abs(wanted_kw) - np.sign(wanted_kw) * power_kw) * (1 / KW_PER_MW))
    hub.penalties.append(COMMAND_PRICE * max(np.abs([model.electricity_price, model.gas_price]).max(), 1.0) * lag)


def _expose_totals(hub: Hub, costs: list[Expression], imported: set[Carrier]) -> None:
    model, key = hub.model, Key(hub.region.name, "hub", hub.region.name, "operating_cost")
    nothing = model.space.zero() + np.zeros(model.case.steps)
    model.affine_series[key] = lambda: model.currency_per_unit * sum((cost.column_sums() for cost in costs), nothing)
    for carrier, load in hub.region.loads.items():
        model.expose(key._replace(quantity=f"{carrier}_load_kw"), model.case.series(load)[None, :], scale=1.0)
    for carrier in ("electricity", "gas", "heat"):
        demand = hub.demand.get(carrier, nothing) if carrier in imported else nothing
        model.expose(key._replace(quantity=f"{carrier}_import_kw"), demand)


def _balance_alone(model: Model, hub: Hub, carrier: Carrier) -> None:
    def describe(row: int, step: int, amount: float) -> Fault:
        limited, obstacles = hub.at_limit(carrier, step), hub.binding_obstacles(carrier, step, row == 0)
        return imbalance(hub.region.name, carrier, amount * KW_PER_MW, limited, obstacles, short=row == 0)

    gap = model.slack(2, 1.0, describe)
    model.require(hub.demand[carrier] == gap[:1] - gap[1:])
