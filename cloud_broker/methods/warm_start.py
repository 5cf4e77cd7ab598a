"""What one plan hands to the next: the aggregator's state at the end of its relaxation."""

from typing import Literal

import numpy as np

from cloud_broker.methods.consensus import Consensus
from messages.system import Frozen

Rows = tuple[tuple[float, ...], ...]


class WarmStart(Frozen):
    """Matrices have one column per step, but for the slopes."""

    format: Literal[1] = 1
    channels: tuple[str, ...]
    z: Rows
    prices: Rows
    """In currency, since the typical price moves with the horizon."""
    exponents: dict[str, Rows]
    slopes: dict[str, Rows]
    size: int
    """The exponent of a typical region's flows."""
    steps_per_day: int
    gate: str | None = None
    """The region that handed over the grid connection. The site's import is then the last row."""
    finest: int = 0
    """As `Order.finest`, for the first round. Its answers say how rough the next plan may be."""

    @staticmethod
    def of(consensus: Consensus, price_scale: float, size: int, steps_per_day: int) -> "WarmStart":
        return WarmStart(
            channels=_labels(consensus),
            z=tuple(map(tuple, consensus.z.tolist())),
            prices=(price_scale * consensus.prices()).tolist(),
            exponents={name: side.exponents.tolist() for name, side in consensus.sides.items()},
            slopes={name: slopes.tolist() for name, slopes in consensus.slopes.items()},
            size=size,
            steps_per_day=steps_per_day,
            gate=consensus.gate,
            finest=consensus.finest,
        )

    def shifted(self, steps_forward: int, new_length: int) -> "WarmStart":
        """For another horizon. A new step takes the same time of the last day, or else the nearest step."""
        if not self.z:
            return self
        known, day = len(self.z[0]), self.steps_per_day
        columns = np.maximum(steps_forward + np.arange(new_length), 0)
        earlier = known - day + (columns - known) % day if known >= day else known - 1
        columns = np.where(columns < known, columns, earlier)

        def moved(rows: Rows) -> Rows:
            return tuple(tuple(row[column] for column in columns) for row in rows)

        exponents = {name: moved(rows) for name, rows in self.exponents.items()}
        return self.model_copy(update={"z": moved(self.z), "prices": moved(self.prices), "exponents": exponents})

    def fits(self, consensus: Consensus) -> bool:
        same_system = self.channels == _labels(consensus) and self.exponents.keys() == consensus.sides.keys()
        return same_system and np.shape(self.z) == (len(self.channels) + bool(self.gate), consensus.steps)

    def restore(self, consensus: Consensus, price_scale: float) -> None:
        consensus.z, consensus.finest = np.array(self.z), self.finest
        consensus.set_prices(np.array(self.prices) / price_scale)
        consensus.use_slopes({name: np.array(rows) for name, rows in self.slopes.items()})
        for name, side in consensus.sides.items():
            side.values = consensus.z[side.rows]
            side.exponents = np.reshape(self.exponents[name], side.exponents.shape)


def _labels(consensus: Consensus) -> tuple[str, ...]:
    return tuple(f"{b.name}|{b.upstream}|{b.downstream}|{quantity}" for b, quantity in consensus.channels if b.upstream)
