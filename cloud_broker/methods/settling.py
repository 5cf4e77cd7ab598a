"""Close the last kilowatts: freeze the multipliers, pin the regions to z, and move z to whoever cannot follow."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cloud_broker.methods.consensus import Side
from cloud_broker.methods.exchange import Exchange, Rounds
from messages.penalty import FLOWS, Form, is_decided
from messages.rounds import Array

# Exponents of the weights. Heat comes first, because nothing else can balance it.
# Power and gas follow the hubs, and voltages and pressures follow the flows.
HEAT_PIN, FLOW_PIN, FOLLOWER_PIN = 15, 11, 9
HARDEST_FLOW_PIN, HARDEST_PIN = 18, 23
MORE_SAY = 6
MISSED = 2e-5
# After this many rounds, what is still missed is at a limit, and no longer just lags behind.
SWEEP_ROUNDS = 3
LEAST_ROUNDS, MOST_ROUNDS = 8, 16


def settle(exchange: Exchange, sweep: bool = True) -> Rounds[bool]:
    """Returns whether the regions agreed. Leaves z at the last try, and multipliers and weights as they were."""
    consensus = exchange.consensus
    sides = list(consensus.sides.values())
    usual = [side.exponents for side in sides]
    # z is chosen in a metric of its own, in which a region's net import and its drops outweigh all else.
    # On a tree, that is a backward sweep of the flows and a forward sweep of the voltages, in one step.
    judges = [replace(side, exponents=side.exponents + sweep * MORE_SAY * side.where(_is_swept)) for side in sides]
    for side in sides:
        side.exponents = np.maximum(side.exponents, _pins(side))
    agreed, history = False, []
    for number in range(1, MOST_ROUNDS + 1):
        consensus.move_to(consensus.nearest([side.values for side in sides], judges))
        replies = yield from exchange.solve("settle", "settle")
        agreed = exchange.keep_if_agreed(replies)
        history.append(exchange.apart().max())
        if agreed or (number >= LEAST_ROUNDS and history[-1] > 0.7 * history[-3]):
            break
        for side, judge in zip(sides, judges, strict=True):
            # Misses add up along a feeder, so more regions must each miss by less.
            missed = np.abs(side.form_matrix @ (side.values - consensus.z[side.rows])) > MISSED * min(1, 4 / len(sides))
            limiting = missed & side.where(lambda form: form.is_joint or form.network == "heat")
            judge.exponents = np.minimum(judge.exponents + sweep * MORE_SAY * limiting, HARDEST_PIN)
            side.exponents = _harder(side, missed & (number >= SWEEP_ROUNDS), number)
    for side, exponents in zip(sides, usual, strict=True):
        side.exponents = exponents
    return agreed


def _is_swept(form: Form) -> bool:
    return form.is_joint and not form.at_source and form.network != "heat"


def _pins(side: Side) -> Array:
    heat, decided = side.where(lambda form: form.network == "heat"), side.where(is_decided)
    alone = side.where(lambda form: not form.is_joint)
    return np.asarray(np.where(heat, HEAT_PIN, np.where(decided, FLOW_PIN, FOLLOWER_PIN)) - 2.0 * alone)


def _harder(side: Side, at_limit: NDArray[np.bool_], number: int) -> Array:
    """Stiffer pins all round stop the creep towards lower cost. At a voltage limit, the flows have to give way."""
    flow = side.where(lambda form: form.quantity in FLOWS)
    general = np.maximum(side.exponents, np.minimum(_pins(side) + number, HEAT_PIN - 1))
    return np.asarray(
        np.minimum(general + at_limit * np.where(flow, 1, 4), np.where(flow, HARDEST_FLOW_PIN, HARDEST_PIN))
    )
