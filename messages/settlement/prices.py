"""The public prices of a billing period, and the keys of a case that set them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from messages.schema import SPARSE, Part, Profile
from messages.tariff import Series, Tariff

_HEAT_PUMP_COP, _BOILER_EFFICIENCY = 3.0, 0.9


class SettlementSettings(Part):
    heat_price: Annotated[Profile | None, SPARSE] = None
    """Without it, midway between heat from a heat pump and heat from a boiler."""
    backup_heat_price: Annotated[Profile | None, SPARSE] = None
    """What missing heat would cost a hub that is alone. Without it, twice the heat price."""
    guaranteed_share: Annotated[float, Field(ge=0, le=1), SPARSE] = 0.5
    """How much of its share of the site's saving each owner is sure of."""


@dataclass(frozen=True)
class PeriodPrices:
    """Per kWh in each step, with fees, VAT and carbon."""

    step_hours: float
    electricity: Series
    export: Series
    gas: Series
    heat: Series
    backup_heat: Series
    peak_per_kw: float
    peak_so_far_kw: float
    """Paid for before this period."""

    @classmethod
    def of(cls, tariff: Tariff, step_hours: float, settings: SettlementSettings) -> Self:
        """A price in `settings` may name one of the tariff's profiles."""
        electricity, gas = tariff.electricity_with_carbon, tariff.gas_with_carbon
        usual_heat = np.maximum((electricity / _HEAT_PUMP_COP + gas / _BOILER_EFFICIENCY) / 2, 0.0)
        heat = _given(settings.heat_price, tariff.profiles, usual_heat)
        backup = _given(settings.backup_heat_price, tariff.profiles, 2 * heat)
        peak = tariff.peak_per_kw, tariff.prices.peak_so_far_kw
        return cls(step_hours, electricity, tariff.export_price, gas, heat, backup, *peak)

    def during(self, steps: slice) -> Self:
        series: dict[str, Any] = {key: v[steps] for key, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **series)

    def for_hub_alone(self, loss_factor: float, share: float) -> Self:
        """What it draws bears the site's losses, and it is spared its share of the peak so far."""
        return replace(
            self, electricity=self.electricity * (1 + loss_factor), peak_so_far_kw=share * self.peak_so_far_kw
        )


def _given(price: Profile | None, profiles: Mapping[str, tuple[float, ...]], otherwise: Series) -> Series:
    if price is None:
        return otherwise
    return np.array(profiles[price], dtype=np.float64) if isinstance(price, str) else np.full(len(otherwise), price)
