"""The level of a store (Eq. 21-23), with its losses and its limits."""

import numpy as np

from edge_agent.case import Storage
from edge_agent.physics.faults import Fault, exceeded
from edge_agent.physics.model import KW_PER_MW, OWN_LIMIT_WEIGHT, Expression, Model, before


def add_level(model: Model, region: str, store: Storage, net_inflow: Expression) -> Expression:
    """level = (1 - loss)^hours x level before + hours x (kept - drawn - drain), within its limits."""
    case = model.case
    drain_kw, retained = case.series(store.drain_kw), (1 - store.loss_per_hour) ** case.step_hours
    level = model.variable()
    gain = case.step_hours * (net_inflow - drain_kw / KW_PER_MW)
    model.require(level == retained * before(level, store.initial_kwh / KW_PER_MW) + gain)
    least, most = case.series(store.min_kwh), np.full(case.steps, store.capacity_kwh)
    least[-1], most[-1] = max(least[-1], store.final_range_kwh[0]), store.final_range_kwh[1]

    def describe(row: int, step: int, amount: float) -> Fault:
        label = f"{region}: store {store.name} is {'above' if row else 'below'} its required level"
        way, key = ("discharge", "raise") if row else ("charge", "lower")
        remedy = f"Let it {way} faster or for longer, or {key} the level that it must reach."
        return exceeded(label, amount * KW_PER_MW, remedy, f"that is {(most if row else least)[step]:g} kWh", "kWh")

    may_rest = retained == 1 and not drain_kw.any() and least.max() <= store.initial_kwh <= most.min()
    missed: Expression = np.zeros((2, 1))
    if not may_rest:
        missed = model.slack(2, OWN_LIMIT_WEIGHT / case.step_hours, describe)
    model.require(level + missed[:1] >= least / KW_PER_MW, level - missed[1:] <= most / KW_PER_MW)
    return level
