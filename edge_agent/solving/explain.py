"""Say why a case is infeasible, from a solve in which limits may give way."""

import numpy as np

from edge_agent.physics.model import Slack
from edge_agent.shortfall import Gap, Shortfall
from edge_agent.solving.cone import SolveError
from edge_agent.solving.integer import solve_integer
from edge_agent.solving.objective import Objective
from edge_agent.solving.program import Indices, Program
from edge_agent.solving.tightness import PowerFlow
from messages.rounds import Array

NOTICEABLE = 2e-5
TANGENT_UPDATES = 10
MOST_FAULTS = 5
MOST_GAPS = 8


def worst_shortfall(program: Program, x: Array) -> Shortfall | None:
    """What gives way in x: its worst step in words, and the worst limits in every step."""
    weighted = program.slack_weights * np.where(x > NOTICEABLE, x, 0.0)
    if not weighted.any():
        return None
    program.load(x)
    step = int(program.step_of[weighted.argmax()])
    faults = [
        slack.describe(row, step, float(x[columns[step]]))
        for slack, row, columns in _worst_rows(program, weighted, slice(step, step + 1))
    ]
    when = f" at step {step} ({program.case.times[step][11:16]})"
    sentences = [fault.text + when + (f"; {fault.cause}" if fault.cause else "") for fault in faults]
    if len(sentences) > MOST_FAULTS:
        sentences[MOST_FAULTS:] = [f"That step has {len(sentences) - MOST_FAULTS} more"]
    if others := len(set(program.step_of[weighted > 0])) - 1:
        sentences.append(f"Limits are also broken in {others} other step{'s' * (others > 1)}")
    gaps = [_gap(x, *worst) for worst in _worst_rows(program, weighted, slice(None))[:MOST_GAPS]]
    remedy = " ".join(dict.fromkeys(fault.remedy for fault in faults[:MOST_FAULTS]))
    return Shortfall(step=step, text=". ".join(sentences), remedy=remedy, gaps=tuple(gaps))


def _worst_rows(program: Program, weighted: Array, steps: slice) -> list[tuple[Slack, int, Indices]]:
    """Every balance that gives way in these steps, and the worst place for each kind of limit. The worst first."""
    found = []
    for slack in program.model.slacks:
        columns = program.columns(slack.variable)
        sizes = weighted[columns[:, steps]].sum(axis=1)
        rows = [int(row) for row in np.argsort(-sizes) if sizes[row]]
        # One weak spot drags a whole feeder's voltages down, but each shortage is a shortage of its own.
        found += [(slack, row, columns[row]) for row in (rows if slack.weight >= 1 else rows[:1])]
    return sorted(found, key=lambda item: -weighted[item[2][steps]].sum())


def _gap(x: Array, slack: Slack, row: int, columns: Indices) -> Gap:
    amounts = enumerate(x[columns].tolist())
    faults = {step: slack.describe(row, step, amount) for step, amount in amounts if amount > NOTICEABLE}
    worst = max(faults.values(), key=lambda fault: fault.amount)
    values = (float(f"{faults[step].amount:.4g}") if step in faults else 0.0 for step in range(len(columns)))
    return Gap(label=worst.label, unit=worst.unit, values=tuple(values))


def explain(program: Program, time_limit_s: float = 60.0) -> Shortfall | None:
    """Find the least that must give way: in the relaxation first, and then with whole binaries."""
    fixed, least_slack = program.free(slacks=True), Objective.of(program.slack_weights)
    try:
        x = PowerFlow(program).solve_exactly(least_slack, fixed, np.zeros(program.size), TANGENT_UPDATES).x
        if shortfall := worst_shortfall(program, x):
            return shortfall
        limits = {"limits/time": time_limit_s, "limits/gap": 0.01}
        whole = solve_integer(program.rows, least_slack, fixed, program.switches, limits)
        return worst_shortfall(program, whole.x) if whole.bound > 0 else None
    except SolveError:
        return None
