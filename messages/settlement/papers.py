"""What passes between the operator and an owner to settle a period.

| the operator sends | the owner replies |
|---|---|
| `MeterRequest` | `MeterReport` |
| `AloneTerms` | `Claim` |
| `RunBills` or `OwnerStatement` | `Receipt` |
| `PaymentSoFar` | nothing |

A start is a time in minutes since 1970. In a one-off run it is the number of a step.
"""

from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from messages.schema import Frozen, NonNegative
from messages.settlement.bills import Bill
from messages.settlement.meters import HubMeters
from messages.settlement.prices import PeriodPrices
from messages.tariff import Series

CONNECTION = "connection"
METERED_ROWS = (*HubMeters._fields, CONNECTION)
OPERATOR_ROWS = (CONNECTION, "operator_drawn", "operator_fed", "operator_gas")
"""In the order of `OperatorMeters`. Each is the sum of what the boards report."""
PUMPS = "pumps"
ROWS = (*HubMeters._fields, *OPERATOR_ROWS, PUMPS)
"""Their order is sent, so it never changes."""
MOST_STEPS = 50_000
"""A month of one-minute steps."""

Month = Annotated[str, Field(pattern=r"^\d{4}-\d\d$")]
Token = Annotated[str, Field(pattern=r"^[0-9a-f]{12}$")]
Minute = Annotated[int, Field(ge=0, lt=2**28)]
Amount = Annotated[float, Field(ge=-1e13, le=1e13)]


class MeterRequest(NamedTuple):
    step_minutes: int
    since: dict[str, int]
    """For each row, the start of the first step that the operator lacks. Any other row starts at the latest."""


class Row(NamedTuple):
    """One meter's mean power in each step. NaN is a step with no reading."""

    start: int
    kw: Series
    is_spread: NDArray[np.bool_]
    """The steps of a gap, over which the rise of the meter's running total is shared out evenly."""

    @classmethod
    def exact(cls, kw: Series) -> Self:
        return cls(0, kw, np.zeros(len(kw), dtype=bool))


class MeterReport(NamedTuple):
    rows: dict[str, Row]
    """One for each meter that the board should have, even if it has nothing new."""
    peak_so_far_kw: float = 0.0
    """From the board at the connection: what its folder says was paid for before the first period."""
    has_operator_loads: bool = False
    """Whether its part of the feeder has loads or generators outside the hub."""
    has_more: bool = False


class AloneTerms(Frozen):
    """Asks for the cost alone over some steps, at these prices."""

    month: Month | None = None
    start: Minute
    zone: str = "UTC"
    step_hours: Annotated[float, Field(gt=0, le=24)]
    peak_per_kw: NonNegative
    peak_so_far_kw: NonNegative
    readings: str = ""
    """A digest of the owner's meters, so that late readings make new terms."""
    series: tuple[tuple[float, ...], tuple[float, ...], tuple[float, ...], tuple[float, ...]]
    """The prices of power drawn, of exports, of gas and of backup heat."""

    @classmethod
    def of(cls, prices: PeriodPrices, **more: object) -> Self:
        series = [price.tolist() for price in (prices.electricity, prices.export, prices.gas, prices.backup_heat)]
        own = {key: getattr(prices, key) for key in ("step_hours", "peak_per_kw", "peak_so_far_kw")}
        return cls.model_validate(own | more | {"series": series})

    @property
    def steps(self) -> int:
        return len(self.series[0])

    @property
    def prices(self) -> PeriodPrices:
        electricity, export, gas, backup = (np.array(price) for price in self.series)
        unused = np.zeros(self.steps)
        return PeriodPrices(
            self.step_hours, electricity, export, gas, unused, backup, self.peak_per_kw, self.peak_so_far_kw
        )


class Claim(Frozen):
    terms: Token
    alone: Amount
    """The cost alone, less the owner's own running costs."""


class RunBills(Frozen):
    periods: tuple[tuple[int, int, Bill], ...]
    """Each with its first step, and the one after its last."""


class Estimate(Frozen):
    """The part of a meter's energy that was not read step by step."""

    spread_steps: int
    """Their sum was read, and only its timing is estimated."""
    missing_steps: int
    missing_kwh: float


class Heading(Frozen):
    """What a month's statement says of itself. It never changes: a correction is another, with the next number."""

    format: Literal[1] = 1
    site: str
    currency: str
    month: Month
    number: Annotated[int, Field(ge=1, le=10_000)]
    start: str
    end: str
    issued: str
    is_provisional: bool
    estimated_price_steps: int

    @property
    def name(self) -> str:
        return f"{self.month}-{self.number}"


class OwnerStatement(Heading):
    owner: str
    bill: Bill
    billed_before: float = 0.0
    """The payment on the statement that this one corrects."""
    terms: Token | None
    """Of the claim that the bill rests on. None if the owner gave none in time, so that it is estimated."""
    estimates: dict[str, Estimate]
    """Of the owner's own meters and of the connection, where there are any."""
    others_are_estimated: bool
    """Whether any other owner's readings or cost alone are."""


class Receipt(Frozen):
    month: Month | None = None
    number: int = 0


class PaymentSoFar(Frozen):
    """For the month that is under way. It has no guarantee, since the costs alone come only at the month's end."""

    format: Literal[1] = 1
    until: Minute
    payment: Amount


Paper = MeterRequest | MeterReport | AloneTerms | Claim | RunBills | OwnerStatement | Receipt | PaymentSoFar
