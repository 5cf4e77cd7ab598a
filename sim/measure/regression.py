"""Learn, from the first steps of a run, which of the series that an observer sees follow a load."""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from messages.rounds import Array

_FALSE_FINDS = 1e-3
"""The accepted chance that one of all the series passes the first test by luck."""
_MOST_SERIES = 6
_LEAST_DAYS = 2
_EXACT = 1e-4
"""As a share of the load. Differences between smaller errors mean nothing."""


class Known(NamedTuple):
    """All that an observer is told of a load: its first steps, and its mean and standard deviation in the rest."""

    first_kw: Array
    mean_kw: float
    deviation_kw: float

    @classmethod
    def of(cls, load_kw: Array, training_steps: int) -> Self:
        first_kw, later_kw = np.split(load_kw, [training_steps])
        return cls(first_kw.copy(), float(later_kw.mean()), float(later_kw.std()))

    def parts(self, steps: int) -> Iterator[tuple[NDArray[np.intp], float, float]]:
        """The first steps and the rest, each with its mean and deviation."""
        if first := len(self.first_kw):
            yield np.arange(first), float(self.first_kw.mean()), float(self.first_kw.std())
        yield np.arange(first, steps), self.mean_kw, self.deviation_kw

    def centred(self, kw: Array) -> Array:
        """Shifted to the right mean, in the first steps and in the rest."""
        first, later = np.split(kw, [len(self.first_kw)])
        shift = (self.first_kw - first).sum() / max(len(first), 1)
        return np.concatenate([first + shift, later + self.mean_kw - later.mean()])

    def least_later_error(self, trials_kw: Array) -> Array:
        """For each row, a lower bound on its root mean square error after the first steps."""
        later = trials_kw[:, len(self.first_kw) :]
        return np.asarray(np.hypot(later.mean(axis=1) - self.mean_kw, later.std(axis=1) - self.deviation_kw))


def guess(times: Sequence[str], step_hours: float, known: Known) -> Array:
    """In each step, the mean of the other first steps at that time of a like day. Flat if there are too few."""
    first = len(known.first_kw)
    if first * step_hours < 24 * _LEAST_DAYS:
        return known.centred(np.zeros(len(times)))
    moments = [datetime.fromisoformat(time) for time in times]
    minutes = np.array([60 * moment.hour + moment.minute for moment in moments])
    is_weekend = np.array([moment.weekday() >= 5 for moment in moments])
    usual_kw, own_kw = np.full(len(times), known.first_kw.mean()), np.pad(known.first_kw, (0, len(times) - first))
    for slots in (minutes, 2 * minutes + is_weekend):
        sums_kw = np.bincount(slots, own_kw)[slots] - own_kw
        counts = np.bincount(slots[:first], minlength=slots.max() + 1)[slots] - (np.arange(len(times)) < first)
        usual_kw = np.where(counts > 0, sums_kw / np.maximum(counts, 1), usual_kw)
    return known.centred(usual_kw)


def improved(estimate_kw: Array, series: Array, known: Known) -> Array:
    """Forward selection: add the series that helps most, for as long as one helps by more than luck would.

    A series must lower the error in the first steps, by Bonferroni's rule, with each error taken less what the one
    before it predicts. It must fit the later mean and deviation. And it must help where it was not fitted.
    """
    true_kw, first = known.first_kw, len(known.first_kw)
    size_kw = max(np.abs(true_kw).max(initial=0.0), abs(known.mean_kw), known.deviation_kw)
    if not (size_kw and first):
        return estimate_kw
    exact_kw = _EXACT * size_kw
    # A plain copy needs no fitting, so it is found even if the load stood still in the first steps.
    if (is_copy := _rms(series[:, :first] - true_kw) + known.least_later_error(series) < exact_kw).any():
        return known.centred(series[is_copy.argmax()])
    series = series / np.maximum(np.abs(series).max(axis=1, keepdims=True), np.finfo(float).tiny)
    basis = np.vstack([np.ones_like(estimate_kw), estimate_kw / size_kw])[: 1 + (estimate_kw[:first].std() > exact_kw)]
    for freedom in range(first - len(basis) - 1, 0, -1)[:_MOST_SERIES]:
        fitting = np.linalg.pinv(basis[:, :first], rcond=_EXACT)
        fitted_kw, novel = true_kw @ fitting @ basis, series - series[:, :first] @ fitting @ basis
        errors_kw, spreads = true_kw - fitted_kw[:first], (novel[:, :first] ** 2).sum(axis=1)
        weights = np.divide(novel[:, :first] @ errors_kw, spreads, out=0 * spreads, where=spreads > first * _EXACT**2)
        trials_kw = fitted_kw + weights[:, None] * novel
        left_kw = true_kw - trials_kw[:, :first]
        memory = max(errors_kw[1:] @ errors_kw[:-1], 0.0) / (errors_kw @ errors_kw + exact_kw**2)
        before_kw, after_kw = (
            np.abs(kw[..., 1:] - memory * kw[..., :-1]).mean(axis=-1) + exact_kw for kw in (errors_kw, left_kw)
        )
        is_clear = freedom * np.log(before_kw / after_kw) > math.log(len(series) / _FALSE_FINDS)
        holds_later = known.least_later_error(trials_kw) <= 3 * (_rms(left_kw) + exact_kw)
        if not (passed := np.flatnonzero(is_clear & holds_later)).size:
            break
        chosen = passed[_rms(left_kw[passed]).argmin()]
        basis = np.vstack([basis, series[chosen]])
        if _helps_elsewhere(basis[:, :first], estimate_kw[:first], true_kw):
            estimate_kw = known.centred(trials_kw[chosen])
    return estimate_kw


def _helps_elsewhere(basis: Array, estimate_kw: Array, true_kw: Array) -> bool:
    """Whether a fit to any two thirds of the steps beats the estimate in the other third, apart from its level."""
    for held in np.array_split(np.arange(len(true_kw)), 3):
        weights = np.delete(true_kw, held) @ np.linalg.pinv(np.delete(basis, held, axis=1), rcond=_EXACT)
        if (weights @ basis - true_kw)[held].std() > (estimate_kw - true_kw)[held].std() + _EXACT * np.abs(
            true_kw
        ).max():
            return False
    return True


def _rms(values: Array) -> Array:
    return np.asarray(np.sqrt((values**2).mean(axis=-1)))
