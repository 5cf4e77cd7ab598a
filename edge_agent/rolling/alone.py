"""Plan with no neighbour to talk to: keep to the exchange that was last agreed, as well as the region can."""

from collections.abc import Mapping

import numpy as np

from edge_agent.case import Case
from edge_agent.rolling.checking import Checked, checked
from edge_agent.schedule import Key
from edge_agent.solving.region import RegionSolver
from messages.penalty import FLOWS, Form, forms
from messages.rounds import QUANTUM, Array, Order, Task
from messages.system import Channel, channels

# Exponents of the weights. Heat and what the neighbours decide are held. The region's own draw of power and gas gives
# way first, since the source makes up for it. The rest follows.
HELD, DRAWN, FOLLOWING = 15, 10, -10
HEAT_MISSED_KW = 0.05
CHOICES, CORRECTIONS = 2, 4


def solve_alone(case: Case, agreed: Mapping[Key, Array]) -> Checked | None:
    """The verified schedule that keeps closest to the agreed heat. None if there is none."""
    name = case.regions[0].name
    rows = channels([port.boundary for port in case.boundaries], "staged")
    wanted = np.array([agreed[Key(name, "boundary", row.boundary.name, row.quantity)] for row in rows])
    wanted = wanted.reshape(len(rows), case.steps)
    is_heat = np.array([row.boundary.network == "heat" for row in rows], dtype=bool)
    is_pipe = is_heat & np.array([not row.boundary.lossless for row in rows], dtype=bool)
    stiffness = np.outer([_exponent(form, rows, name) for form in forms(name, rows)], np.ones(case.steps))
    solver, target, rounds = RegionSolver(case, "staged"), wanted.copy(), 0

    def solve(task: Task, **more: Array) -> Array | None:
        nonlocal rounds
        rounds += 1
        order = {"task": task, "target": np.round(target / QUANTUM) * QUANTUM, "stiffness": stiffness, **more}
        answer, _ = solver.answer(rounds, Order.model_validate(order))
        return answer.values.reshape(wanted.shape) if answer.outcome in ("solved", "inexact") else None

    best, least_missed_kw = None, np.inf
    solve("relax")
    for _ in range(CHOICES):
        if solve("decide", reopen=np.ones((1, case.steps)), direction=np.sign(wanted[is_pipe])) is None:
            break
        for _ in range(CORRECTIONS):
            if (values := solve("settle")) is None:
                break
            missed = (wanted - values) * is_heat[:, None]
            # The first step is the one that will be carried out.
            missed_kw = float(np.abs(missed[:, 0]).sum() + np.abs(missed).max(initial=0.0) / case.steps)
            if missed_kw < least_missed_kw and not (found := checked(case, solver.schedule(rounds))).faults:
                best, least_missed_kw = found, missed_kw
            if least_missed_kw < HEAT_MISSED_KW:
                return best
            # The method of multipliers: a finite weight alone would let heat give way to the other terms.
            target += missed
    return best


def _exponent(form: Form, rows: tuple[Channel, ...], region: str) -> int:
    if form.is_joint:
        return FOLLOWING
    is_inlet = rows[int(form.coefficients.argmax())].boundary.downstream == region
    if form.network == "heat" or is_inlet != (form.quantity in FLOWS):
        return HELD
    return DRAWN if is_inlet and form.quantity != "q_kvar" else FOLLOWING
