"""What the aggregator hands out for each plan of its loop: the steps, the public tariff, and who is absent."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from messages.limits import MAX_STEPS
from messages.rounds import Array
from messages.schema import SPARSE, Part
from messages.tariff import Tariff
from messages.timeline import Span
from mries_common.timezones import zone_named

PRICE_DIGITS = 6
"""The significant digits of a series' largest price."""
MOST_DECIMALS = 15
LARGEST_PRICE = 1e12

Request = Literal["band", "gain"]
"""Why a board asks for a joint plan: it cannot keep its band, or it would gain enough."""
Price = Annotated[float, Field(ge=-LARGEST_PRICE, le=LARGEST_PRICE)]

SERIES_SLOTS = ("electricity", "gas", "electricity_export", "electricity_kg_per_kwh", "gas_kg_per_kwh")
_SETTING_SLOTS = ("peak_per_kw", "carbon_per_kg")
"""The parts of the tariff that have a place of their own in the message. These never change."""


class Horizon(Part):
    start: int = Field(ge=0, lt=2**28)
    """In minutes since 1970, UTC."""
    steps: int = Field(ge=1, le=MAX_STEPS)
    zone: str = Field(max_length=64)
    """Of the times that a board's files give without an offset."""
    tariff: tuple[tuple[Price, ...], ...] = Field(min_length=len(SERIES_SLOTS), max_length=len(SERIES_SLOTS))
    """The series of `SERIES_SLOTS`. Each has one value per step; all but the first two may be empty."""
    peak_per_kw: Price = Field(default=0.0, ge=0)
    carbon_per_kg: Price = Field(default=0.0, ge=0)
    last: bool = False
    """No plan reaches further, so stores end as their case says."""
    every_steps: int = Field(default=1, ge=1)
    """The next plan starts at most this many steps later."""
    absent: dict[str, int] = Field(default_factory=dict)
    """The regions whose part is assumed, each with its place among all regions."""
    more_parts: Annotated[dict[str, tuple[Price, ...] | Price | str], SPARSE] = Field(default_factory=dict)
    """The rest of the tariff, by key. An agent that lacks this field, or one of the keys, drops the invitation."""

    @classmethod
    def of(cls, tariff: Tariff, **fields: Any) -> Self:
        values = tariff.values()
        # An agent that knows only the slots would value an export at no more than the import price.
        apart = "electricity_export" if (tariff.export_price > tariff.electricity_with_carbon).any() else None
        series = tuple(() if key == apart else values.pop(key, ()) for key in SERIES_SLOTS)
        settings = {key: values.pop(key) for key in _SETTING_SLOTS if key in values}
        return cls(steps=len(tariff.times), tariff=series, **settings, more_parts=values, **fields)

    @property
    def tariff_values(self) -> dict[str, Any]:
        """As `Tariff.values`."""
        series = {key: values for key, values in zip(SERIES_SLOTS, self.tariff, strict=True) if values}
        return series | {key: getattr(self, key) for key in _SETTING_SLOTS} | self.more_parts

    @model_validator(mode="after")
    def _is_usable(self) -> Self:
        zone_named(self.zone)
        more = [value for value in self.more_parts.values() if isinstance(value, tuple)]
        for series in (*self.tariff[:2], *filter(None, self.tariff[2:]), *more):
            if len(series) != self.steps:
                raise ValueError("a series of the tariff needs one value per step")
            if decimals_of(series) is None:
                raise ValueError(f"a price has at most {MOST_DECIMALS} decimals")
        Tariff.of((), self.tariff_values)
        return self

    def span(self, step_minutes: int) -> Span:
        return Span(self.start, self.steps, step_minutes)

    def shortened(self, earlier: Self, step_minutes: int) -> tuple[Self, int]:
        """Without the first steps whose prices the earlier horizon has too, and their number. One step stays."""
        offset, rest = divmod(self.start - earlier.start, step_minutes)
        old, new = earlier._series, self._series
        if offset < 0 or rest or old.keys() != new.keys():
            return self, 0
        most = max(min(earlier.steps - offset, self.steps - 1), 0)
        kept = next((n for n in range(most) if any(old[key][offset + n] != new[key][n] for key in new)), most)
        return self._with({key: row[kept:] for key, row in new.items()}, self.start + kept * step_minutes), kept

    def restored(self, earlier: Self, kept: int, step_minutes: int) -> Self | None:
        """The reverse of `shortened`. None if the earlier horizon lacks those steps."""
        end, rest = divmod(self.start - earlier.start, step_minutes)
        old, new = earlier._series, self._series
        if rest or not kept <= end <= earlier.steps or old.keys() != new.keys() or kept + self.steps > MAX_STEPS:
            return None
        series = {key: old[key][end - kept : end] + row for key, row in new.items()}
        return self._with(series, self.start - kept * step_minutes)

    @property
    def _series(self) -> dict[int | str, tuple[float, ...]]:
        """By place in `tariff`, or key in `more_parts`."""
        parts: list[tuple[int | str, object]] = [*enumerate(self.tariff), *self.more_parts.items()]
        return {key: row for key, row in parts if isinstance(row, tuple) and row}

    def _with(self, series: dict[int | str, tuple[float, ...]], start: int) -> Self:
        tariff = tuple(series.get(slot, ()) for slot in range(len(SERIES_SLOTS)))
        more = {key: series.get(key, part) for key, part in self.more_parts.items()}
        return self.model_copy(update={"start": start, "steps": len(tariff[0]), "tariff": tariff, "more_parts": more})


def rounded_prices(prices: Array) -> tuple[float, ...]:
    """Short decimals, which both codecs carry exactly and the binary one in few bits."""
    largest = float(abs(prices).max(initial=0.0)) or 1.0
    decimals = min(max(PRICE_DIGITS - 1 - math.floor(math.log10(largest)), 0), MOST_DECIMALS)
    return tuple(round(price * 10**decimals) / 10**decimals for price in prices.tolist())


def decimals_of(series: tuple[float, ...]) -> int | None:
    """The fewest that write every value exactly."""
    for decimals in range(MOST_DECIMALS + 1):
        scale = 10**decimals
        if all(abs(value) * scale < 2**50 and round(value * scale) / scale == value for value in series):
            return decimals
    return None
