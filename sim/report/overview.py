"""What an operator reads first: cost, saving, bills, energy, peak and emissions."""

from collections.abc import Iterator

from edge_agent.case import Case
from edge_agent.statement import Statement
from mries_common.pages.blocks import Cell, table, tile
from mries_common.pages.words import figure, listed, money
from sim.runs import wording
from sim.runs.summary import Summary
from sim.runs.totals import Totals

_ENERGY_COLUMNS = {
    "bought": "bought",
    "generated": "generated",
    "converted_to": "from conversion",
    "loads": "to loads",
    "converted_from": "to conversion",
    "exported": "exported or disposed of",
    "stored": "stored, net",
    "lost": "lost in the networks",
}


def tiles(case: Case, summary: Summary, totals: Totals) -> Iterator[str]:
    assert summary.cost
    parts = {part: money(amount) for part, amount in summary.cost if part != "total" and round(amount, 2)}
    yield tile("Cost", money(summary.cost.total, summary.currency), parts=parts)
    if summary.network_bill is not None:
        yield from _saving(case, summary, summary.network_bill)
    notes = [f"At {case.times[totals.peak_step][:16].replace('T', ' ')}."] if totals.peak_import_kw else []
    yield tile("Peak import", f"{figure(totals.peak_import_kw)} kW", *notes, *case.tariff.peak_in_words)
    if totals.emissions_kg is not None:
        yield tile("Emissions", f"{figure(totals.emissions_kg)} kg", "Of the electricity and gas that are bought.")


def _saving(case: Case, summary: Summary, network_bill: float) -> Iterator[str]:
    savings = [own.saving for own in summary.statements.values() if own.saving is not None]
    if not savings:
        return
    saving, unknown = sum(savings), [name for name, own in summary.statements.items() if own.saving is None]
    notes = ["The hubs' costs alone, less their bills."]
    if unknown:
        names = listed(unknown) if len(unknown) <= wording.MOST_BILLS else f"{len(unknown)} hubs"
        notes.append(f"It leaves out {names}, with no cost alone.")
    elif not (case.power_loads or case.gas_loads or case.generators):
        # The networks then serve the hubs alone, so their bill is a cost of acting together.
        notes.append(f"After the networks' bill, it is {money(saving - network_bill, summary.currency)}.")
    yield tile("Saving against acting alone", money(saving, summary.currency), *notes, style="bad" * (saving < -0.005))


def bill_table(summary: Summary) -> str:
    statements = summary.statements
    carriers = list(dict.fromkeys(carrier for own in statements.values() for carrier in own.carriers))
    has_operation = any(round(own.operation, 2) for own in statements.values())
    parts = [*carriers, *["own operating costs"] * has_operation]

    def row(name: str, own: Statement) -> list[str | Cell]:
        amounts = [money(own.carriers[carrier].amount) if carrier in own.carriers else "" for carrier in carriers]
        amounts += [money(own.operation)] * has_operation
        alone = "" if own.alone_cost is None else money(own.alone_cost)
        return [name, *amounts, money(own.bill), alone, Cell(own.against_alone(), "text" + " bad" * own.is_worse_off)]

    def sum_row(name: str, amount: float) -> list[str | Cell]:
        return [name, *[""] * len(parts), money(amount), "", ""]

    rows = [row(name, own) for name, own in statements.items()]
    if summary.network_bill is not None and summary.cost:
        rows += [sum_row("the networks", summary.network_bill), sum_row("total", summary.cost.total)]
    return table(["", *parts, "bill", "alone", "outcome"], rows, total=summary.network_bill is not None)


def energy_table(totals: Totals) -> str:
    shown = [part for part in _ENERGY_COLUMNS if any(getattr(row, part) for row in totals.energy_kwh.values())]
    rows = [
        [carrier, *(figure(kwh) if (kwh := getattr(row, part)) else "" for part in shown)]
        for carrier, row in totals.energy_kwh.items()
    ]
    return table(["", *(_ENERGY_COLUMNS[part] for part in shown)], rows)
