"""The container that each family of constraints adds to.

The model's powers are in MW, which are also per unit on a 1 MVA base. Its costs are per hour, with prices
divided by the case's typical price, so that its numbers are near 1 in any currency and at any step length.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import scipy.sparse as sparse

from edge_agent.case import Carrier, Case
from edge_agent.physics.affine import Affine, Constraint, Space
from edge_agent.physics.currents import Currents
from edge_agent.physics.faults import Fault
from edge_agent.schedule import Key
from messages.rounds import Array
from messages.system import Network, price_scale

KW_PER_MW = 1000.0
# Network limits give way more cheaply than demand does, so that an explanation names the limit that binds.
LIMIT_WEIGHT = 0.3
# A store's level or a unit's minimum time gives way only if no supply could keep it.
OWN_LIMIT_WEIGHT = 5.0

Expression = Any
"""An `Affine`, or a constant array."""

Owners = Mapping[Network, Mapping[str, str]]
"""The region of each node of an uncut system, for messages."""

SwitchKind = Literal["piece", "store", "direction", "unit"]


@dataclass(frozen=True)
class Slack:
    """How far a limit gives way: zero, except while an infeasible case is being explained."""

    variable: Expression
    weight: float
    describe: Callable[[int, int, float], Fault]
    """From row, step and amount to what is wrong."""


@dataclass(frozen=True)
class LineCones:
    """The variables of Eq. 5, a row per line, for the solver to check and keep the cones tight."""

    p: Expression
    q: Expression
    current_sq: Expression
    voltage_sq: Expression
    sending_bus: list[int]
    sending_ratio: Array
    """The share of that bus's squared voltage that the line sees behind its tap."""
    r_pu: Array
    x_pu: Array


@dataclass(frozen=True)
class CutPipe:
    goes_forward: Expression
    """With `row`, the binary that is 1 when heat flows downstream."""
    row: int
    least: Array
    most_forward: Array
    most_backward: Array


@dataclass
class Connection:
    """The terms of the grid connection, and its variables."""

    bought: Expression
    most_export: float
    peak_so_far: float
    most_import: Array
    export_discount: Array
    peak_price: float
    peak: Expression | None = None
    """By how much the highest import exceeds the peak so far, if a peak is charged."""
    sold: Expression | None = None


@dataclass
class Model:
    case: Case
    owners: Owners = field(default_factory=dict)
    space: Space = field(default_factory=Space)
    constraints: list[Constraint] = field(default_factory=list)
    costs: list[Expression] = field(default_factory=list)
    penalties: list[Expression] = field(default_factory=list)
    """Those of the costs that nobody pays."""
    variables: list[Expression] = field(default_factory=list)
    """All but the peak. Each has one column per step."""
    switches: list[tuple[SwitchKind, Expression]] = field(default_factory=list)
    """The binaries. They are declared continuous, and each solver treats them in its own way."""
    slacks: list[Slack] = field(default_factory=list)
    outputs: dict[Key, Callable[[], Array]] = field(default_factory=dict)
    """The schedule's series, read from the variables' values."""
    affine_series: dict[Key, Callable[[], Expression]] = field(default_factory=dict)
    """Series as expressions in their own units, for those who add to the model. Each is built only if asked for."""
    boundary: dict[tuple[str, str], tuple[Expression, int]] = field(default_factory=dict)
    """For each boundary name and quantity, the variable and its row."""
    cut_pipes: dict[str, CutPipe] = field(default_factory=dict)
    """By the name of the boundary."""
    draws: list[Expression] = field(default_factory=list)
    """What the hubs take from the power and gas networks."""
    hub_variables: list[Expression] = field(default_factory=list)
    """The variables of hubs and heat network, where all the binaries are."""
    balances: dict[tuple[str, Carrier], tuple[Constraint, int]] = field(default_factory=dict)
    """For each region and networked carrier, demand == supply, and the row whose dual is the hub's price."""
    connection: Connection | None = None
    cones: LineCones | None = None
    currents: Currents = field(init=False)

    def __post_init__(self) -> None:
        tariff = self.case.tariff
        self.price_scale = price_scale(tariff.electricity_price.tolist(), tariff.gas_price.tolist())
        self.electricity_price = tariff.electricity_with_carbon / self.price_scale
        self.gas_price = tariff.gas_with_carbon / self.price_scale
        self.pumping_price = tariff.electricity_price / self.price_scale
        # What line losses cost while the site exports, and so the least that they can cost short of a limit.
        self.export_price = np.minimum(tariff.export_price / self.price_scale, self.electricity_price)
        self.currency_per_unit = self.price_scale * KW_PER_MW * self.case.step_hours
        # A line, load or generator has an owner only in a case with one region.
        self.owner = self.case.regions[0].name if len(self.case.regions) == 1 else ""

    def owner_of(self, network: Network, node: str) -> str:
        return self.owners.get(network, {}).get(node, self.owner)

    def region_at(self, network: Network, node: str) -> str:
        """The start of a message about this node."""
        region = self.owner_of(network, node)
        return f"{region}: " if region else ""

    def variable(self, rows: int = 1, within: tuple[Any, Any] = (-np.inf, np.inf)) -> Expression:
        """A variable with one column per step. One that feeds or draws power must say what it stays `within`."""
        self.variables.append(self.space.variable(rows, self.case.steps, within))
        return self.variables[-1]

    def switch(self, kind: SwitchKind, rows: int = 1) -> Expression:
        self.switches.append((kind, self.variable(rows, within=(0, 1))))
        return self.switches[-1][1]

    def slack(self, rows: int, weight: float, describe: Callable[[int, int, float], Fault]) -> Expression:
        variable = self.variable(rows)
        self.slacks.append(Slack(variable, weight, describe))
        self.require(variable >= 0)
        return variable

    def require(self, *constraints: Constraint) -> None:
        self.constraints += constraints

    def pay(self, price: Array | float, amount: Expression) -> None:
        self.costs.append(self.space.zero() + price * amount)

    def expose(self, key: Key, expression: Expression, row: int = 0, scale: Array | float = KW_PER_MW) -> None:
        """Name a row of an expression as a series. `scale` takes it from the model's unit to that of the series."""
        self.affine_series[key] = lambda: self.space.zero() + scale * expression[row : row + 1]

    def expose_gas_source(self, region: str, name: str, bought: Expression) -> None:
        kg_per_mw = KW_PER_MW * self.case.step_hours * self.case.tariff.gas_kg_per_kwh
        self.expose(Key(region, "gas_source", name, "flow_kw"), bought)
        self.expose(Key(region, "gas_source", name, "emissions_kg"), bought, scale=kg_per_mw)

    def report(self, key: Key, expression: Expression, row: int = 0) -> None:
        self.outputs[key] = lambda: KW_PER_MW * value_of(expression)[row]


def value_of(expression: Expression) -> Array:
    return np.asarray(expression.value if isinstance(expression, Affine) else expression, dtype=np.float64)


def previous_step(series: Expression, initial: float) -> Expression:
    """In each step, the value of the step before."""
    steps = series.shape[1]
    is_first = np.eye(1, steps)
    return series[:, np.maximum(np.arange(steps) - 1, 0)] * (1 - is_first) + initial * is_first


def scatter_matrix(rows: Sequence[int], count: int) -> Any:
    """The matrix that adds item k to row `rows[k]` of `count`. Its transpose picks those rows."""
    return sparse.csr_array((np.ones(len(rows)), (rows, range(len(rows)))), shape=(count, len(rows)))
