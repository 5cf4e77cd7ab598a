"""A region's side of the two published methods."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from edge_agent.solving.cone import SolveError
from edge_agent.solving.hub_choice import HubChooser
from edge_agent.solving.integer import FULL_MODEL_LIMITS, solve_integer
from edge_agent.solving.local import WHOLE, LocalProblem, State
from edge_agent.solving.objective import picking
from messages.rounds import Array, Order

# How steeply line losses raise the price of a hub's draw, in typical prices per MW.
LOSS_CURVATURE = 2.0**-5
THETA, THETA_GROWTH, DELTA = 2e-3, 2.0, 1e-2
MOST_INNER_SOLVES = 20


def solve_mixed_integer(local: LocalProblem, order: Order, state: State) -> State:
    """Eq. 26 with whole binaries.

    SCIP needs seconds for the whole cone program, so a MILP of the hub and its pipes is built around the
    relaxation. That MILP is approximate, so the last round's binaries stay unless its choice really is better.
    """
    program, objective = local.program, local.objective(order)
    relaxed, state = local.solve(objective, program.free(), state)
    nearest, misfit = program.nearest_switches(relaxed.x)
    if misfit.max(initial=0.0) <= WHOLE:
        return replace(state, held=nearest)
    solutions = []
    with suppress(SolveError):
        chosen = HubChooser(program).choose(
            objective, program.free(), relaxed, _draw_weights(local, order), program.switches
        )
        solutions.append(local.solved(order, replace(state, held=chosen[program.switches])))
    if not np.isnan(state.held).any():
        with suppress(SolveError):
            solutions.append(local.solved(order, state))
    if solutions:
        return min(solutions, key=lambda solution: objective.value(solution.x))
    # The hub's choice broke a network limit, so the networks have to be in the integer problem.
    floored = objective.plus(local.flow.floor_on_losses())
    whole = solve_integer(program.rows, floored, program.free(), program.switches, FULL_MODEL_LIMITS)
    return local.solved(order, replace(state, held=whole.x[program.switches]))


def _draw_weights(local: LocalProblem, order: Order) -> Array:
    """The penalty's curvature along the hub's draws of power and of gas, which spread over all its boundaries."""
    weights, curvatures = local.weights(order), []
    for kind, least in ((("power", "p_kw"), LOSS_CURVATURE), (("gas", "flow_kw"), 0.0)):
        rows = [
            row
            for row, form in enumerate(local.forms)
            if (form.network, form.quantity) == kind and not (form.is_joint or form.at_source)
        ]
        curvatures.append(least + (1 / (1 / weights[rows]).sum(axis=0) if rows else np.zeros(local.steps)))
    return np.array(curvatures[: len(local.program.stacked(local.program.model.draws))])


def solve_nested(local: LocalProblem, order: Order, state: State) -> State:
    """Eq. 29-30: an inner ADMM between whole binaries B and their continuous copies C.

    B starts from the relaxation. With a fixed theta the loop can cycle for ever, so theta grows.
    """
    program, objective = local.program, local.objective(order)
    _, state = local.solve(objective, program.free(), state)
    whole, misfit = program.nearest_switches(state.x)
    if misfit.max(initial=0.0) <= WHOLE:
        return replace(state, held=whole)
    copies, u, theta = picking(program.switches, program.size), np.zeros(len(whole)), THETA
    for _ in range(MOST_INNER_SOLVES):
        _, state = local.solve(objective.pulling(copies, np.full(len(whole), theta), whole + u), program.free(), state)
        continuous = state.x[program.switches]
        whole = np.clip(np.round(continuous - u), 0, 1)
        u += whole - continuous
        if np.abs(whole - continuous).max() < DELTA:
            break
        theta, u = theta * THETA_GROWTH, u / THETA_GROWTH
    with suppress(SolveError):
        return local.solved(order, replace(state, held=whole))
    # The loop rounds each binary alone, so it can end on a set that no point fits, and on the same one in every round.
    return solve_mixed_integer(local, order, state)
