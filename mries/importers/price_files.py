"""Choose the column and the unit of a price export."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cloud_broker.prices.doubts import HIGHEST_USUAL_PER_KWH, STRONG_CURRENCIES
from edge_agent.casefiles.problems import some
from mries.importers.editing import Account
from mries.importers.exports.choosing import stem
from mries.importers.exports.export import Export, ExportOptions
from mries.importers.exports.scanning import scan
from mries.importers.series.channels import Channel
from mries.importers.series.gaps import Filling
from mries.importers.series.means import Series
from mries_common.errors import InputError
from mries_common.tables.numbers import is_number
from mries_common.tables.table import header_key
from mries_common.tables.titles import PriceUnit, Vocabulary, is_scaled, power_unit_in, price_unit_in

_USUAL = ("deutschlandluxemburg", "germanyluxembourg", "dayaheadprice")
_PRICES = Vocabulary(
    "*price* *preis* prix precio* prezz* preco* *prijs *prijzen *pris *priser *hinta cena ceny цена *cost* "
    "*tarif* rate *lmp lbmp rrp spot* pun mcp spp"
)
_PLAINLY_PRICES = Vocabulary("*price* *preis* prix precio* prezz* preco* *prijs *pris *hinta cena rrp")
_SELLING = Vocabulary(
    "export* feed* sell* sale sales sold prod production outgoing inject* inyec* *einspeis* vergutung "
    "verkauf* teruglever* invoed* vente revente venta vendita excedent* immissione salg* myynti* sprzeda* "
    "fit fi_t buyback buy_back rachat ritiro cessione ruckliefer* ruckspeis* salj* forsalj* vykup* odkup*"
)
_BUYING = Vocabulary(
    "import* buy buying buyer* buyprice purchase* load consum* retail *bezug* einkauf* verbrauch* afname levering* "
    "inkoop* achat compra acquisto prelievo køb* osto* zakup*"
)
_AMOUNTS = Vocabulary("*volum* *menge quantity demand totaldemand amount energia potencia")


class PriceFile(NamedTuple):
    series: Series
    """Per kWh."""
    currency: str


def read_prices(export: Export, options: ExportOptions, selling: bool, currency: str, account: Account) -> PriceFile:
    """`selling` asks for the price that feeding in earns. `currency` is the case's."""
    _check_direction_of_rows(export, options.select, selling)
    at = _price_column(export, selling, account)
    found = scan(export, [at], account)
    series = Series.of(export, found, [Channel(column) for column in found.of([at])], "price", Filling())
    stated, origin = _stated_unit(export, series.title)
    unit = stated
    if options.unit:
        given = price_unit_in(options.unit)
        if given.kwh is None or is_scaled(options.unit):
            raise InputError(f"--unit: {options.unit!r} is unknown. Give MWh, kWh, ct/kWh or EUR/kWh")
        # A bare kWh or MWh says nothing of cents, so there the header still counts.
        in_cents = given.in_cents or (stated.in_cents and not given.currency and given.kwh == 1 and stated.kwh != 1e3)
        unit, origin = PriceUnit(given.kwh, in_cents, given.currency or stated.currency), "--unit says"
        if stated.kwh and stated[:2] != unit[:2]:
            account.assumed.append(f"--unit holds, although the file says {_named(stated)}.")
    elif scaled := next(filter(is_scaled, [series.title, *_texts_with_units(export, series.title)]), None):
        raise InputError(
            f"{series.path}: the unit in {scaled[:80]!r} has a factor. "
            "Give --unit MWh, kWh or ct/kWh if it comes to one of those, or else convert the column"
        )
    if unit.kwh is None:
        raise InputError(
            f"{series.path}: the column {series.title!r} does not name its unit. Give --unit MWh, kWh or ct/kWh"
        )
    factor = 1 / unit.kwh / (100 if unit.in_cents else 1)
    if (money := unit.currency or currency.upper()) in STRONG_CURRENCIES:
        is_settled = bool(options.unit and (not money or any(price_unit_in(options.unit)[1:])))
        _doubt_the_size(series, unit, factor, money, is_settled, account)
    account.done.append(f"The prices are from {series.title!r}, in {_named(unit)}, as {origin}.")
    is_own_dollar = unit.currency == "USD" and "$" in series.title and currency.upper() in ("AUD", "CAD", "NZD")
    return PriceFile(series.scaled(factor), currency.upper() if is_own_dollar else unit.currency)


def _named(unit: PriceUnit) -> str:
    money = " ".join(filter(None, [unit.currency, "cents" * unit.in_cents])) or "the case's currency"
    return f"{money} per {'kWh' if unit.kwh == 1 else 'MWh'}"


def _is_for_selling(title: str) -> bool:
    return re.sub("(?i)feeder", "", title) in _SELLING and re.sub(r"(?i)buy.?back", "", title) not in _BUYING


def _is_for_buying(title: str) -> bool:
    return title in _BUYING and title not in _SELLING


def _check_direction_of_rows(export: Export, select: Sequence[str], selling: bool) -> None:
    """In long form a cell says what the price is for. Rows of the other direction are read only if asked for."""
    is_opposite = _is_for_buying if selling else _is_for_selling
    asked = set(map(header_key, select))
    for at in export.others:
        labels = sorted(cell for cell in set(export.table.cells(at)) if cell and not is_number(cell))
        opposite = [label for label in labels if is_opposite(label) and header_key(label) not in asked]
        if not opposite:
            continue
        kind, other, purpose = (
            ("purchase", "electricity", "exports earn") if selling else ("feed-in", "electricity_export", "you pay")
        )
        raise InputError(
            f"{export.table.path}: the rows in which {export.table.header[at]!r} is {opposite[0]!r} are marked as "
            f"{kind} prices, which go in --as {other}. Choose what {purpose} with --select from: {some(labels, 40)}"
        )


def _price_column(export: Export, selling: bool, account: Account) -> int:
    header, path = export.table.header, export.table.path

    def is_price(title: str) -> bool:
        unit = price_unit_in(title)
        named = title in _PRICES or unit.currency or unit.in_cents
        # MWh that are not per MWh are an amount.
        per_energy = unit.kwh and not power_unit_in(title)
        return bool(named or per_energy or (title not in _AMOUNTS and (title in _BUYING or title in _SELLING)))

    numeric = export.numeric or [at for at in export.others if is_price(header[at])]
    if wanted := export.options.columns:
        return export.columns(wanted[0], numeric)[0]
    if usual_title := export.layout.usual_column:
        if len(numeric) > 1:
            account.assumed.append(f"Of the prices, {stem(usual_title)!r}. {export.choices(numeric)}.")
        return header.index(usual_title)
    found = [at for at in numeric if is_price(header[at])] or [at for at in numeric if header[at] not in _AMOUNTS]
    sells = [at for at in found if _is_for_selling(header[at])]
    usual = sells if selling and sells else [at for at in export.others if header_key(stem(header[at])) in _USUAL]
    if len(found := usual or found) != 1:
        raise InputError(f"{path}: {len(found)} columns could hold the prices. {export.choices(numeric)}")
    title = header[found[0]]
    # A rate or a cost may be of anything, so it does not outweigh a column whose name says nothing.
    unknown = [at for at in numeric if at not in found and header[at] not in _AMOUNTS and not power_unit_in(header[at])]
    if unknown and not usual and title not in _PLAINLY_PRICES and not price_unit_in(title).kwh:
        raise InputError(f"{path}: {len(unknown) + 1} columns could hold the prices. {export.choices(numeric)}")
    if not selling and found[0] in sells:
        raise InputError(
            f"{path}: {title!r} is named as a feed-in price. Import it --as electricity_export. "
            f"If it is what you pay: {export.choices(numeric)}"
        )
    if selling and _is_for_buying(title):
        raise InputError(
            f"{path}: {title!r} is named as a purchase price. If exports earn it: {export.choices(numeric)}"
        )
    if len(numeric) > 1:
        account.assumed.append(
            f"Of {len(numeric)} columns of numbers, the one named for it. {export.choices(numeric)}."
        )
    return found[0]


def _texts_with_units(export: Export, title: str) -> list[str]:
    """Notes count only where the column's name gives no unit."""
    notes = [] if price_unit_in(title).kwh else export.notes
    return [*export.stated_units(), *(note for note in notes if price_unit_in(note).kwh)]


def _stated_unit(export: Export, title: str) -> tuple[PriceUnit, str]:
    own, beside = price_unit_in(title), price_unit_in(" ".join(export.stated_units()))
    if own.kwh:
        return own._replace(currency=own.currency or beside.currency), "its name says"
    noted = {unit for unit in map(price_unit_in, export.notes) if unit.kwh and (unit.currency or unit.in_cents)}
    if not beside.kwh and len(noted) == 1:
        beside = noted.pop()
    return PriceUnit(beside.kwh, own.in_cents or beside.in_cents, own.currency or beside.currency), "the file says"


def _doubt_the_size(
    series: Series, unit: PriceUnit, factor: float, money: str, is_settled: bool, account: Account
) -> None:
    sizes = np.concatenate([abs(prices[np.isfinite(prices)]) for *_, prices in series.channels[0].spans()])
    typical = factor * np.median(sizes) if len(sizes) else 0
    if unit.kwh == 1 and typical > HIGHEST_USUAL_PER_KWH:
        doubt = f"{series.title!r} gives prices of about {typical:.3g} per kWh, which may be cents, or per MWh"
        if not is_settled:
            raise InputError(f"{series.path}: {doubt}. Give --unit ct/kWh, MWh or {money or 'EUR'}/kWh")
        account.to_do.append(f"{doubt}. If so, import again with --unit ct/kWh or --unit MWh.")
    elif 0 < factor * sizes.max(initial=0) < 0.002:
        account.to_do.append(f"No price is above 0.002 per kWh. Check that {series.title!r} is in {_named(unit)}.")
