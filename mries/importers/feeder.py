"""What the feeder importers share: make a network radial, and put it into a case."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from edge_agent.case import Case, Generator, PowerLine, PowerLoad
from edge_agent.casefiles import CaseError
from edge_agent.casefiles.building import build
from edge_agent.casefiles.graphs import forest
from edge_agent.casefiles.limits import MAX_NODES
from edge_agent.casefiles.problems import Findings, Place, some
from edge_agent.casefiles.writing import table_text
from edge_agent.trees import outward
from edge_agent.verify.power import power_flow
from messages.errors import InputError
from messages.system import Frozen
from mries.importers.editing import Account, commit, open_case

M = TypeVar("M", bound=Frozen)


class Branch(NamedTuple):
    label: str
    """What the source file calls it."""
    start: str
    end: str
    ohm: complex
    length_km: float
    max_a: float | None


class Demand(NamedTuple):
    bus: str
    kva: complex


class Unit(NamedTuple):
    name: str
    bus: str
    max_kw: float
    cost_per_kwh: float


@dataclass
class Network:
    """A network as a file describes it, which may have parallel lines, loops and parts without supply."""

    path: Path
    source: str
    base_kv: float
    source_voltage_pu: float
    account: Account
    voltage_limits_pu: tuple[float, float] | None = None
    branches: list[Branch] = field(default_factory=list)
    loads: list[Demand] = field(default_factory=list)
    shunts: list[Demand] = field(default_factory=list)
    """Capacitors, reactors and the charging of lines, at nominal voltage."""
    units: list[Unit] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)
    """What cannot be modelled and would change the result if left out, each with its remedy."""


@dataclass(frozen=True)
class Feeder:
    source: str
    base_kv: float
    source_voltage_pu: float
    voltage_limits_pu: tuple[float, float] | None
    lines: tuple[PowerLine, ...]
    loads: tuple[PowerLoad, ...]
    shunts: tuple[PowerLoad, ...]
    generators: tuple[Generator, ...]


def refuse(path: Path, obstacles: Sequence[str]) -> None:
    if obstacles:
        findings = Findings()
        for obstacle in obstacles:
            findings.error(Place(path.name), obstacle)
        raise CaseError(f"Nothing was imported, because {path}", findings.errors)


def radial_feeder(network: Network) -> Feeder:
    """The supplied part of the network. InputError names every loop and every other obstacle."""
    branches = _merge_parallel(network.branches, network.account)
    shape = forest([(branch.start, branch.end) for branch in branches])
    if len(shape.island_of) > MAX_NODES:
        refuse(
            network.path, [f"{len(shape.island_of):,} buses are over the limit of {MAX_NODES:,}. Reduce the network"]
        )
    main = shape.island_of.get(network.source)
    live = {bus for bus, island in shape.island_of.items() if island == main} | {network.source}
    loops = [branches[position] for position in shape.closing if branches[position].start in live]
    obstacles = list(network.obstacles)
    for number, branch in enumerate(loops):
        through = f" through buses {some(shape.loop(branch.start, branch.end), 40)}" if number < 50 else ""
        obstacles.append(f"{branch.label} closes a loop{through}. A feeder must be radial: open one of these lines")
    refuse(network.path, obstacles)
    _name_the_unsupplied(network, live, shape.island_of)
    if any(shunt.kva for shunt in network.shunts):
        network.account.assumed.append(
            "Shunts and line charging are fixed loads with no profile, at their power at nominal voltage: "
            f"{sum(shunt.kva.imag for shunt in network.shunts if shunt.bus in live):,.1f} kvar in all."
        )
    findings = Findings()

    def row(model: type[M], label: str, **values: object) -> M:
        rounded = {key: float(f"{v:.12g}") if isinstance(v, float) else v for key, v in values.items()}
        return build(model, rounded, Place(network.path.name, label), findings)

    def loads(demands: Iterable[Demand]) -> tuple[PowerLoad, ...]:
        total = defaultdict[str, complex](complex)
        for bus, kva in demands:
            total[bus] += kva
        kept = [(bus, kva) for bus, kva in total.items() if kva and bus in live]
        return tuple(row(PowerLoad, f"bus {bus}", bus=bus, p_kw=kva.real, q_kvar=kva.imag) for bus, kva in kept)

    lines = tuple(
        row(PowerLine, label, start=start, end=end, r_ohm=ohm.real, x_ohm=ohm.imag, length_km=length_km, max_a=max_a)
        for label, start, end, ohm, length_km, max_a in branches
        if start in live
    )
    units = tuple(row(Generator, unit.name, **unit._asdict()) for unit in network.units if unit.bus in live)
    settings = (network.source, network.base_kv, round(network.source_voltage_pu, 6), network.voltage_limits_pu)
    feeder = Feeder(*settings, lines, loads(network.loads), loads(network.shunts), units)
    if not (1e-3 < feeder.base_kv < 1e4 and 0.5 < feeder.source_voltage_pu < 1.5):
        text = f"{feeder.source_voltage_pu:g} pu of {feeder.base_kv:g} kV is no usable voltage. Correct it"
        findings.error(Place(network.path.name, f"source bus {feeder.source}"), text)
    if findings.errors:
        raise CaseError(f"Nothing was imported, because {network.path}", findings.errors)
    return feeder


def _merge_parallel(branches: Iterable[Branch], account: Account) -> list[Branch]:
    groups = defaultdict(list)
    for branch in branches:
        groups[frozenset((branch.start, branch.end))].append(branch)
    merged = []
    for group in groups.values():
        if len(group) == 1:
            merged += group
            continue
        siemens = sum(1 / branch.ohm for branch in group if branch.ohm)
        ohm = 1 / siemens if siemens and all(branch.ohm for branch in group) else 0j
        # Current divides by impedance, so the pair is full as soon as one of its lines is.
        limits = [b.max_a * abs(b.ohm / ohm) if ohm else b.max_a for b in group if b.max_a is not None]
        label = " and ".join(branch.label for branch in group)
        merged.append(group[0]._replace(label=label, ohm=ohm, max_a=min(limits, default=None)))
        account.assumed.append(f"{label} run in parallel, and became one line.")
    return merged


def _name_the_unsupplied(network: Network, live: set[str], wired: Iterable[str]) -> None:
    used = [*wired, *(load.bus for load in network.loads + network.shunts if load.kva), *(u.bus for u in network.units)]
    if dead := {bus: None for bus in used if bus not in live}:
        load_kw = sum(load.kva.real for load in network.loads if load.bus in dead)
        units = [unit.name for unit in network.units if unit.bus in dead]
        network.account.dropped.append(
            f"Buses {', '.join(dead)} are not fed from bus {network.source}, and went with their lines, "
            f"{load_kw:,.1f} kW of load and {', '.join(units) or 'no generators'}."
        )


class BaseFlow(NamedTuple):
    loss_kw: float
    lowest_voltage_pu: float
    lowest_bus: str


def base_flow(feeder: Feeder) -> BaseFlow | None:
    """The AC power flow with the feeder's loads alone, or None if the feeder cannot carry them."""
    branches = outward(feeder.lines, feeder.source)
    kva = {bus: np.zeros(1, np.complex128) for bus in (feeder.source, *(child for _, child, _ in branches))}
    for load in feeder.loads + feeder.shunts:
        kva[load.bus] += complex(load.p_kw, load.q_kvar)
    flow = power_flow(branches, feeder.source, feeder.source_voltage_pu, feeder.base_kv, kva)
    if flow.unsettled.any():
        return None
    bought_kw = float((flow.voltage[feeder.source] * np.conj(flow.current[feeder.source])).real[0])
    bus = min(kva, key=lambda bus: abs(flow.voltage[bus][0]))
    loss_kw = bought_kw - sum(float(load[0].real) for load in kva.values())
    return BaseFlow(loss_kw, float(abs(flow.voltage[bus][0])), bus)


def import_feeder(network: Network, folder: Path, load_scale: float = 1.0, profile: str | None = None) -> Account:
    """Replace the case's lines, loads and feeder settings. Its hubs and its own generators stay."""
    if not 0 <= load_scale <= 1e6:
        raise InputError(f"--load-scale: {load_scale:g} cannot scale a load. Give a factor such as 0.5")
    feeder, account = radial_feeder(network), network.account
    case = open_case(folder, account, *(["generators"] if feeder.generators else []))
    profile = _load_profile(case, profile, account)
    scaled = tuple(
        PowerLoad(
            bus=load.bus, p_kw=_scaled(load.p_kw, load_scale), q_kvar=_scaled(load.q_kvar, load_scale), profile=profile
        )
        for load in feeder.loads
    )
    feeder = replace(feeder, loads=scaled)
    low, high = _voltage_limits(case, feeder, account)
    _describe(feeder, low, account)
    imported = {unit.name for unit in feeder.generators}
    kept = tuple(unit for unit in case.generators if unit.name not in imported)
    if replaced := [unit.name for unit in case.generators if unit.name in imported and unit not in feeder.generators]:
        account.dropped.append(f"The case's own {', '.join(replaced)}: the file's generators have the same names.")
    if kept:
        names = some([f"{unit.name} at bus {unit.bus}" for unit in kept], 20)
        account.assumed.append(f"The case's generators stay: {names}. Remove those that belonged to the old feeder.")
    account.assumed.append(f"The hubs stay at their buses: {some([f'{r.name} at {r.bus}' for r in case.regions], 20)}.")
    new = case.model_copy(
        update={
            "power_lines": feeder.lines,
            "power_loads": scaled + feeder.shunts,
            "generators": kept + feeder.generators,
        }
    )
    tables = ["power_lines", "power_loads", *(["generators"] if feeder.generators else [])]
    settings = {
        "power.base_kv": feeder.base_kv,
        "power.source": feeder.source,
        "power.source_voltage_pu": feeder.source_voltage_pu,
        "power.voltage_limits_pu": [low, high],
    }
    commit(folder, {table: table_text(new, table) for table in tables}, settings, account)
    return account


def _scaled(value: float, factor: float) -> float:
    return float(f"{value * factor:.12g}")


def _load_profile(case: Case, wanted: str | None, account: Account) -> str | None:
    if wanted and wanted not in case.profiles:
        hint = Findings().suggest(wanted, case.profiles)
        raise InputError(f"--profile: the case has no profile {wanted!r}.{hint} It has {some(case.profiles, 20)}")
    if wanted is not None:
        return wanted or None
    old = {load.profile for load in case.power_loads if load.profile}
    if len(old) == 1:
        account.assumed.append(
            f"The loads follow the profile {min(old)!r}, as the old ones did. --profile changes that."
        )
        return min(old)
    account.assumed.append("The loads are constant. --profile names a column of profiles.csv for them to follow.")
    return None


def _voltage_limits(case: Case, feeder: Feeder, account: Account) -> tuple[float, float]:
    low, high = feeder.voltage_limits_pu or case.power.voltage_limits_pu or (0.95, 1.05)
    origin = "the file's" if feeder.voltage_limits_pu else "the case's, as the file has none"
    if not low <= feeder.source_voltage_pu <= high:
        low, high = min(low, feeder.source_voltage_pu), max(high, feeder.source_voltage_pu)
        origin += ", widened to take in the source's voltage"
    account.assumed.append(f"The voltage limits, {low:g} to {high:g} pu, are {origin}.")
    return low, high


def _describe(feeder: Feeder, low_pu: float, account: Account) -> None:
    account.done.append(
        f"Imported {len(feeder.lines) + 1} buses at {feeder.base_kv:g} kV, fed at bus {feeder.source} with "
        f"{feeder.source_voltage_pu:g} pu: {math.fsum(load.p_kw for load in feeder.loads):,.1f} kW of load "
        f"and {len(feeder.generators)} generator(s)."
    )
    remedy = "Import with a --load-scale below 1, or change source_voltage_pu or voltage_limits_pu."
    if (flow := base_flow(feeder)) is None:
        account.to_do.append(f"The feeder cannot carry its own load: check the file's units. {remedy}")
        return
    account.done.append(
        f"With that load alone, it loses {flow.loss_kw:.2f} kW, and its lowest voltage is "
        f"{flow.lowest_voltage_pu:.4f} pu, at bus {flow.lowest_bus}."
    )
    if flow.lowest_voltage_pu < low_pu:
        account.to_do.append(f"Bus {flow.lowest_bus} is below {low_pu:g} pu before any hub draws power. {remedy}")
