"""One profile's model, in two stages.

A ridge regression gives the usual value for the time and the weather, with recent days weighing most. What it missed
lately then corrects it: in the latest step, over the last day, and at the same time yesterday. How much each of the
three counts depends on how far ahead the step is, and is learnt too.
"""

from typing import NamedTuple

import numpy as np

from messages.rounds import Array

HALF_LIFE_DAYS = 21
_ODD_ERROR = 1.5
"""An error over this many times the mean one counts as if it were no larger."""
_REWEIGHTINGS = 2
_PRIOR_HOURS = 30
_LEAD_HOURS = np.array([1, 2, 4, 8, 14, 24, 48])
"""The corrections are learnt for these, and are joined by straight lines."""


class Model(NamedTuple):
    coefficients: Array
    corrections: Array
    """For each of _LEAD_HOURS, the weights of the three errors."""
    lowest: float
    highest: float
    """Twice what it has seen. A profile that has never been negative is not forecast so."""

    def forecast(self, features: Array, values: Array, day_steps: int) -> Array:
        """For all rows of `features`. `values` are of its first rows, with NaN for gaps, and some may be known."""
        usual = features @ self.coefficients
        errors = values - usual[: len(values)]
        if not len(known := np.flatnonzero(~np.isnan(errors))):
            return np.clip(usual, self.lowest, self.highest)
        last = int(known[-1])
        ahead = np.arange(1, len(usual) - last)
        day = errors[max(last + 1 - day_steps, 0) : last + 1]
        yesterday = np.concatenate([np.zeros(day_steps - len(day)), np.nan_to_num(day)])[(ahead - 1) % day_steps]
        for weights, error in zip(self.corrections.T, (errors[last], np.nanmean(day), yesterday), strict=True):
            usual[last + 1 :] += error * np.interp(24 * ahead / day_steps, _LEAD_HOURS, weights)
        return np.clip(usual, self.lowest, max(self.highest, float(values[known].max())))


def fit(features: Array, penalties: Array, values: Array, day_steps: int) -> Model:
    """`values` has NaN for gaps, and at least one number."""
    known = ~np.isnan(values)
    age_days = (np.flatnonzero(known)[-1] - np.arange(len(values))) / day_steps
    recency = known * 0.5 ** (np.maximum(age_days, 0) / HALF_LIFE_DAYS) * 24 / day_steps
    target, weights = np.nan_to_num(values), recency
    for _ in range(_REWEIGHTINGS + 1):
        weighted = features.T * weights
        coefficients = np.linalg.solve(weighted @ features + np.diag(penalties), weighted @ target)
        errors = target - features @ coefficients
        # Huber's weights: one odd hour must not shape the weeks after it.
        usual_error = _ODD_ERROR * float(np.average(np.abs(errors), weights=recency)) + 1e-12
        weights = recency * usual_error / np.maximum(np.abs(errors), usual_error)
    errors = np.where(known, np.clip(errors, -4 * usual_error, 4 * usual_error), np.nan)
    low, high = float(values[known].min()), float(values[known].max())
    return Model(coefficients, _corrections(errors, day_steps), min(2 * low, 0.0), max(2 * high, 0.0))


def _corrections(errors: Array, day_steps: int) -> Array:
    known, filled = ~np.isnan(errors), np.nan_to_num(errors)
    day = np.ones(day_steps)
    day_mean = np.convolve(filled, day)[: len(errors)] / np.maximum(np.convolve(known, day)[: len(errors)], 1)
    shrinkage = _PRIOR_HOURS * day_steps / 24 * float(np.mean(filled[known] ** 2)) + 1e-12
    rows = []
    for hours in _LEAD_HOURS.tolist():
        ahead = max(round(hours * day_steps / 24), 1)
        back = day_steps * -(-ahead // day_steps)
        at = np.arange(back, len(errors))
        at = at[known[at] & known[at - ahead]]
        seen = np.column_stack([filled[at - ahead], day_mean[at - ahead], filled[at - back]])
        # With little history, an error fades over a few hours.
        prior = np.array([0.8 ** (24 * ahead / day_steps), 0.2 * min(hours / 4, 1), 0.1])
        rows.append(np.linalg.solve(seen.T @ seen + shrinkage * np.eye(3), seen.T @ filled[at] + shrinkage * prior))
    return np.array(rows)
