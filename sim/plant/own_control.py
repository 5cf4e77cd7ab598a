"""What devices do by their own controllers: each follows its hub's demand as a thermostat does, and knows no price."""

import math
from collections.abc import Collection

from edge_agent.case import Carrier
from edge_agent.devices.machine import Machine
from sim.plant.hub import NOISE_KW, Hub, supply_kw

BOUGHT = ("electricity", "gas")
"""No device has to follow the demand for these."""


def run_by_themselves(hub: Hub, machines: Collection[Machine], heat_out_kw: float) -> None:
    """`heat_out_kw` is what the network draws from a hub that balances it."""
    wanted = {machine: machine.possible_kw(_unasked_kw(machine)) for machine in machines}

    def short_kw(carrier: Carrier) -> float:
        given_kw = sum(supply_kw(unit, carrier, wanted.get(unit)) for unit in hub.machines.values())
        return hub.loads_kw.get(carrier, 0.0) + heat_out_kw * (carrier == "heat") - given_kw

    for carrier in in_order_of_need(hub):
        able = [unit for unit in machines if unit.duty != "stores" and unit.device.can("supplies", carrier)]
        # A unit that runs goes on. Of the others, a plain boiler comes before one that is costly to start.
        for unit in sorted(able, key=lambda unit: (not unit.kw, unit.start_cost, len(unit.device.carriers))):
            if (need_kw := short_kw(carrier)) > NOISE_KW:
                asked_kw = unit.kw_for(carrier, need_kw + supply_kw(unit, carrier, wanted[unit]))
                if (kw := unit.possible_kw(asked_kw)) <= asked_kw + NOISE_KW:
                    wanted[unit] = max(kw, wanted[unit])
        for unit in machines:
            if unit.duty == "takes" and unit.device.can("takes", carrier):
                wanted[unit] = unit.possible_kw(wanted[unit] - short_kw(carrier))
    run_all(wanted)


def run_all(wanted_kw: dict[Machine, float]) -> None:
    """Those that turn down go first, since one of a group that stops lets another start."""
    for machine in sorted(wanted_kw, key=lambda machine: wanted_kw[machine] > machine.kw):
        machine.run(wanted_kw[machine])


def in_order_of_need(hub: Hub) -> list[Carrier]:
    """A carrier comes before those that it is made from: cooling before the heat of an absorption chiller."""
    depth = dict.fromkeys((carrier for carrier in hub.carriers if carrier not in BOUGHT), 0)
    uses = [list(unit.device.uses()) for unit in hub.machines.values() if unit.duty == "converts"]
    made_from = [(a.carrier, b.carrier) for own in uses for a in own for b in own if (a.role, b.role) == _MAKES]
    for made, taken in made_from * len(depth):
        if made in depth and taken in depth:
            depth[taken] = max(depth[taken], depth[made] + 1)
    return sorted(depth, key=depth.__getitem__)


_MAKES = ("supplies", "takes")


def _unasked_kw(machine: Machine) -> float:
    is_free_to_run = machine.duty == "yields" and machine.cost_at(1.0) <= 0
    return math.inf if is_free_to_run and machine.device.can("supplies", "electricity") else machine.resting_kw
