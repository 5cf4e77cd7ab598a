"""What one committed plan leaves for the next. Its file is named for its run, so run.json decides which one counts."""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np

from cloud_broker.plans import PlanRecord
from cloud_broker.record import Exchange
from messages.files.atomic import write_atomically
from messages.files.stored import load_json
from messages.rounds import QUANTUM, Array, Matrix
from messages.system import Channel, Frozen, System, channels
from messages.timeline import Span, repeated


class Agreed(Frozen):
    """A region's boundary values in the last plan that it took part in."""

    layout: str
    start: int
    values: Matrix

    def steps_in(self, span: Span) -> int:
        """How many of the span's first steps it covers."""
        return self.values.shape[1] - (span.start - self.start) // span.step_minutes

    def over(self, span: Span) -> Array:
        if not self.values.size:
            return np.zeros((0, span.steps))
        return repeated(self.values, Span(self.start, self.values.shape[1], span.step_minutes), span)


class Memory(Frozen):
    format: Literal[1] = 1
    record: PlanRecord
    layout: str
    agreed: dict[str, Agreed]

    def agreed_in(self, system: System) -> dict[str, Agreed]:
        """Those that still fit their region's boundaries."""
        known = {name: self.agreed[name] for name in system.regions if name in self.agreed}
        return {name: agreed for name, agreed in known.items() if agreed.layout == layout_of(system, name)}


def layout_of(system: System, region: str | None = None) -> str:
    """A digest of what gives a region's rows and columns their meaning, or the whole system's."""
    parts = (system.regions, system.boundaries) if region is None else system.boundaries_of(region)
    return hashlib.sha256(ascii((system.step_hours, parts)).encode()).hexdigest()[:16]


def agreed_in_round(system: System, start: int, exchanges: Iterable[Exchange]) -> dict[str, Agreed]:
    """Both sides of a boundary get the very same values, so that two absent neighbours fit each other."""
    rows: dict[str, tuple[Channel, ...]] = {}
    sides: dict[Channel, list[Array]] = {}
    assumed: dict[Channel, Array] = {}
    for exchange in exchanges:
        own = channels(system.boundaries_of(exchange.region), "staged")
        for channel, values in zip(own, exchange.answer.values, strict=True):
            sides.setdefault(channel, []).append(values)
            if exchange.assumed:
                assumed[channel] = values
        if not exchange.assumed:
            rows[exchange.region] = own
    middle = {channel: np.round(np.mean(both, axis=0) / QUANTUM) * QUANTUM for channel, both in sides.items()} | assumed
    return {
        region: Agreed(layout=layout_of(system, region), start=start, values=np.array([middle[row] for row in own]))
        for region, own in rows.items()
    }


def load_memory(out: Path, run: str | None) -> Memory | None:
    path = out / f"plan-{run}.json"
    return load_json(Memory, path, "The loop starts without it.") if path.exists() else None


def store_memory(out: Path, memory: Memory) -> None:
    write_atomically(out / f"plan-{memory.record.run}.json", memory.model_dump_json())


def forget_others(out: Path, run: str) -> None:
    for path in out.glob("plan-" + "[0-9a-f]" * len(run) + ".json"):
        if path.name != f"plan-{run}.json":
            path.unlink()
