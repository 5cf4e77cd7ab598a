"""A power network as a file describes it, which may have several sources, parallel lines, loops and dead parts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from edge_agent.casefiles import CaseError
from edge_agent.casefiles.problems import Findings, Place
from mries.importers.editing import Account


class Branch(NamedTuple):
    """A line or a transformer. Ohms and amperes are referred to the network's `base_kv`."""

    label: str
    """What the source file calls it."""
    start: str
    end: str
    ohm: complex
    length_km: float
    max_a: float | None
    kv: float | None = None
    """The voltage at which it really runs."""
    rating_kva: float | None = None
    tap: float = 1.0
    """An ideal ratio between the start and the impedance."""
    shift_degree: float = 0.0
    """Of that ratio. It matters only beside another branch."""

    def from_the_other_end(self) -> "Branch":
        max_a = self.max_a and self.max_a / self.tap
        turned = self._replace(start=self.end, end=self.start, ohm=self.ohm * self.tap**2, max_a=max_a)
        return turned._replace(tap=1 / self.tap, shift_degree=-self.shift_degree)


class Demand(NamedTuple):
    bus: str
    kva: complex


class Source(NamedTuple):
    bus: str
    voltage_pu: float


class Regulation(NamedTuple):
    voltage_pu: float
    min_kvar: float
    max_kvar: float


class Unit(NamedTuple):
    name: str
    bus: str
    max_kw: float
    cost_per_kwh: float
    output_kw: float
    """In the state that the file describes."""
    regulation: Regulation | None = None
    output_kvar: float = 0.0
    """Of a unit that holds no voltage."""

    @property
    def fixed_kvar(self) -> float:
        """Equal limits leave a unit that should hold a voltage no choice."""
        held = self.regulation
        return self.output_kvar if held is None else held.min_kvar if held.min_kvar == held.max_kvar else 0.0


@dataclass
class Network:
    path: Path
    sources: list[Source]
    base_kv: float
    account: Account
    voltage_limits_pu: tuple[float, float] | None = None
    branches: list[Branch] = field(default_factory=list)
    loads: list[Demand] = field(default_factory=list)
    shunts: list[Demand] = field(default_factory=list)
    """Capacitors, reactors and the charging of lines, at nominal voltage."""
    cores: list[Demand] = field(default_factory=list)
    """What transformers draw with no load, at nominal voltage."""
    units: list[Unit] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)
    """What cannot be modelled and would change the result if left out, each with its remedy."""


def refuse(path: Path, obstacles: Sequence[str]) -> None:
    if obstacles:
        findings = Findings()
        for obstacle in obstacles:
            findings.error(Place(path.name), obstacle)
        raise CaseError(f"Nothing was imported, because {path}", findings.errors)
