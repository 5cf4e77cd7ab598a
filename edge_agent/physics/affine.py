"""Matrices of affine expressions, and constraints on them: the little of a modelling language that the physics needs.

cvxpy does the same, but takes 58 MB and a second to load, which a board would pay for every plan.
Entries are numbered column by column.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.sparse as sparse

from messages.rounds import Array


class Space:
    """The unknowns of one model, in the order they were made, and their present values."""

    def __init__(self) -> None:
        self.size = 0
        self.values: Array = np.zeros(0)
        self.known_ranges: dict[range, tuple[Any, Any]] = {}

    def variable(self, rows: int, columns: int, within: tuple[Any, Any] = (-np.inf, np.inf)) -> "Affine":
        """`within` requires nothing. It notes a range that the constraints imply, for `Affine.extremes`."""
        block = range(self.size, self.size + rows * columns)
        self.size, self.known_ranges[block] = block.stop, within
        itself = sparse.eye_array(len(block), self.size, k=block.start, format="csr")
        return Affine(self, itself, np.zeros((rows, columns)), (block,))

    def zero(self) -> "Affine":
        """Added to an array, it makes an expression of it."""
        return Affine(self, sparse.csr_array((1, self.size)), np.zeros((1, 1)), ())


class Affine:
    """`matrix` times the unknowns, plus `constant`. Operators broadcast as numpy's do, and `*` is elementwise."""

    # Has numpy leave `array + affine` to this class.
    __array_ufunc__ = None

    def __init__(self, space: Space, matrix: Any, constant: Array, blocks: tuple[range, ...]) -> None:
        self.space, self._matrix, self.constant = space, matrix, constant
        self.blocks = blocks
        """The unknowns of each variable that appears, in the order of appearance."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @property
    def matrix(self) -> Any:
        """A row per entry, and a column per unknown that the space has by now."""
        self._matrix.resize((self.constant.size, self.space.size))
        return self._matrix

    @property
    def value(self) -> Array:
        return self._shaped(self.matrix @ self.space.values)

    def extremes(self) -> tuple[Array, Array]:
        """No entry is lower or higher while each unknown is within its known range."""
        ranges = np.zeros((2, self.space.size))
        for block in self.blocks:
            for side, limit in zip(ranges, self.space.known_ranges[block], strict=True):
                side[block.start : block.stop] = np.ravel(limit, order="F")
        rising, falling = self.matrix.maximum(0), self.matrix.minimum(0)
        low, high = (self._shaped(rising @ ends[0] + falling @ ends[1]) for ends in (ranges, ranges[::-1]))
        return low, high

    def _shaped(self, entries: Array) -> Array:
        return self.constant + entries.reshape(self.shape, order="F")

    def _with(self, matrix: Any, constant: Array) -> "Affine":
        return Affine(self.space, matrix, constant, self.blocks)

    def entries(self) -> Any:
        """The number of each entry."""
        return np.arange(self.constant.size).reshape(self.shape, order="F")

    def _picked(self, entries: Any) -> "Affine":
        if entries.ndim != 2:
            raise IndexError("an expression stays a matrix, so index it with slices or lists")
        return self._with(self.matrix[entries.ravel(order="F")], self.constant.ravel(order="F")[entries])

    def _spread(self, other: Any) -> "Affine":
        shape = np.broadcast_shapes(self.shape, getattr(other, "shape", ()))
        return self if shape == self.shape else self._picked(np.broadcast_to(self.entries(), shape))

    def __getitem__(self, key: Any) -> "Affine":
        return self._picked(self.entries()[key])

    def __add__(self, other: Any) -> "Affine":
        left = self._spread(other)
        if not isinstance(other, Affine):
            return left._with(left.matrix, left.constant + other)
        right, blocks = other._spread(left), tuple(dict.fromkeys(self.blocks + other.blocks))
        return Affine(self.space, left.matrix + right.matrix, left.constant + right.constant, blocks)

    def __mul__(self, factors: Any) -> "Affine":
        spread = self._spread(factors)
        matrix = spread.matrix.copy()
        matrix.data *= np.repeat(np.broadcast_to(factors, spread.shape).ravel(order="F"), np.diff(matrix.indptr))
        return self._with(matrix, spread.constant * factors)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Affine":
        return self._with(-self.matrix, -self.constant)

    def __sub__(self, other: Any) -> "Affine":
        return self.__add__(-1.0 * other)

    def __rsub__(self, other: Any) -> "Affine":
        return (-self).__add__(other)

    def __rmatmul__(self, left: Any) -> "Affine":
        mixing = sparse.kron(sparse.eye_array(self.shape[1]), sparse.coo_array(left), format="csr")
        return self._with(mixing @ self.matrix, left @ self.constant)

    def __matmul__(self, right: Any) -> "Affine":
        mixing = sparse.kron(sparse.coo_array(right).T, sparse.eye_array(self.shape[0]), format="csr")
        return self._with(mixing @ self.matrix, self.constant @ right)

    def where(self, chosen: Any) -> "Affine":
        """One row with the chosen entries."""
        return self._picked(self.entries()[chosen][None, :])

    def column_sums(self) -> "Affine":
        return self.__rmatmul__(np.ones((1, self.shape[0])))

    def __eq__(self, other: Any) -> "Constraint":  # type: ignore[override]
        return Constraint("zero", -(self - other))

    def __le__(self, other: Any) -> "Constraint":
        return Constraint("nonnegative", -(self - other))

    def __ge__(self, other: Any) -> "Constraint":
        return Constraint("nonnegative", -(other - self))


@dataclass(frozen=True, eq=False)
class Constraint:
    """Each entry is zero or nonnegative, or each column lies in a second-order cone. Both are right less left."""

    kind: Literal["zero", "nonnegative", "cone"]
    expression: Affine


def within_cones(radius: Affine, *legs: Affine) -> Constraint:
    """For each entry, the root of the legs' summed squares is at most the radius."""
    parts = (radius, *legs)
    stacked = joined(parts)
    return Constraint("cone", stacked._picked(np.arange(stacked.constant.size).reshape(len(parts), -1)))


def joined(parts: Sequence[Affine]) -> Affine:
    """One column with all the entries of the parts."""
    constant = np.concatenate([part.constant.ravel(order="F") for part in parts])[:, None]
    blocks = tuple(dict.fromkeys(block for part in parts for block in part.blocks))
    return Affine(parts[0].space, sparse.vstack([part.matrix for part in parts], format="csr"), constant, blocks)
