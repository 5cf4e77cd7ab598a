"""How far a run of ADMM rounds is from its optimum, judged from boundary values and masked totals alone."""

from collections import deque

import numpy as np

from cloud_broker.methods.consensus import Consensus
from messages.rounds import Array

# What an unmatched MW is taken to cost to put right: heat, in typical prices; the others, as a share of its multiplier.
HEAT_IMBALANCE_PRICE, CONGESTION_SHARE = 0.1, 0.3
# A cost that still falls is taken to fall by this many times its change over the last three rounds.
FALL_TO_COME = 5.0
MOST_AVERAGED = 6
LEAST_SHARE_OF_TURNOVER = 0.01


class Progress:
    def __init__(self, consensus: Consensus, currency_per_unit: float) -> None:
        self._consensus, self._currency_per_unit = consensus, currency_per_unit
        self._estimates: deque[float] = deque(maxlen=3)
        self._answers: deque[list[Array]] = deque(maxlen=MOST_AVERAGED)

    def record(self, total_cost: float | None) -> None:
        consensus = self._consensus
        self._answers.append([side.values for side in consensus.sides.values()])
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
        imbalance = max(HEAT_IMBALANCE_PRICE * self._heat_imbalance(), CONGESTION_SHARE * congestion)
        fall = FALL_TO_COME * (max(self._estimates) - min(self._estimates))
        return max(self._currency_per_unit * imbalance, fall) / self.size

    def _heat_imbalance(self) -> float:
        return float(np.abs(self._consensus.mismatch()[self._consensus.is_heat].sum(axis=0)).sum())

    def average(self) -> None:
        """Replace the regions' last answers by the mean of as many recent ones as balances heat best.

        ADMM spirals in on its optimum, so a mean lies nearer. With binaries held, each region can meet its own mean.
        """

        def imbalance_with(count: int) -> float:
            recent = list(self._answers)[-count:]
            for index, side in enumerate(self._consensus.sides.values()):
                side.values = np.mean([answers[index] for answers in recent], axis=0)
            return self._heat_imbalance()

        imbalance_with(min(range(1, len(self._answers) + 1), key=imbalance_with))
