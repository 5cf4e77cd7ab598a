"""The case schema (format 1). A region's own folder is a case too, with one region and its boundaries."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from messages.rounds import Array
from messages.system import Boundary, Frozen

Carrier = Literal["electricity", "gas", "heat", "cooling"]
Name = Annotated[str, Field(min_length=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Coefficients = Annotated[tuple[float, ...], Field(min_length=1)]
Profile = float | str
"""A constant, or the name of a column of profiles.csv."""


class Prices(Frozen):
    electricity: Profile
    gas: Profile = 0.0


class PowerSettings(Frozen):
    base_kv: Positive
    source: Name | None = None
    """None only in a region that is fed through a boundary."""
    source_voltage_pu: Positive = 1.0
    voltage_limits_pu: tuple[Positive, Positive] = (0.95, 1.05)
    max_export_kw: NonNegative = 0.0


class GasSettings(Frozen):
    source: Name | None = None
    """None only in a region that is fed through a boundary."""
    source_pressure_bar: Positive
    min_pressure_bar: NonNegative


class HeatSettings(Frozen):
    supply_c: float
    return_c: float
    ambient_c: float


class Converter(Frozen):
    name: Name
    input: Carrier
    max_input_kw: NonNegative
    segments: int = Field(default=1, ge=1)
    output: dict[Carrier, Coefficients] = Field(min_length=1)
    """For each carrier, c1, c2, ... of the output c1 x + c2 x^2 + ... at input x."""


class Storage(Frozen):
    name: Name
    carrier: Carrier
    capacity_kwh: NonNegative
    initial_kwh: NonNegative
    max_power_kw: NonNegative
    segments: int = Field(default=1, ge=1)
    charge_efficiency: Coefficients
    """c0, c1, ... of the efficiency c0 + c1 x + ... at power x."""
    discharge_efficiency: Coefficients


class Region(Frozen):
    name: Name
    bus: Name
    gas_node: Name | None = None
    heat_node: Name | None = None
    loads: dict[Carrier, Profile] = Field(default_factory=dict)
    converters: tuple[Converter, ...] = ()
    storages: tuple[Storage, ...] = ()


class Link(Frozen):
    """A line or pipe. Its files call the two ends `from` and `to`."""

    start: Name
    end: Name
    length_km: NonNegative

    @property
    def name(self) -> str:
        return f"{self.start}-{self.end}"


class PowerLine(Link):
    r_ohm: NonNegative
    x_ohm: float
    max_a: Positive | None = None


class GasPipe(Link):
    weymouth_kw_per_bar: Positive
    max_kw: NonNegative


class HeatPipe(Link):
    resistance_km_k_per_kw: Positive
    min_kw: NonNegative
    max_kw: NonNegative
    pump_ratio: NonNegative

    def loss_kw(self, heat: HeatSettings) -> float:
        """Eq. 14: the heat that the pipe loses, whatever it carries."""
        return 2 * math.pi * (heat.supply_c - heat.ambient_c) * self.length_km / self.resistance_km_k_per_kw


class PowerLoad(Frozen):
    bus: Name
    p_kw: float
    q_kvar: float = 0.0
    profile: Name | None = None


class GasLoad(Frozen):
    node: Name
    kw: NonNegative
    profile: Name | None = None


class Generator(Frozen):
    name: Name
    bus: Name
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


class Case(Frozen):
    format: Literal[1] = 1
    name: Name
    step_hours: Positive
    currency: str = ""
    prices: Prices
    power: PowerSettings
    gas: GasSettings | None = None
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

    def series(self, profile: Profile | None) -> Array:
        """One value per step. No profile means 1."""
        if isinstance(profile, str):
            return np.array(self.profiles[profile], dtype=np.float64)
        return np.full(self.steps, 1.0 if profile is None else profile, dtype=np.float64)
