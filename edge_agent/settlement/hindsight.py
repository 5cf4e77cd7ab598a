"""The hub over a past month: its metered loads, the devices that were in service, and what they did."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from edge_agent.billing.stretches import States, between, with_devices
from edge_agent.case import Case
from edge_agent.devices.device import Device
from edge_agent.equipment import LOAD, Point
from edge_agent.metering import Meters
from edge_agent.metering.points import KW
from edge_agent.rolling.board import Board
from edge_agent.rolling.outlook import Known, keep_order
from edge_agent.schedule import Key, Schedule, key_of
from edge_agent.verify.audit import Audit
from edge_agent.verify.hubs import hub_demand
from messages.rounds import Array
from messages.timeline import Span, Timeline
from mries_common.pages.words import count, listed


class Hindsight(NamedTuple):
    case: Case
    running_costs: float
    notes: tuple[str, ...]
    """What had to be estimated, for the owner's statement."""


def keep_step(board: Board, step: Span) -> None:
    """Add to the history what no meter reads, and the board would forget: outages, and the site's forecasts."""
    known = board.known()
    for name in known.inputs.forecasts:
        board.meters.record(_forecast_point(name), step, known.sent(name, step))
    commands = board.overrides.commands.items()
    for name in (*board.overrides.trips, *(name for name, command in commands if command.mode == "out_of_service")):
        board.meters.record(_outage_point(name), step, np.ones(1))


def hindsight_over(span: Span, zone: ZoneInfo, known: Known) -> Hindsight:
    folder, meters = known.folder, known.meters
    hub = folder.case.regions[0]
    profiles = {name: _profile(name, span, zone, known) for name in hub.columns()}
    keep_order(folder, profiles)

    def column(label: str, values: Array) -> str:
        while label in profiles or label in folder.profiles:
            label = f"metered_{label}"
        profiles[label] = values
        return label

    loads, notes = {}, []
    for carrier, load in hub.loads.items():
        kw = meters.mean_kw(Point(LOAD, carrier, KW), span, spread=True)
        if missing := int(np.isnan(kw).sum()):
            notes.append(
                f"Your {carrier} load has no reading for {count(missing, 'step')}, so the cost alone estimates it."
            )
        unread_kw = profiles[load] if isinstance(load, str) else load
        loads[carrier] = column(f"{carrier}_load", np.where(np.isnan(kw), unread_kw, kw))

    def case_now() -> Case:
        columns = {name: tuple(values.tolist()) for name, values in profiles.items()}
        return case.model_copy(update={"profiles": columns})

    def in_service(device: Device, _: object) -> Device:
        kw = 0.0 * meters.history(_outage_point(device.name), span)
        return device if np.isnan(kw).all() else device.capped(kw, case_now(), partial(column, "in_service"))

    case = folder.case.model_copy(
        update={"times": span.labels(zone), "regions": (hub.model_copy(update={"loads": loads}),)}
    )
    case = with_devices(case, in_service)
    case = between(case_now(), _states_at(span.start, span, case, meters), _states_at(span.end, span, case, meters))
    decisions = dict(_decisions(span, zone, case, meters))
    priced = [unit.name for unit in hub.devices if any(value for key, value in unit if "cost" in key)]
    if unread := [name for name in priced if any(key.name == name and kw is None for key, kw in decisions.items())]:
        notes.append(f"The running costs leave out {listed(unread)}, for which there are no readings.")
    read = {key: np.zeros(span.steps) if kw is None else kw for key, kw in decisions.items()}
    hub_demand(audit := Audit(case, Schedule(case.times, read)), case.regions[0])
    return Hindsight(case, float(audit.states[Key(hub.name, "hub", hub.name, "operating_cost")].sum()), tuple(notes))


def _profile(name: str, span: Span, zone: ZoneInfo, known: Known) -> Array:
    """The first that there is of: the meter, the site's forecast, profiles.csv, and the last like day."""
    values = known.metered(name, span)
    for others in (known.meters.history(_forecast_point(name), span), known.given(name, span)):
        values = np.where(np.isnan(values), others, values)
    line = Timeline.of(span.starts, values, span.step_minutes)
    line = line if len(line.starts) else known.inputs.timeline(name, known.folder, zone, span)
    return line.filled(span.starts, span.step_minutes, zone).values if len(line.starts) else np.zeros(span.steps)


def _states_at(minute: int, span: Span, case: Case, meters: Meters) -> States:
    """As read in the step that ends then. A device with no reading keeps the state and the goal of its folder."""
    hub, step = case.regions[0], Span(minute - span.step_minutes, 1, span.step_minutes)
    states = {}
    for device in hub.devices:
        read = {q: float(meters.history(Point(device.kind, device.name, q), step)[0]) for q in device.measured}
        states[hub.name, device.kind, device.name] = {q: value for q, value in read.items() if not np.isnan(value)}
    return states


def _decisions(span: Span, zone: ZoneInfo, case: Case, meters: Meters) -> Iterator[tuple[Key, Array | None]]:
    for device in case.regions[0].devices:
        for quantity in device.decisions:
            kw = meters.history(Point(device.kind, device.name, quantity), span)
            line = Timeline.of(span.starts, kw, span.step_minutes)
            filled = line.filled(span.starts, span.step_minutes, zone).values if len(line.starts) else None
            yield key_of(case.regions[0].name, device, quantity), filled


def _forecast_point(profile: str) -> Point:
    return Point("profile", profile, "last_forecast")


def _outage_point(device: str) -> Point:
    return Point("outage", device, "is_out")
