"""A region's share of the lower bound: the least of a linear objective over its cone relaxation."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from edge_agent.solving.cone import ConeSolver, SolveError
from edge_agent.solving.objective import Objective, picking
from edge_agent.solving.program import Program, Rows
from messages.rounds import QUANTUM, Array

# In per unit: about 1 kVA, so that a line with nothing behind it leaves its cone some room inside.
SPARE_CURRENT = 1e-3


def reach(program: Program) -> Array:
    """One row: the most current that the region itself can draw or feed, and the most that its taps multiply one by.

    The current is rounded up to one of four sizes per octave, so that it tells little about the region's devices.
    """
    currents = program.model.currents
    alone, _ = currents.most(np.zeros(len(currents.outlets)))
    gains = [float((currents.most(unit)[0] - alone).max()) for unit in np.eye(len(currents.outlets))]
    coarse = 2 ** (np.ceil(4 * np.log2(max(alone.max(), SPARE_CURRENT))) / 4)
    return np.asarray(np.ceil(np.array([[coarse, round(max(gains, default=1.0), 9)]]) / QUANTUM) * QUANTUM)


def largest_values(program: Program, at_outlets: Array) -> Array:
    """What no real power flow exceeds in size, if each outlet takes at most this current. Infinite in most columns."""
    model, largest = program.model, np.full(program.size, np.inf)
    if len(at_outlets) != len(model.currents.outlets):
        raise ValueError(
            f"the order limits {len(at_outlets)} outlets, and this region has {len(model.currents.outlets)}"
        )
    if model.cones:
        largest[program.columns(model.cones.current_sq)] = (model.currents.most(at_outlets)[1] + SPARE_CURRENT) ** 2
    # A guest on one of the region's buses has no line to limit it.
    guests = {port.name for port in program.case.boundaries if port.lossless}
    for name, current in zip(model.currents.outlets, at_outlets, strict=True):
        for variable, row in (model.boundary[name, flow] for flow in ("p_kw", "q_kvar") if name in guests):
            largest[program.columns(variable)[row]] = current * program.case.power.voltage_limits_pu[1]
    return largest


def limited(rows: Rows, largest: Array) -> Rows:
    """These rows, with each column within plus or minus its largest value."""
    columns = np.flatnonzero(np.isfinite(largest))
    scale = np.maximum(largest[columns], 1.0)
    shares = picking(columns, len(largest)).multiply(1 / scale[:, None])
    return rows.with_inequalities(sparse.vstack([shares, -shares]), np.tile(largest[columns] / scale, 2))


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
