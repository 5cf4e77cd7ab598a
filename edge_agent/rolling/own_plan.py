"""Plan a hub's own devices inside its bands, with no network and no neighbour to talk to.

Inside a band, power and gas cost what the tariff says. Heat has no tariff, so the hub passes the error of its own load
on to the network, and otherwise keeps to the joint plan. Leaving a band is dearer than anything its devices can do.
"""

import numpy as np

from edge_agent.case import Carrier, Case
from edge_agent.physics.hub import add_hub
from edge_agent.physics.model import KW_PER_MW, Expression, Model
from edge_agent.rolling.band import (
    BAND,
    CURTAILED,
    ERROR,
    EXPORT_BELOW,
    FIRM,
    PLANNED_LOAD,
    PRICE,
    RATED,
    SITE,
    Rows,
    balances_heat,
    band_key,
    import_key,
    networked,
    site_key,
)
from edge_agent.rolling.checking import Checked, checked_plan
from edge_agent.rolling.giving_way import SURPLUS_PRICE, giving_way, penalties_of
from edge_agent.schedule import Schedule
from edge_agent.solving.cone import SolveError
from edge_agent.solving.integer import solve_integer
from edge_agent.solving.objective import Objective
from edge_agent.solving.program import Program
from edge_agent.verify.judge import verify_hub
from messages.rounds import Array

_LIMITS = {"limits/gap": 2e-4, "limits/totalnodes": 200}
_SPREAD = 0.02
"""In typical prices. It keeps a hub at what it agreed where another choice is about as good."""
_DEAR_HEAT = 2.0
"""In prices of power or gas, whichever is higher: more than a hub's own heat costs."""


def solve_own(case: Case, agreed: Rows, limits: Rows) -> Checked:
    """`agreed` has the joint plan's rows over the case's steps, and `limits` the band rows to keep in their place.

    Raises SolveError if there is no schedule, or none that passes the exact physics.
    """
    soft = giving_way(case, with_surplus=True)
    model = Model(soft)
    hub = add_hub(model, soft.regions[0], {"electricity", *networked(case)})
    for carrier in networked(case):
        _add_band(model, case, carrier, hub.demand[carrier], agreed | limits)
    if not model.costs:  # An empty hub still needs a plan, for the generators on its feeder.
        model.require((nothing := model.variable()) == 0)
        model.pay(1.0, nothing)
    program = Program(soft, model=model)
    x = solve_integer(program.rows, Objective.of(program.cost), program.free(), program.switches, _LIMITS, True).x
    program.load(x)
    found = checked_plan(soft, Schedule(case.times, {key: read() for key, read in model.outputs.items()}), verify_hub)
    if found.faults:
        raise SolveError(str(found.faults[0]))
    series = _around_the_hub(case, agreed, found.schedule) | found.schedule.series
    return found._replace(schedule=Schedule(case.times, series))


def _add_band(model: Model, case: Case, carrier: Carrier, demand: Expression, rows: Rows) -> None:
    agreed, least, most = (
        rows[band_key(case, carrier, field)] / KW_PER_MW for field in ("agreed_kw", "least_kw", "most_kw")
    )
    more, less, above, below = (model.variable() for _ in range(4))
    if carrier == "heat" and (planned_kw := rows.get(band_key(case, carrier, PLANNED_LOAD))) is not None:
        agreed = agreed + (case.series(case.regions[0].loads.get(carrier, 0.0)) - planned_kw) / KW_PER_MW
    agreed = np.clip(agreed, least, most)
    model.require(more >= 0, more <= most - agreed, less >= 0, less <= agreed - least, above >= 0, below >= 0)
    joint = rows[band_key(case, carrier, PRICE)] / model.price_scale
    if (tariff := {"electricity": model.electricity_price, "gas": model.gas_price}.get(carrier)) is None:
        highest = np.abs([model.electricity_price, model.gas_price]).max(axis=0)
        buying, selling = np.maximum(joint, _DEAR_HEAT * highest) + _SPREAD, np.full(case.steps, -_SPREAD)
        # A joint plan is only as exact as the errors, so up to one error, heat has its usual price.
        error = rows.get(band_key(case, carrier, ERROR), 0.0) / KW_PER_MW
        model.require((plain := model.variable()) >= 0, plain <= more, plain <= error)
        model.pay(np.minimum(joint + _SPREAD - buying, 0.0), plain)
    else:
        buying, selling = np.maximum(joint, tariff) + _SPREAD, np.minimum(joint, tariff) - _SPREAD
    if (below_kw := rows.get(band_key(case, carrier, EXPORT_BELOW))) is not None:
        model.require((sold := model.variable()) >= 0, sold >= below_kw / KW_PER_MW - demand)
        model.pay(model.electricity_price - model.export_price, sold)
    if (rated_kw := rows.get(band_key(case, carrier, RATED))) is not None:
        model.require((excess := model.variable()) >= 0, demand - excess <= rated_kw / KW_PER_MW)
        model.pay(2 * SURPLUS_PRICE * penalties_of(case).load / model.price_scale, excess)
    if (firm_kw := rows.get(band_key(case, carrier, FIRM))) is not None:
        peak = model.space.variable(1, 1)
        model.require(
            peak >= 0, (higher := model.variable()) >= 0, higher <= peak, higher <= firm_kw / KW_PER_MW - most
        )
        model.pay(buying, higher)
        model.pay(case.tariff.peak_per_kw * KW_PER_MW / model.currency_per_unit, peak)
        demand = demand - higher
    model.require(demand == agreed + more - less + above - below)
    # Where the joint plan let something give way, its price says so, and the band must not undo that.
    outside = np.maximum(_outside_price(case, carrier) / model.price_scale, np.abs(joint))
    for price, amount in ((buying, more), (-selling, less), (buying + outside, above), (outside - selling, below)):
        model.pay(price, amount)


def _outside_price(case: Case, carrier: Carrier) -> Array:
    """The grid, or the plant that balances heat, makes up for a hub, so such a band gives way before a reserve.

    Any other heat is held even at the cost of a load. Sooner is dearer, as a later miss may never come.
    """
    penalties = penalties_of(case)
    is_held = carrier == "heat" and case.heat is not None and (balances_heat(case) or not case.heat.balanced_by)
    price = 2 * SURPLUS_PRICE * penalties.load if is_held else penalties.level / 2
    return price * (1 + 0.5 / (1 + np.arange(case.steps)))


def _around_the_hub(case: Case, agreed: Rows, hub: Schedule) -> Rows:
    """The joint plan's other rows. A generator that it did not curtail gives all it can."""
    rows = {key: values for key, values in agreed.items() if key.kind != BAND or key.name in (SITE, *networked(case))}
    units = {unit.name: unit for unit in case.generators}
    for key in [key for key in rows if key.quantity == CURTAILED and key.name in units]:
        output, unit = key._replace(quantity="output_kw"), units[key.name]
        available_kw = unit.max_kw * case.series(unit.profile)
        rows[output] = np.where(rows[key] > 0, np.minimum(rows[output], available_kw), available_kw)
    if case.power.source is not None:
        own_kw, site_key_kw = hub.series[import_key(case, "electricity")], band_key(case, SITE, "agreed_kw")
        others_kw = rows.get(site_key_kw, 0.0) - agreed.get(band_key(case, "electricity", "agreed_kw"), 0.0)
        site_kw = np.round(own_kw + others_kw * (site_key_kw in rows), 2)
        rows |= {site_key(case, "p_kw"): site_kw, site_key(case, "import_kw"): np.maximum(site_kw, 0.0)}
    return rows
