"""An own plan inside bands that are given by hand."""

from edge_agent.rolling.band import PLANNED_LOAD, PRICE, Limits, band_key, networked
from edge_agent.rolling.own_plan import solve_own


def own_plan(case, prices=None, planned_heat_kw=None, more=None, **bands):
    """A band is (agreed, least, most). Without one, a carrier is bought freely."""
    rows = {} if planned_heat_kw is None else {band_key(case, "heat", PLANNED_LOAD): case.series(planned_heat_kw)}
    rows |= {band_key(case, *key): case.series(value) for key, value in (more or {}).items()}
    for carrier in networked(case):
        limits = bands.get(carrier, (0, 0, 1e6))
        rows |= {
            band_key(case, carrier, field): case.series(0.0) + kw
            for field, kw in zip(Limits._fields, limits, strict=True)
        }
        rows[band_key(case, carrier, PRICE)] = case.series(0.0) + (prices or {}).get(
            carrier, case.tariff.electricity_price
        )
    return solve_own(case, rows, {})
