"""One issue of a month's statements: each owner's, and the operator's sum against the suppliers' invoices."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from cloud_broker.folder import Site
from cloud_broker.settlement.draft import Draft
from messages.encoding.settlement_frames import token_of
from messages.mqtt.topics import slug
from messages.settlement.bills import Settlement
from messages.settlement.cents import whole
from messages.settlement.documents import Document
from messages.settlement.owner_document import estimate_note, owner_document, site_notes
from messages.settlement.papers import CONNECTION, Estimate, Heading, OwnerStatement
from messages.settlement.wording import Line, paid_or_received
from messages.timeline import label_of
from mries_common.files.atomic import write_atomically
from mries_common.pages.words import figure, listed, money

ISSUE_FILE = "site.json"


class Issue(Heading):
    settlement: Settlement
    billed_before: dict[str, float]
    terms: dict[str, str]
    """For each owner that has made a claim, the token of the terms that it answered."""
    estimates: dict[str, dict[str, Estimate]]
    connection_estimate: Estimate | None
    awaited: tuple[str, ...]
    """The owners from whom readings or a cost alone are still to come."""

    def statement_of(self, owner: str) -> OwnerStatement:
        connection = {CONNECTION: self.connection_estimate} if self.connection_estimate else {}
        estimated = {*self.awaited, *(name for name, rows in self.estimates.items() if rows)}
        return OwnerStatement(
            **{key: getattr(self, key) for key in Heading.model_fields},
            owner=owner,
            bill=self.settlement.bills[owner],
            billed_before=self.billed_before.get(owner, 0.0),
            terms=self.terms.get(owner),
            estimates=self.estimates[owner] | connection,
            others_are_estimated=bool(estimated - {owner}),
        )

    def says_the_same_as(self, other: "Issue") -> bool:
        return all(getattr(self, key) == getattr(other, key) for key in ("settlement", "is_provisional", "terms"))


def issue_of(
    draft: Draft, claims: Mapping[str, tuple[str, float]], before: Issue | None, site: Site, now: int
) -> Issue:
    """An owner's claim on earlier terms stands in until it answers the present ones."""
    claims = {name: claims[name] for name in draft.weights if name in claims}
    awaited = tuple(
        name
        for name, terms in draft.terms.items()
        if name in draft.unreported or name not in claims or claims[name][0] != token_of(terms)
    )
    return Issue(
        site=site.settings.name,
        currency=site.settings.currency,
        month=draft.month,
        number=before.number + 1 if before else 1,
        start=label_of(draft.span.start, site.zone),
        end=label_of(draft.span.end, site.zone),
        issued=label_of(now, site.zone),
        is_provisional=bool(awaited or draft.estimated_price_steps),
        estimated_price_steps=draft.estimated_price_steps,
        settlement=draft.settled({name: alone for name, (_, alone) in claims.items()}),
        billed_before={name: bill.payment for name, bill in before.settlement.bills.items()} if before else {},
        terms={name: token for name, (token, _) in claims.items()},
        estimates=draft.estimates,
        connection_estimate=draft.connection_estimate,
        awaited=awaited,
    )


def write_issue(issue: Issue, statements: Path) -> None:
    """The JSON file comes last, and marks the folder as complete."""
    folder = statements / issue.name
    for owner in issue.settlement.bills:
        owner_document(issue.statement_of(owner)).write(folder / "owners", slug(owner))
    site_document(issue).write(folder, "site")
    write_atomically(folder / ISSUE_FILE, issue.model_dump_json(indent=1) + "\n")


def site_document(issue: Issue) -> Document:
    found, invoices = issue.settlement, issue.settlement.invoices
    paid = whole(sum(bill.payment for bill in found.bills.values()))
    suppliers = [
        Line("electricity", invoices.electricity, "Imports at each step's price, less what exports earned."),
        Line(
            "peak",
            invoices.peak,
            f"On the highest import, {figure(found.highest_import_kw)} kW, above the peak so far.",
        ),
        Line("gas", invoices.gas, "What the owners' meters read, at each step's price."),
        Line("invoices", whole(invoices.total), "By the meters and the tariff. Compare the real ones.", is_sum=True),
    ]
    own = "What the connection read beyond the hubs, if the site has loads or generators outside them."
    payers = [
        *(Line(name, bill.payment, _of_owner(issue, name)) for name, bill in found.bills.items()),
        Line("the operator's own part", found.operator_part, own),
        Line("sum", whole(paid + found.operator_part), "It equals the invoices.", is_sum=True),
    ]
    saving = Line("the site's saving", found.site_saving, "The owners' costs alone, less their bills.", is_sum=True)
    verdict = f"The owners {paid_or_received(paid, issue.currency, 'pay', 'receive')} for this month, "
    verdict += f"against invoices of {money(invoices.total, issue.currency)}."
    sections = {"The suppliers": suppliers, "Who pays them": payers, "Against acting alone": [saving]}
    return Document(issue, "the operator", verdict, sections, list(_notes(issue)))


def _of_owner(issue: Issue, name: str) -> str:
    payment = issue.settlement.bills[name].payment
    text = f"This owner {paid_or_received(payment, issue.currency)} for the month."
    if issue.number > 1:
        due = whole(payment - issue.billed_before.get(name, 0.0))
        text += f" After what was billed before, it now {paid_or_received(due, issue.currency)}."
    return text


def _notes(issue: Issue) -> Iterator[str]:
    if issue.awaited:
        yield f"Readings or a cost alone are still to come from {listed(issue.awaited)}."
    yield from site_notes(issue, issue.settlement.site_saving)
    if issue.connection_estimate:
        yield estimate_note("The grid connection", issue.connection_estimate)
    for owner, rows in issue.estimates.items():
        yield from (estimate_note(f"The {row} meter of {owner}", estimate) for row, estimate in rows.items())
