"""How many values of each class of data leave the regions, under three designs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, get_args

import numpy as np

from cloud_broker.record import Exchange
from edge_agent.case import Carrier, Case, GasLoad, Generator, PowerLoad, Region
from edge_agent.devices.device import Device
from messages.schema import Part, sparse_defaults
from messages.system import QUANTITIES, DistributedMethod, Frozen, Network, System, channels

DataClass = Literal[
    "device curves", "capacities", "loads", "line parameters", "schedules", "costs", "boundary flows", "other"
]
_OPERATORS: dict[Carrier, Network] = {"electricity": "power", "gas": "gas", "heat": "heat"}
_ANSWER_FIELDS: dict[str, DataClass] = {
    "slopes": "line parameters",
    "reach": "capacities",
    "pipe_limits": "line parameters",
}
"""A slope is a sum of the region's impedances, and its reach a sum of its ratings."""
_DEVICE_FIELDS: dict[str, DataClass] = {
    "output_scale": "device curves",
    "loss_per_hour": "device curves",
    "drain_kw": "loads",
    "start_cost": "costs",
    "cost_per_kwh": "costs",
    "initial_input_kw": "schedules",
    "initial_state_hours": "schedules",
}
"""The class of a device's optional keys. Those not listed are limits, and count as capacities."""


class Disclosure(Frozen):
    """One row of the table, summed over the regions."""

    data: DataClass
    centralized: int
    by_carrier: int
    """One operator per network (the paper's Figure 2B). A value counts once for each operator that needs it."""
    by_carrier_largest: int
    """The most that any one of those operators gets."""
    ours: int | None
    """Sent in the clear, over all rounds. None for a central run, which has no messages to count."""
    ours_masked: int | None


class _Item(NamedTuple):
    data: DataClass
    values: int
    operators: frozenset[Network]


@dataclass
class Sent:
    """The values that the regions' answers held."""

    clear: Counter[DataClass] = field(default_factory=Counter)
    masked: Counter[DataClass] = field(default_factory=Counter)

    def count(self, system: System, steps: int, transcript: Sequence[Exchange], method: DistributedMethod) -> None:
        """Go through every field of every answer. Whatever is not known for something else is `other`."""
        shapes = {name: (len(channels(system.boundaries_of(name), method)), steps) for name in system.regions}
        for exchange in transcript:
            for name, value in exchange.answer:
                is_boundary = name == "values" and np.shape(value) == shapes[exchange.region]
                data = "boundary flows" if is_boundary else _ANSWER_FIELDS.get(name, "other")
                self.clear[data] += 0 if value is None else np.size(value)
            # A lone region has nobody to share a mask with.
            (self.masked if len(system.regions) > 1 else self.clear).update(_classes_of_masked(exchange))


def disclosure_table(case: Case, system: System, sent: Sent | None) -> tuple[Disclosure, ...]:
    central: Counter[DataClass] = Counter()
    by_operator: dict[Network, Counter[DataClass]] = {network: Counter() for network in QUANTITIES}
    for item in _inventory(case, system):
        central[item.data] += item.values
        for operator in item.operators:
            by_operator[operator][item.data] += item.values
    return tuple(
        Disclosure(
            data=data,
            centralized=central[data],
            by_carrier=sum(counts[data] for counts in by_operator.values()),
            by_carrier_largest=max(counts[data] for counts in by_operator.values()),
            ours=sent.clear[data] if sent else None,
            ours_masked=sent.masked[data] if sent else None,
        )
        for data in get_args(DataClass)
    )


def _classes_of_masked(exchange: Exchange) -> list[DataClass]:
    """First a cost, or by how much limits give way. Then, for each step, whether the region's binaries changed."""
    first: DataClass = "other" if exchange.order.task in ("diagnose", "prove") else "costs"
    return ["schedules" if position else first for position in range(len(exchange.masked))]


def _inventory(case: Case, system: System) -> Iterator[_Item]:
    """All that one who solves the whole problem is told, or works out."""
    for region in case.regions:
        yield from _hub(case, region)
    steps = case.steps
    power, gas, heat = (frozenset({network}) for network in QUANTITIES)

    def profile_values(rows: Sequence[PowerLoad | GasLoad | Generator]) -> int:
        """A profile that many rows share counts once."""
        return steps * len({row.profile for row in rows if row.profile})

    yield _Item("line parameters", sum(3 + (line.max_a is not None) for line in case.power_lines), power)
    yield _Item("line parameters", 3 * len(case.gas_pipes), gas)
    yield _Item("line parameters", 5 * len(case.heat_pipes), heat)
    for links, operator in ((case.power_lines, power), (case.heat_pipes, heat)):
        yield _Item("line parameters", sum(n for link in links for _, n in _optional_values(case, link)), operator)
    yield _Item("capacities", sum(n for _, n in _optional_values(case, case.power)), power)
    yield _Item("loads", 2 * len(case.power_loads) + profile_values(case.power_loads), power)
    yield _Item("loads", len(case.gas_loads) + profile_values(case.gas_loads), gas)
    yield _Item("capacities", len(case.generators) + profile_values(case.generators), power)
    yield _Item("costs", len(case.generators), power)
    yield _Item("schedules", steps * len(case.generators), power)
    yield _Item("schedules", steps * len(case.heat_pipes), heat)
    for boundary in system.boundaries:
        yield _Item("boundary flows", steps * len(QUANTITIES[boundary.network]), frozenset({boundary.network}))


def _optional_values(case: Case, part: Part) -> Iterator[tuple[str, int]]:
    """Each optional key that is set, and how many values it stands for."""
    profiles = {name for name, value in part.profile_items() if isinstance(value, str)}
    for name, default in sparse_defaults(type(part)).items():
        if getattr(part, name) != default:
            yield name, case.steps if name in profiles else 1


def _inputs(device: Device) -> list[Carrier]:
    return [use.carrier for use in device.uses() if use.role == "takes"]


def _hub(case: Case, region: Region) -> Iterator[_Item]:
    nodes = {"power": region.bus, "gas": case.gas and region.gas_node, "heat": case.heat and region.heat_node}
    joined = {carrier: network for carrier, network in _OPERATORS.items() if nodes[network]}

    def operators(*carriers: Carrier) -> frozenset[Network]:
        """A carrier with no network here, such as cooling, goes with what the hub makes it from."""
        if direct := frozenset(joined[carrier] for carrier in carriers if carrier in joined):
            return direct
        makers = (unit for unit in region.devices if any(unit.can("supplies", carrier) for carrier in carriers))
        inputs = {carrier for unit in makers for carrier in _inputs(unit)}
        return frozenset(joined[carrier] for carrier in inputs if carrier in joined) or frozenset({"power"})

    for carrier, load in region.loads.items():
        yield _Item("loads", case.steps if isinstance(load, str) else 1, operators(carrier))
    for device in region.devices:
        all_operators = operators(*device.carriers)
        yield _Item("schedules", case.steps * len(device.decisions), all_operators)
        for name, values in _optional_values(case, device):
            yield _Item(_DEVICE_FIELDS.get(name, "capacities"), values, all_operators)
        profiles = dict(device.profile_items())
        for name, value in device:
            if not type(device).model_fields[name].is_required():
                continue
            if isinstance(value, dict):
                for carrier, curve in value.items():
                    yield _Item("device curves", np.size(curve), operators(*_inputs(device), carrier))
            elif isinstance(value, tuple):
                yield _Item("device curves", len(value), all_operators)
            elif name in profiles or not isinstance(value, str):
                yield _Item("capacities", case.steps if isinstance(value, str) else 1, all_operators)
    # What the region pays, which each operator knows for its own carrier.
    yield _Item("costs", 1, frozenset(joined.values()))
