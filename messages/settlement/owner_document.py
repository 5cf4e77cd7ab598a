"""What an owner's statement says. The board's copy adds what only the board knows."""

from collections.abc import Iterator

from messages.schema import Frozen
from messages.settlement.cents import whole
from messages.settlement.documents import Document
from messages.settlement.papers import CONNECTION, Estimate, Heading, OwnerStatement
from messages.settlement.wording import Line, paid_or_received, payment_lines, site_loss
from mries_common.pages.words import count, figure

_ESTIMATED = " Partly estimated: see the notes."


class OwnPart(Frozen):
    running_costs: float
    notes: tuple[str, ...] = ()


def owner_document(statement: OwnerStatement, own: OwnPart | None = None) -> Document:
    due = whole(statement.bill.payment - statement.billed_before)
    verdict = f"{statement.owner} {paid_or_received(due, statement.currency)}"
    verdict += " on this correction." if statement.number > 1 else " for this month."
    sections = {"Payment to the operator": _payment(statement, due), "Against acting alone": _saving(statement, own)}
    return Document(statement, statement.owner, verdict, sections, [*_notes(statement), *(own.notes if own else ())])


def _payment(statement: OwnerStatement, due: float) -> list[Line]:
    lines = [
        line._replace(explanation=line.explanation + _ESTIMATED * (line.name in statement.estimates))
        for line in payment_lines(statement.bill)
    ]
    lines.append(Line("payment", statement.bill.payment, f"For the month. {_who(statement.bill.payment)}", is_sum=True))
    if statement.number > 1:
        lines.append(Line("billed before", -statement.billed_before, "The payment on the statement before, taken off."))
        lines.append(Line("due now", due, _who(due), is_sum=True))
    return lines


def _who(amount: float) -> str:
    return "You receive this from the operator." if amount < 0 else "You pay this to the operator."


def _saving(statement: OwnerStatement, own: OwnPart | None) -> list[Line]:
    bill, running = statement.bill, own.running_costs if own else 0.0
    alone = "Your least cost with hindsight, at the same prices and without the heat network."
    if statement.terms is None:
        alone = "Your board gave no figure in time. Your payment stands in, and you have no guarantee until it does."
    elif own is None:
        alone += " Your own running costs are left out, since only your board knows them."
    lines = [Line("cost alone", whole(bill.alone + running), alone)]
    if own:
        lines.append(Line("own running costs", running, "Starts and wear of your devices, which you pay yourself."))
        lines.append(Line("bill", whole(bill.payment + running), "The month's payment and your own running costs."))
    what = "bill" if own else "month's payment"
    return [*lines, Line("saving", bill.saving, f"The cost alone less the {what}.", is_sum=True)]


def _notes(statement: OwnerStatement) -> Iterator[str]:
    yield from site_notes(statement, statement.bill.site_saving)
    for row, estimate in statement.estimates.items():
        yield estimate_note("The grid connection" if row == CONNECTION else f"Your {row} meter", estimate)
    if statement.others_are_estimated:
        yield "Another owner's readings or cost alone are estimated. That bears on all lines after the energy."


def site_notes(heading: Heading, site_saving: float) -> Iterator[str]:
    if (site_saving or not heading.is_provisional) and (loss := site_loss(site_saving, heading.currency)):
        yield (
            f"{loss} That can happen where acting alone would break a network limit. It is not checked here, "
            "since no board tells how it would have run alone."
        )
    if steps := heading.estimated_price_steps:
        yield f"The operator had no price for {count(steps, 'step')}. Those of the last similar day stand in."


def estimate_note(meter: str, estimate: Estimate) -> str:
    said = []
    if steps := estimate.missing_steps:
        said.append(
            f"{meter} has no reading for {count(steps, 'step')}. The same time on the last similar day stands in, "
            f"or nothing if it was never read. That comes to {figure(estimate.missing_kwh)} kWh."
        )
    if steps := estimate.spread_steps:
        said.append(
            f"{meter} gave only a total for {count(steps, 'step')}. The sum is exact, and is spread evenly over them."
        )
    return " ".join(said)
