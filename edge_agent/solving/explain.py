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


@dataclass(frozen=True)
class Shortfall:
    step: int
    text: str


def worst_shortfall(program: Program, x: Array) -> Shortfall | None:
    """The limit that gives way most in x, in words."""
    weighted = program.slack_weights * np.where(x > NOTICEABLE, x, 0.0)
    if not weighted.any():
        return None
    program.load(x)
    worst = int(weighted.argmax())
    slack = next(slack for slack in program.model.slacks if worst in program.columns(slack.variable))
    columns = program.columns(slack.variable)
    row, step = (int(index) for index in np.argwhere(columns == worst)[0])
    fault, cause = slack.describe(row, step, float(x[worst]))
    text = f"{fault} at step {step} ({program.case.times[step][11:16]})" + (f"; {cause}" if cause else "")
    others = len(set(program.step_of[weighted > 0])) - 1
    return Shortfall(
        step, text + (f". Limits are also broken in {others} other step{'s' * (others > 1)}" if others else "")
    )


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
