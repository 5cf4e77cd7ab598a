"""The case schema (format 1). A region's own folder is a case too, with one region and its boundaries."""

import math
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from messages.rounds import Array
from messages.system import Boundary, Frozen

Name = Annotated[str, Field(min_length=1)]
Carrier = Name
"""Any name. Electricity, gas and heat can have a network; any other balances inside its hub."""
CARRIERS = ("electricity", "gas", "heat", "cooling")
"""The usual ones."""
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Coefficients = Annotated[tuple[float, ...], Field(min_length=1)]
Profile = float | str
"""A constant, or the name of a column of profiles.csv."""
ONE_BUS = "(site)"
"""The bus that everything shares in a case with no feeder."""
SPARSE = object()
"""Marks a field that is left out of dumps and files while it has its default.

A case that uses none of them thus reads, and digests in a checkpoint, as it did before they existed.
"""


class Part(Frozen):
    """The case, or a section or row of it."""

    @model_serializer(mode="wrap")
    def _without_sparse_defaults(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        unused = {name for name, default in sparse_defaults(type(self)).items() if getattr(self, name) == default}
        return {name: value for name, value in dump(self).items() if name not in unused}

    def profile_items(self) -> Iterator[tuple[str, Profile]]:
        """The key and value of each of its own fields that can name a column of profiles.csv."""
        for name in profile_fields(type(self)):
            if isinstance(value := getattr(self, name), dict):
                yield from ((f"{name}.{carrier}", item) for carrier, item in value.items())
            elif value is not None:
                yield name, value

    def columns(self) -> set[str]:
        """The columns of profiles.csv that it, or any part of it, names."""
        named = {value for _, value in self.profile_items() if isinstance(value, str)}
        parts = (item for _, value in self for item in (value if isinstance(value, tuple) else (value,)))
        return named.union(*(part.columns() for part in parts if isinstance(part, Part)))


@cache
def sparse_defaults(model: type[Frozen]) -> dict[str, Any]:
    fields = model.model_fields.items()
    return {name: info.get_default(call_default_factory=True) for name, info in fields if SPARSE in info.metadata}


@cache
def profile_fields(model: type[Frozen]) -> tuple[str, ...]:
    kinds = (Profile, Profile | None, dict[Carrier, Profile])
    return tuple(name for name, info in model.model_fields.items() if name == "profile" or info.annotation in kinds)


class Prices(Part):
    electricity: Profile
    gas: Profile = 0.0
    electricity_export: Annotated[Profile | None, SPARSE] = None
    peak_per_kw: Annotated[NonNegative, SPARSE] = 0.0
    """Charged once, on the horizon's highest import less `peak_so_far_kw`."""
    peak_so_far_kw: Annotated[NonNegative, SPARSE] = 0.0
    carbon_per_kg: Annotated[NonNegative, SPARSE] = 0.0

    @property
    def export(self) -> Profile:
        """What an export at the source earns."""
        return self.electricity if self.electricity_export is None else self.electricity_export


class Emissions(Part):
    """Of what is imported. Exports earn no credit."""

    electricity_kg_per_kwh: Annotated[Profile, SPARSE] = 0.0
    gas_kg_per_kwh: Annotated[Profile, SPARSE] = 0.0


class PowerSettings(Part):
    base_kv: Positive = 1.0
    """Must be given if there are lines."""
    source: Name | None = None
    """None only in a region that is fed through a boundary."""
    source_voltage_pu: Positive = 1.0
    voltage_limits_pu: tuple[Positive, Positive] = (0.95, 1.05)
    max_export_kw: NonNegative = 0.0
    max_import_kw: Annotated[Profile | None, SPARSE] = None


class GasSettings(Part):
    source: Name | None = None
    """None only in a region that is fed through a boundary."""
    source_pressure_bar: Positive
    min_pressure_bar: NonNegative


class HeatSettings(Part):
    supply_c: float
    return_c: float
    ambient_c: float


class Converter(Part):
    name: Name
    input: Carrier
    max_input_kw: NonNegative
    segments: int = Field(default=1, ge=1)
    output: dict[Carrier, Coefficients] = Field(min_length=1)
    """For each carrier, c1, c2, ... of the output c1 x + c2 x^2 + ... at input x."""
    output_scale: Annotated[Profile, SPARSE] = 1.0
    availability: Annotated[Profile, SPARSE] = 1.0
    min_input_kw: Annotated[NonNegative, SPARSE] = 0.0
    """If above 0, the device is off, or takes at least this. Otherwise it is always on."""
    start_cost: Annotated[NonNegative, SPARSE] = 0.0
    min_up_hours: Annotated[NonNegative, SPARSE] = 0.0
    min_down_hours: Annotated[NonNegative, SPARSE] = 0.0
    ramp_kw_per_hour: Annotated[NonNegative | None, SPARSE] = None
    """Between two steps in which it is on."""
    initial_input_kw: Annotated[NonNegative, SPARSE] = 0.0
    """The input before the first step."""
    initial_state_hours: Annotated[NonNegative | None, SPARSE] = None
    """How long it has been on, or off, before the first step. None means long enough."""
    cost_per_kwh: Annotated[Profile, SPARSE] = 0.0
    """On the input."""

    @property
    def initially_on(self) -> bool:
        return self.min_input_kw == 0 or self.initial_input_kw > self.min_input_kw / 2

    @property
    def held_hours(self) -> float:
        """How long its minimum time still keeps it in its initial state."""
        if self.initial_state_hours is None:
            return 0.0
        return max((self.min_up_hours if self.initially_on else self.min_down_hours) - self.initial_state_hours, 0.0)


class Storage(Part):
    name: Name
    carrier: Carrier
    capacity_kwh: NonNegative
    initial_kwh: NonNegative
    max_power_kw: NonNegative
    segments: int = Field(default=1, ge=1)
    charge_efficiency: Coefficients
    """c0, c1, ... of the efficiency c0 + c1 x + ... at power x."""
    discharge_efficiency: Coefficients
    loss_per_hour: Annotated[NonNegative, SPARSE] = 0.0
    drain_kw: Annotated[Profile, SPARSE] = 0.0
    min_kwh: Annotated[Profile, SPARSE] = 0.0
    """For the level at each step's end."""
    final_kwh: Annotated[NonNegative | None, SPARSE] = None
    """The least level at the end."""
    exact_final_kwh: Annotated[NonNegative | None, SPARSE] = None
    """The level at the end. With neither of the two, that is `initial_kwh`."""
    availability: Annotated[Profile, SPARSE] = 1.0
    max_discharge_kw: Annotated[NonNegative | None, SPARSE] = None
    cost_per_kwh: Annotated[Profile, SPARSE] = 0.0
    """On the discharge."""

    @property
    def discharge_limit_kw(self) -> float:
        return self.max_power_kw if self.max_discharge_kw is None else self.max_discharge_kw

    @property
    def final_range_kwh(self) -> tuple[float, float]:
        if self.final_kwh is not None:
            return self.final_kwh, self.capacity_kwh
        level = self.initial_kwh if self.exact_final_kwh is None else self.exact_final_kwh
        return level, level


class Terminal(Part):
    """A source or a sink: where a carrier enters a hub, or leaves it, at a price."""

    name: Name
    carrier: Carrier
    max_kw: Profile
    min_kw: Annotated[Profile, SPARSE] = 0.0
    cost_per_kwh: Annotated[Profile, SPARSE] = 0.0


class Region(Part):
    name: Name
    bus: Annotated[Name, SPARSE] = ONE_BUS
    gas_node: Name | None = None
    heat_node: Name | None = None
    loads: dict[Carrier, Profile] = Field(default_factory=dict)
    converters: tuple[Converter, ...] = ()
    storages: tuple[Storage, ...] = ()
    sources: Annotated[tuple[Terminal, ...], SPARSE] = ()
    sinks: Annotated[tuple[Terminal, ...], SPARSE] = ()

    @property
    def carriers(self) -> tuple[Carrier, ...]:
        """Those that the hub has to do with, the usual ones first."""
        named = {*self.loads, *(carrier for unit in self.converters for carrier in (unit.input, *unit.output))}
        named |= {unit.carrier for units in (self.storages, self.sources, self.sinks) for unit in units}
        return (*(carrier for carrier in CARRIERS if carrier in named), *sorted(named.difference(CARRIERS)))


class Link(Part):
    """A line or pipe. Its files call the two ends `from` and `to`."""

    start: Name
    end: Name
    length_km: NonNegative

    @property
    def name(self) -> str:
        return f"{self.start}-{self.end}"


class PowerLine(Link):
    """A line or a transformer. Ohms and amperes are referred to `base_kv`, whatever its voltage level."""

    r_ohm: NonNegative
    x_ohm: float
    max_a: Positive | None = None
    kv: Annotated[Positive | None, SPARSE] = None
    """The nominal voltage at which it really runs, to state its current in real amperes."""
    rating_kva: Annotated[Positive | None, SPARSE] = None
    """Makes it a transformer, which carries at most the current of this power at nominal voltage."""
    tap: Annotated[Positive, SPARSE] = 1.0
    """An ideal ratio at the `from` end: the impedance sees that bus's voltage, in per unit, divided by this."""

    def taps(self, near: str) -> tuple[float, float]:
        """What the voltages at the end `near`, and at the other, are divided by before the impedance."""
        return (self.tap, 1.0) if near == self.start else (1.0, self.tap)

    def limit_a(self, base_kv: float) -> float | None:
        """The most current through the impedance, referred to `base_kv`."""
        rated_a = None if self.rating_kva is None else self.rating_kva / (math.sqrt(3) * base_kv)
        return min((limit for limit in (self.max_a, rated_a) if limit is not None), default=None)

    def real_per_referred_a(self, base_kv: float) -> float:
        return base_kv / (self.kv or base_kv)


class GasPipe(Link):
    weymouth_kw_per_bar: Positive
    max_kw: NonNegative


class HeatPipe(Link):
    resistance_km_k_per_kw: Positive
    min_kw: NonNegative | None = None
    max_kw: NonNegative
    pump_ratio: NonNegative
    one_way: Annotated[bool, SPARSE] = False
    """Only `from` sends."""
    in_service: Annotated[Profile, SPARSE] = 1.0
    """0 or 1. Out of service, it carries and loses nothing."""

    def least_kw(self, heat: HeatSettings) -> float:
        """The least that is sent while it is in service."""
        return self.loss_kw(heat) if self.min_kw is None else self.min_kw

    def loss_kw(self, heat: HeatSettings) -> float:
        """Eq. 14: the heat that the pipe loses, whatever it carries."""
        return 2 * math.pi * (heat.supply_c - heat.ambient_c) * self.length_km / self.resistance_km_k_per_kw


class PowerLoad(Part):
    bus: Annotated[Name, SPARSE] = ONE_BUS
    p_kw: float
    q_kvar: float = 0.0
    profile: Name | None = None


class GasLoad(Part):
    node: Name
    kw: NonNegative
    profile: Name | None = None


class Generator(Part):
    name: Name
    bus: Annotated[Name, SPARSE] = ONE_BUS
    max_kw: NonNegative
    profile: Name | None = None
    cost_per_kwh: float = 0.0


class Port(Boundary):
    """A boundary as one region sees it.

    At a cut line, `node` is the virtual node, and the region's tables hold the half line that ends there.
    Half a heat pipe has half the length, and the whole pipe's limits and pump ratio.
    At a lossless boundary, `node` is the node that the hubs share.
    """

    node: Name
    link: str = ""
    """The name of the uncut line; empty at a lossless boundary."""

    @property
    def boundary(self) -> Boundary:
        return Boundary(**self.model_dump(exclude={"node", "link"}))


class Case(Part):
    format: Literal[1] = 1
    name: Name
    step_hours: Positive
    currency: str = ""
    prices: Prices
    emissions: Annotated[Emissions, SPARSE] = Field(default_factory=Emissions)
    power: Annotated[PowerSettings, SPARSE] = Field(default_factory=lambda: PowerSettings(source=ONE_BUS))
    gas: GasSettings | None = None
    """Without it, each hub buys its gas at the price."""
    heat: HeatSettings | None = None
    regions: tuple[Region, ...] = Field(min_length=1)
    boundaries: tuple[Port, ...] = ()

    times: tuple[str, ...] = Field(min_length=1)
    """ISO 8601, to the minute, with a UTC offset where the file gave one."""
    profiles: dict[str, tuple[float, ...]] = Field(default_factory=dict)
    power_lines: tuple[PowerLine, ...] = ()
    power_loads: tuple[PowerLoad, ...] = ()
    generators: tuple[Generator, ...] = ()
    gas_pipes: tuple[GasPipe, ...] = ()
    gas_loads: tuple[GasLoad, ...] = ()
    heat_pipes: tuple[HeatPipe, ...] = ()

    @property
    def steps(self) -> int:
        return len(self.times)

    @property
    def has_feeder(self) -> bool:
        """If not, all is on ONE_BUS, and voltages mean nothing."""
        return self.regions[0].bus != ONE_BUS

    def steps_in(self, hours: float) -> int:
        """How many steps it takes to last this long."""
        return math.ceil(hours / self.step_hours - 1e-9)

    def series(self, profile: Profile | None) -> Array:
        """One value per step. No profile means 1."""
        if isinstance(profile, str):
            return np.array(self.profiles[profile], dtype=np.float64)
        return np.full(self.steps, 1.0 if profile is None else profile, dtype=np.float64)
