"""A region's share of the lower bound: the least of a linear objective over its cone relaxation."""

import numpy as np

from edge_agent.solving.cone import ConeSolver
from edge_agent.solving.line_sizes import SPARE_CURRENT, in_own_units, largest_values, limited
from edge_agent.solving.objective import Objective
from edge_agent.solving.program import Program
from messages.rounds import QUANTUM, Array


def reach(program: Program) -> Array:
    """One row: the most current that the region itself can draw or feed, and the most that its taps multiply one by.

    The current is rounded up to one of four sizes per octave, so that it tells little about the region's devices.
    """
    currents = program.model.currents
    alone, _ = currents.most(np.zeros(len(currents.outlets)))
    gains = [float((currents.most(unit)[0] - alone).max()) for unit in np.eye(len(currents.outlets))]
    coarse = 2 ** (np.ceil(4 * np.log2(max(alone.max(), SPARE_CURRENT))) / 4)
    return np.asarray(np.ceil(np.array([[coarse, round(max(gains, default=1.0), 9)]]) / QUANTUM) * QUANTUM)


def least_value(program: Program, linear: Array, fixed: Array, near: Array, at_outlets: Array | None = None) -> float:
    """No point of the relaxation has a lower objective. Raises `SolveError` if the solver can show no such value.

    `at_outlets` is the most current that each outlet can take, if that is known.
    """
    rows = program.rows if at_outlets is None else limited(program.rows, largest_values(program, at_outlets))
    rows, units = in_own_units(program, rows, near)
    found = ConeSolver(rows).solve(Objective.of(linear * units), fixed / units, near / units, careful=True)
    return float(linear @ (units * found.x)) - found.doubt
