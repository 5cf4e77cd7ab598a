"""A region's compiled problem, and the state that its solves carry from round to round."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from edge_agent.case import Case
from edge_agent.solving.cone import ConeSolution, InfeasibleError, SolveError
from edge_agent.solving.connection import Handover
from edge_agent.solving.objective import Objective, picking
from edge_agent.solving.program import Program
from edge_agent.solving.slopes import voltage_slopes
from edge_agent.solving.tightness import TIGHT_KW, PowerFlow
from messages.penalty import FLOWS, NO_WEIGHT, WIRE_PER_MODEL_UNIT, form_matrix, forms, with_grid
from messages.resolution import Resolution
from messages.rounds import Array, Order
from messages.system import DistributedMethod, channels

BURNING_KW = 0.5
WHOLE = 1e-5


@dataclass(frozen=True)
class State:
    x: Array
    """The last solution."""
    held: Array
    """The value at which each binary is held, or NaN."""
    on_tangent: Array
    """1 in the steps whose power cones have given way to their tangents."""
    loss_prices: Array
    hub_prices: Array
    """What one more kWh of each networked carrier would cost the hub, as of the last solve before settling."""


class LocalProblem:
    def __init__(self, case: Case, method: DistributedMethod) -> None:
        self.program = program = Program(case)
        self.steps = case.steps
        self.channels = channels([port.boundary for port in case.boundaries], method)
        self.boundary_columns = np.zeros((len(self.channels), self.steps), dtype=np.intp)
        for row, channel in enumerate(self.channels):
            variable, index = program.model.boundary[channel.boundary.name, channel.quantity]
            self.boundary_columns[row] = program.columns(variable)[index]
        self.is_flow = np.array([channel.quantity in FLOWS for channel in self.channels], dtype=bool)
        feeds_others = any(channel.quantity == "p_kw" for channel in self.channels)
        self.grid = Handover(program) if method == "staged" and program.model.connection and feeds_others else None
        if self.grid:
            self.boundary_columns = np.vstack([self.boundary_columns, self.grid.imports])
            self.is_flow = np.append(self.is_flow, True)
        self.flow = PowerFlow(program)
        self.carriers = list(program.hub_prices(np.zeros(len(program.rows.rhs)))[program.model.owner])
        self.use_slopes(voltage_slopes(program.model, self.channels))

    def use_slopes(self, slopes: Array | None) -> None:
        self.slopes = slopes
        self.forms = forms(self.program.case.regions[0].name, self.channels, slopes)
        self._form_matrix = form_matrix(with_grid(self.forms) if self.grid else self.forms)
        by_step = sparse.kron(sparse.csr_array(self._form_matrix), sparse.eye_array(self.steps), format="csr")
        self._form_rows = by_step @ picking(self.boundary_columns, self.program.size)

    def first_state(self) -> State:
        unheld = np.full(len(self.program.switches), np.nan)
        return State(
            np.zeros(self.program.size),
            unheld,
            (self.flow.least_price <= 0).astype(np.float64),
            self.flow.first_loss_prices(),
            np.zeros((len(self.carriers), self.steps)),
        )

    def rows_of(self, matrix: Array, count: int, name: str) -> Array:
        if matrix.shape != ((count, self.steps) if count else (0, 0)):
            raise ValueError(f"the order's {name} is {matrix.shape}, and this region needs {(count, self.steps)}")
        return matrix.reshape(count, self.steps)

    def weights(self, order: Order) -> Array:
        exponents = self.rows_of(order.stiffness, len(self.forms), "stiffness")
        exponents = self._with_grid(exponents, order.grid_stiffness, 2, NO_WEIGHT)
        if np.any(np.abs(exponents) > 64):
            raise ValueError("the order's stiffness is out of range")
        return np.asarray(2.0**exponents)

    def _with_grid(self, matrix: Array, given: Array, count: int, otherwise: float) -> Array:
        if not self.grid:
            return matrix
        rows = self.rows_of(given, count, "grid rows") if given.size else np.full((count, self.steps), otherwise)
        return np.vstack([matrix, rows])

    def resolution(self, order: Order) -> Resolution:
        """Of the rows that the order has targets for."""
        rows = len(order.target) + len(order.grid_target)
        return Resolution(
            order.task, self.is_flow[:rows], self._form_matrix[:, :rows], self.weights(order), order.finest
        )

    def penalized(self, linear: Array, order: Order) -> Objective:
        """Eq. 26: the region's own terms, plus lambda (x - z) + 1/2 |x - z|^2 in the penalty's metric."""
        target = self.rows_of(order.target, len(self.channels), "target")
        target = self._with_grid(target, order.grid_target, 1, 0.0) / WIRE_PER_MODEL_UNIT
        return Objective.of(linear).pulling(
            self._form_rows, self.weights(order).ravel(), (self._form_matrix @ target).ravel()
        )

    def objective(self, order: Order) -> Objective:
        return self.penalized(self.program.cost, order)

    def holding(self, order: Order, state: State, held: Array) -> Array:
        fixed = self.program.free()
        fixed[self.program.switches] = held
        if self.grid and order.grid_target.size:
            self.grid.lift_charges(fixed, state.x)
        return fixed

    def cost(self, order: Order, x: Array) -> float:
        """In currency. Charges that were handed over count only in settling, whose total is that of a schedule."""
        if self.grid and order.grid_target.size:
            x = self.grid.charged(x, float(order.task == "settle"))
        return self.program.in_currency(float(self.program.cost @ x))

    def solve(
        self, objective: Objective, fixed: Array, state: State, *, careful: bool = False
    ) -> tuple[ConeSolution, State]:
        """One solve from the state's last solution. A step that burns power goes on its tangent, and stays there."""
        while True:
            steps = state.on_tangent > 0
            try:
                found, loss_prices = self.flow.solve(
                    objective, fixed, state.x, steps, state.loss_prices, careful=careful
                )
            except SolveError as error:
                if steps.all() or isinstance(error, InfeasibleError):
                    raise
                # At flows of hundreds of MW the cones are badly scaled. Their tangents are not.
                state = replace(state, on_tangent=np.ones(self.steps))
                continue
            burning = (self.flow.error_kw(found.x) > BURNING_KW) & ~steps
            if not burning.any():
                prices = list(self.program.hub_prices(found.duals)[self.program.model.owner].values())
                hub_prices = np.reshape(prices, state.hub_prices.shape)
                return found, replace(state, x=found.x, loss_prices=loss_prices, hub_prices=hub_prices)
            state = replace(state, on_tangent=(steps | burning).astype(np.float64))

    def solved(self, order: Order, state: State, *, careful: bool = False) -> State:
        """The solve with the state's binaries held."""
        return self.solve(self.objective(order), self.holding(order, state, state.held), state, careful=careful)[1]

    def is_tight(self, x: Array) -> bool:
        return bool(self.flow.error_kw(x).max() <= TIGHT_KW)

    def is_exact(self, x: Array) -> bool:
        return self.is_tight(x) and self.program.nearest_switches(x)[1].max(initial=0.0) <= WHOLE

    def boundary_values(self, x: Array) -> Array:
        return WIRE_PER_MODEL_UNIT * x[self.boundary_columns]
