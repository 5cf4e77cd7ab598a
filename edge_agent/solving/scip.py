"""Mixed-integer programs with cones or squares, solved by SCIP.

The compiled rows go to pyscipopt directly. cvxpy's own interface holds the GIL, which would stop an agent's
keep-alives, and reports every limit as the same status.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import Expr, Term

from edge_agent.solving.cone import InfeasibleError, SolveError
from edge_agent.solving.objective import Objective
from edge_agent.solving.presolve import Reduced
from edge_agent.solving.program import Mask, Rows
from messages.rounds import Array


def solve_by_scip(
    reduced: Reduced, objective: Objective, is_binary: Mask, parameters: Mapping[str, Any], quick: bool
) -> tuple[Array, float, str]:
    """The kept columns, the bound and why it stopped."""
    scip = pyscipopt.Model()
    scip.hideOutput()
    if quick:
        scip.setPresolve(pyscipopt.SCIP_PARAMSETTING.FAST)
        scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)
        scip.setSeparating(pyscipopt.SCIP_PARAMSETTING.FAST)
    # Cones need only SCIP's cuts. Its NLP heuristics corrupted memory and killed the process on some days.
    scip.setParam("nlp/disable", True)
    # Substituting a short line's equations into its cone divides by its impedance, and then no point passes the check.
    scip.setParam("presolving/donotmultaggr", bool(reduced.rows.cone_sizes))
    scip.setParams(parameters)
    x = _optimize(scip, _add_problem(scip, reduced, objective, is_binary))
    return x, scip.getDualbound(), scip.getStatus()


def _add_problem(scip: Any, reduced: Reduced, objective: Objective, is_binary: Mask) -> list[Any]:
    lower, upper = np.clip(reduced.bounds(is_binary), -scip.infinity(), scip.infinity())
    variables = [
        scip.addVar(vtype="B" if binary else "C", lb=low, ub=high, obj=cost)
        for binary, low, high, cost in zip(is_binary, lower, upper, objective.linear[reduced.kept_columns], strict=True)
    ]
    scip.addObjoffset(float(objective.linear @ reduced.fixed))
    terms = [Term(variable) for variable in variables]
    _add_rows(scip, reduced.rows, terms)
    forms = _expressions(objective.forms[:, reduced.kept_columns], terms)
    centres = objective.centres - objective.forms @ reduced.fixed
    for form, weight, centre in zip(forms, objective.weights, centres, strict=True):
        distance, penalty = scip.addVar(lb=None), scip.addVar(obj=weight / 2)
        scip.addCons(form - distance == centre)
        scip.addCons(distance * distance <= penalty)
    return variables


def _optimize(scip: Any, variables: list[Any]) -> Array:
    try:
        scip.optimizeNogil()
    except Exception as error:  # pyscipopt raises the base class for SCIP's own errors.
        raise SolveError(str(error)) from error
    status = scip.getStatus()
    if status == "userinterrupt":
        raise KeyboardInterrupt
    if not scip.getNSols():
        raise InfeasibleError("SCIP found it infeasible") if status == "infeasible" else SolveError(status)
    best = scip.getBestSol()
    return np.array([scip.getSolVal(best, variable) for variable in variables])


def _expressions(matrix: Any, terms: list[Any]) -> list[Any]:
    matrix = matrix.tocsr()
    entries = list(zip([terms[column] for column in matrix.indices], matrix.data.tolist(), strict=True))
    return [Expr(dict(entries[start:end])) for start, end in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)]


def _add_rows(scip: Any, rows: Rows, terms: list[Any]) -> None:
    # A row with one entry is already in its variable's bounds.
    linear = np.flatnonzero(np.diff(rows.matrix.indptr)[: rows.linear] > 1)
    for row, left, right in zip(
        linear, _expressions(rows.matrix[linear], terms), rows.rhs[linear].tolist(), strict=True
    ):
        scip.addCons(left == right if row < rows.equalities else left <= right)
    entries = zip(_expressions(rows.matrix[rows.linear :], terms), rows.rhs[rows.linear :].tolist(), strict=True)
    for size in rows.cone_sizes:
        radius, *legs = (scip.addVar(lb=None if row else 0.0) for row in range(size))
        for variable in (radius, *legs):
            left, right = next(entries)
            scip.addCons(left + variable == right)
        scip.addCons(pyscipopt.quicksum(leg * leg for leg in legs) <= radius * radius)
