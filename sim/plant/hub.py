"""One hub of the simulated plant: its machines, and its true loads."""

from collections.abc import Iterable
from importlib import import_module

from edge_agent.case import Carrier, Case, Region
from edge_agent.devices.device import Device
from edge_agent.devices.machine import Machine
from mries_common.errors import InputError

NOISE_KW = 1e-6


class Hub:
    def __init__(self, case: Case, region: Region, hours: float) -> None:
        self.name, self.bus = region.name, region.bus
        self.heat_node = region.heat_node if case.heat else None
        self.machines = {(unit.kind, unit.name): _machine(unit, case, hours) for unit in region.devices}
        for machine in self.machines.values():
            machine.join(self.machines.values())
        self.carriers = region.carriers
        self.traded = {"electricity", "gas", *["heat"] * bool(self.heat_node)}
        """The carriers that cross its boundary. Any other must balance inside it."""
        self._loads_kw = {carrier: case.series(load).tolist() for carrier, load in region.loads.items()}
        self.loads_kw: dict[Carrier, float] = {}

    def begin_step(self, step: int) -> None:
        self.loads_kw = {carrier: kw[step] for carrier, kw in self._loads_kw.items()}
        for machine in self.machines.values():
            machine.step = step

    def draw_kw(self, carrier: Carrier) -> float:
        """Its load, less what its machines give."""
        return self.loads_kw.get(carrier, 0.0) - sum(supply_kw(unit, carrier) for unit in self.machines.values())

    def hold_back_sources(self) -> None:
        """With no network to feed, a source gives no more than its hub takes."""
        for carrier in self.carriers:
            if carrier not in self.traded:
                sources = (unit for unit in self.machines.values() if unit.duty == "yields")
                nudge(sources, carrier, min(self.draw_kw(carrier), 0.0))


def supply_kw(machine: Machine, carrier: Carrier, kw: float | None = None) -> float:
    return machine.supplies_at(machine.kw if kw is None else kw).get(carrier, 0.0)


def nudge(machines: Iterable[Machine], carrier: Carrier, more_kw: float) -> float:
    """Let those that run supply so much more, starting and stopping none. Returns what is left of it."""
    for machine in machines:
        if abs(more_kw) > NOISE_KW and (before_kw := supply_kw(machine, carrier)):
            wanted_kw = machine.kw_for(carrier, before_kw + more_kw)
            kw = machine.possible_kw(wanted_kw if wanted_kw * machine.kw > 0 else 0.0)
            # One with a minimum load would stop for a wish far below it.
            if kw or machine.possible_kw(NOISE_KW):
                machine.run(kw)
                more_kw -= supply_kw(machine, carrier) - before_kw
    return more_kw


def _machine(device: Device, case: Case, hours: float) -> Machine:
    try:
        module = import_module(f"{type(device).__module__}.simulation")
    except ModuleNotFoundError:
        raise InputError(f"{device.name!r} is a {device.kind}, and the simulated plant has no model of one.") from None
    machine: Machine = module.machine_of(device, case, hours)
    return machine
