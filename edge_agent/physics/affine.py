"""Matrices of affine expressions, and constraints on them: the little of a modelling language that the physics needs.

cvxpy does the same, but takes 58 MB and a second to load, which a board would pay for every plan.
Entries are numbered column by column.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sparse

from messages.rounds import Array

_UNKNOWN_BITS = 32


class Terms(NamedTuple):
    """A sparse matrix, sorted by entry and then by unknown. On small models, scipy's would take most of the time."""

    entries: Any
    unknowns: Any
    weights: Array

    def taken(self, entries: Any, to: Any, factors: Array | None = None) -> "Terms":
        """Entry `entries[k]`, times `factors[k]`, as entry `to[k]`. It is sorted only if `to` rises."""
        first = np.searchsorted(self.entries, entries)
        counts = np.searchsorted(self.entries, entries, "right") - first
        picks = np.repeat(first - counts.cumsum() + counts, counts) + np.arange(counts.sum())
        weights = self.weights[picks] if factors is None else self.weights[picks] * np.repeat(factors, counts)
        return Terms(np.repeat(to, counts), self.unknowns[picks], weights)

    def summed(self) -> "Terms":
        """Sorted, with one term for each pair of entry and unknown, and none that is zero."""
        keys = self.entries << _UNKNOWN_BITS | self.unknowns
        order = keys.argsort(kind="stable")
        keys, weights = keys[order], self.weights[order]
        if (repeats := keys[1:] == keys[:-1]).any():
            is_first = np.append(True, ~repeats)
            keys, weights = keys[is_first], np.bincount(is_first.cumsum() - 1, weights).astype(np.float64)
        keys, weights = keys[weights != 0], weights[weights != 0]
        return Terms(keys >> _UNKNOWN_BITS, keys & (2**_UNKNOWN_BITS - 1), weights)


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
        itself = Terms(np.arange(len(block)), np.arange(block.start, block.stop), np.ones(len(block)))
        return Affine(self, itself, np.zeros((rows, columns)), (block,))

    def zero(self) -> "Affine":
        """Added to an array, it makes an expression of it."""
        return Affine(self, Terms(np.arange(0), np.arange(0), np.zeros(0)), np.zeros((1, 1)), ())


class Affine:
    """`matrix` times the unknowns, plus `constant`. Operators broadcast as numpy's do, and `*` is elementwise."""

    # Has numpy leave `array + affine` to this class.
    __array_ufunc__ = None

    def __init__(self, space: Space, terms: Terms, constant: Array, blocks: tuple[range, ...]) -> None:
        self.space, self.terms, self.constant = space, terms, constant
        self.blocks = blocks
        """The unknowns of each variable that appears, in the order of appearance."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @property
    def matrix(self) -> Any:
        """A row per entry, and a column per unknown that the space has by now."""
        entries, unknowns, weights = self.terms
        starts = np.searchsorted(entries, np.arange(self.constant.size + 1))
        parts = (weights.copy(), unknowns.astype(np.int32), starts.astype(np.int32))
        return sparse.csr_array(parts, shape=(self.constant.size, self.space.size))

    @property
    def value(self) -> Array:
        entries, unknowns, weights = self.terms
        return self._shaped(np.bincount(entries, weights * self.space.values[unknowns], self.constant.size))

    def extremes(self) -> tuple[Array, Array]:
        """No entry is lower or higher while each unknown is within its known range."""
        ranges = np.zeros((2, self.space.size))
        for block in self.blocks:
            for side, limit in zip(ranges, self.space.known_ranges[block], strict=True):
                side[block.start : block.stop] = np.ravel(limit, order="F")
        rising, falling = self.matrix.maximum(0), self.matrix.minimum(0)
        low, high = (self._shaped(rising @ ends[0] + falling @ ends[1]) for ends in (ranges, ranges[::-1]))
        return low, high

    def _shaped(self, entries: Any) -> Array:
        return np.asarray(self.constant + entries.reshape(self.shape, order="F"))

    def _with(self, terms: Terms, constant: Array) -> "Affine":
        return Affine(self.space, terms, constant, self.blocks)

    def entries(self) -> Any:
        """The number of each entry."""
        return np.arange(self.constant.size).reshape(self.shape, order="F")

    def _picked(self, entries: Any) -> "Affine":
        if entries.ndim != 2:
            raise IndexError("an expression stays a matrix, so index it with slices or lists")
        terms = self.terms.taken(entries.ravel(order="F"), np.arange(entries.size))
        return self._with(terms, self.constant.ravel(order="F")[entries])

    def _spread(self, other: Any) -> "Affine":
        if (given := getattr(other, "shape", ())) in ((), self.shape, self.shape[1:]):
            return self
        shape = np.broadcast_shapes(self.shape, given)
        return self if shape == self.shape else self._picked(np.broadcast_to(self.entries(), shape))

    def __getitem__(self, key: Any) -> "Affine":
        return self._picked(self.entries()[key])

    def __add__(self, other: Any) -> "Affine":
        left = self._spread(other)
        if not isinstance(other, Affine):
            return left._with(left.terms, left.constant + other)
        right, blocks = other._spread(left), tuple(dict.fromkeys(self.blocks + other.blocks))
        terms = Terms(*map(np.concatenate, zip(left.terms, right.terms, strict=True))).summed()
        return Affine(self.space, terms, left.constant + right.constant, blocks)

    def __mul__(self, factors: Any) -> "Affine":
        spread = self._spread(factors)
        entries, unknowns, weights = spread.terms
        each = np.broadcast_to(factors, spread.shape).ravel(order="F")[entries] if np.ndim(factors) else factors
        return self._with(Terms(entries, unknowns, weights * each), spread.constant * factors)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Affine":
        return self._with(self.terms._replace(weights=-self.terms.weights), -self.constant)

    def __sub__(self, other: Any) -> "Affine":
        return self.__add__(-1.0 * other)

    def __rsub__(self, other: Any) -> "Affine":
        return (-self).__add__(other)

    def __rmatmul__(self, left: Any) -> "Affine":
        (rows, columns, factors), own = _nonzeros(left), self.entries()
        to = rows[:, None] + left.shape[0] * np.arange(self.shape[1])
        terms = self.terms.taken(own[columns].ravel(), to.ravel(), np.repeat(factors, self.shape[1]))
        return self._with(terms.summed(), left @ self.constant)

    def __matmul__(self, right: Any) -> "Affine":
        (rows, columns, factors), own = _nonzeros(right), self.entries()
        to = np.arange(self.shape[0])[:, None] + self.shape[0] * columns
        terms = self.terms.taken(own[:, rows].ravel(), to.ravel(), np.tile(factors, self.shape[0]))
        return self._with(terms.summed(), self.constant @ right)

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
    firsts = np.cumsum([0, *(part.constant.size for part in parts)])
    moved = (
        part.terms._replace(entries=part.terms.entries + first) for part, first in zip(parts, firsts, strict=False)
    )
    return Affine(parts[0].space, Terms(*map(np.concatenate, zip(*moved, strict=True))), constant, blocks)


def _nonzeros(matrix: Any) -> tuple[Any, Any, Array]:
    """The rows, columns and values of a dense or a sparse matrix."""
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        return rows, columns, matrix[rows, columns]
    listed = matrix.tocoo()
    return listed.row.astype(np.int64), listed.col.astype(np.int64), listed.data
