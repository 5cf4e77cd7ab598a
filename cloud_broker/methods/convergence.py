"""How far a run of ADMM rounds is from its optimum, judged from boundary values and masked totals alone."""

from collections import deque

import numpy as np

from cloud_broker.methods.consensus import Consensus
from messages.rounds import Array

# What an unmatched MW is taken to cost to put right: heat, in typical prices; the others, as a share of its multiplier.
HEAT_IMBALANCE_PRICE, CONGESTION_SHARE = 0.1, 0.3
# A cost that still falls is taken to fall by this many times its change over the last three rounds.
FALL_TO_COME = 5.0
ROUNDS_KEPT = 10
LEAST_SHARE_OF_TURNOVER = 0.01


class Progress:
    def __init__(self, consensus: Consensus, currency_per_unit: float) -> None:
        self._consensus, self._currency_per_unit = consensus, currency_per_unit
        self._estimates: deque[float] = deque(maxlen=3)
        self.answers: deque[list[Array]] = deque(maxlen=ROUNDS_KEPT)
        """Each side's values, in the last rounds."""

    def record(self, total_cost: float | None) -> None:
        consensus = self._consensus
        self.answers.append([side.values for side in consensus.sides.values()])
        if total_cost is not None:
            unmatched = float((consensus.prices() * consensus.mismatch()).sum())
            self._estimates.append(total_cost + self._currency_per_unit * unmatched)

    @property
    def estimate(self) -> float:
        """The total cost, with each mismatch bought at its multiplier. It converges long before the cost does."""
        return self._estimates[-1] if self._estimates else -np.inf

    @property
    def size(self) -> float:
        """What shares of the cost are taken of: the cost itself, unless that is next to nothing for such flows."""
        consensus = self._consensus
        turnover = self._currency_per_unit * np.abs(consensus.z[consensus.is_flow]).max(axis=0, initial=0.0).sum()
        return max(abs(self.estimate) if self._estimates else 0.0, LEAST_SHARE_OF_TURNOVER * float(turnover), 1e-9)

    def at_stake(self) -> float:
        """Roughly the share of the cost that stopping now would lose."""
        consensus = self._consensus
        if len(self._estimates) < 3:
            return np.inf
        priced = consensus.prices() * consensus.mismatch()
        networks = [block for block in consensus.blocks if not consensus.is_heat[block[0]]]
        congestion = sum(float(np.abs(priced[block].sum(axis=0)).sum()) for block in networks)
        heat = float(np.abs(consensus.mismatch()[consensus.is_heat].sum(axis=0)).sum())
        imbalance = max(HEAT_IMBALANCE_PRICE * heat, CONGESTION_SHARE * congestion)
        fall = FALL_TO_COME * (max(self._estimates) - min(self._estimates))
        return max(self._currency_per_unit * imbalance, fall) / self.size
