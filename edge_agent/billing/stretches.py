"""Cut a stretch of steps out of a case."""

from collections.abc import Callable, Mapping

from edge_agent.case import DEVICE_LISTS, Case
from edge_agent.devices.device import Device, State
from edge_agent.schedule import Key, key_of
from messages.rounds import Array

States = dict[tuple[str, str, str], State]
"""Of each device, by its region, kind and name."""


def during(case: Case, steps: slice) -> Case:
    """Only the times and the profiles change."""
    profiles = {name: values[steps] for name, values in case.profiles.items()}
    return case.model_copy(update={"times": case.times[steps], "profiles": profiles})


def with_devices(case: Case, change: Callable[[Device, tuple[str, str, str]], Device]) -> Case:
    """`change` gets each device, and its key in `States`."""
    regions = tuple(
        region.model_copy(
            update={
                field: tuple(change(unit, (region.name, unit.kind, unit.name)) for unit in getattr(region, field))
                for field in DEVICE_LISTS
            }
        )
        for region in case.regions
    )
    return case.model_copy(update={"regions": regions})


def between(case: Case, first: States, last: States) -> Case:
    """The case with devices that start in the `first` states, and end with no less than in the `last`."""

    def pinned(device: Device, key: tuple[str, str, str]) -> Device:
        started = device.starting_from(first[key], case, last=True) if first.get(key) else device
        return started.ending_with(last.get(key, {}))

    return with_devices(case, pinned)


def as_carried_out(case: Case, series: Mapping[Key, Array], steps: slice) -> Case:
    """A stretch that starts and ends as this schedule does, except at the case's own two ends."""
    first = states_after(case, series, steps.start) if steps.start else {}
    last = states_after(case, series, steps.stop) if steps.stop < case.steps else {}
    return between(during(case, steps), first, last)


def states_after(case: Case, series: Mapping[Key, Array], steps: int) -> States:
    """Where a schedule leaves the devices after so many of its steps."""
    states = {}
    for region in case.regions:
        for device in region.devices:
            state = device.initial_state()
            own = {q: series[key] for q in device.carried if (key := key_of(region.name, device, q)) in series}
            for step in range(steps):
                state = device.next_state(
                    state, {q: float(v[step]) for q, v in own.items()}.__getitem__, case.step_hours
                )
            states[region.name, device.kind, device.name] = state
    return states
