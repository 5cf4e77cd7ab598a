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

Task = Literal["relax", "bound", "decide", "polish", "settle", "diagnose", "prove", "mixed_integer", "nested"]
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
