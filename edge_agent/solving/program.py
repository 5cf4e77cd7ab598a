"""The model, compiled once into matrices: minimize cost x, with rhs - matrix x in a product of cones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

from edge_agent.case import Carrier, Case
from edge_agent.physics.affine import Constraint, joined
from edge_agent.physics.build import build_model
from edge_agent.physics.model import Expression, Model, Owners, SwitchKind
from edge_agent.schedule import Schedule
from edge_agent.solving.trickles import without_trickles
from messages.rounds import Array

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Rows:
    """Constraints: first the equalities, then the inequalities, then second-order cones of the given sizes."""

    matrix: Any
    rhs: Array
    equalities: int
    inequalities: int
    cone_sizes: list[int]

    @property
    def linear(self) -> int:
        return self.equalities + self.inequalities

    def with_inequalities(self, matrix: Any, rhs: Array) -> "Rows":
        """These rows, and matrix x <= rhs."""
        return replace(
            self,
            matrix=sparse.vstack([self.matrix[: self.linear], matrix, self.matrix[self.linear :]], format="csr"),
            rhs=np.insert(self.rhs, self.linear, rhs),
            inequalities=self.inequalities + len(rhs),
        )


class Program:
    def __init__(self, case: Case, owners: Owners | None = None, model: Model | None = None) -> None:
        """Of the whole case, unless a `model` of some part of it is given."""
        self.case = case
        self.model = model = model or build_model(case, owners)
        total = joined(model.costs).column_sums()
        # Columns go by first appearance. Checkpoints hold whole vectors, so this order is part of their format.
        expressions = [total, *(constraint.expression for constraint in model.constraints)]
        self._unknown_of = np.concatenate([*dict.fromkeys(block for part in expressions for block in part.blocks)])
        self._column_of = np.argsort(self._unknown_of)
        self.size = len(self._unknown_of)
        self.rows = self._compile()
        self.cost: Array = total.matrix.toarray()[0, self._unknown_of]
        self.fixed_cost = float(total.constant.sum())
        self.step_of = np.zeros(self.size, dtype=np.intp)
        """The peak counts as of step 0."""
        for variable in model.variables:
            self.step_of[self.columns(variable)] = np.arange(case.steps)
        self.switches = self.switches_of("piece", "store", "direction", "unit")
        self._is_unit = np.isin(self.switches, self.switches_of("unit"))
        self.slack_weights = np.zeros(self.size)
        for slack in model.slacks:
            self.slack_weights[self.columns(slack.variable)] = slack.weight

    def _compile(self) -> Rows:
        zero, nonnegative, cones = (
            [constraint.expression for constraint in self.model.constraints if constraint.kind == kind]
            for kind in ("zero", "nonnegative", "cone")
        )
        whole = joined(zero + nonnegative + cones)
        matrix = -self.coefficients(whole)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        equalities, inequalities = (sum(part.constant.size for part in parts) for parts in (zero, nonnegative))
        cone_sizes = [part.shape[0] for part in cones for _ in range(part.shape[1])]
        return Rows(matrix, whole.constant[:, 0], equalities, inequalities, cone_sizes)

    def columns(self, variable: Expression) -> Indices:
        """The columns of a variable, in its own shape."""
        return np.asarray(self._column_of[variable.terms.unknowns].reshape(variable.shape, order="F"))

    def coefficients(self, expression: Expression) -> Any:
        """The matrix that gives an expression's entries from x, less its constant."""
        return expression.matrix[:, self._unknown_of]

    def stacked(self, variables: list[Expression]) -> Indices:
        return np.vstack([np.zeros((0, self.case.steps), dtype=np.intp), *map(self.columns, variables)])

    def switches_of(self, *kinds: SwitchKind) -> Indices:
        return self.stacked([variable for kind, variable in self.model.switches if kind in kinds]).ravel()

    def free(self, *, slacks: bool = False) -> Array:
        """A vector of fixed values, NaN where a column is free, that holds the slacks at zero unless asked."""
        return np.where((self.slack_weights > 0) & (not slacks), 0.0, np.nan)

    def in_currency(self, objective: float) -> float:
        """The whole cost at a point where cost x has this value."""
        return (objective + self.fixed_cost) * self.model.currency_per_unit

    def hub_prices(self, duals: Array) -> dict[str, dict[Carrier, Array]]:
        """From a cone solve's duals, what one more kWh costs each hub, of each carrier that it gets from outside."""
        model = self.model
        prices: dict[str, dict[Carrier, Array]] = {region.name: {} for region in self.case.regions}
        for (region, carrier), (balance, row) in model.balances.items():
            prices[region][carrier] = model.price_scale * duals[self._rows_of(balance)[row]]
        for hub in self.case.regions:
            if "gas" in hub.carriers and not self.case.gas:
                prices[hub.name]["gas"] = model.price_scale * model.gas_price
        return prices

    def balance_rows(self) -> Indices:
        """The rows that tie the hubs to the networks."""
        balances = dict.fromkeys(balance for balance, _ in self.model.balances.values())
        return np.concatenate([self._rows_of(balance).ravel() for balance in balances])

    def _rows_of(self, equality: Constraint) -> Indices:
        earlier = self.model.constraints[: self.model.constraints.index(equality)]
        first = sum(other.expression.constant.size for other in earlier if other.kind == "zero")
        return np.asarray(first + equality.expression.entries())

    def load(self, x: Array) -> None:
        self.model.space.values = x[self._column_of]

    def schedule(self, x: Array) -> Schedule:
        self.load(without_trickles(self, x))
        return Schedule(self.case.times, {key: np.round(read(), 6) + 0.0 for key, read in self.model.outputs.items()})

    @cached_property
    def _switch_entries(self) -> Any:
        return self.rows.matrix[:, self.switches].tocoo()

    def misfits(self, x: Array) -> Array:
        """By how much each binary would break its rows at 0 (first row) and at 1, given the other variables.

        A unit's rows tie its steps together, so it fits only the value that it has. No row holds two of the
        other binaries, so each of them can be judged alone.
        """
        entries = self._switch_entries
        excess = (self.rows.matrix @ x - self.rows.rhs)[entries.row] - entries.data * x[self.switches][entries.col]
        misfit = np.zeros((2, len(self.switches)))
        for value in (0, 1):
            np.maximum.at(misfit[value], entries.col, excess + value * entries.data)
        misfit[:, self._is_unit] = np.abs(x[self.switches[self._is_unit]] - [[0.0], [1.0]])
        return misfit

    def nearest_switches(self, x: Array) -> tuple[Array, Array]:
        """For each binary, the whole value that best fits the other variables, and by how much it fails to."""
        misfit = self.misfits(x)
        return misfit.argmin(axis=0).astype(np.float64), misfit.min(axis=0)
