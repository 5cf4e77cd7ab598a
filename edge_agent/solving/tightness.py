"""Keep the power cones tight (Eq. 5).

Where power is free or paid for, the relaxation burns it in the lines. So we charge for l - T(P, Q, v), with T the
tangent of (P^2 + Q^2) / v at the last solution. The charge is never negative, and both it and its slope along the
true power flow vanish once solutions stop moving. So, unlike a floor on the price of losses, it does not shift
the optimum.
"""

import numpy as np

from edge_agent.physics.model import KW_PER_MW
from edge_agent.solving.program import Program
from messages.rounds import Array

TIGHT_KW = 0.02


class Tightness:
    def __init__(self, program: Program) -> None:
        self._size = program.size
        cones = program.model.cones
        self._p, self._q, self._current, voltage = (
            program.stacked([getattr(cones, name)] if cones else []) for name in ("p", "q", "current_sq", "voltage_sq")
        )
        self._voltage = voltage[cones.sending_bus] if cones else voltage
        self._r = cones.r_pu if cones else np.zeros((0, 1))
        self._impedance = np.hypot(cones.r_pu, cones.x_pu) if cones else self._r
        self.paid_to_burn = np.maximum(-program.model.electricity_price, 0.0)

    def _tangent(self, x: Array) -> tuple[Array, Array]:
        voltage = np.maximum(x[self._voltage], 0.25)
        return x[self._p] / voltage, x[self._q] / voltage

    def charge(self, x: Array, price: Array, refund: Array | None = None) -> Array:
        """The linear cost of leaving the cone's surface near x, at a price for each step.

        `refund` is added for active losses alone, and by default cancels a negative electricity price.
        """
        weight = self._impedance * price + self._r * (self.paid_to_burn if refund is None else refund)
        p, q = self._tangent(x)
        linear = np.zeros(self._size)
        linear[self._current], linear[self._p], linear[self._q] = weight, -2 * weight * p, -2 * weight * q
        np.add.at(linear, self._voltage, weight * (p**2 + q**2))
        return linear

    def burnt_kw(self, x: Array) -> Array:
        """For each step, the losses that no real power flow has."""
        p, q = self._tangent(x)
        excess = x[self._current] - p * x[self._p] - q * x[self._q]
        return np.asarray(KW_PER_MW * (self._impedance * excess).sum(axis=0))
