"""The content of one round: the aggregator's order to a region, and the region's answer."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, Field, PlainSerializer, PlainValidator

from messages.system import Frozen

Array = NDArray[np.float64]

QUANTUM = 2.0**-14
"""Every matrix entry is a whole multiple of this, so that any codec carries it exactly."""
LARGEST = 2.0**36
MOST_FINEST = 40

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


@dataclass(frozen=True)
class Numbered:
    """A field's number in a binary frame. Numbers run from 1 with no gaps, and none ever changes its meaning."""

    number: int


class Extensible(Frozen):
    """Fields that a later release has added are skipped."""

    model_config = ConfigDict(extra="ignore")


class Order(Extensible):
    """What the aggregator asks of one region in one round."""

    task: Annotated[Task, Numbered(1)]
    totals: Annotated[int, Numbered(2)] = Field(default=0, ge=0)
    """How many private scalars the region adds, masked, to its answer."""
    best_round: Annotated[int, Numbered(3)] = Field(default=0, ge=0)
    """The round whose solution is the best agreed one so far; 0 before there is one."""
    target: Annotated[Matrix, Numbered(4)] = Field(default_factory=_empty)
    """One row per channel: z - lambda / rho, the point that the penalty pulls towards."""
    stiffness: Annotated[Matrix, Numbered(5)] = Field(default_factory=_empty)
    """The base-2 logarithms of the penalty's weights."""
    direction: Annotated[Matrix, Numbered(6)] = Field(default_factory=_empty)
    """The wanted sign of each heat flow, or 0 to leave it to the region. Empty to leave the binaries continuous."""
    reopen: Annotated[Matrix, Numbered(7)] = Field(default_factory=_empty)
    """One row: which steps may change their integer decisions."""
    prices: Annotated[Matrix, Numbered(8)] = Field(default_factory=_empty)
    """For `bound` and `prove`, one row per channel: the multipliers."""
    currents: Annotated[Matrix, Numbered(9)] = Field(default_factory=_empty)
    """For `bound`, one row per outlet: the most current that it can take. Empty if that is not known."""
    grid_target: Annotated[Matrix, Numbered(10)] = Field(default_factory=_empty)
    """One row: the target of the site's import. With it, the aggregator takes over the connection's terms."""
    grid_stiffness: Annotated[Matrix, Numbered(11)] = Field(default_factory=_empty)
    """Two rows: the stiffness of the site's import, and of the part of it that this region keeps."""
    finest: Annotated[int, Numbered(12)] = Field(default=0, ge=0, le=MOST_FINEST)
    """In a plan that need not be exact, flows need no digits below 2 to this power, times QUANTUM."""


class Answer(Extensible):
    """All that a region says in the clear."""

    outcome: Annotated[Outcome, Numbered(1)]
    values: Annotated[Matrix, Numbered(2)] = Field(default_factory=_empty)
    """One row per channel. Empty when the solve failed, or when the task asks for totals only."""
    step: Annotated[int | None, Numbered(3)] = Field(default=None, ge=0)
    """The step at which the region falls short, if it does."""
    slopes: Annotated[Matrix | None, Numbered(4)] = None
    """In the first answer: how the voltage drop to each outlet follows P and Q at each power boundary."""
    reach: Annotated[Matrix | None, Numbered(5)] = None
    """With the slopes, one row: the most current that the region itself can draw, and its taps' largest factor."""
    pipe_limits: Annotated[Matrix | None, Numbered(6)] = None
    """With the slopes, three rows for each cut heat pipe: its least flow, and its most with and against its sign."""
    grid_import: Annotated[Matrix, Numbered(7)] = Field(default_factory=_empty)
    """From the region at the grid connection, one row: what the whole site imports."""
    grid_limits: Annotated[Matrix | None, Numbered(8)] = None
    """In its first answer, three rows in kW: the most export, the peak so far, and the most import."""
    grid_prices: Annotated[Matrix | None, Numbered(9)] = None
    """With them, two rows in thousandths of a typical price: how much less exports earn, and the price of the peak."""
    errors: Annotated[Matrix | None, Numbered(10)] = None
    """In a plan's first answer, from a board with meters, three rows of one number: roughly how many kW its forecasts
    of power and of heat miss by, and 1 if it balances the heat network."""
