"""Whole cents that add up."""

import math
from collections.abc import Sequence
from typing import Any


def cents(amount: float) -> int:
    return round(round(100 * amount, 6))


def whole(amount: float) -> float:
    """To the cent."""
    return cents(amount) / 100


def apportioned(exact_cents: Sequence[float], total: int, ties: Sequence[Any] | None = None) -> list[int]:
    """Round so that the sum is `total`, which must be within a cent of the exact sum.

    Spare cents go to the largest remainders. Of equal remainders, the one with the lowest of `ties` comes first.
    """
    exact = [round(amount, 6) for amount in exact_cents]
    rounded = [math.floor(amount) for amount in exact]
    order = sorted(range(len(exact)), key=lambda i: (round(rounded[i] - exact[i], 6), ties[i] if ties else i))
    spare = total - sum(rounded)
    if not 0 <= spare <= len(exact):
        raise ValueError(f"amounts of {math.fsum(exact)} cents cannot be rounded to {total}")
    for index in order[:spare]:
        rounded[index] += 1
    return rounded
