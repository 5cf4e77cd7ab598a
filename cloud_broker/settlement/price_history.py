"""The prices and terms of a month, as they were while it ran. The aggregator's folder holds only the present ones."""

from typing import Any

import numpy as np

from cloud_broker.folder import Site
from cloud_broker.settlement.contract import Contract, Terms
from cloud_broker.settlement.ledger import Ledger
from messages.schema import Frozen
from messages.settlement.prices import PeriodPrices
from messages.tariff import SETTING_KEYS, Tariff
from messages.timeline import DAY_MINUTES, SEARCHED_DAYS, Span, Timeline, minutes_of, row_minutes

LIKE_DAYS_MINUTES = SEARCHED_DAYS * DAY_MINUTES


class MonthTerms(Frozen):
    contract: Terms
    settings: dict[str, Any]
    """The parts of the tariff that do not vary."""
    columns: tuple[str, ...]
    """Those that do."""

    @classmethod
    def of(cls, site: Site, contract: Contract) -> "MonthTerms":
        settings = site.settings.model_dump(include=set(SETTING_KEYS))
        return cls(contract=contract.terms, settings=settings, columns=tuple(site.prices))


def filed_prices(site: Site, contract: Contract) -> dict[str, Timeline]:
    """The columns of prices.csv and of heat_prices.csv."""
    starts = minutes_of(contract.times, site.zone)
    length = row_minutes(starts, site.step_minutes)
    heat = {name: Timeline.of(starts, values, length) for name, values in contract.columns.items()}
    return {name: site.timeline(name) for name in site.prices} | heat


def prices_over(
    span: Span, terms: MonthTerms, site: Site, filed: dict[str, Timeline], ledger: Ledger
) -> tuple[PeriodPrices, int]:
    """Also the number of steps with no price for electricity. A missing price is that of the last like day."""
    values, missing = {}, 0
    for name in (*terms.columns, *terms.contract.columns()):
        line = ledger.prices(name, min(ledger.priced_until(name, span.start), span.start) - LIKE_DAYS_MINUTES, span.end)
        line = filed[name].over(line) if name in filed else line
        window = line.filled(span.starts, span.step_minutes, site.zone) if len(line.starts) else None
        values[name] = tuple((window.values if window else np.zeros(span.steps)).tolist())
        if name == "electricity" and window and not (site.settings.prices_repeat or _is_flat(line, span.end)):
            missing = int(window.filled.sum())
    tariff = Tariff.of(span.labels(site.zone), {name: values.pop(name) for name in terms.columns} | terms.settings)
    return terms.contract.prices(tariff, span.step_minutes / 60, values), missing


def _is_flat(line: Timeline, until: int) -> bool:
    """A flat price needs no new rows, here as in the plans."""
    return len(np.unique(line.values[line.starts < until])) == 1
