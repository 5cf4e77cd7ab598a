"""A region's side of the `staged` method: relax, decide, polish, settle."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from edge_agent.solving.cone import ConeSolution, SolveError
from edge_agent.solving.hub_choice import HubChooser
from edge_agent.solving.integer import FULL_MODEL_LIMITS, solve_integer
from edge_agent.solving.local import WHOLE, LocalProblem, State
from edge_agent.solving.objective import Objective
from edge_agent.solving.program import Mask, Program
from messages.penalty import WIRE_PER_MODEL_UNIT
from messages.rounds import Array, Order

# Far above any saving in one step, so that a region turns a pipe round only if it must.
VETO_PRICE = 10.0
TIGHTENING_SOLVES = 3
# In typical prices. Curves are not convex, and a device that followed every pull along one would swing to and fro.
STRONG_PULL, STORE_PULL = 0.5, 0.02
POLISHING_MOVES, SETTLING_MOVES, MOST_TRIES = 1, 4, 3
AT_BREAKPOINT = 1e-3
LIMIT_UNIT_KW = 2.0**-6


def _piece_widths(program: Program) -> Array:
    """For each binary, the most MW that a piece beside it adds to any balance."""
    sizes = abs(program.rows.matrix[: program.rows.linear])
    in_balances = sizes[: program.rows.equalities].max(axis=0).toarray().ravel()
    by_row = (sizes != 0).multiply(np.where(in_balances == 1, 0.0, in_balances)).max(axis=1).toarray().ravel()
    return np.asarray((sizes[:, program.switches] != 0).multiply(by_row[:, None]).max(axis=0).toarray().ravel())


class StagedSolver:
    def __init__(self, local: LocalProblem) -> None:
        self._local = local
        program = local.program
        self._chooser = HubChooser(program)
        self._step = program.step_of[program.switches]
        self._is_store = np.isin(program.switches, program.switches_of("store"))
        self._on_curve = np.isin(program.switches, program.switches_of("piece", "store"))
        self._widths = _piece_widths(program)
        position = np.zeros(program.size, dtype=np.intp)
        position[program.switches] = np.arange(len(program.switches))
        pipes = [pipe for _, pipe in sorted(program.model.cut_pipes.items())]
        shape = len(pipes), local.steps
        self._pipes = np.reshape([position[program.columns(p.goes_forward)[p.row]] for p in pipes], shape).astype(
            np.intp
        )
        self._can_turn = np.reshape([pipe.most_backward > 0 for pipe in pipes], shape)
        limits = [limit for pipe in pipes for limit in (pipe.least, pipe.most_forward, pipe.most_backward)]
        self.pipe_limits = np.round(WIRE_PER_MODEL_UNIT * np.array(limits) / LIMIT_UNIT_KW) * LIMIT_UNIT_KW + 0.0
        self._is_pipe = np.isin(np.arange(len(program.switches)), self._pipes)

    def relax(self, order: Order, state: State) -> State:
        return self._local.solved(order, replace(state, held=np.full(len(state.held), np.nan)))

    def decide(self, order: Order, state: State) -> State:
        """Choose the binaries of the reopened steps, following the wanted pipe directions where possible.

        An order with no directions at all leaves the cut pipes' binaries continuous.
        """
        local, program = self._local, self._local.program
        is_open = local.rows_of(order.reopen, 1, "reopen")[0] != 0
        wishes = self._wishes(order)
        unheld = np.where(is_open[self._step], np.nan, state.held)
        unheld[self._pipes] = np.nan
        as_wished = unheld.copy()
        as_wished[self._pipes] = np.where(wishes == 0, np.nan, wishes > 0)
        objective = local.objective(order)
        with suppress(SolveError):
            return self._choose(order, state, objective, as_wished)
        vetoes = np.zeros(program.size)
        vetoes[program.switches[self._pipes]] = -VETO_PRICE * wishes
        anything = np.full(len(unheld), np.nan)
        try:
            return self._choose(order, state, objective, anything, vetoes)
        except SolveError:
            # The hub's choice may have broken a network limit, so the networks have to be in the integer problem.
            whole = solve_integer(
                program.rows,
                objective.plus(vetoes + local.flow.floor_on_losses()),
                local.holding(order, state, anything),
                program.switches,
                FULL_MODEL_LIMITS,
            )
            return local.solved(order, replace(state, held=whole.x[program.switches]))

    def _wishes(self, order: Order) -> Array:
        """A pipe that is one-way or out of service has no choice to make."""
        if not order.direction.size:
            return np.zeros(self._pipes.shape)
        return np.asarray(self._local.rows_of(order.direction, len(self._pipes), "direction") * self._can_turn)

    def diagnose(self, order: Order, state: State) -> State:
        """Minimize by how much limits give way, whatever it costs, with the pipes' directions that the order gives."""
        local, program = self._local, self._local.program
        wishes, fixed = self._wishes(order), program.free(slacks=True)
        fixed[program.switches[self._pipes]] = np.where(wishes == 0, np.nan, wishes > 0)
        objective = local.penalized(program.slack_weights, order)
        _, solved = local.solve(objective, fixed, replace(state, on_tangent=np.ones(local.steps)))
        return replace(state, x=solved.x)

    def _choose(
        self, order: Order, state: State, objective: Objective, held: Array, vetoes: Array | None = None
    ) -> State:
        local, program = self._local, self._local.program
        fixed = local.holding(order, state, held)
        relaxed, solved = local.solve(objective, fixed, state)
        choice, misfit = program.nearest_switches(relaxed.x)
        continuous = self._is_pipe & (not order.direction.size)
        misfit[continuous] = 0.0
        wasteful = self._stores_at(misfit > WHOLE) | ~np.isnan(held)
        free = continuous | (self._is_store & ~wasteful)
        if vetoes is None and misfit.max(initial=0.0) <= WHOLE:
            choice = np.where(np.isnan(held), choice, held)
            return replace(solved, held=np.where(free, np.nan, choice))
        priced = objective if vetoes is None else objective.plus(vetoes)
        tries: list[tuple[float, State]] = []
        draw_weights: Array | None = self._draw_weights(order)
        while draw_weights is not None and len(tries) < MOST_TRIES:
            chosen = self._chooser.choose(priced, fixed, relaxed, draw_weights, program.switches[~continuous])
            holding = replace(state, held=np.where(free, np.nan, chosen[program.switches]))
            found, solved = self._solve_whole(order, holding, chosen)
            tries.append((priced.value(found.x), solved))
            draw_weights = self._chooser.steeper(draw_weights, relaxed, found)
        return min(tries, key=lambda tried: tried[0])[1]

    def _draw_weights(self, order: Order) -> Array:
        """The penalty's curvature along a change of the hub's draw, of power and of gas."""
        local, owner = self._local, self._local.program.model.owner
        weights = local.weights(order)
        result = []
        for kind in (("power", "p_kw"), ("gas", "flow_kw")):
            # A draw changes the net import and what comes through the inlet, if there is one.
            rows = [row for row, form in enumerate(local.forms) if form[:2] == kind and form.is_joint]
            rows += [
                row
                for row, c in enumerate(local.channels)
                if (c.boundary.network, c.quantity) == kind and c.boundary.downstream == owner
            ]
            if kind[0] == "power" and order.grid_target.size:
                rows = [-2, -1]
            result.append(weights[rows].sum(axis=0) * (len(rows) > 1))
        return np.array(result[: len(local.program.stacked(local.program.model.draws))])

    def _stores_at(self, flagged: Mask) -> Mask:
        """All the stores' binaries, in the steps where any of them is flagged."""
        return self._is_store & np.isin(self._step, self._step[flagged & self._is_store])

    def _solve_whole(
        self, order: Order, state: State, fallback: Array, *, careful: bool = False
    ) -> tuple[ConeSolution, State]:
        """Solve with the stores' binaries free, and hold them only in steps where a store would waste energy.

        A store wastes none while its carrier is worth something. Free, it can still turn from charge to discharge.
        """
        local, program = self._local, self._local.program
        safe, _ = program.nearest_switches(fallback)
        objective, moves = local.objective(order), 0
        while True:
            found, solved = local.solve(objective, local.holding(order, state, state.held), state, careful=careful)
            misfit = program.misfits(solved.x)
            if (to_hold := self._stores_at(misfit.min(axis=0) > WHOLE) & np.isnan(state.held)).any():
                state = replace(state, held=np.where(to_hold, safe, state.held))
            elif (
                moves < (SETTLING_MOVES if careful else POLISHING_MOVES)
                and (pressed := self._pressed(found, state.held, misfit)).any()
            ):
                state, moves = replace(state, held=np.where(pressed, 1 - state.held, state.held)), moves + 1
                safe, _ = program.nearest_switches(solved.x)
            else:
                return found, solved

    def _pressed(self, found: ConeSolution, held: Array, misfit: Array) -> Mask:
        """The binaries that keep a device at the end of its piece of a curve, against a strong pull to go on.

        At that point either value fits, so turning one loses nothing. A weak pull is left to the next choice.
        """
        program = self._local.program
        gain = (found.duals @ program.rows.matrix)[program.switches] * (2 * held - 1)
        return np.asarray(
            self._on_curve
            & (misfit.max(axis=0) <= AT_BREAKPOINT)
            & (gain > np.where(self._is_store, STORE_PULL, STRONG_PULL) * self._widths)
        )

    def polish(self, order: Order, state: State) -> State:
        return self._solve_whole(order, state, state.x)[1]

    def settle(self, order: Order, state: State) -> State:
        """As polish, but to full accuracy, so that the solution can be a schedule.

        The penalty is now so stiff that it would pay to burn power in any step.
        """
        settled = replace(state, on_tangent=np.ones(self._local.steps))
        for _ in range(TIGHTENING_SOLVES):
            _, settled = self._solve_whole(
                order, replace(settled, loss_prices=state.loss_prices), settled.x, careful=True
            )
            if self._local.is_tight(settled.x):
                break
        return replace(state, x=settled.x, held=settled.held)
