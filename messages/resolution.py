"""How finely boundary values are sent. Each goes as its change, and the next change makes up for its rounding."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from messages.rounds import LARGEST, QUANTUM, Array, Task

# In `staged`, rounding is this many bits below the change that the penalty feels most: usually, and in a rough plan.
FELT_BITS, ROUGH_FELT_BITS = 5, 4
# Otherwise it is this many below each row's own change. Under stiff pins rounding would look like a limit.
ANSWER_BITS, TARGET_BITS, SETTLING_BITS = 8, 6, 14
# The finest digits that are sent: before settling, of a row's largest value; and in settling, of a kW or a thousandth.
FLOW_BITS, POTENTIAL_BITS = 12, 16
SETTLED_FLOW_BITS, SETTLED_POTENTIAL_BITS = 8, 10
# Rounding adds up along hundreds of boundaries, so a region that has nearly come to rest goes on to finer digits.
RESTING_BITS = 5
# A larger flow mostly passes through, and the region's own part of it needs the digits.
LARGE_FLOW_KW = 2048.0
LARGE_UNREST_KW = 100.0
_BY_PENALTY = ("relax", "decide", "polish")


class Resolution(NamedTuple):
    """Of one region's rows in one round."""

    task: Task
    is_flow: NDArray[np.bool_]
    forms: Array
    weights: Array
    finest: int = 0
    """As `Order.finest`."""

    def of_answer(self, values: Array, previous: Array) -> Array:
        """The unit of each row. A first answer is a change from no flow, at the nominal voltage and pressure."""
        change = values - (previous if previous.size else 1000.0 * ~self.is_flow[:, None])
        if self.task in _BY_PENALTY:
            unit = self._quantization_scale(change) / 2 ** (ROUGH_FELT_BITS if self.finest else FELT_BITS)
        else:
            unit = _largest(change) / 2 ** (SETTLING_BITS if self.task == "settle" else ANSWER_BITS)
        return np.asarray(np.maximum(unit, self._finest(values, change)))

    def of_target(self, z: Array, mismatch: Array, movement: Array, bits_saved: int) -> Array:
        change = np.abs(mismatch) + np.abs(movement)
        if self.task in _BY_PENALTY:
            unit = np.maximum(self._quantization_scale(mismatch), self._quantization_scale(movement)) / 2**FELT_BITS
        else:
            unrest = np.minimum(_largest(change), LARGE_UNREST_KW) + QUANTUM
            unit = unrest / 2 ** (SETTLING_BITS if self.task == "settle" else TARGET_BITS)
        return np.asarray(np.maximum(unit * 2**bits_saved, self._finest(z, change)))

    def _quantization_scale(self, change: Array) -> Array:
        """For each row, the error that weighs as much in the penalty as the weightiest part of this change.

        So series that merely follow take few bits, and steps that have agreed next to none. Power that only passes
        through weighs little, and does not drown the region's own.
        """
        weightiest = (self.weights * (self.forms @ change) ** 2).max(initial=0.0)
        return np.asarray(np.sqrt(weightiest / _largest((self.forms**2).T @ self.weights)))

    def _finest(self, values: Array, change: Array) -> Array:
        rough = QUANTUM * 2**self.finest * self.is_flow[:, None] * bool(self.finest)
        return np.asarray(np.maximum(self._finest_if_exact(values, change), rough))

    def _finest_if_exact(self, values: Array, change: Array) -> Array:
        if self.task == "settle":
            usual = 2.0 ** -np.where(self.is_flow, SETTLED_FLOW_BITS, SETTLED_POTENTIAL_BITS)[:, None]
            return np.asarray(np.minimum(usual, np.abs(change).max(initial=0.0) / 2**RESTING_BITS))
        shares = 2.0 ** -np.where(self.is_flow, FLOW_BITS, POTENTIAL_BITS)[:, None] * (self.task in _BY_PENALTY)
        return np.asarray(shares * np.minimum(_largest(values), LARGE_FLOW_KW))


def _largest(values: Array) -> Array:
    return np.asarray(np.abs(values).max(axis=1, keepdims=True, initial=0.0))


def rounded(values: Array, previous: Array, units: Array) -> Array:
    """The change since `previous` is rounded to each row's unit."""
    values = np.clip(values, -LARGEST / 2, LARGEST / 2)
    base = previous if previous.shape == values.shape else np.zeros_like(values)
    unit = on_the_wire(units)
    return np.asarray(base + np.round((values - base) / unit) * unit + 0.0)


def on_the_wire(units: Array) -> Array:
    """The next power of two."""
    return np.asarray(2.0 ** np.ceil(np.log2(np.maximum(units, QUANTUM))))


def quantize(values: Array, bits: int = 10) -> Array:
    """Each row, to this many bits of its largest value."""
    return rounded(values, np.zeros_like(values), _largest(values) / 2**bits)
