"""What one hub pays for a schedule, and what it would pay alone. It stays with the hub's owner."""

from collections.abc import Iterable
from typing import Self

from messages.settlement.bills import Bill
from messages.settlement.cents import whole
from messages.settlement.wording import site_loss
from messages.system import Frozen
from mries_common.pages.words import money

NO_BILLS = (
    "There are no marginal bills: a load or a reserve cannot be met, and the penalty for that has entered the prices."
)


class PeriodBill(Bill):
    """With what the operator is not told."""

    start: str
    running_costs: float
    """Starts, and the devices' `cost_per_kwh`. The owner pays these itself."""
    limit_broken_alone: str | None = None
    """A network limit that acting alone would have broken, if one is known."""

    @property
    def bill(self) -> float:
        return whole(self.payment + self.running_costs)

    @property
    def alone_cost(self) -> float:
        return whole(self.alone + self.running_costs)


class CarrierBill(Frozen):
    drawn_kwh: float
    fed_kwh: float
    amount: float
    """What is drawn less what is fed in, each step at its price."""
    prices: tuple[float, ...]
    """The agreed marginal price per kWh at the hub's node, in each step."""


class Statement(Frozen):
    currency: str
    operation: float
    """The hub's own running costs."""
    carriers: dict[str, CarrierBill]
    """At marginal prices."""
    has_marginal_prices: bool = True
    periods: tuple[PeriodBill, ...] = ()
    """Its bills. The first two releases had none, and billed at marginal prices."""
    alone_cost: float | None = None
    no_alone_reason: str | None = None
    """Of those releases: why there is no `alone_cost`, as the rest of a sentence about the hub."""

    @classmethod
    def of(cls, currency: str, periods: Iterable[PeriodBill]) -> Self:
        periods = tuple(periods)
        return cls(
            currency=currency,
            operation=whole(sum(period.running_costs for period in periods)),
            carriers={},
            has_marginal_prices=False,
            periods=periods,
            alone_cost=whole(sum(period.alone_cost for period in periods)),
        )

    def with_marginal_prices_of(self, other: "Statement | None") -> Self:
        has_prices = bool(other and other.has_marginal_prices)
        return self.model_copy(update={"carriers": other.carriers if other else {}, "has_marginal_prices": has_prices})

    @property
    def marginal_bill(self) -> float | None:
        return self._at_marginal_prices if self.has_marginal_prices else None

    @property
    def bill(self) -> float:
        return whole(sum(period.bill for period in self.periods)) if self.periods else self._at_marginal_prices

    @property
    def _at_marginal_prices(self) -> float:
        return self.operation + sum(part.amount for part in self.carriers.values())

    @property
    def saving(self) -> float | None:
        return None if self.alone_cost is None else whole(self.alone_cost - self.bill)

    @property
    def is_worse_off(self) -> bool:
        return self.saving is not None and self.saving < 0

    def against_alone(self) -> str:
        """Completes a sentence about the hub."""
        if self.saving is None:
            return self.no_alone_reason or "cannot manage alone"
        if self.is_worse_off:
            return f"is worse off than alone, by {money(-self.saving, self.currency)}"
        if not self.saving:
            return "pays the same as alone"
        return f"saves {money(self.saving, self.currency)} against acting alone"

    def notes(self) -> list[str]:
        """What its reader must know of the site as a whole."""
        notes = []
        for period in self.periods:
            said = [site_loss(period.site_saving, self.currency)]
            if limit := period.limit_broken_alone:
                said.append(f"Acting alone would break a network limit ({limit}), so it is cheap only on paper.")
            notes += [f"{period.start[:7]}: " * (len(self.periods) > 1) + text for text in said if text]
        return notes
