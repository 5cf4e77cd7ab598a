"""The grid connection: its limits, and what it costs beyond the import price that every region pays."""

import numpy as np

from edge_agent.physics.faults import Fault, exceeded
from edge_agent.physics.model import KW_PER_MW, LIMIT_WEIGHT, Connection, Expression, Model


def add_connection(model: Model, bought: Expression) -> Expression:
    """The regions together pay the import price on `bought`, also where that is an export. This puts it right.

    Returns what stays within the limits: `bought`, less their slacks.
    """
    case = model.case
    region = model.region_at("power", case.power.source or "")
    most_export = case.power.max_export_kw / KW_PER_MW

    def describe(row: int, step: int, amount: float) -> Fault:
        remedy = "Raise power.max_export_kw, or add a sink or a store of electricity."
        return exceeded(f"{region}electricity is in surplus", amount * KW_PER_MW, remedy, "the export limit is reached")

    limit_kw = np.inf if case.power.max_import_kw is None else case.power.max_import_kw
    peak_price = case.tariff.peak_per_kw * KW_PER_MW / model.currency_per_unit
    has_one_peak = not case.tariff.peak_periods.any()
    model.connection = connection = Connection(
        bought,
        most_export,
        case.prices.peak_so_far_kw / KW_PER_MW,
        case.series(limit_kw) / KW_PER_MW,
        model.electricity_price - model.export_price,
        peak_price * has_one_peak,
    )
    within_limit = bought + model.slack(1, LIMIT_WEIGHT, describe)
    model.require(within_limit >= -most_export)
    if most_export and (shortfall := model.electricity_price - model.export_price).any():
        sold = model.variable()
        model.require(sold >= 0, sold >= -within_limit, sold <= most_export)
        model.pay(shortfall, sold)
        connection.sold = sold
    if case.power.max_import_kw is not None:
        within_limit = within_limit - _limit_import(model, region, bought)
    if peak_price and has_one_peak:
        connection.peak = peak = model.space.variable(1, 1)
        model.require(peak >= 0, bought <= peak + connection.peak_so_far)
        model.pay(peak_price, peak)
    elif peak_price:
        _charge_each_period(model, bought, peak_price)
    return within_limit


def _charge_each_period(model: Model, bought: Expression, price: float) -> None:
    """The aggregator weighs only a single peak, so the region keeps these to itself."""
    periods = model.case.tariff.peak_periods
    peaks = model.space.variable(1, int(periods.max()) + 1)
    paid = model.case.tariff.paid_peak_kw / KW_PER_MW
    model.require(peaks >= 0, bought <= peaks[:, periods] + paid)
    model.pay(price, peaks)


def _limit_import(model: Model, region: str, bought: Expression) -> Expression:
    limit_kw = model.case.series(model.case.power.max_import_kw)

    def describe(row: int, step: int, amount: float) -> Fault:
        remedy = "Raise power.max_import_kw, lower the load, or add a source that stands for shedding it."
        cause = f"the import limit of {limit_kw[step]:g} kW is reached"
        return exceeded(f"{region}electricity is short", amount * KW_PER_MW, remedy, cause)

    excess = model.slack(1, LIMIT_WEIGHT, describe)
    model.require(bought - excess <= limit_kw / KW_PER_MW)
    return excess
