"""Take fixed columns out of a program, with all that they fix in turn.

An interior-point solver needs room inside its inequalities, and fixed binaries leave none in many of them.
"""

from dataclasses import dataclass

import numpy as np

from edge_agent.solving.program import Indices, Mask, Rows
from messages.rounds import Array

TOLERANCE = 1e-9
CONTRADICTION = 1e-6


@dataclass(frozen=True)
class Pins:
    """The rows that left one pass of the presolve no choice of their last free column."""

    rows: Indices
    columns: Indices
    coefficients: Array


@dataclass(frozen=True)
class Reduced:
    rows: Rows
    kept_rows: Indices
    kept_columns: Indices
    fixed: Array
    """The value of each column that was taken out, and zero for the others."""
    lower: Array
    upper: Array
    """The bounds that rows with one entry put on the kept columns."""
    pins: list[Pins]

    def expand(self, x: Array) -> Array:
        full = self.fixed.copy()
        full[self.kept_columns] = x
        return full

    def bounds(self, is_binary: Mask) -> tuple[Array, Array]:
        """Of the kept columns, with the binaries between 0 and 1."""
        lower = np.where(is_binary, np.maximum(self.lower, 0), self.lower)
        return lower, np.where(is_binary, np.minimum(self.upper, 1), self.upper)

    def all_duals(self, rows: Rows, kept_duals: Array, gradient: Array) -> Array:
        """The duals of all the rows. One that pinned a column bears what is left of that column's gradient."""
        duals = np.zeros(len(rows.rhs))
        duals[self.kept_rows] = kept_duals
        by_column = rows.matrix.T
        for pins in reversed(self.pins):
            needed = -(gradient + by_column @ duals)[pins.columns] / pins.coefficients
            able = np.flatnonzero((pins.rows < rows.equalities) | (needed > 0))
            # Equalities come first among the rows, so a balance gets the price before a bound does.
            chosen = able[np.unique(pins.columns[able], return_index=True)[1]]
            duals[pins.rows[chosen]] = needed[chosen]
        return duals


def reduce(rows: Rows, fixed: Array, dropped_cones: Mask | None = None) -> Reduced | None:
    """`fixed` is NaN where a column is free. Returns None if the fixed values contradict a row."""
    fixed = fixed.copy()
    linear = rows.matrix[: rows.linear]
    pattern = (linear != 0).astype(np.float64)
    is_equality = np.arange(rows.linear) < rows.equalities
    pins = []
    while True:
        free = np.isnan(fixed)
        rhs = rows.rhs - rows.matrix @ np.nan_to_num(fixed)
        free_count = pattern @ free
        single = np.flatnonzero(free_count == 1)
        column = np.rint(pattern @ (free * np.arange(len(fixed))))[single].astype(np.intp)
        coefficient = (linear @ free)[single]
        limit = rhs[single] / coefficient
        lower, upper = np.full(len(fixed), -np.inf), np.full(len(fixed), np.inf)
        caps, floors = is_equality[single] | (coefficient > 0), is_equality[single] | (coefficient < 0)
        np.minimum.at(upper, column[caps], limit[caps])
        np.maximum.at(lower, column[floors], limit[floors])
        pinned = upper - lower < TOLERANCE
        if not pinned.any():
            break
        fixed[pinned] = (upper[pinned] + lower[pinned]) / 2
        pinning = pinned[column] & (np.abs(limit - fixed[column]) < CONTRADICTION)
        pins.append(Pins(single[pinning], column[pinning], coefficient[pinning]))
    spare = rhs[: rows.linear]
    if np.any((free_count == 0) & (np.where(is_equality, -np.abs(spare), spare) < -CONTRADICTION)):
        return None
    sizes = np.array(rows.cone_sizes, dtype=np.intp)
    kept_cones = np.ones(len(sizes), dtype=bool) if dropped_cones is None else ~dropped_cones
    keep = np.concatenate([free_count > 0, np.repeat(kept_cones, sizes)])
    kept_rows, kept_columns = np.flatnonzero(keep), np.flatnonzero(free)
    equalities = int(keep[: rows.equalities].sum())
    inequalities = int(keep[rows.equalities : rows.linear].sum())
    smaller = Rows(
        rows.matrix[kept_rows][:, kept_columns], rhs[keep], equalities, inequalities, sizes[kept_cones].tolist()
    )
    return Reduced(smaller, kept_rows, kept_columns, np.nan_to_num(fixed), lower[free], upper[free], pins)
