"""What a decision leaves unmet, where that is enough to tell a person."""

from collections.abc import Mapping

from edge_agent.control.balancing import Rank
from edge_agent.control.deciding import Outcome
from edge_agent.control.step import Step
from edge_agent.rolling.band import Limits
from edge_agent.rolling.giving_way import UNSERVED

_NOTICED_KW, _NOTICED_SHARE = 0.5, 0.01


def unserved_kw(outcome: Outcome, step: Step, measured_kw: Mapping[str, float]) -> dict[str, float]:
    """By carrier. Of a load that is not measured, what the plan leaves unserved counts too."""
    unmeasured = (carrier for carrier in step.case.regions[0].loads if carrier not in measured_kw)
    short_kw = {carrier: round(kw, 3) for carrier in unmeasured if (kw := step.hub.get(carrier + UNSERVED, 0.0)) > 0}
    for need, gap_kw in outcome.gaps:
        if need.rank == Rank.LOAD and _is_much(-gap_kw, need.most_kw):
            short_kw[need.carrier] = round(short_kw.get(need.carrier, 0.0) - gap_kw, 3)
    return short_kw


def outside(outcome: Outcome, step: Step, bands: Mapping[str, Limits], measured_kw: Mapping[str, float]) -> str:
    """How the hub misses a band, a limit of the connection, or a balance by a surplus. Empty if it does not."""
    for need, gap_kw in outcome.gaps:
        is_surplus = need.rank == Rank.LOAD and gap_kw > 0
        if (need.rank == Rank.CONNECTION or is_surplus) and _is_much(abs(gap_kw), 0.0):
            return f"the hub is {abs(gap_kw):.0f} kW from what it needs {need.purpose}"
    for carrier in filter(measured_kw.__contains__, bands):
        band, kw = bands[carrier], outcome.taken_kw.get(carrier, 0.0) + measured_kw[carrier]
        # A building that needs less heat than agreed strains nothing, if a plant balances the network.
        may_take_less = carrier == "heat" and step.case.heat is not None and step.case.heat.balanced_by
        least_kw = min(band.least_kw, 0.0) if may_take_less else band.least_kw
        if _is_much(max(least_kw - kw, kw - band.most_kw), band.agreed_kw):
            return f"the hub takes {kw:.0f} kW of {carrier}, and its band is {band.least_kw:g} to {band.most_kw:g}"
    return ""


def _is_much(kw: float, size_kw: float) -> bool:
    return kw > max(_NOTICED_KW, _NOTICED_SHARE * abs(size_kw))
