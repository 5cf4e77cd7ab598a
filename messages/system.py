"""What every participant may know: region names, boundaries, the horizon and the public prices."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from pydantic import BaseModel, ConfigDict

Network = Literal["power", "gas", "heat"]
DistributedMethod = Literal["staged", "nested", "consensus"]

# Squared voltage and current are in thousandths of per unit (1 MVA base), and squared pressure in thousandths
# of the source's, so that every boundary value is a thousand times its value in the model, as kW are of MW.
QUANTITIES: dict[Network, tuple[str, ...]] = {
    "power": ("p_kw", "q_kvar", "voltage_sq_permille"),
    "gas": ("flow_kw", "pressure_sq_permille"),
    "heat": ("flow_kw",),
}
CURRENT = "current_sq_permille"


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Boundary(Frozen):
    """A virtual node (Eq. 1). Flows are positive from the `upstream` region to the `downstream` one."""

    name: str
    network: Network
    upstream: str
    downstream: str
    lossless: bool = False
    """True for the virtual line between two hubs on one node, False for the middle of a real line."""


class Channel(NamedTuple):
    """One boundary variable (Eq. 25): a row, with one value per step, of the matrices that peers exchange."""

    boundary: Boundary
    quantity: str


def channels(boundaries: Iterable[Boundary], method: DistributedMethod) -> tuple[Channel, ...]:
    """The rows for these boundaries, sorted by name so that both ends number them alike."""
    rows = []
    for boundary in sorted(boundaries, key=lambda boundary: boundary.name):
        rows += [Channel(boundary, quantity) for quantity in QUANTITIES[boundary.network]]
        if method != "staged" and boundary.network == "power" and not boundary.lossless:
            rows.append(Channel(boundary, CURRENT))
    return tuple(rows)


TARIFF = {
    "electricity": "electricity_price",
    "gas": "gas_price",
    "electricity_export": "electricity_export_price",
    "electricity_kg_per_kwh": "electricity_kg_per_kwh",
    "gas_kg_per_kwh": "gas_kg_per_kwh",
}
"""The public series: each one's key in a case and column in prices.csv, and its field of `System`."""


class System(Frozen):
    """All that the aggregator is told."""

    name: str
    currency: str
    regions: tuple[str, ...]
    boundaries: tuple[Boundary, ...]
    times: tuple[str, ...]
    step_hours: float
    electricity_price: tuple[float, ...]
    gas_price: tuple[float, ...]
    electricity_export_price: tuple[float, ...] = ()
    """Empty where exports earn the electricity price."""
    electricity_kg_per_kwh: tuple[float, ...] = ()
    gas_kg_per_kwh: tuple[float, ...] = ()
    peak_per_kw: float = 0.0
    carbon_per_kg: float = 0.0

    def boundaries_of(self, region: str) -> tuple[Boundary, ...]:
        return tuple(boundary for boundary in self.boundaries if region in (boundary.upstream, boundary.downstream))


def price_scale(electricity_price: Sequence[float], gas_price: Sequence[float]) -> float:
    """A typical price per kWh. Costs and penalties are measured in it, so the currency does not matter."""
    return max(sum(map(abs, prices)) / len(prices) for prices in (electricity_price, gas_price)) or 1.0


NO_BOUND_BELOW_ZERO = (
    "at negative prices the cone relaxation earns money by burning power in the lines, so it gives no useful bound"
)
