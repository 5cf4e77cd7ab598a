"""When an own plan shows that a new joint plan is worth its bytes."""

import numpy as np

from edge_agent.case import Case
from edge_agent.rolling.band import ERROR, FIRM, PRICE, Rows, balances_heat, band_key, import_key, networked
from edge_agent.rolling.checking import Checked
from edge_agent.rolling.giving_way import HEAT_SURPLUS, unserved_in
from edge_agent.rolling.plan import Plan
from messages.horizon import Request

_NOISE_KW = 0.5
_TOLERATED_ERRORS = 3.0
"""How far past its band a hub may stray, in its usual errors, since the others seldom do so at the same time."""
_SOON_HOURS = 8.0
_GAIN_SHARE = 0.3
"""Of the value of what misses a band: what a joint plan is guessed to save by placing it better."""
_WORTHWHILE_SHARE = 0.01
"""Of the value of a day's loads."""


def request_for(case: Case, found: Checked, limits: Rows, before: Plan) -> Request | None:
    """`limits` are the bands that the own plan had to keep, and `before` is the plan that it replaced."""
    rows, soon = found.schedule.series, slice(case.steps_in(_SOON_HOURS))
    made = max((before.basis.first - before.first) // before.step_minutes, 0)
    was_short = any((kw[made:][soon] > 0).any() for kw in unserved_in(before.series).values())
    if any(kw[soon].any() for kw in unserved_in(rows).values()) and not was_short:
        return "band"
    if any(key.quantity == HEAT_SURPLUS and kw[0] > 0 for key, kw in rows.items()):
        return "band"
    gain, worthwhile = 0.0, _WORTHWHILE_SHARE * _value_of_a_day(case, rows)
    for carrier in networked(case):
        drawn_kw, error_kw = rows[import_key(case, carrier)], rows[band_key(case, carrier, ERROR)]
        least_kw, most_kw = (limits[band_key(case, carrier, field)] for field in ("least_kw", "most_kw"))
        outside_kw = drawn_kw - np.clip(drawn_kw, least_kw, most_kw)
        if (firm_kw := limits.get(band_key(case, carrier, FIRM))) is not None:
            # This board reads the site's meter, so for it there is no doubt.
            is_broken = drawn_kw[0] > firm_kw[0] + _NOISE_KW or outside_kw[0] < -_NOISE_KW
            is_urgent = is_broken or outside_kw[0] * case.tariff.peak_per_kw > worthwhile
        elif carrier == "heat" and balances_heat(case):
            is_urgent = abs(outside_kw[0]) > _NOISE_KW
            outside_kw = np.maximum(np.abs(drawn_kw - rows[band_key(case, carrier, "agreed_kw")]) - error_kw, 0.0)
        else:
            # A building that needs less heat than agreed strains nothing.
            is_harmless = carrier == "heat" and outside_kw[0] < 0 and bool(case.heat and case.heat.balanced_by)
            is_urgent = not is_harmless and abs(outside_kw[0]) > _NOISE_KW + _TOLERATED_ERRORS * error_kw[0]
        if is_urgent:
            return "band"
        gain += _GAIN_SHARE * case.step_hours * np.abs(outside_kw * rows[band_key(case, carrier, PRICE)])[soon].sum()
    return "gain" if gain > worthwhile else None


def _value_of_a_day(case: Case, rows: Rows) -> float:
    """Of the hub's loads or, if they are more, its exchanges."""
    value = 0.0
    for carrier in networked(case):
        kw = np.maximum(case.series(case.regions[0].loads.get(carrier, 0.0)), np.abs(rows[import_key(case, carrier)]))
        value += 24 * float(np.abs(kw * rows[band_key(case, carrier, PRICE)]).mean())
    return value
