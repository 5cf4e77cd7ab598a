"""The centralized baseline: the uncut problem in SCIP."""

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from edge_agent.case import Carrier, Case
from edge_agent.schedule import Schedule
from edge_agent.shortfall import Shortfall
from edge_agent.solving.cone import InfeasibleError, SolveError
from edge_agent.solving.explain import explain
from edge_agent.solving.integer import solve_integer
from edge_agent.solving.line_sizes import in_own_units, largest_values, limited
from edge_agent.solving.objective import Objective
from edge_agent.solving.program import Program, Rows
from edge_agent.solving.tightness import TIGHT_KW, PowerFlow
from edge_agent.verify.findings import same_cost
from messages.rounds import Array, Status
from sim.partition import partition
from sim.runs.certificate import certify

POLISH_SOLVES = 30
SMALLEST_LIMIT = 1e-3
STOPS = {
    "optimal": "SCIP proved its schedule optimal",
    "gaplimit": "SCIP reached the requested gap",
    "timelimit": "SCIP reached the time limit",
}


@dataclass(frozen=True)
class CentralResult:
    status: Status
    reason: str
    schedule: Schedule | None = None
    lower_bound: float | None = None
    no_bound_reason: str | None = None
    gap: float | None = None
    """Between the returned schedule's cost and the lower bound, as the summary gives it."""
    solve_seconds: float = 0.0
    prices: dict[str, dict[Carrier, Array]] = field(default_factory=dict)
    """Each hub's marginal prices per kWh, with the binaries held."""
    shortfall: Shortfall | None = None


def solve_central(case: Case, time_limit_s: float, gap: float = 1e-4) -> CentralResult:
    started = time.perf_counter()
    result = _solve(Program(case, partition(case).owners), time_limit_s, gap)
    return replace(result, solve_seconds=time.perf_counter() - started)


def scaled_rows(program: Program) -> tuple[Rows, Array, Array]:
    """The rows of an uncut case with limits on its currents, and each column's unit and largest value."""
    # SCIP's tolerances are absolute: it took tiny limits and coefficients for a contradiction.
    largest = np.maximum(largest_values(program, np.zeros(0)), SMALLEST_LIMIT)
    return *in_own_units(program, limited(program.rows, largest), np.zeros(program.size), least=1.0), largest


def _solve(program: Program, time_limit_s: float, gap: float) -> CentralResult:
    flow = PowerFlow(program)
    floor = flow.floor_on_losses()
    cost = program.cost + floor
    rows, units, largest = scaled_rows(program)
    limits = {"limits/time": time_limit_s, "limits/gap": gap}
    try:
        found = solve_integer(rows, Objective.of(cost * units), program.free(), program.switches, limits)
    except InfeasibleError:
        shortfall = explain(program, time_limit_s)
        return _without_schedule(
            "infeasible", shortfall.text if shortfall else "SCIP proved the case infeasible", shortfall
        )
    except SolveError as error:
        return _without_schedule("not_converged", f"{_stop(str(error))} with no schedule")
    relaxed = units * found.x
    x, duals = exact_flows(program, flow, relaxed)
    if flow.error_kw(x).max() > TIGHT_KW:
        if shortfall := explain(program, time_limit_s):
            return _without_schedule("infeasible", shortfall.text, shortfall)
        return _without_schedule("not_converged", f"{_stop(found.status)}, but no real power flow fits its decisions")
    relaxed_cost, real_cost = (program.in_currency(float(program.cost @ point)) for point in (relaxed, x))
    reason = _stop(found.status)
    if floor.any() or not same_cost(relaxed_cost, real_cost):
        # What SCIP proved is then not about the schedule that is returned.
        reason = "SCIP solved the cone relaxation" if found.status == "optimal" else f"{reason} on the cone relaxation"
    if not same_cost(relaxed_cost, real_cost):
        change = f"from {relaxed_cost:,.2f} to {real_cost:,.2f} {program.case.currency}"
        reason += f"; solving again with real power flows changed the cost {change}"
    result = CentralResult(
        "feasible", reason, program.schedule(x), prices=program.hub_prices(duals) if duals is not None else {}
    )
    if abs(found.bound) > 1e15:
        return replace(result, no_bound_reason="SCIP stopped before it had a bound")
    # The floor adds at most its price on the largest currents to any schedule's cost.
    bound = program.in_currency(found.bound - float(floor[floor > 0] @ largest[floor > 0]))
    reached = certify(real_cost, bound, None).gap
    if reached is not None:
        reason += f", at a gap of {100 * reached:.3g} %"
    return replace(result, reason=reason, lower_bound=bound, gap=reached)


def _stop(status: str) -> str:
    return STOPS.get(status, f"SCIP stopped ({status})")


def _without_schedule(status: Status, reason: str, shortfall: Shortfall | None = None) -> CentralResult:
    return CentralResult(status, reason, no_bound_reason="there is no schedule", shortfall=shortfall)


def exact_flows(program: Program, flow: PowerFlow, x: Array) -> tuple[Array, Array | None]:
    """Keep SCIP's binaries, and solve for the rest at the true price of losses, until the power flow is exact."""
    fixed = program.free()
    fixed[program.switches] = x[program.switches]
    with suppress(SolveError):
        found = flow.solve_exactly(Objective.of(program.cost), fixed, x, POLISH_SOLVES)
        return found.x, found.duals
    return x, None
