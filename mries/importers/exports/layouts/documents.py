"""The JSON or XML of a price service, as a table."""

from pathlib import Path

from mries.importers.exports.layouts.layout import Batch, Layout
from mries_common.tables import Row, Table
from mries_common.tables.numbers import Exact
from mries_common.tables.price_documents import PriceDocument, is_document, read_price_document
from mries_common.tables.reading import first_text
from mries_common.tables.text import read_text

WITHOUT_VAT = "price without VAT"


def price_document(path: Path) -> Layout | None:
    if not is_document(first_text(path)):
        return None
    document = read_price_document(read_text(path), str(path))
    return layout_of(document, path, f"The file is an answer from {document.service}.")


def layout_of(document: PriceDocument, path: Path, *first_remarks: str) -> Layout:
    columns = {"price": document.slots}
    remarks = [*first_remarks, *document.remarks]
    if document.slots_with_vat:
        columns = {"price with VAT": document.slots_with_vat, WITHOUT_VAT: document.slots}
    if document.next_page:
        remarks.append("It is one page of several, and the others have more prices.")
    rows = [
        Row(number, (slots[0].start.isoformat(), slots[0].end.isoformat(), *(_cell(slot.price) for slot in slots)))
        for number, slots in enumerate(zip(*columns.values(), strict=False), 1)
    ]
    table = Table(path, ("start", "end", *(f"{name} ({document.unit})" for name in columns)), ())
    return Layout(table, lambda progress: iter([Batch(rows)]), remarks=remarks, usual_column=table.header[2])


def _cell(price: float | None) -> str:
    return "" if price is None else Exact(repr(price))
