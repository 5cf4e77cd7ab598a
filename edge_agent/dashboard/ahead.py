"""What the plan does next with each device, and the price or load that goes with it."""

from collections.abc import Iterator
from datetime import datetime
from itertools import groupby
from typing import NamedTuple

import numpy as np

from edge_agent.case import Carrier, Case
from edge_agent.dashboard.expected import PRICE, planned
from edge_agent.devices.device import LEVEL, Device
from edge_agent.rolling.plan import Plan
from edge_agent.schedule import Key, key_of
from messages.rounds import Array
from messages.timeline import Span, moment_at
from mries_common.pages.words import figure, rounded

MOST_SHOWN = 6
_IDLE_SHARE, _IDLE_KW = 0.03, 0.05
_NOTABLE_SHARE = 0.05


class Stretch(NamedTuple):
    """Steps in a row in which a device runs in one direction."""

    start: datetime
    end: datetime
    device: str
    text: str
    circumstance: str


def coming_up(case: Case, plan: Plan | None, now: datetime) -> list[Stretch]:
    if plan is None or (present := plan.step_at(now)) is None:
        return []
    rest = Span(plan.first + present * plan.step_minutes, plan.span.steps - present, plan.step_minutes)
    # What the weather decides is no news.
    devices = [device for device in case.regions[0].devices if not device.uncertain]
    stretches = (stretch for device in devices for stretch in _stretches(case, plan, device, rest))
    return sorted(stretches, key=lambda stretch: stretch.start)[:MOST_SHOWN]


def _stretches(case: Case, plan: Plan, device: Device, span: Span) -> Iterator[Stretch]:
    region = case.regions[0].name
    rows = [np.nan_to_num(planned(plan, key_of(region, device, each), span)).tolist() for each in device.decisions]
    kw = np.array([device.power_of(dict(zip(device.decisions, step, strict=True))) for step in zip(*rows, strict=True)])
    signs = np.sign(kw) * (np.abs(kw) > max(_IDLE_KW, _IDLE_SHARE * np.abs(kw).max()))
    for sign, run in groupby(range(span.steps), key=lambda step: signs[step]):
        if sign:
            first, *_, last = 2 * list(run)
            during = slice(first, last + 1)
            least, most = (rounded(float(each)) for each in (np.abs(kw[during]).min(), np.abs(kw[during]).max()))
            verb = "runs" if LEVEL not in device.carried else "charges" if sign > 0 else "discharges"
            text = f"{verb} at {most if least == most else f'{least} to {most}'} kW"
            start, end = (moment_at(span.start + step * span.step_minutes) for step in (first, last + 1))
            yield Stretch(start, end, device.name, text, _circumstance(case, plan, device, span, during, sign > 0))


def _circumstance(case: Case, plan: Plan, device: Device, span: Span, during: slice, is_forward: bool) -> str:
    """The optimizer gives no reasons. This is the first plain fact that speaks for running in these steps."""
    region = case.regions[0].name

    def gives(carrier: Carrier) -> bool:
        return device.can("supplies", carrier) or (device.can("holds", carrier) and not is_forward)

    def hub(quantity: str) -> Array:
        return planned(plan, Key(region, "hub", region, quantity), span)

    if "electricity" in device.carriers and (found := _apart(planned(plan, PRICE, span), during, gives("electricity"))):
        kind, (price, mean) = "dear" if gives("electricity") else "cheap", map(figure, found)
        return f"Electricity is {kind} then: {price} {case.currency}/kWh, against {mean} on average."
    for carrier in reversed(device.carriers):
        if (gives(carrier) or carrier == "electricity") and (hub(f"{carrier}_import_kw")[during] < -_IDLE_KW).all():
            return f"You {'feed in' if gives(carrier) else 'have spare'} {carrier} then."
        if found := _apart(hub(f"{carrier}_load_kw"), during, gives(carrier)):
            kind, (kw, mean) = "high" if gives(carrier) else "low", map(rounded, found)
            return f"Your {carrier} load is {kind} then: {kw} kW, against {mean} on average."
    return ""


def _apart(values: Array, during: slice, is_above: bool) -> tuple[float, float] | None:
    """The means of these steps and of all, if the first is clearly on that side of the second."""
    if np.isnan(values[during]).all():
        return None
    here, mean = float(np.nanmean(values[during])), float(np.nanmean(values))
    return (here, mean) if (here - mean if is_above else mean - here) > _NOTABLE_SHARE * abs(mean) else None
