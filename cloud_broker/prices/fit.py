"""Warn when new prices are unlike the ones that they join, as spot prices are among prices with fees and tax."""

import math
from collections.abc import Mapping
from datetime import datetime

import numpy as np

from mries_common.tables.stamps import clock_of

_NEAREST_ROWS = 700
_OTHER_LEVEL = 1.4
_OTHER_PRICE_FOR_THE_SAME_TIME = 1.15


def fit_warnings(old: Mapping[datetime, float], new: Mapping[datetime, float]) -> list[str]:
    before = {clock_of(moment): price for moment, price in old.items() if not math.isnan(price)}
    after = {clock_of(moment): price for moment, price in new.items()}
    if not before:
        return []
    first, last = min(after), max(after)
    nearest = sorted(before, key=lambda moment: max(first - moment, moment - last))[: _NEAREST_ROWS + len(after)]
    theirs, ours = [before[moment] for moment in nearest], list(after.values())
    # One day's spot prices can be twice another's, but then their ranges still overlap.
    misfit = _differ(theirs, ours, _OTHER_LEVEL) and not (_is_within(theirs, ours) or _is_within(ours, theirs))
    if not misfit and len(shared := before.keys() & after.keys()) >= 12 and len(before) > len(shared):
        theirs, ours = ([prices[moment] for moment in shared] for prices in (before, after))
        misfit = _differ(theirs, ours, _OTHER_PRICE_FOR_THE_SAME_TIME)
    if not misfit:
        return []
    return [
        f"warning: the new prices are about {np.median(ours):.3g} per kWh, and those that were there about "
        f"{np.median(theirs):.3g}. Check that both have the same unit, and that both include fees and tax or "
        "neither does."
    ]


def _differ(one: list[float], other: list[float], ratio: float) -> bool:
    low, high = sorted(float(np.median(prices)) for prices in (one, other))
    return high - low > (1 - 1 / ratio) * max(abs(low), abs(high))


def _is_within(prices: list[float], others: list[float]) -> bool:
    low, high = np.quantile(others, [0.1, 0.9])
    return bool(low <= np.median(prices) <= high)
