"""A hub's small mixed-integer linear programs, solved by HiGHS. For these SCIP takes as long, and 20 to 50 MB more."""

from collections.abc import Mapping
from typing import Any

import highspy
import numpy as np

from edge_agent.solving.cone import InfeasibleError, SolveError
from edge_agent.solving.presolve import Reduced
from edge_agent.solving.program import Mask
from messages.rounds import Array

_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "threads": 1,
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 0.0,
    # These programs close within a few nodes. Restarts and searches of sub-problems would take five times as long.
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    # Stored cuts are most of the memory.
    "mip_pool_soft_limit": 200,
}
_SEARCHES = ("mip_heuristic_run_rens", "mip_heuristic_run_rins")
_OPTION_OF_LIMIT = {
    "limits/gap": "mip_rel_gap",
    "limits/absgap": "mip_abs_gap",
    "limits/time": "time_limit",
    "limits/totalnodes": "mip_max_nodes",
}
_STATUS = highspy.HighsModelStatus
_WORDS = {_STATUS.kOptimal: "optimal", _STATUS.kTimeLimit: "timelimit", _STATUS.kSolutionLimit: "totalnodelimit"}


def solve_by_highs(
    reduced: Reduced, cost: Array, is_binary: Mask, parameters: Mapping[str, Any]
) -> tuple[Array, float, str]:
    """The kept columns, the bound and why it stopped. Of SCIP's `parameters`, only the limits and RENS apply."""
    highs = highspy.Highs()  # type: ignore[no-untyped-call]
    limits = {_OPTION_OF_LIMIT[name]: value for name, value in parameters.items() if name.startswith("limits/")}
    searches = dict.fromkeys(_SEARCHES, True) if parameters.get("heuristics/rens/freq", -1) >= 0 else {}
    for name, value in (_OPTIONS | limits | searches).items():
        highs.setOptionValue(name, value)
    _pass_problem(highs, reduced, cost, is_binary)
    if highs.run() == highspy.HighsStatus.kError:
        # Other code may have used HiGHS in this thread, which fixes the number of its workers. 0 accepts any.
        highs.setOptionValue("threads", 0)
        highs.run()
    status, info = highs.getModelStatus(), highs.getInfo()
    if status == _STATUS.kInfeasible:
        raise InfeasibleError("HiGHS found it infeasible")
    word = _WORDS.get(status) or highs.modelStatusToString(status)
    if status not in _WORDS or info.primal_solution_status != highspy.kSolutionStatusFeasible:
        raise SolveError(word)
    bound = info.mip_dual_bound if is_binary.any() else info.objective_function_value
    return np.array(highs.getSolution().col_value), bound, word


def _pass_problem(highs: Any, reduced: Reduced, cost: Array, is_binary: Mask) -> None:
    rows = reduced.rows
    # A row with one entry is already in its variable's bounds.
    kept = np.flatnonzero(np.diff(rows.matrix.indptr) > 1)
    matrix, rhs = rows.matrix[kept], rows.rhs[kept]
    highs.passModel(
        *matrix.shape[::-1],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        float(cost @ reduced.fixed),
        cost[reduced.kept_columns],
        *reduced.bounds(is_binary),
        np.where(kept < rows.equalities, rhs, -np.inf),
        rhs,
        matrix.indptr,
        matrix.indices,
        matrix.data,
        is_binary.astype(np.int32),
    )
