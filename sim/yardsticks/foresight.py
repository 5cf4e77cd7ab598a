"""The best schedule of a long case, with everything known and pooled.

Only the peak ties a period's days together. So the peak that is worth paying for is found first, over the whole
period, with on/off choices relaxed. The days are then solved one by one, each with a look into the next.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from edge_agent.billing.stretches import States, during, states_after, with_devices
from edge_agent.case import ONE_BUS, Case
from edge_agent.ownership import owners_of
from edge_agent.schedule import DECISIONS, Key, Schedule
from edge_agent.solving.cone import ConeSolver, InfeasibleError
from edge_agent.solving.integer import solve_integer
from edge_agent.solving.objective import Objective
from edge_agent.solving.program import Program, Rows
from edge_agent.solving.tightness import PowerFlow
from edge_agent.verify import verify
from messages.rounds import Array
from sim.central import exact_flows

_KEPT_HOURS, _LOOKAHEAD_HOURS = 24, 18
_LIMITS = {"limits/gap": 2e-3, "limits/totalnodes": 5000}
_SHORTFALL_PRICE = 1e3
"""In typical prices, for a window in which not everything can be met."""


def best_decisions(case: Case) -> dict[Key, Array]:
    """Raises SolveError if a solver fails."""
    decisions: dict[Key, Array] = defaultdict(lambda: np.zeros(case.steps))
    states: States = {}
    lookahead = case.steps_in(_LOOKAHEAD_HOURS)
    kept, periods = case.steps_in(_KEPT_HOURS), case.tariff.peak_periods
    for period in np.unique(periods):
        first, stop = np.flatnonzero(periods == period)[[0, -1]] + (0, 1)
        peak_kw = 0.0 if period else case.prices.peak_so_far_kw
        if case.tariff.peak_per_kw and stop - first > kept + lookahead:
            peak_kw = max(peak_kw, _peak_worth_paying_kw(_stretch(case, first, stop, states, peak_kw)))
        for start in range(first, stop, kept):
            count = min(kept, stop - start)
            window = _stretch(case, start, start + count + lookahead, states, peak_kw)
            series = verify(window, _solved(window)).schedule.series
            for key, kw in series.items():
                if (key.kind, key.quantity) in DECISIONS:
                    decisions[key][start : start + count] = kw[:count]
            states, peak_kw = states_after(window, series, count), max(peak_kw, _peak_kw(series, count))
    return dict(decisions)


def _stretch(case: Case, first: int, stop: int, states: States, paid_kw: float) -> Case:
    """With one peak, even where its look-ahead reaches into the next period."""
    prices = case.prices.model_copy(update={"peak_so_far_kw": paid_kw, "peak_period": None})
    part, is_last = during(case, slice(first, stop)).model_copy(update={"prices": prices}), stop >= case.steps
    return with_devices(part, lambda unit, key: unit.starting_from(states.get(key, {}), part, last=is_last))


def _peak_kw(series: dict[Key, Array], steps: int) -> float:
    imports = (kw for key, kw in series.items() if (key.kind, key.quantity) == ("power_source", "import_kw"))
    return max((float(kw[:steps].max()) for kw in imports), default=0.0)


def _peak_worth_paying_kw(case: Case) -> float:
    """Without the feeder and the gas network, which would make a year too large. The lines' losses are added after."""
    on_one_bus = {
        name: tuple(item.model_copy(update={"bus": ONE_BUS}) for item in getattr(case, name))
        for name in ("regions", "power_loads", "generators")
    }
    power = case.power.model_copy(update={"source": ONE_BUS})
    bare = {"power": power, "power_lines": (), "gas": None, "gas_pipes": (), "gas_loads": ()}
    program = Program(case.model_copy(update=on_one_bus | bare))
    program.load(_relaxed(program, program.cost)[0])
    relaxed = Schedule(case.times, {key: read() for key, read in program.model.outputs.items()})
    return _peak_kw(verify(case, relaxed).schedule.series, case.steps)


def _relaxed(program: Program, cost: Array) -> tuple[Array, Array, Array]:
    """The solution, and the cost and the fixed columns that gave it."""
    solver, start = ConeSolver(program.rows), np.zeros(program.size)
    try:
        return solver.solve(Objective.of(cost), program.free(), start).x, cost, program.free()
    except InfeasibleError:
        cost, fixed = cost + _SHORTFALL_PRICE * program.slack_weights, program.free(slacks=True)
        return solver.solve(Objective.of(cost), fixed, start).x, cost, fixed


def _solved(case: Case) -> Schedule:
    """The binaries are chosen with each cone replaced by its tangent at the relaxed solution."""
    program = Program(case, owners_of(case))
    flow = PowerFlow(program)
    x, cost, fixed = _relaxed(program, program.cost + flow.floor_on_losses())
    rows = _with_tangents(program.rows, x)
    try:
        x = solve_integer(rows, Objective.of(cost), fixed, program.switches, _LIMITS, quick=True).x
    except InfeasibleError:
        cost, fixed = cost + _SHORTFALL_PRICE * program.slack_weights, program.free(slacks=True)
        x = solve_integer(rows, Objective.of(cost), fixed, program.switches, _LIMITS, quick=True).x
    return program.schedule(exact_flows(program, flow, x)[0] if program.rows.cone_sizes else x)


def _with_tangents(rows: Rows, x: Array) -> Rows:
    """For a cone t >= |u|, the row t >= u0 . u / |u0|."""
    if not rows.cone_sizes:
        return rows
    matrix, rhs = rows.matrix[rows.linear :], rows.rhs[rows.linear :]
    starts = np.cumsum([0, *rows.cone_sizes])
    weights = matrix @ x - rhs
    weights[starts[:-1]] = 0.0
    weights /= np.repeat(np.maximum(np.sqrt(np.add.reduceat(weights**2, starts[:-1])), 1e-9), rows.cone_sizes)
    weights[starts[:-1]] = 1.0
    summing = sparse.csr_array((weights, np.arange(len(rhs)), starts))
    linear = replace(rows, matrix=rows.matrix[: rows.linear], rhs=rows.rhs[: rows.linear], cone_sizes=[])
    return linear.with_inequalities(summing @ matrix, summing @ rhs)
