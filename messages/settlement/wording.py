"""A bill in words: the same lines and notes in a run's report, on a board's page and in a month's statement."""

from typing import NamedTuple

from messages.settlement.bills import Bill
from mries_common.pages.words import money

_ENERGY = {
    "electricity": (
        "Drawn at each step's import price plus the site's losses. Fed in at the import price, "
        "or at the export price for the part that left the site."
    ),
    "gas": "At each step's gas price.",
    "heat": "Drawn from the heat network or fed into it, at each step's heat price.",
}
SITE_SAVES_NOTHING = "The site as a whole saved nothing against its owners acting alone."


class Line(NamedTuple):
    name: str
    amount: float
    explanation: str
    drawn_kwh: float | None = None
    fed_kwh: float | None = None
    is_sum: bool = False


def payment_lines(bill: Bill) -> list[Line]:
    """They add up to the payment."""
    share = f"{100 * bill.share:.4g} %"
    energy = [
        Line(carrier, line.amount, _ENERGY.get(carrier, ""), line.drawn_kwh, line.fed_kwh)
        for carrier, line in bill.energy.items()
        if line.drawn_kwh or line.fed_kwh or line.amount
    ]
    guarantee = "A credit, if one is needed to leave you your guaranteed part of the site's saving."
    if bill.site_saving < 0:
        guarantee = "A credit, if one is needed so that you bear no more than your share of the site's loss."
    return [
        *energy,
        Line("peak", bill.peak, "The site's peak charge, split by what each party drew near the highest import."),
        Line("common costs", bill.common, f"Your share, {share}, of pipe losses, pumping and all guarantees."),
        Line("guarantee", bill.guarantee, guarantee),
    ]


def paid_or_received(amount: float, currency: str, pays: str = "pays", receives: str = "receives") -> str:
    return f"{receives if amount < 0 else pays} {money(abs(amount), currency)}"


def site_loss(site_saving: float, currency: str) -> str:
    """Empty if the site saved something."""
    if site_saving >= 0:
        return "" if site_saving else SITE_SAVES_NOTHING
    return (
        f"{SITE_SAVES_NOTHING} It cost {money(-site_saving, currency)} more, and the owners bear that by their shares."
    )
