"""A region's share of the lower bound: the least of a linear objective over its cone relaxation."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from edge_agent.solving.cone import ConeSolver, SolveError
from edge_agent.solving.objective import Objective
from edge_agent.solving.program import Rows
from messages.rounds import Array


def least_value(rows: Rows, linear: Array, fixed: Array, near: Array) -> float:
    """No point of the relaxation has a lower objective. Raises `SolveError` if the solver can show no such value."""
    with suppress(SolveError):
        return _least(_balanced(rows, near), linear, fixed, near)
    return _least(rows, linear, fixed, near)


def _least(rows: Rows, linear: Array, fixed: Array, near: Array) -> float:
    found = ConeSolver(rows).solve(Objective.of(linear), fixed, near, careful=True)
    return float(linear @ found.x) - found.doubt


def _balanced(rows: Rows, near: Array) -> Rows:
    """The same set, with each cone |w|^2 <= a b written as |w|^2 <= (a / s) (b s), so that both factors are alike.

    A squared current can be many orders of magnitude above the squared voltage, and the solver's own scaling
    cannot mend that, because it scales a cone only as a whole.
    """
    ends = rows.linear + np.cumsum(rows.cone_sizes, dtype=np.intp)
    first, last = ends - np.array(rows.cone_sizes, dtype=np.intp), ends - 1
    entries = rows.rhs - rows.matrix @ near
    a, b = (np.maximum(entries[first] + sign * entries[last], 1.0) for sign in (1, -1))
    angle = np.log(a / b) / 2
    diagonal = np.ones(len(entries))
    diagonal[first] = diagonal[last] = np.cosh(angle)
    mixing = sparse.coo_array((-np.sinh(angle), (first, last)), shape=(len(entries), len(entries)))
    boost = (sparse.diags_array(diagonal) + mixing + mixing.T).tocsr()
    return replace(rows, matrix=(boost @ rows.matrix).tocsr(), rhs=boost @ rows.rhs)
