"""What a lower bound proves about a verified cost."""

from typing import NamedTuple

from edge_agent.verify.findings import same_cost


class Certificate(NamedTuple):
    lower_bound: float | None
    no_bound_reason: str | None
    gap: float | None


def certify(cost: float | None, lower_bound: float | None, no_bound_reason: str | None) -> Certificate:
    if lower_bound is None:
        return Certificate(None, no_bound_reason or "this run proved none", None)
    if cost is None:
        return Certificate(lower_bound, None, None)
    if lower_bound >= cost:
        # The tolerances let a schedule slip just under a true bound, but no further.
        if same_cost(lower_bound, cost):
            return Certificate(cost, None, 0.0)
        return Certificate(
            None, f"the computed bound, {lower_bound:.2f}, is above the verified cost, so it is void", None
        )
    # The optimum lies between the two. If it may be zero, no share of it can be named.
    gap = (cost - lower_bound) / min(abs(cost), abs(lower_bound)) if cost * lower_bound > 0 else None
    return Certificate(lower_bound, None, gap)
