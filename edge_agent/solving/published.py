"""A region's side of the two published methods."""

from dataclasses import replace

import numpy as np

from edge_agent.solving.cone import InfeasibleError
from edge_agent.solving.integer import solve_integer
from edge_agent.solving.local import LocalProblem, State
from edge_agent.solving.objective import picking
from messages.rounds import Order

MIXED_INTEGER_LIMITS = {"limits/gap": 1e-4, "limits/stallnodes": 20, "limits/totalnodes": 2000}
THETA = 2e-3
THETA_GROWTH = 1.5
DELTA = 1e-2
INNER_SOLVES = 25


def solve_mixed_integer(local: LocalProblem, order: Order, state: State) -> State:
    """Eq. 26 with whole binaries. SCIP picks them, and a cone solve then gives the rest to full accuracy."""
    program = local.program
    found = solve_integer(
        program.rows,
        local.objective(order).plus(local.flow.floor_on_losses()),
        program.free(),
        program.switches,
        MIXED_INTEGER_LIMITS,
        quick=True,
    )
    return local.solved(order, replace(state, held=found.x[program.switches]))


def solve_nested(local: LocalProblem, order: Order, state: State) -> State:
    """Eq. 29-30: an inner ADMM between whole binaries B and their continuous copies C."""
    program = local.program
    objective, copies = local.objective(order), picking(program.switches, program.size)
    _, state = local.solve(objective, program.free(), state)
    x = state.x
    whole, _ = program.nearest_switches(x) if np.isnan(state.held).any() else (state.held, None)
    scaled_multiplier, theta = np.zeros(len(whole)), THETA
    for _ in range(INNER_SOLVES):
        pulled = objective.pulling(copies, np.full(len(whole), theta), whole + scaled_multiplier)
        _, state = local.solve(pulled, program.free(), state)
        x = state.x
        continuous = x[program.switches]
        whole = np.clip(np.round(continuous - scaled_multiplier), 0, 1)
        scaled_multiplier += whole - continuous
        if np.abs(whole - continuous).max(initial=0.0) < DELTA:
            break
        theta, scaled_multiplier = theta * THETA_GROWTH, scaled_multiplier / THETA_GROWTH
    try:
        return local.solved(order, replace(state, held=whole))
    except InfeasibleError:
        return replace(state, x=x, held=whole)
