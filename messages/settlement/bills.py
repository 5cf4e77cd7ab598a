"""What the rule gives. Every amount is in whole cents, and is received where it is negative."""

from messages.schema import Frozen
from messages.settlement.cents import whole


class EnergyLine(Frozen):
    drawn_kwh: float
    fed_kwh: float
    amount: float


class Bill(Frozen):
    """What one owner pays the operator for a period. It holds nothing of any other owner."""

    energy: dict[str, EnergyLine]
    """By carrier."""
    peak: float
    common: float
    guarantee: float
    """A credit, so never above 0."""
    alone: float
    """The owner's one number: its cost alone, less its own running costs."""
    share: float
    site_saving: float
    """If it is negative, each owner bears its share of that loss."""

    @property
    def energy_amount(self) -> float:
        return whole(sum(line.amount for line in self.energy.values()))

    @property
    def payment(self) -> float:
        return whole(self.energy_amount + self.peak + self.common + self.guarantee)

    @property
    def saving(self) -> float:
        return whole(self.alone - self.payment)


class Invoices(Frozen):
    """What the suppliers charge the operator for a period, carbon included."""

    electricity: float
    """Less what exports earn."""
    peak: float
    gas: float
    pumping: float

    @property
    def total(self) -> float:
        return self.electricity + self.peak + self.gas + self.pumping


class Settlement(Frozen):
    """One period of a whole site. The owners' payments and the operator's part add up to the invoices."""

    bills: dict[str, Bill]
    invoices: Invoices
    operator_energy: float
    operator_peak: float
    loss_factor: float
    highest_import_kw: float

    @property
    def operator_part(self) -> float:
        """For its own loads and generators."""
        return whole(self.operator_energy + self.operator_peak)

    @property
    def site_saving(self) -> float:
        return whole(sum(bill.saving for bill in self.bills.values()))
