"""Mixed-integer programs: presolve, and the choice of a solver."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from edge_agent.footprint import release_free_memory
from edge_agent.solving.cone import InfeasibleError
from edge_agent.solving.highs import solve_by_highs
from edge_agent.solving.objective import Objective
from edge_agent.solving.presolve import CONTRADICTION, reduce
from edge_agent.solving.program import Indices, Rows
from messages.rounds import Array

# For a hub together with its networks.
FULL_MODEL_LIMITS = {"limits/stallnodes": 50, "limits/totalnodes": 5000, "limits/gap": 1e-3}


@dataclass(frozen=True)
class IntegerSolution:
    x: Array
    bound: float
    """No point has a lower objective."""
    status: str
    """Why the solver stopped, in SCIP's words."""


def solve_integer(
    rows: Rows,
    objective: Objective,
    fixed: Array,
    binaries: Indices,
    parameters: Mapping[str, Any],
    quick: bool = False,
) -> IntegerSolution:
    """`parameters` have SCIP's names. `quick` spends little on heuristics, and gives a linear program to HiGHS."""
    reduced = reduce(rows, fixed)
    if reduced is None:
        raise InfeasibleError("the fixed decisions contradict a limit")
    if np.any(np.abs(reduced.fixed[binaries] - np.round(reduced.fixed[binaries])) > CONTRADICTION):
        raise InfeasibleError("a balance leaves a binary no whole value")
    is_binary = np.isin(reduced.kept_columns, binaries)
    is_linear = not (rows.cone_sizes or len(objective.weights))
    if is_linear and not len(is_binary):
        return IntegerSolution(reduced.fixed, objective.value(reduced.fixed), "optimal")
    release_free_memory()
    try:
        if quick and is_linear:
            x, bound, status = solve_by_highs(reduced, objective.linear, is_binary, parameters)
        else:
            # Most runs never need SCIP, so an agent does not hold it before it does.
            from edge_agent.solving.scip import solve_by_scip

            x, bound, status = solve_by_scip(reduced, objective, is_binary, parameters, quick)
    finally:
        release_free_memory()
    x[is_binary] = np.round(x[is_binary])
    return IntegerSolution(reduced.expand(x), bound, status)
