"""Part-load curves as a case gives them: polynomials, read at the ends of equal segments."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from edge_agent.devices.device import Mistake
from messages.rounds import Array

MAX_SEGMENTS = 100
MAX_COEFFICIENTS = 10


def breakpoints_kw(max_kw: float, segments: int) -> Array:
    return np.linspace(0.0, max_kw, segments + 1)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    return np.asarray(np.polynomial.polynomial.polyval(x, coefficients))


@lru_cache(maxsize=1024)
def corners(max_kw: float, segments: int, coefficients: tuple[float, ...]) -> tuple[tuple[float, float], ...]:
    """Each breakpoint, with the polynomial there. Plain numbers are quicker than arrays for the control layer."""
    kw = breakpoints_kw(max_kw, segments)
    return tuple(zip(kw.tolist(), polynomial(coefficients, kw).tolist(), strict=True))


def along(xs: Sequence[float], ys: Sequence[float], x: float) -> float:
    """As `np.interp`, for one number."""
    after = bisect_left(xs, x)
    if after in (0, len(xs)):
        return ys[min(after, len(xs) - 1)]
    return ys[after] - (ys[after] - ys[after - 1]) * (xs[after] - x) / (xs[after] - xs[after - 1])


def oversized(segments: int, curves: Iterable[Sequence[float]]) -> Mistake | None:
    if segments > MAX_SEGMENTS:
        return Mistake("segments", f"{segments} are over the limit of {MAX_SEGMENTS}. Use fewer")
    if any(len(curve) > MAX_COEFFICIENTS for curve in curves):
        return Mistake("", f"a curve is over the limit of {MAX_COEFFICIENTS} coefficients. Use fewer")
    return None
