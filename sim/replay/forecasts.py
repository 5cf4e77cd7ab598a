"""Seeded forecasts of loads and renewables, which get better as their time comes nearer.

Each step brings news that revises the forecast of the next 24 hours by a normal share of the true value. The error of
a forecast is the sum of the news still to come: none for the present step, and a standard deviation that grows with
the root of the lead time until it is `day_ahead_error` a day ahead. One piece of news moves neighbouring hours alike.
"""

import math
import zlib
from collections.abc import Iterator

import numpy as np

from edge_agent.case import Case
from edge_agent.devices.device import Device
from edge_agent.schema import Part
from messages.rounds import Array
from sim.measure.planner import forecast_decimals

CORRELATION_HOURS = 6.0


class Forecasts:
    def __init__(self, case: Case, day_ahead_error: float, seed: int) -> None:
        self._case, self._day = case, case.steps_in(24)
        self._errors = {
            name: day_ahead_error * self._unit_errors(np.random.default_rng([seed, zlib.crc32(ascii(name).encode())]))
            for name in sorted(uncertain_columns(case))
        }

    def _unit_errors(self, random: np.random.Generator) -> Array:
        """By the step that is forecast, and by the lead in steps from 0 to a day."""
        news = random.standard_normal((self._case.steps, self._day))
        kept = math.exp(-self._case.step_hours / CORRELATION_HOURS)
        for step in range(1, self._case.steps):
            news[step, 1:] = kept * news[step - 1, :-1] + math.sqrt(1 - kept**2) * news[step, 1:]
        return np.pad(np.cumsum(news, axis=1), ((0, 0), (1, 0))) / math.sqrt(self._day)

    def made_at(self, step: int, steps: int) -> dict[str, Array]:
        """The uncertain columns for `steps` steps from `step`."""
        leads = np.arange(steps)
        shares = {unit.profile for unit in self._case.generators}
        forecasts = {}
        for name, errors in self._errors.items():
            whole = self._case.series(name)
            truth = whole[step : step + steps]
            factor = np.maximum(1 + errors[step + leads, np.minimum(leads, self._day)], 0.0)
            noisy = np.round(truth * factor, forecast_decimals(whole))
            # No generator is forecast to exceed its rating.
            noisy = np.minimum(noisy, max(whole.max(), 1.0)) if name in shares else noisy
            forecasts[name] = np.where(factor == 1, truth, noisy)
        return forecasts


def uncertain_columns(case: Case) -> set[str]:
    """Those of loads, generators and sources. One that also serves as a price or as another limit is known."""
    uses = list(profile_uses(case))
    return {name for name, uncertain in uses if uncertain} - {name for name, uncertain in uses if not uncertain}


def profile_uses(part: Part) -> Iterator[tuple[str, bool]]:
    """Each column that it names, and whether that use is of a load or a renewable."""
    uncertain = part.uncertain if isinstance(part, Device) else ("profile",)
    for key, profile in part.profile_items():
        if isinstance(profile, str):
            yield profile, key in uncertain or key.startswith("loads.")
    for _, value in part:
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, Part):
                yield from profile_uses(item)
