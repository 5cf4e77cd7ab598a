"""When an own plan shows that a new joint plan is worth its bytes."""

import numpy as np

from edge_agent.case import Case
from edge_agent.rolling.band import ERROR, SITE, Rows, band_key, import_key, networked
from edge_agent.rolling.checking import Checked
from edge_agent.rolling.giving_way import unserved_in
from edge_agent.rolling.plan import Plan
from messages.horizon import Request

_NOISE_KW = 0.5
_TOLERATED_ERRORS = 3.0
"""How far past its band a hub may stray, in its usual errors. The reserve at the connection is there for that."""
_GAIN_HOURS, _GAIN_SHARE = 8.0, 0.25
"""A hub would gain from a joint plan if its exchange over these hours misses the agreed one by this share of it."""


def request_for(case: Case, found: Checked, limits: Rows, before: Plan) -> Request | None:
    """`limits` are the bands that the own plan had to keep, and `before` is the plan that it replaced."""
    rows, soon = found.schedule.series, slice(case.steps_in(_GAIN_HOURS))
    if any(kw[soon].any() for kw in unserved_in(rows).values()) and not unserved_in(before.series):
        return "band"
    request: Request | None = None
    for carrier in networked(case):
        drawn_kw, agreed_kw = rows[import_key(case, carrier)], rows[band_key(case, carrier, "agreed_kw")]
        least_kw, most_kw = (limits[band_key(case, carrier, field)] for field in ("least_kw", "most_kw"))
        outside_kw = np.abs(drawn_kw - np.clip(drawn_kw, least_kw, most_kw))
        error_kw = rows[band_key(case, carrier, ERROR)]
        # The board at the connection sees the site's real import, so for it there is no doubt.
        sees_site = carrier == "electricity" and band_key(case, SITE, "p_kw") in limits
        if outside_kw[0] > _NOISE_KW + (0.0 if sees_site else _TOLERATED_ERRORS * error_kw[0]):
            return "band"
        missed_kw = np.maximum(np.abs(drawn_kw - agreed_kw) - 2 * error_kw, 0.0)
        if carrier != "gas" and missed_kw[soon].mean() > _NOISE_KW + _GAIN_SHARE * np.abs(agreed_kw).mean():
            request = "gain"
    return request
