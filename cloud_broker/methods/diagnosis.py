"""Find out whether regions that are each feasible alone can be feasible together.

The regions run the same ADMM, but minimize by how much their limits give way. Only the masked total of that, and
the step at which a region falls short, reach the aggregator.
"""

from collections.abc import Callable

import numpy as np

from cloud_broker.methods.consensus import Consensus
from cloud_broker.methods.exchange import Exchange, FinishedError, Rounds
from cloud_broker.methods.weights import Weights

MOST_ROUNDS = 80
# Weighted kW, summed over the horizon.
NOTICEABLE = 0.02
# A slack costs about ten times the price differences that the usual weights suit.
STIFFER = 4


def diagnose(exchange: Exchange, fresh_consensus: Callable[[], Consensus]) -> Rounds[None]:
    """Ends the run if the case is infeasible, and otherwise leaves the exchange as it was."""
    usual = exchange.consensus
    exchange.consensus = consensus = fresh_consensus()
    consensus.z = usual.z
    consensus.receive_from(usual)
    for side in consensus.sides.values():
        side.exponents = side.exponents + STIFFER
    weights = Weights(consensus, np.zeros(consensus.steps), adaptive=True)
    totals = [np.inf] * 3
    for _ in range(MOST_ROUNDS):
        replies = yield from exchange.solve("diagnose", "diagnose")
        consensus.update()
        weights.rebalance(np.ones((len(consensus.z), 1)))
        totals.append(np.inf if replies.total is None else replies.total)
        apart, recent = exchange.apart().max(), totals[-4:]
        steady = apart < 5 and max(recent) < np.inf and np.ptp(recent) < 1e-3 * totals[-1]
        if steady or (apart < 5 and totals[-1] < NOTICEABLE):
            break
    short = [(name, answer.step) for name, answer in replies.answers.items() if answer.step is not None]
    if short and totals[-1] > NOTICEABLE:
        least = None if steady else (yield from exchange.bound("diagnose", "prove", consensus.prices()))
        if steady or (least is not None and least > NOTICEABLE):
            raise FinishedError(exchange.infeasible(short, "with what the other regions can give"))
    exchange.consensus = usual
