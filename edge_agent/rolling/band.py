"""A hub's bands: the least and the most of each carrier that it may take in a step. They are rows of its plan."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from edge_agent.case import Carrier, Case
from edge_agent.schedule import Key, Schedule
from messages.bands import Grant
from messages.rounds import Array

BAND = "band"
"""The kind of these rows. Their name is a carrier or SITE. Their quantities are those of Limits, and these."""
SITE = "connection"
"""The band of the whole site's import, which only the region at the connection has."""
PRICE = "price"
"""What a kWh that the hub does not take is worth."""
EXPORT_BELOW = "export_below_kw"
"""Where the hub draws less power than this, it reckons that the site exports."""
PLANNED_LOAD = "load_kw"
ERROR = "error_kw"
FIRM = "firm_kw"
"""In an own plan's limits: up to here, taking more than `most_kw` costs only a higher peak."""
RATED = "rated_kw"
"""In an own plan's limits: taking more than this breaks the connection's limit."""
FEEDER = ("feeder_more_kw", "feeder_less_kw")
"""Of SITE: how far this hub may stray as far as voltages and lines go."""
CURTAILED = "curtailed_kw"
"""Of a generator on the feeder: what the joint plan left unused."""
NO_LIMIT_KW = 1e6
_NOISE_KW = 0.05
_SCARCE_PRICES = 5.0

Rows = dict[Key, Array]


class Limits(NamedTuple):
    """A band in one step. Powers are negative when the hub feeds in."""

    agreed_kw: float
    least_kw: float
    most_kw: float


def band_key(case: Case, name: str, quantity: str) -> Key:
    return Key(case.regions[0].name, BAND, name, quantity)


def import_key(case: Case, carrier: Carrier) -> Key:
    return Key(case.regions[0].name, "hub", case.regions[0].name, f"{carrier}_import_kw")


def site_key(case: Case, quantity: str) -> Key:
    return Key(case.regions[0].name, "power_source", case.power.source or "", quantity)


def networked(case: Case) -> list[Carrier]:
    """The hub's carriers that it shares with others."""
    region = case.regions[0]
    is_joined = {"electricity": True, "gas": case.gas and region.gas_node, "heat": case.heat and region.heat_node}
    return [carrier for carrier in region.carriers if is_joined.get(carrier)]


def balances_heat(case: Case) -> bool:
    return case.heat is not None and case.heat.balanced_by == case.regions[0].name


def import_limit_kw(case: Case) -> Array:
    return case.series(NO_LIMIT_KW if case.power.max_import_kw is None else case.power.max_import_kw)


def with_bands(
    case: Case,
    schedule: Schedule,
    prices: Mapping[str, Array],
    errors_kw: Mapping[str, float],
    reserve_kw: float,
    *,
    may_be_short: bool = False,
) -> Schedule:
    """A verified schedule of a joint plan, with bands that have no width yet. Gas is not shared out, and stays free."""
    rows: Rows = {}
    for carrier in networked(case):
        agreed_kw = schedule.series[import_key(case, carrier)]
        free_kw = NO_LIMIT_KW * (carrier == "gas" and any(errors_kw.values()))
        rows |= _band(case, carrier, agreed_kw, agreed_kw - free_kw, agreed_kw + free_kw)
        rows[band_key(case, carrier, PRICE)] = _worth(case, carrier, prices.get(carrier), may_be_short).round(6)
        rows[band_key(case, carrier, PLANNED_LOAD)] = case.series(case.regions[0].loads.get(carrier, 0.0)).round(3)
        rows[band_key(case, carrier, ERROR)] = case.series(round(errors_kw.get(carrier, 0.0), 2))
    if (site_kw := schedule.series.get(site_key(case, "p_kw"))) is not None:
        rows |= _band(case, SITE, site_kw, case.series(-case.power.max_export_kw), _ceiling(case, site_kw, reserve_kw))
        rows |= {band_key(case, SITE, side): case.series(0.0) for side in FEEDER}
    for unit in case.generators:
        key = Key(case.regions[0].name, "generator", unit.name, "output_kw")
        unused_kw = unit.max_kw * case.series(unit.profile) - schedule.series[key]
        rows[key._replace(quantity=CURTAILED)] = np.round(unused_kw * (unused_kw > _NOISE_KW), 2)
    return Schedule(schedule.times, schedule.series | rows)


def widened(schedule: Schedule, grant: Grant) -> Schedule:
    series, widths_kw = dict(schedule.series), {"electricity": grant.power_kw, "heat": grant.heat_kw}
    for key, agreed_kw in schedule.series.items():
        if (key.kind, key.quantity) == (BAND, "agreed_kw") and key.name in widths_kw:
            more_kw, less_kw = np.floor(100 * widths_kw[key.name]) / 100
            series[key._replace(quantity="most_kw")] = np.round(agreed_kw + more_kw, 3)
            series[key._replace(quantity="least_kw")] = np.round(agreed_kw - less_kw, 3)
            if key.name == "electricity":
                series[key._replace(quantity=EXPORT_BELOW)] = np.round(agreed_kw + [1, -1] @ grant.trade_kw, 2)
        elif (key.kind, key.name, key.quantity) == (BAND, SITE, "agreed_kw"):
            series |= {
                key._replace(quantity=side): kw.round(2) for side, kw in zip(FEEDER, grant.feeder_kw, strict=True)
            }
    return Schedule(schedule.times, series)


def _worth(case: Case, carrier: Carrier, marginal: Array | None, may_be_short: bool) -> Array:
    """A plan's marginal prices are rough. They only tell whether something is short."""
    tariff = case.tariff
    bought, gas = tariff.electricity_with_carbon, tariff.gas_with_carbon
    usual = {"electricity": bought, "gas": gas}.get(carrier, np.abs(gas if gas.any() else bought))
    if marginal is None:
        return usual
    return np.where(may_be_short & (marginal > _SCARCE_PRICES * np.abs([bought, gas]).max()), marginal, usual)


def _band(case: Case, name: str, *limits_kw: Array) -> Rows:
    return {band_key(case, name, field): np.round(kw, 3) for field, kw in zip(Limits._fields, limits_kw, strict=True)}


def _ceiling(case: Case, site_kw: Array, reserve_kw: float) -> Array:
    """The import limit, or the peak that the plan reckons with in each period."""
    most_kw = import_limit_kw(case)
    if not case.tariff.peak_per_kw:
        return most_kw
    periods = case.tariff.peak_periods
    peaks_kw = np.array([site_kw[periods == period].max() + reserve_kw for period in range(periods.max() + 1)])
    peaks_kw[0] = max(peaks_kw[0], case.prices.peak_so_far_kw)
    return np.asarray(np.minimum(most_kw, peaks_kw[periods]))
