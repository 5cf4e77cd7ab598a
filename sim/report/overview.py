"""What an operator reads first: cost, saving, bills, energy, peak and emissions."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

from edge_agent.case import Case
from edge_agent.statement import Statement
from messages.settlement.meters import HubMeters
from messages.settlement.wording import payment_lines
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
    amounts = {part: amount for part, amount in summary.cost if part != "total" and round(amount, 2)}
    parts = {_named(part, summary, "before"): money(amount) for part, amount in amounts.items()}
    yield tile("Cost", money(summary.cost.total, summary.currency), parts=parts)
    if summary.network_bill is not None:
        yield from _saving(summary)
    notes = [f"At {case.times[totals.peak_step][:16].replace('T', ' ')}."] if totals.peak_import_kw else []
    yield tile("Peak import", f"{figure(totals.peak_import_kw)} kW", *notes, *case.tariff.peak_in_words)
    if totals.emissions_kg is not None:
        yield tile("Emissions", f"{figure(totals.emissions_kg)} kg", "Of the electricity and gas that are bought.")


def _named(part: str, summary: Summary, carbon_is: str) -> str:
    """The cost lists carbon by itself, and a bill has it in the price of each carrier."""
    has_carbon = summary.cost and round(summary.cost.carbon, 2) and part in ("electricity", "gas")
    return f"{part}, {carbon_is} carbon" if has_carbon else part


def _saving(summary: Summary) -> Iterator[str]:
    savings = [own.saving for own in summary.statements.values() if own.saving is not None]
    if not savings:
        return
    saving, unknown = sum(savings), [name for name, own in summary.statements.items() if own.saving is None]
    notes = ["The hubs' costs alone, less their bills."]
    if unknown:
        names = listed(unknown) if len(unknown) <= wording.MOST_BILLS else f"{len(unknown)} hubs"
        notes.append(f"It leaves out {names}, with no cost alone.")
    yield tile("Saving against acting alone", money(saving, summary.currency), *notes, style="bad" * (saving < -0.005))


def bill_table(summary: Summary) -> str:
    amounts = {name: _parts_of(own) for name, own in summary.statements.items()}
    parts = [part for part in dict.fromkeys(chain(*amounts.values())) if any(own.get(part) for own in amounts.values())]

    def row(name: str, own: Statement) -> list[str | Cell]:
        shown = [money(amount) if (amount := amounts[name].get(part)) else "" for part in parts]
        alone = "" if own.alone_cost is None else money(own.alone_cost)
        return [name, *shown, money(own.bill), alone, Cell(own.against_alone(), "text" + " bad" * own.is_worse_off)]

    def sum_row(name: str, amount: float) -> list[str | Cell]:
        return [name, *[""] * len(parts), money(amount), "", ""]

    rows = [row(name, own) for name, own in summary.statements.items()]
    if summary.network_bill is not None and summary.cost:
        rows += [sum_row("the operator", summary.network_bill), sum_row("total", summary.cost.total)]
    named = [_named(part, summary, "with") for part in parts]
    return table(["", *named, "bill", "alone", "outcome"], rows, total=summary.network_bill is not None)


def _parts_of(own: Statement) -> dict[str, float]:
    parts: dict[str, float] = defaultdict(float, dict.fromkeys(HubMeters._fields, 0.0))
    for line in chain(*map(payment_lines, own.periods)):
        parts[line.name] += line.amount
    if not own.periods:
        parts |= {carrier: part.amount for carrier, part in own.carriers.items()}
    return {part: round(amount, 2) for part, amount in (parts | {"own running costs": own.operation}).items()}


def energy_table(totals: Totals) -> str:
    shown = [part for part in _ENERGY_COLUMNS if any(getattr(row, part) for row in totals.energy_kwh.values())]
    rows = [
        [carrier, *(figure(kwh) if (kwh := getattr(row, part)) else "" for part in shown)]
        for carrier, row in totals.energy_kwh.items()
    ]
    return table(["", *(_ENERGY_COLUMNS[part] for part in shown)], rows)
