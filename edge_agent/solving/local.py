"""A region's compiled problem, and the state that its solves carry from round to round."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from edge_agent.case import Case
from edge_agent.solving.cone import ConeSolution, ConeSolver
from edge_agent.solving.objective import Objective, picking
from edge_agent.solving.program import Program
from edge_agent.solving.tightness import TIGHT_KW, Tightness
from messages.penalty import WIRE_PER_MODEL_UNIT, form_matrix, forms
from messages.rounds import Array, Order
from messages.system import DistributedMethod, channels

BASE_BURN_PRICE = 0.05
WHOLE = 1e-5


@dataclass(frozen=True)
class State:
    x: Array
    """The last solution."""
    held: Array
    """The value at which each binary is held, or NaN."""
    burn_price: Array
    """For each step, the charge that keeps the power cones tight."""

    def __post_init__(self) -> None:
        for array in (self.x, self.held, self.burn_price):
            array.flags.writeable = False


class LocalProblem:
    def __init__(self, case: Case, method: DistributedMethod) -> None:
        self.program = program = Program(case)
        self.steps = case.steps
        self.channels = channels([port.boundary for port in case.boundaries], method)
        self.forms = forms(case.regions[0].name, self.channels)
        self.boundary_columns = np.zeros((len(self.channels), self.steps), dtype=np.intp)
        for row, channel in enumerate(self.channels):
            variable, index = program.model.boundary[channel.boundary.name, channel.quantity]
            self.boundary_columns[row] = program.columns(variable)[index]
        self._form_matrix = form_matrix(self.forms)
        by_step = sparse.kron(sparse.csr_array(self._form_matrix), sparse.eye_array(self.steps), format="csr")
        self._form_rows = by_step @ picking(self.boundary_columns, program.size)
        self.tightness = Tightness(program)
        self._solver = ConeSolver(program.rows)

    def first_state(self) -> State:
        unheld = np.full(len(self.program.switches), np.nan)
        return State(np.zeros(self.program.size), unheld, np.full(self.steps, BASE_BURN_PRICE))

    def rows_of(self, matrix: Array, count: int, name: str) -> Array:
        if matrix.shape != ((count, self.steps) if count else (0, 0)):
            raise ValueError(f"the order's {name} is {matrix.shape}, and this region needs {(count, self.steps)}")
        return matrix.reshape(count, self.steps)

    def weights(self, order: Order) -> Array:
        exponents = self.rows_of(order.stiffness, len(self.forms), "stiffness")
        if np.any(np.abs(exponents) > 64):
            raise ValueError("the order's stiffness is out of range")
        return np.asarray(2.0**exponents)

    def penalized(self, linear: Array, order: Order) -> Objective:
        """Eq. 26: the region's own terms, plus lambda (x - z) + 1/2 |x - z|^2 in the penalty's metric."""
        target = self.rows_of(order.target, len(self.channels), "target") / WIRE_PER_MODEL_UNIT
        return Objective.of(linear).pulling(
            self._form_rows, self.weights(order).ravel(), (self._form_matrix @ target).ravel()
        )

    def objective(self, order: Order, state: State) -> Objective:
        return self.penalized(self.program.cost + self.tightness.charge(state.x, state.burn_price), order)

    def holding(self, held: Array) -> Array:
        fixed = self.program.free()
        fixed[self.program.switches] = held
        return fixed

    def solve(self, objective: Objective, fixed: Array, near: Array, *, careful: bool = False) -> ConeSolution:
        return self._solver.solve(objective, fixed, near, careful=careful)

    def solved(self, order: Order, state: State, *, careful: bool = False) -> State:
        """The cone solve with the state's binaries held."""
        x = self.solve(self.objective(order, state), self.holding(state.held), state.x, careful=careful).x
        return replace(state, x=x)

    def dearer_burning(self, state: State, above_kw: float = TIGHT_KW, most: float = 1e4) -> State:
        raised = np.maximum(np.minimum(4 * state.burn_price, most), state.burn_price)
        burning = self.tightness.burnt_kw(state.x) > above_kw
        return replace(state, burn_price=np.where(burning, raised, state.burn_price))

    def is_tight(self, x: Array) -> bool:
        return bool(self.tightness.burnt_kw(x).max() <= TIGHT_KW)

    def is_exact(self, x: Array) -> bool:
        return self.is_tight(x) and self.program.nearest_switches(x)[1].max(initial=0.0) <= WHOLE

    def boundary_values(self, x: Array) -> Array:
        return WIRE_PER_MODEL_UNIT * x[self.boundary_columns]
