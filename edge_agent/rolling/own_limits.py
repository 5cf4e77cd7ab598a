"""The bands that an own plan keeps: the joint plan's, corrected by what the board's meters show of the others."""

from collections.abc import Mapping

import numpy as np

from edge_agent.case import Case
from edge_agent.equipment import BOUNDARY, CONNECTION, Point
from edge_agent.metering.points import LIMIT
from edge_agent.rolling.band import (
    ERROR,
    EXPORT_BELOW,
    FEEDER,
    FIRM,
    RATED,
    SITE,
    Rows,
    balances_heat,
    band_key,
    import_limit_kw,
    networked,
)
from messages.rounds import Array

OWN_HEAT, OWN_POWER = Point(BOUNDARY, "heat", "kw"), Point(BOUNDARY, "electricity", "kw")
SITE_POWER = Point(CONNECTION, "electricity", "kw")
_LASTING_SHARE_PER_HOUR = 0.7
"""Of what the neighbours' heat now differs from the plan by."""


def own_limits(case: Case, agreed: Rows, read_kw: Mapping[Point, float], is_cut_off: bool) -> Rows:
    limits = {}
    for carrier in networked(case):
        agreed_kw, least_kw, most_kw, error_kw = (
            agreed[band_key(case, carrier, field)].copy() for field in ("agreed_kw", "least_kw", "most_kw", ERROR)
        )
        if is_cut_off and carrier != "gas":
            # The others may have planned anew, and then they have left it only its usual error.
            least_kw, most_kw = np.maximum(least_kw, agreed_kw - error_kw), np.minimum(most_kw, agreed_kw + error_kw)
        if carrier == "heat" and balances_heat(case) and OWN_HEAT in read_kw:
            lasting = _LASTING_SHARE_PER_HOUR ** (case.step_hours * np.arange(case.steps))
            least_kw = most_kw = agreed_kw + (read_kw[OWN_HEAT] - agreed_kw[0]) * lasting
        if (
            carrier == "electricity"
            and band_key(case, SITE, "most_kw") in agreed
            and {OWN_POWER, SITE_POWER} <= {*read_kw}
        ):
            floor_kw, ceiling_kw, more_kw, less_kw = (
                agreed[band_key(case, SITE, field)] for field in ("least_kw", "most_kw", *FEEDER)
            )
            others_kw, limit_kw = read_kw[SITE_POWER] - read_kw[OWN_POWER], import_limit_kw(case)
            ceiling_kw = np.minimum(_with_peak_paid(case, ceiling_kw), limit_kw)
            most_kw[0] = min(ceiling_kw[0] - others_kw, agreed_kw[0] + more_kw[0])
            least_kw[0] = min(max(floor_kw[0] - others_kw, agreed_kw[0] - less_kw[0]), most_kw[0])
            firm_kw = np.minimum(most_kw + limit_kw - ceiling_kw, agreed_kw + more_kw)
            limits[band_key(case, carrier, FIRM)] = np.maximum(firm_kw, most_kw)
            if (below_kw := agreed.get(key := band_key(case, carrier, EXPORT_BELOW))) is not None:
                limits[key] = np.append(-others_kw, below_kw[1:])
        if carrier == "electricity" and case.power.source is None and LIMIT in read_kw:
            least_kw, most_kw = np.minimum(least_kw, read_kw[LIMIT]), np.minimum(most_kw, read_kw[LIMIT])
        limits |= {band_key(case, carrier, "least_kw"): least_kw, band_key(case, carrier, "most_kw"): most_kw}
    return limits


def connection_limit(case: Case, agreed: Rows) -> Rows:
    """Where no meter lets the control layer guard the import limit, the plan must. The others draw as agreed."""
    if case.power.source is None or case.power.max_import_kw is None:
        return {}
    own_kw = agreed[band_key(case, "electricity", "agreed_kw")]
    others_kw = agreed.get(band_key(case, SITE, "agreed_kw"), own_kw) - own_kw
    return {band_key(case, "electricity", RATED): import_limit_kw(case) - others_kw}


def _with_peak_paid(case: Case, ceiling_kw: Array) -> Array:
    return np.asarray(np.maximum(ceiling_kw, case.tariff.paid_peak_kw))
