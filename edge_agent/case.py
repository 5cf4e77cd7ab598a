"""The case schema (format 1). A region's own folder is a case too, with one region and its boundaries."""

import math
from typing import Annotated, Literal, get_args

import numpy as np
from pydantic import Field

from edge_agent.devices.converter import Converter
from edge_agent.devices.device import Device
from edge_agent.devices.storage import Storage
from edge_agent.devices.terminal import Sink, Source
from edge_agent.schema import CARRIERS, SPARSE, Name, NonNegative, Part, Positive
from edge_agent.schema import Carrier as Carrier
from edge_agent.schema import Profile as Profile
from messages.rounds import Array
from messages.settlement.prices import SettlementSettings
from messages.system import Boundary
from messages.tariff import Emissions as Emissions
from messages.tariff import Prices as Prices
from messages.tariff import Tariff

ONE_BUS = "(site)"
"""The bus that everything shares in a case with no feeder."""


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
    balanced_by: Annotated[Name | None, SPARSE] = None
    """The region whose plant makes up the network's imbalance. Without it, each hub covers its own error."""


class WeatherSettings(Part):
    """The profiles that forecasts learn from."""

    temperature_c: Annotated[Profile | None, SPARSE] = None
    irradiance_w_m2: Annotated[Profile | None, SPARSE] = None


WEATHER_RANGES = {"temperature_c": (-70.0, 60.0), "irradiance_w_m2": (-20.0, 1600.0)}
"""What each can be outdoors. A pyranometer reads a little below 0 at night."""


class Region(Part):
    name: Name
    bus: Annotated[Name, SPARSE] = ONE_BUS
    gas_node: Name | None = None
    heat_node: Name | None = None
    share: Annotated[Positive | None, SPARSE] = None
    """Its weight in the common costs and the saving of the bills."""
    loads: dict[Carrier, Profile] = Field(default_factory=dict)
    converters: tuple[Converter, ...] = ()
    storages: tuple[Storage, ...] = ()
    sources: Annotated[tuple[Source, ...], SPARSE] = ()
    sinks: Annotated[tuple[Sink, ...], SPARSE] = ()

    @property
    def weight(self) -> float:
        return self.share or 1.0

    @property
    def devices(self) -> tuple[Device, ...]:
        """Those of every kind, in the order of the lists above."""
        return tuple(device for field in DEVICE_LISTS for device in getattr(self, field))

    @property
    def carriers(self) -> tuple[Carrier, ...]:
        """Those that the hub has to do with, the usual ones first."""
        named = {*self.loads, *(carrier for device in self.devices for carrier in device.carriers)}
        return (*(carrier for carrier in CARRIERS if carrier in named), *sorted(named.difference(CARRIERS)))


DEVICE_LISTS: dict[str, type[Device]] = {
    field: item
    for field, info in Region.model_fields.items()
    for item in get_args(info.annotation)
    if isinstance(item, type) and issubclass(item, Device)
}
"""The fields of a region that list devices, each with its class. Such a field is all that registers a kind."""
DEVICE_KINDS = {device.kind: device for device in DEVICE_LISTS.values()}
"""The same classes, by their kind in schedule.csv."""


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
    weather: Annotated[WeatherSettings, SPARSE] = WeatherSettings()
    settlement: Annotated[SettlementSettings, SPARSE] = SettlementSettings()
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
    def tariff(self) -> Tariff:
        return Tariff(self.prices, self.emissions, self.times, self.profiles)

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
