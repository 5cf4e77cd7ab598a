"""Close the last kilowatts: freeze the multipliers, pin the regions to z, and move z to whoever cannot follow."""

from dataclasses import replace

import numpy as np

from cloud_broker.methods.consensus import Side
from cloud_broker.methods.exchange import Exchange, Rounds
from messages.penalty import FLOWS
from messages.rounds import Array

# Heat comes first, because nothing else can balance it. Power and gas follow the hubs, and voltages the flows.
HEAT_PIN, FLOW_PIN, FOLLOWER_PIN, HARDEST_PIN = 15, 11, 9, 23
SAY = 6
MARGIN = 1.5
WIDEST = 0.001
MISSED = 2e-5
MOST_ROUNDS = 14


def settle(exchange: Exchange, sweep: bool, insist: bool) -> Rounds[bool]:
    """Returns whether the regions agreed. Leaves z at the last try, and multipliers and weights as they were."""
    consensus = exchange.consensus
    sides = list(consensus.sides.values())
    usual = [side.exponents for side in sides]
    # z is chosen in a metric of its own, in which a region's net import and its drops outweigh all else.
    # On a tree, that is a backward sweep of the flows and a forward sweep of the voltages, in one step.
    say = [
        side.exponents + sweep * SAY * side.where(lambda f: f.is_joint and not f.at_source and f.network != "heat")
        for side in sides
    ]
    for side in sides:
        side.exponents = np.maximum(side.exponents, _pins(side))
    margins = consensus.margins
    consensus.set_margins(np.zeros_like(margins))
    agreed, history = False, []
    for number in range(MOST_ROUNDS):
        judges = [replace(side, exponents=exponents) for side, exponents in zip(sides, say, strict=True)]
        consensus.move_to(consensus.nearest([side.values for side in sides], judges))
        replies = yield from exchange.solve("settle", "settle")
        agreed = exchange.keep_if_agreed(replies)
        history.append(exchange.apart().max())
        if agreed or (number >= 4 and history[-1] > 0.7 * history[-3]):
            break
        for index, side in enumerate(sides):
            missed = np.abs(side.form_matrix @ (side.values - consensus.z[side.rows])) > MISSED * min(1, 4 / len(sides))
            limiting = missed & side.where(lambda form: form.is_joint or form.network == "heat")
            say[index] = np.minimum(say[index] + sweep * SAY * limiting, HARDEST_PIN)
            side.exponents = np.maximum(side.exponents, np.minimum(_pins(side) + number + 1, HEAT_PIN - 1))
            if number and insist:
                # A voltage or pressure that is still missed is at its limit, so the flows have to give way.
                potential = side.where(lambda form: form.quantity not in FLOWS)
                harder = side.exponents + missed * np.where(potential, 4, 1)
                side.exponents = np.minimum(
                    harder, np.where(potential, HARDEST_PIN, np.maximum(side.exponents, HEAT_PIN))
                )
    for side, exponents in zip(sides, usual, strict=True):
        side.exponents = exponents
    exchange.unsettled = exchange.apart(), exchange.apart(heat_only=True)
    if not agreed:
        consensus.set_margins(margins + _wider_margins(exchange))
    return agreed


def _wider_margins(exchange: Exchange) -> Array:
    """A power or gas value that will not settle is at a limit, which the next polish must keep clear of.

    The multiplier's sign tells on which side the limit lies.
    """
    consensus = exchange.consensus
    mismatch, widths = np.abs(consensus.mismatch()), np.zeros_like(consensus.z)
    for block in consensus.blocks:
        widths[block] = np.minimum(MARGIN * mismatch[block].max(axis=0), WIDEST)
    return np.asarray(widths * np.sign(consensus.prices()) * (exchange.apart() > 1) * ~consensus.is_heat[:, None])


def _pins(side: Side) -> Array:
    heat = side.where(lambda form: form.network == "heat")
    decided = side.where(lambda form: form.quantity in ("p_kw", "flow_kw"))
    alone = side.where(lambda form: not form.is_joint)
    return np.where(heat, HEAT_PIN, np.where(decided, FLOW_PIN, FOLLOWER_PIN)) - 2.0 * alone
