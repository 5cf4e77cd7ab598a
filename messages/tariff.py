"""The public tariff. `Prices` and `Emissions` declare its parts, and `Tariff` says what they come to in each step.

Files and messages carry whatever is declared here. docs/contributing/new-tariff-part.md says how to add a part.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from pydantic.fields import FieldInfo

from messages.schema import SPARSE, NonNegative, Part, Profile, Profiles, profile_fields
from mries_common.pages.words import figure

PRIVATE = object()
"""Marks a field that the aggregator is not told."""
IN_PRICES = object()
"""Marks a part that the aggregator adds into the prices that it hands out, so that an agent need not know it."""

Series = NDArray[np.float64]
Values = Mapping[str, Any]
"""Parts by their keys. One that can vary is a tuple, with a number for each step."""


class Prices(Part):
    electricity: Profile
    gas: Profile = 0.0
    electricity_export: Annotated[Profile | None, SPARSE] = None
    peak_per_kw: Annotated[NonNegative, SPARSE] = 0.0
    """Charged on the highest import of each period. In the first, `peak_so_far_kw` is paid for already."""
    peak_so_far_kw: Annotated[NonNegative, SPARSE, PRIVATE] = 0.0
    carbon_per_kg: Annotated[NonNegative, SPARSE] = 0.0
    electricity_fees: Annotated[Profiles, SPARSE, IN_PRICES] = 0.0
    gas_fees: Annotated[Profiles, SPARSE, IN_PRICES] = 0.0
    electricity_export_premium: Annotated[Profiles, SPARSE, IN_PRICES] = 0.0
    vat: Annotated[float, Field(ge=0, lt=1), SPARSE, IN_PRICES] = 0.0
    """A share, on top of electricity, gas, their fees and the peak charge."""
    peak_period: Annotated[Literal["month", "year"] | None, SPARSE] = None
    """Without it, all time is one period."""

    @property
    def export(self) -> Profile:
        """What an export at the source earns, before any premium."""
        return self.electricity if self.electricity_export is None else self.electricity_export


ADDED_TO = {"electricity": "electricity_fees", "gas": "gas_fees", "electricity_export": "electricity_export_premium"}
"""Each price, and the part that is added to it."""


def with_lists_apart(prices: Mapping[str, Any]) -> dict[str, Any]:
    """A price may be written as a list that adds up. Its first item is the price itself, and the rest are added."""
    apart = dict(prices)
    for key, added in ADDED_TO.items():
        if isinstance(items := prices.get(key), list | tuple) and items:
            apart[key], *rest = items
            if rest:
                given = prices.get(added, ())
                apart[added] = [*rest, *(given if isinstance(given, list | tuple) else [given])]
    return apart


class Emissions(Part):
    """Of what is imported. Exports earn no credit."""

    electricity_kg_per_kwh: Annotated[Profile, SPARSE] = 0.0
    gas_kg_per_kwh: Annotated[Profile, SPARSE] = 0.0


class TariffPart(NamedTuple):
    section: type[Part]
    field: FieldInfo
    varies: bool
    """If so, it is a column of the aggregator's prices.csv. If not, it is a key of its system.toml."""


PARTS = {
    key: TariffPart(section, field, key in profile_fields(section))
    for section in (Prices, Emissions)
    for key, field in section.model_fields.items()
    if PRIVATE not in field.metadata
}
SERIES_KEYS = tuple(key for key, part in PARTS.items() if part.varies)
SETTING_KEYS = tuple(key for key, part in PARTS.items() if not part.varies)


@dataclass(frozen=True)
class Tariff:
    """A tariff over some steps. Prices are per kWh."""

    prices: Prices
    emissions: Emissions
    times: Sequence[str]
    profiles: Mapping[str, tuple[float, ...]]

    @classmethod
    def of(cls, times: Sequence[str], values: Values) -> Self:
        """The reverse of `values`. ValueError if a key is no part, or its value does not fit."""
        sections: dict[type[Part], dict[str, Any]] = {Prices: {}, Emissions: {}}
        profiles = {}
        for key, value in values.items():
            if key not in PARTS or PARTS[key].varies != isinstance(value, tuple):
                raise ValueError("a part of the tariff is unknown, or has the wrong form")
            if PARTS[key].varies:
                # No column of profiles.csv has such a name, since those are trimmed.
                profiles[f" {key}"], value = value, f" {key}"
            sections[PARTS[key].section][key] = value
        return cls(Prices(**sections[Prices]), Emissions(**sections[Emissions]), times, profiles)

    def values(self) -> dict[str, Any]:
        """The public parts that are in use."""
        given = self.prices.model_dump() | self.emissions.model_dump()
        return {
            key: tuple(self._series(given[key]).tolist()) if part.varies else given[key]
            for key, part in PARTS.items()
            if key in given
        }

    def handed_out(self) -> Self:
        """One that costs the same, and has no part that is marked `IN_PRICES`."""
        values = self.values()
        kept = {key: value for key, value in values.items() if IN_PRICES not in PARTS[key].field.metadata}
        if kept == values:
            return self
        series = {"electricity": self.electricity_price, "gas": self.gas_price, "electricity_export": self.export_price}
        whole = {key: tuple(price.tolist()) for key, price in series.items()} | {"peak_per_kw": self.peak_per_kw}
        return self.of(self.times, kept | whole)

    @property
    def electricity_price(self) -> Series:
        return self._with_vat(self._series(self.prices.electricity) + self._series(self.prices.electricity_fees))

    @property
    def gas_price(self) -> Series:
        return self._with_vat(self._series(self.prices.gas) + self._series(self.prices.gas_fees))

    @property
    def export_price(self) -> Series:
        """Unless it has a price of its own, an export earns the electricity price without fees and VAT."""
        price = self._series(self.prices.export)
        if self.prices.electricity_export is None:
            price = np.minimum(price, self.electricity_price)
        return price + self._series(self.prices.electricity_export_premium)

    @property
    def electricity_kg_per_kwh(self) -> Series:
        return self._series(self.emissions.electricity_kg_per_kwh)

    @property
    def gas_kg_per_kwh(self) -> Series:
        return self._series(self.emissions.gas_kg_per_kwh)

    @property
    def electricity_with_carbon(self) -> Series:
        """All that one more imported kWh costs, the peak aside."""
        return self.electricity_price + self.prices.carbon_per_kg * self.electricity_kg_per_kwh

    @property
    def gas_with_carbon(self) -> Series:
        return self.gas_price + self.prices.carbon_per_kg * self.gas_kg_per_kwh

    @property
    def peak_per_kw(self) -> float:
        return self.prices.peak_per_kw * (1 + self.prices.vat)

    def period_end(self, moment: datetime) -> datetime:
        """When the peak starts anew after this moment, on the moment's own clock and with no UTC offset."""
        if self.prices.peak_period is None:
            return datetime.max
        month = moment.month if self.prices.peak_period == "month" else 12
        return datetime(moment.year + month // 12, month % 12 + 1, 1)

    @property
    def peak_periods(self) -> NDArray[np.intp]:
        """The period of each step, counted from 0."""
        if self.prices.peak_period is None:
            return np.zeros(len(self.times), dtype=np.intp)
        ends = [self.period_end(datetime.fromisoformat(time)).toordinal() for time in self.times]
        return np.unique(ends, return_inverse=True)[1]

    @property
    def paid_peak_kw(self) -> Series:
        """In each step, the import whose peak charge is paid already."""
        return np.where(self.peak_periods == 0, self.prices.peak_so_far_kw, 0.0)

    @property
    def peak_in_words(self) -> list[str]:
        """How the peak is charged, for a report."""
        if not self.peak_per_kw:
            return []
        later = [f"Each later {self.prices.peak_period} pays for its own peak in full."] * bool(self.peak_periods.any())
        return [f"It is charged above {figure(self.prices.peak_so_far_kw)} kW, the peak so far.", *later]

    def peak_charge(self, import_kw: Series) -> float:
        periods, unpaid_kw = self.peak_periods, import_kw - self.paid_peak_kw
        return self.peak_per_kw * sum(float(unpaid_kw[periods == each].max(initial=0.0)) for each in np.unique(periods))

    def _with_vat(self, price: Series) -> Series:
        return price * (1 + self.prices.vat)

    def _series(self, profile: Profiles) -> Series:
        if isinstance(profile, tuple):
            return sum(map(self._series, profile), self._series(0.0))
        if isinstance(profile, str):
            return np.array(self.profiles[profile], dtype=np.float64)
        return np.full(len(self.times), profile, dtype=np.float64)
