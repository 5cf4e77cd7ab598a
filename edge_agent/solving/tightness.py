"""Keep the power flow real where the cone of Eq. 5 would not be tight.

Where power is free or paid for, the relaxation burns it in the lines. In those steps the cone gives way to the
tangent of l = (P^2 + Q^2) / v at the last solution, and its curvature moves into the objective. This is sequential
quadratic programming: once solutions stop moving, the flow is exact, and so is the price of its losses.
"""

import numpy as np

from edge_agent.physics.model import KW_PER_MW
from edge_agent.solving.cone import ConeSolution, ConeSolver, Substitution
from edge_agent.solving.objective import Objective, summing
from edge_agent.solving.program import Mask, Program
from messages.rounds import Array

TIGHT_KW = 0.02
LEAST_LOSS_PRICE = 0.02


class PowerFlow:
    def __init__(self, program: Program) -> None:
        self._size, rows = program.size, program.rows
        cones = program.model.cones
        self._p, self._q, self._current, voltage = (
            program.stacked([getattr(cones, name)] if cones else []) for name in ("p", "q", "current_sq", "voltage_sq")
        )
        self._voltage = voltage[cones.sending_bus] if cones else voltage
        self._ratio = cones.sending_ratio if cones else np.zeros((0, 1))
        self._r = cones.r_pu if cones else np.zeros((0, 1))
        self._impedance = np.hypot(cones.r_pu, cones.x_pu) if cones else self._r
        self._price = program.model.electricity_price
        power = program.case.power
        may_export = power.source is None or power.max_export_kw > 0
        self.least_price = program.model.export_price if may_export else self._price
        """The least that losses can cost in each step, short of a limit. At zero or below, the cones burn power."""
        self._solver = ConeSolver(rows)
        first_rows = rows.linear + np.cumsum([0, *rows.cone_sizes])[:-1].astype(np.intp)
        step_number = np.zeros(program.size)
        step_number[self._current] = 1 + np.arange(program.case.steps)
        # The step of each power cone, and -1 for the gas cones.
        self._cone_step = np.rint(abs(rows.matrix[first_rows]) @ step_number).astype(np.intp) - 1

    def first_loss_prices(self) -> Array:
        """What one more unit of l costs on each line in each step, before any solve has told."""
        return np.asarray(self._r * self._price)

    def floor_on_losses(self) -> Array:
        """For solvers that keep the cones: the cost that lifts the price of losses above zero in every step."""
        linear = np.zeros(self._size)
        linear[self._current] = self._r * np.where(self.least_price < 0, LEAST_LOSS_PRICE - self.least_price, 0.0)
        return linear

    def error_kw(self, x: Array) -> Array:
        """For each step, how far the losses in x are from those of a real power flow."""
        real = (x[self._p] ** 2 + x[self._q] ** 2) / np.maximum(self._ratio * x[self._voltage], 0.25)
        return np.asarray(KW_PER_MW * (self._impedance * np.abs(x[self._current] - real)).sum(axis=0))

    def solve(
        self, objective: Objective, fixed: Array, near: Array, steps: Mask, loss_prices: Array, *, careful: bool = False
    ) -> tuple[ConeSolution, Array]:
        """Solve with the tangent at `near` in the given steps. Also returns the new prices of losses."""
        if not steps.any() or not len(self._r):
            return self._solver.solve(objective, fixed, near, careful=careful), loss_prices
        p, q, current, voltage = (columns[:, steps] for columns in (self._p, self._q, self._current, self._voltage))
        ratio = self._ratio
        held_voltage = np.maximum(ratio * near[voltage], 0.25)
        p_slope, q_slope = slopes = near[np.array([p, q])] / held_voltage
        tangent = summing(
            [(current, 1.0), (p, -2 * p_slope), (q, -2 * q_slope), (voltage, ratio * (p_slope**2 + q_slope**2))],
            self._size,
        )
        curvature = 2 * np.maximum(np.abs(loss_prices), LEAST_LOSS_PRICE * self._impedance)[:, steps].ravel()
        bends = summing([([p, q], 1.0), ([voltage, voltage], -ratio * slopes)], self._size)
        found = self._solver.solve(
            objective.pulling(bends, np.tile(curvature, 2), np.zeros(2 * len(curvature))),
            fixed,
            near,
            Substitution(np.append(steps, False)[self._cone_step], tangent),
            careful=careful,
        )
        loss_prices = loss_prices.copy()
        loss_prices[:, steps] = -found.substitute_duals.reshape(len(loss_prices), -1)
        return found, loss_prices

    def solve_exactly(self, objective: Objective, fixed: Array, near: Array, most_solves: int) -> ConeSolution:
        """Repeat the solve with tangents everywhere, until neither the flow nor the objective moves."""
        loss_prices, everywhere = self.first_loss_prices(), np.ones(len(self._price), dtype=bool)
        for _ in range(most_solves):
            found, loss_prices = self.solve(objective, fixed, near, everywhere, loss_prices, careful=True)
            gain, near = abs(objective.linear @ (found.x - near)), found.x
            if gain < 1e-6 and self.error_kw(near).max() <= TIGHT_KW:
                break
        return found
