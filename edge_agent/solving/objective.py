"""A separable quadratic objective on linear forms, which is all that the methods ask for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from messages.rounds import Array


@dataclass(frozen=True)
class Objective:
    """linear x + sum of weights / 2 (forms x - centres)^2."""

    linear: Array
    forms: Any
    weights: Array
    centres: Array

    @staticmethod
    def of(linear: Array) -> "Objective":
        return Objective(linear, sparse.csr_array((0, len(linear))), np.zeros(0), np.zeros(0))

    def plus(self, linear: Array) -> "Objective":
        return replace(self, linear=self.linear + linear)

    def pulling(self, forms: Any, weights: Array, centres: Array) -> "Objective":
        return Objective(
            self.linear,
            sparse.vstack([self.forms, forms], format="csr"),
            np.concatenate([self.weights, weights]),
            np.concatenate([self.centres, centres]),
        )

    def value(self, x: Array) -> float:
        return float(self.linear @ x + self.weights @ (self.forms @ x - self.centres) ** 2 / 2)

    def gradient(self, x: Array) -> Array:
        return np.asarray(self.linear + self.forms.T @ (self.weights * (self.forms @ x - self.centres)))

    def curvature(self, columns: Any) -> Any:
        """The upper triangle of the second derivative in these columns, as CSC."""
        forms = self.forms[:, columns]
        weighted = forms.copy()
        weighted.data *= np.repeat(self.weights, np.diff(forms.indptr))
        whole = (forms.T @ weighted).tocsc()
        whole.data[whole.indices > np.repeat(np.arange(len(columns)), np.diff(whole.indptr))] = 0.0
        whole.eliminate_zeros()
        whole.sort_indices()
        return whole


def summing(terms: Sequence[tuple[Any, Any]], size: int) -> Any:
    """A form for each entry of the terms' arrays: the sum over the terms of coefficient times column."""
    columns = np.stack([np.ravel(column) for column, _ in terms], axis=1)
    coefficients = np.stack([np.broadcast_to(factor, np.shape(column)).ravel() for column, factor in terms], axis=1)
    starts = np.arange(0, columns.size + 1, len(terms))
    return sparse.csr_array((coefficients.ravel(), columns.ravel(), starts), shape=(len(columns), size))


def picking(columns: Any, size: int) -> Any:
    """The forms that each pick one column."""
    columns = np.ravel(columns)
    return sparse.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), shape=(len(columns), size))
