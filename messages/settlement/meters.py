"""The meters of a billing period, as the mean power of each step in kW."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from messages.tariff import Series


class HubMeters(NamedTuple):
    """At one owner's boundary. Positive is drawn, and negative is fed in."""

    electricity: Series
    gas: Series
    heat: Series


class OperatorMeters(NamedTuple):
    """The grid connection, and the loads and generators outside the hubs."""

    connection: Series
    """Negative while the site exports."""
    drawn: Series
    fed: Series
    gas: Series


def summed(series: Iterable[Series]) -> Series:
    """Sorted first, so that the order of the owners cannot change the last digit."""
    return np.asarray(np.sort(np.array(list(series)), axis=0).sum(axis=0))


def drawn_and_fed_kw(hubs: Iterable[HubMeters], operator: OperatorMeters) -> tuple[Series, Series]:
    """The power that all parties together draw from the site's network, and feed into it."""
    net_kw = [hub.electricity for hub in hubs]
    return (
        summed([operator.drawn, *(np.maximum(kw, 0.0) for kw in net_kw)]),
        summed([operator.fed, *(np.maximum(-kw, 0.0) for kw in net_kw)]),
    )


def loss_factor(hubs: Iterable[HubMeters], operator: OperatorMeters) -> float:
    """The period's power losses over all that was drawn. Meters that disagree cannot make it negative."""
    drawn_kw, fed_kw = drawn_and_fed_kw(hubs, operator)
    lost, drawn = float((operator.connection + fed_kw - drawn_kw).sum()), float(drawn_kw.sum())
    return round(max(lost / drawn, 0.0), 5) if drawn > 0 else 0.0
