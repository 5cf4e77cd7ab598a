"""What ties a converter's steps together: on and off with start costs and minimum times, and ramps."""

from dataclasses import dataclass

import numpy as np

from edge_agent.case import Converter
from edge_agent.physics.faults import Fault, exceeded
from edge_agent.physics.model import KW_PER_MW, LIMIT_WEIGHT, OWN_LIMIT_WEIGHT, Expression, Model, before
from messages.rounds import Array


@dataclass(frozen=True)
class Commitment:
    """In each step, whether a converter is on, whether it has just started, and whether it has just stopped."""

    on: Expression = 1.0
    start: Expression = 0.0
    stop: Expression = 0.0


def add_commitment(model: Model, region: str, unit: Converter, available_kw: Array) -> Commitment:
    """on - on before = start - stop; the starts within min_up_hours add up to at most on, and likewise the stops.

    These rows are the convex hull of all whole patterns (Rajan and Takriti, 2005), so only `on` need be a binary.
    """
    if unit.min_input_kw == 0:
        return Commitment()
    case = model.case
    on = model.switch("unit")
    model.require(on >= 0, on <= (available_kw >= unit.min_input_kw))
    if held := min(case.steps_in(unit.held_hours), case.steps):
        _hold_initial_state(model, region, unit, on, held)
    up, down = (max(case.steps_in(hours), 1) for hours in (unit.min_up_hours, unit.min_down_hours))
    if not unit.start_cost and up == down == 1 and unit.ramp_kw_per_hour is None:
        return Commitment(on)
    start = model.variable()
    stop = start - on + before(on, float(unit.initially_on))
    model.require(
        start >= 0, stop >= 0, start @ _window(case.steps, up) <= on, stop @ _window(case.steps, down) <= 1 - on
    )
    model.pay(unit.start_cost / model.currency_per_unit, start)
    return Commitment(on, start, stop)


def _window(steps: int, length: int) -> Array:
    """Multiplied from the right, it sums each step with the `length - 1` before it."""
    return np.asarray(np.tri(steps, k=length - 1) - np.tri(steps, k=-1))


def _hold_initial_state(model: Model, region: str, unit: Converter, on: Expression, steps: int) -> None:
    state, key = ("on", "min_up_hours") if unit.initially_on else ("off", "min_down_hours")

    def describe(row: int, step: int, amount: float) -> Fault:
        label = f"{region}: {unit.name} cannot stay {state} for its {key}"
        return Fault(label, amount * KW_PER_MW, "kW", label, f"Lower its {key}, or check its initial_state_hours.")

    changed = 1 - on if unit.initially_on else on
    early = np.arange(model.case.steps) < steps
    model.require(unit.min_input_kw / KW_PER_MW * early * changed <= model.slack(1, OWN_LIMIT_WEIGHT, describe))


def limit_ramps(
    model: Model, region: str, unit: Converter, state: Commitment, taken: Expression, most_kw: Array
) -> None:
    """rise <= ramp (on - start) + most start - least stop, and its mirror image for a fall.

    A start or a stop is thus free of the ramp. This is the convex hull for two steps (Damci-Kurt et al., 2016).
    """
    if unit.ramp_kw_per_hour is None:
        return

    def describe(row: int, step: int, amount: float) -> Fault:
        label = f"{region}: {unit.name} has to exceed its ramp of {unit.ramp_kw_per_hour:g} kW per hour"
        return exceeded(label, amount * KW_PER_MW, "Raise its ramp_kw_per_hour, or check its initial_input_kw.")

    initial = unit.initial_input_kw / KW_PER_MW * unit.initially_on
    most = most_kw[None, :] / KW_PER_MW
    least = np.full(most.shape, unit.min_input_kw / KW_PER_MW)
    ramp = unit.ramp_kw_per_hour * model.case.step_hours / KW_PER_MW
    allowed = ramp * (state.on - state.start) + model.slack(1, LIMIT_WEIGHT, describe)
    rise = taken - before(taken, initial)
    model.require(
        rise <= allowed + most * state.start - before(least, initial) * state.stop,
        -rise <= allowed + before(most, initial) * state.stop - least * state.start,
    )
