"""Say why a case is infeasible, from a solve in which limits may give way."""

from dataclasses import dataclass

import numpy as np

from edge_agent.solving.cone import SolveError
from edge_agent.solving.integer import solve_integer
from edge_agent.solving.objective import Objective
from edge_agent.solving.program import Program
from edge_agent.solving.tightness import PowerFlow
from messages.rounds import Array

NOTICEABLE = 2e-5
TANGENT_UPDATES = 10
MOST_FAULTS = 5


@dataclass(frozen=True)
class Shortfall:
    step: int
    text: str


def worst_shortfall(program: Program, x: Array) -> Shortfall | None:
    """What gives way in the worst step of x, in words: the worst place for each kind of limit, and every balance."""
    weighted = program.slack_weights * np.where(x > NOTICEABLE, x, 0.0)
    if not weighted.any():
        return None
    program.load(x)
    step = int(program.step_of[weighted.argmax()])
    faults = []
    for slack in program.model.slacks:
        columns = program.columns(slack.variable)[:, step]
        rows = [int(row) for row in np.argsort(-weighted[columns]) if weighted[columns[row]]]
        # One weak spot drags a whole feeder's voltages down, but each shortage is a shortage of its own.
        for row in rows if slack.weight == 1 else rows[:1]:
            faults.append((weighted[columns[row]], *slack.describe(row, step, float(x[columns[row]]))))
    when = f" at step {step} ({program.case.times[step][11:16]})"
    sentences = [fault + when + (f"; {cause}" if cause else "") for _, fault, cause in sorted(faults, reverse=True)]
    if len(sentences) > MOST_FAULTS:
        sentences[MOST_FAULTS:] = [f"That step has {len(sentences) - MOST_FAULTS} more"]
    if others := len(set(program.step_of[weighted > 0])) - 1:
        sentences.append(f"Limits are also broken in {others} other step{'s' * (others > 1)}")
    return Shortfall(step, ". ".join(sentences))


def explain(program: Program, time_limit_s: float = 60.0) -> Shortfall | None:
    """Find the least that must give way: in the relaxation first, and then with whole binaries."""
    fixed, least_slack = program.free(slacks=True), Objective.of(program.slack_weights)
    try:
        x = PowerFlow(program).solve_exactly(least_slack, fixed, np.zeros(program.size), TANGENT_UPDATES)
        if shortfall := worst_shortfall(program, x):
            return shortfall
        limits = {"limits/time": time_limit_s, "limits/gap": 0.01}
        whole = solve_integer(program.rows, least_slack, fixed, program.switches, limits)
        return worst_shortfall(program, whole.x) if whole.bound > 0 else None
    except SolveError:
        return None
