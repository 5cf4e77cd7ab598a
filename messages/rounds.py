"""The content of one round: the aggregator's order to a region, and the region's answer."""

from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PlainSerializer, PlainValidator

from messages.system import Frozen

Array = NDArray[np.float64]

QUANTUM = 2.0**-14
"""Every matrix entry is a whole multiple of this, so that any codec carries it exactly."""
LARGEST = 2.0**36
ANSWER_BITS, SETTLING_BITS = 8, 14
"""An answer gives each row's change since the last round to this many bits. Under stiff pins, rounding would look
like a limit, so settling has more, in orders too."""
# The finest digits that are sent: before settling, of a row's largest value; and in settling, of a kW or a thousandth.
FLOW_BITS, POTENTIAL_BITS = 12, 16
LARGE_FLOW_KW = 2048.0
"""A larger flow mostly passes through, and the region's own part of it needs the digits."""
SETTLED_FLOW_BITS, SETTLED_POTENTIAL_BITS = 8, 10
FELT_BITS = 6

Task = Literal["relax", "bound", "decide", "polish", "settle", "diagnose", "prove", "mixed_integer", "nested"]
_STAGED_ROUNDS = ("relax", "decide", "polish")
Outcome = Literal["solved", "inexact", "infeasible", "failed"]
Status = Literal["feasible", "infeasible", "not_converged"]


def _as_matrix(rows: Any) -> Array:
    try:
        matrix = np.array(rows, dtype=np.float64)
    except (TypeError, OverflowError) as error:
        raise ValueError("a matrix holds only numbers") from error
    if matrix.size == 0:
        matrix = np.zeros((0, 0))
    if matrix.ndim != 2:
        raise ValueError("a matrix is a list of equally long rows")
    if not np.all(np.abs(matrix) <= LARGEST):
        raise ValueError(f"a matrix holds only finite numbers up to {LARGEST:g}")
    if np.any(matrix % QUANTUM):
        raise ValueError(f"a matrix holds only multiples of {QUANTUM}")
    matrix.flags.writeable = False
    return matrix


Matrix = Annotated[Array, PlainValidator(_as_matrix), PlainSerializer(lambda matrix: matrix.tolist())]
"""One column per step. An empty matrix has the shape (0, 0)."""


def _empty() -> Array:
    return _as_matrix([])


class Order(Frozen):
    """What the aggregator asks of one region in one round."""

    task: Task
    target: Matrix = Field(default_factory=_empty)
    """One row per channel: z - lambda / rho, the point that the penalty pulls towards."""
    stiffness: Matrix = Field(default_factory=_empty)
    """The base-2 logarithms of the penalty's weights. For `bound`, the most current at each outlet, if known."""
    direction: Matrix = Field(default_factory=_empty)
    """The wanted sign of each heat flow, or 0 to leave it to the region. Empty to leave the binaries continuous."""
    reopen: Matrix = Field(default_factory=_empty)
    """One row: which steps may change their integer decisions."""
    best_round: int = Field(default=0, ge=0)
    """The round whose solution is the best agreed one so far; 0 before there is one."""
    totals: int = Field(default=0, ge=0)
    """How many private scalars the region adds, masked, to its answer."""


class Answer(Frozen):
    """All that a region says in the clear."""

    outcome: Outcome
    values: Matrix = Field(default_factory=_empty)
    """One row per channel. Empty when the solve failed, or when the task asks for totals only."""
    step: int | None = Field(default=None, ge=0)
    """The step at which the region falls short, if it does."""
    slopes: Matrix | None = None
    """In the first answer: how the voltage drop to each outlet follows P and Q at each power boundary.

    Agents of the first release send none, and are given only the tasks that they know.
    """
    reach: Matrix | None = None
    """With the slopes, one row: the most current that the region itself can draw, and its taps' largest factor."""
    pipe_limits: Matrix | None = None
    """With the slopes, three rows for each cut heat pipe: its least flow, and its most with and against its sign."""


def least_unit(task: Task, values: Array, is_flow: NDArray[np.bool_]) -> Array:
    """For each row of boundary values, the resolution beyond which digits only cost bytes.

    While settling, that is well below what counts as agreement. Before, it is a share of the row's largest value.
    """
    if task == "settle":
        return 2.0 ** -np.where(is_flow, SETTLED_FLOW_BITS, SETTLED_POTENTIAL_BITS)[:, None]
    shares = 2.0 ** -np.where(is_flow, FLOW_BITS, POTENTIAL_BITS)[:, None] * (task in _STAGED_ROUNDS)
    return np.asarray(shares * np.minimum(np.abs(values).max(axis=1, keepdims=True, initial=0.0), LARGE_FLOW_KW))


def unfelt_unit(task: Task, changes: Array, weights: Array) -> Array:
    """For each row, a rounding error that the penalty feels far less than the largest of a region's changes.

    So series that merely follow, or have agreed, take few bits or none. `weights` is the diagonal of its matrix.
    """
    largest = (weights * changes**2).max(initial=0.0) * (task in _STAGED_ROUNDS)
    return np.asarray(2.0**-FELT_BITS * np.sqrt(largest / weights.max(axis=1, keepdims=True, initial=1e-30)))


def quantize(
    values: Array,
    previous: Array | None = None,
    bits: int = 10,
    size: Array | None = None,
    least: Array | float = 0.0,
) -> Array:
    """Round each row's change since `previous` to `bits` bits of the row's `size`, by default its largest change.

    The error shrinks as the rounds converge, and the next change makes up for it.
    """
    values = np.clip(values, -LARGEST / 2, LARGEST / 2)
    base = previous if previous is not None and previous.shape == values.shape else np.zeros_like(values)
    change = values - base
    if size is None:
        size = np.abs(change).max(axis=1, keepdims=True, initial=0.0)
    unit = 2.0 ** np.ceil(np.log2(np.maximum(np.maximum(size * 2.0**-bits, least), QUANTUM)))
    return np.asarray(base + np.round(change / unit) * unit + 0.0)
