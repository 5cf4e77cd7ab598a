"""A hub's cost alone: its least cost over a period, with hindsight and without the heat network.

A long period is solved a few days at a time, so that memory does not grow with its length. Only the peak ties all
its days together. So the peak that is worth paying for is found first, with on/off choices relaxed.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edge_agent.billing.alone_case import LastResorts, case_alone, with_last_resorts
from edge_agent.billing.stretches import States, during, states_after, with_devices
from edge_agent.billing.window import Window, solved_window
from edge_agent.case import Case, Region
from edge_agent.schedule import DECISIONS, Key, Schedule
from edge_agent.verify import Verification, verify
from messages.rounds import Array
from messages.settlement.prices import PeriodPrices

_GAP, _GAP_OF_A_WINDOW = 1e-4, 2e-3
_WINDOW_STEPS, _MOST_WINDOW_STEPS, _LOOKAHEAD_HOURS = 96, 288, 24
_TRIED_PEAKS = np.array([0.04, 0.1, 0.2, 0.35, 0.6])
"""Shares of the way from the lowest peak that a window pays for to the highest that it has any use for."""
_AMPLE_KW = 1e6


class Alone(NamedTuple):
    cost: float
    case: Case
    """A whole case, whose least cost that is."""
    verification: Verification
    """Of the schedule that has this cost."""


def cost_alone(case: Case, region: Region, prices: PeriodPrices) -> Alone:
    """`prices` are those of `PeriodPrices.for_hub_alone`. The cost is by the exact physics, as the site's is."""
    alone, backup_price = case_alone(case, region, prices), prices.backup_heat
    if alone.steps <= _window_steps(alone)[0]:
        return _carried_out(alone, backup_price, prices.peak_so_far_kw, _GAP)[0]
    planned_kw = _peak_worth_paying_kw(alone, backup_price) if prices.peak_per_kw else 0.0
    first, reached_kw = _carried_out(alone, backup_price, planned_kw, _GAP_OF_A_WINDOW)
    if prices.peak_per_kw * (reached_kw - planned_kw) <= _GAP_OF_A_WINDOW * abs(first.cost):
        return first
    # On/off choices have forced a higher peak, which the days before it could have used too.
    return min(first, _carried_out(alone, backup_price, reached_kw, _GAP_OF_A_WINDOW)[0], key=lambda each: each.cost)


def _carried_out(case: Case, backup_price: Array, peak_kw: float, gap: float) -> tuple[Alone, float]:
    """The windows joined, if this peak is taken as paid for. Also the peak that they reach."""
    decisions: dict[Key, Array] = defaultdict(lambda: np.zeros(case.steps))
    last_resorts: LastResorts = defaultdict(lambda: np.zeros(case.steps))
    for steps, window, _ in _windows(case, backup_price, peak_kw, gap):
        kept, solved = steps.stop - steps.start, window.solved
        for key, kw in solved.series.items():
            if (key.kind, key.quantity) in DECISIONS:
                decisions[key][steps] = kw[:kept]
        for need, kw in solved.last_resorts.items():
            if kw[:kept].any():
                last_resorts[need][steps] = kw[:kept]
        peak_kw = max(peak_kw, float(solved.import_kw[:kept].max()))
    helped, keys = with_last_resorts(case, last_resorts, backup_price, np.zeros(case.steps))
    verification = verify(
        helped, Schedule(case.times, decisions | {keys[need]: kw for need, kw in last_resorts.items()})
    )
    assert verification.cost is not None
    return Alone(verification.cost.total, helped, verification), peak_kw


def _peak_worth_paying_kw(case: Case, backup_price: Array) -> float:
    """Each window's cost is a curve over the peak that it may use. Their sum, with the charge, has a lowest point."""
    curves = []
    for steps, window, paid_kw in _windows(case, backup_price, case.prices.peak_so_far_kw, None):
        held, free = window.solved, window.solve(_AMPLE_KW)
        low_kw, high_kw = (max(float(solved.import_kw.max()), paid_kw) for solved in (held, free))
        points = {high_kw: free.cost, low_kw: held.cost}
        if held.cost - free.cost > _GAP * abs(held.cost) and high_kw > low_kw:
            points |= {kw: window.solve(kw - paid_kw).cost for kw in low_kw + (high_kw - low_kw) * _TRIED_PEAKS}
        peaks_kw, costs = np.transpose(sorted(points.items()))
        curves.append((peaks_kw, costs * (steps.stop - steps.start) / len(held.import_kw)))
    candidates = np.maximum(np.concatenate([kw for kw, _ in curves]), max(kw[0] for kw, _ in curves))
    totals = case.prices.peak_per_kw * candidates + sum(np.interp(candidates, *curve) for curve in curves)
    return float(candidates[totals.argmin()])


def _window_steps(case: Case) -> tuple[int, int]:
    """How many steps are solved at once, and how many of those are kept."""
    lookahead = min(case.steps_in(_LOOKAHEAD_HOURS), _MOST_WINDOW_STEPS // 2)
    length = max(_WINDOW_STEPS, 2 * lookahead)
    return length, length - lookahead


def _windows(
    case: Case, backup_price: Array, peak_kw: float, gap: float | None
) -> Iterator[tuple[slice, Window, float]]:
    """Each with the steps that are kept of it, and the peak that was paid for before it."""
    length, kept = _window_steps(case)
    states: States = {}
    for start in range(0, max(case.steps - length, 0) + kept, kept):
        is_last, steps = start + length >= case.steps, slice(start, start + length)
        prices = case.prices.model_copy(update={"peak_so_far_kw": peak_kw})
        part = during(case, steps).model_copy(update={"prices": prices})
        if states or not is_last:
            part = _started(part, states, is_last)
        window, count = solved_window(part, backup_price[steps], gap), part.steps if is_last else kept
        yield slice(start, start + count), window, peak_kw
        states = states_after(part, window.solved.series, count)
        peak_kw = max(peak_kw, float(window.solved.import_kw[:count].max()))


def _started(case: Case, states: States, is_last: bool) -> Case:
    return with_devices(case, lambda device, key: device.starting_from(states.get(key, {}), case, last=is_last))
