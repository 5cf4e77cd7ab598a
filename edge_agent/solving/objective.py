"""A separable quadratic objective on linear forms, which is all that the methods ask for."""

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


def picking(columns: Any, size: int) -> Any:
    """The forms that each pick one column."""
    columns = np.ravel(columns)
    return sparse.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), shape=(len(columns), size))
