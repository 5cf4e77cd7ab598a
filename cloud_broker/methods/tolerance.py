"""How far apart two sides may stay in a plan whose loads are only forecasts.

The grid makes up any mismatch of power, and the plant that balances heat any mismatch of heat, just as they make up
for the forecasts' errors. So such a plan need be no more exact than its forecasts.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from messages.penalty import WIRE_PER_MODEL_UNIT
from messages.rounds import MOST_FINEST, QUANTUM, Answer, Array
from messages.system import Boundary, Channel

POWER_SHARE, HEAT_SHARE = 0.5, 1.0
"""Of the site's errors. A mismatch of power uses up the reserve that a plan keeps for them."""
DEAR_PEAK_HOURS = 64.0
"""Where a kW of peak costs more than so many hours at a typical price, every kW counts, and power must match."""
LATER_STEPS = 3.0
"""How much looser the steps are that the next plan will replace."""
DIGITS_BELOW = 3
"""Flows are sent to this many bits below the tolerance."""
_PRESSURE_PERMILLE = 1.0


class Operation(NamedTuple):
    """What makes a run a plan of the loop."""

    due_steps: int
    """Those that are carried out before the next plan."""
    step_hours: float
    effort: float = 1.0


class Tolerance(NamedTuple):
    rows: Array
    """The mismatch that each channel may keep, in wire units. 0 is for an exact match."""
    power_kw: float
    due_steps: int
    finest: int
    """As `Order.finest`. 0 if any flow must match exactly."""

    def allowed(self, rows: int, steps: int) -> Array:
        """A row beyond the channels is the site's import."""
        by_row = np.append(self.rows, self.power_kw)[:rows]
        return np.outer(by_row, np.where(np.arange(steps) < self.due_steps, 1.0, LATER_STEPS))


def tolerance_of(channels: Sequence[Channel], first: Mapping[str, Answer], operation: Operation) -> Tolerance | None:
    """From the regions' first answers. None if no board has meters."""
    errors = {name: answer.errors for name, answer in first.items() if answer.errors is not None}
    if any(told.shape != (3, 1) or told.min() < 0 for told in errors.values()):
        raise ValueError("a region's errors are not three numbers from 0")
    # Hubs err independently.
    power_kw, heat_kw = (math.hypot(*(told[row, 0] for told in errors.values())) for row in (0, 1))
    if not power_kw:
        return None
    peaks = (answer.grid_prices[1].max() for answer in first.values() if answer.grid_prices is not None)
    peak_hours = max(peaks, default=0.0) / WIRE_PER_MODEL_UNIT * operation.step_hours
    power_kw, heat_kw = POWER_SHARE * power_kw * (peak_hours < DEAR_PEAK_HOURS), HEAT_SHARE * heat_kw
    balanced = joined_by_pipes(
        [row.boundary for row in channels], {name for name, told in errors.items() if told[2, 0]}
    )
    slopes = (np.abs(answer.slopes).max(initial=0.0) for answer in first.values() if answer.slopes is not None)
    potentials = {"voltage_sq_permille": power_kw * max(slopes, default=0), "pressure_sq_permille": _PRESSURE_PERMILLE}
    heat = {row: heat_kw * (row.boundary.upstream in balanced) for row in channels if row.boundary.network == "heat"}
    rows = [heat.get(row, potentials.get(row.quantity, power_kw)) for row in channels if row.boundary.upstream]
    finest = math.frexp(min([power_kw, *heat.values()]) / QUANTUM)[1] - 1 - DIGITS_BELOW
    return Tolerance(np.array(rows), power_kw, operation.due_steps, min(max(finest, 0), MOST_FINEST))


def joined_by_pipes(boundaries: Sequence[Boundary], regions: set[str]) -> set[str]:
    """These regions, and all that heat pipes join them to."""
    pipes = [{edge.upstream, edge.downstream} for edge in boundaries if edge.network == "heat"]
    while more := set().union(*(ends for ends in pipes if ends & regions)) - regions:
        regions = regions | more
    return regions
