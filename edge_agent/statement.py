"""What one hub pays for a schedule, and what it would pay alone. It stays with the hub's owner."""

from messages.settlement.bills import Bill
from messages.settlement.cents import whole
from messages.system import Frozen
from mries_common.pages.words import money

NO_BILLS = (
    "There are no bills: a load or a reserve cannot be met, and the penalty for that has entered the marginal prices."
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


class Account(Frozen):
    """One owner's bills over a run."""

    currency: str
    periods: tuple[PeriodBill, ...]

    @property
    def bill(self) -> float:
        return whole(sum(period.bill for period in self.periods))

    @property
    def alone_cost(self) -> float:
        return whole(sum(period.alone_cost for period in self.periods))

    @property
    def saving(self) -> float:
        return whole(self.alone_cost - self.bill)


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
    """The hub's own costs: starts, and its devices' `cost_per_kwh`."""
    carriers: dict[str, CarrierBill]
    alone_cost: float | None
    no_alone_reason: str | None = None
    """Why there is no `alone_cost`, as the rest of a sentence about the hub."""

    @property
    def bill(self) -> float:
        return self.operation + sum(part.amount for part in self.carriers.values())

    @property
    def saving(self) -> float | None:
        return None if self.alone_cost is None else self.alone_cost - self.bill

    @property
    def is_worse_off(self) -> bool:
        """By more than the prices' own error, which is about a thousandth of what they are charged on."""
        turnover = sum(abs(part.amount) for part in self.carriers.values())
        return self.saving is not None and -self.saving > 0.005 + 1e-3 * turnover

    def against_alone(self) -> str:
        """Completes a sentence about the hub."""
        if self.saving is None:
            return self.no_alone_reason or "cannot manage alone"
        if self.is_worse_off:
            return f"is worse off than alone, by {money(-self.saving, self.currency)}"
        if self.saving < 0.005:
            return "pays about the same as alone"
        return f"saves {money(self.saving, self.currency)} against acting alone"
