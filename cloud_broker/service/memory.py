"""What one committed plan leaves for the next. Its file is named for its run, so run.json decides which one counts."""

import hashlib
from pathlib import Path
from typing import Literal

import numpy as np

from cloud_broker.methods.warm_start import WarmStart
from cloud_broker.plans import PlanRecord
from cloud_broker.record import load_round
from messages.rounds import QUANTUM, Array, Matrix
from messages.system import Channel, Frozen, System, channels
from messages.timeline import Span, minute_of, repeated
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import load_json


class Agreed(Frozen):
    """A region's boundary values in the last plan that it took part in."""

    layout: str
    start: int
    values: Matrix
    slopes: Matrix | None = None
    grid: Matrix | None = None
    """Of the region at the grid connection: the site's import, and the connection's limits and prices."""

    def steps_in(self, span: Span) -> int:
        """How many of the span's first steps it covers."""
        return int(self.values.shape[1]) - (span.start - self.start) // span.step_minutes

    def over(self, span: Span) -> Array:
        if not self.values.size:
            return np.zeros((0, span.steps))
        rows = self.values if self.grid is None else np.vstack([self.values, self.grid])
        return repeated(rows, Span(self.start, rows.shape[1], span.step_minutes), span)


class Memory(Frozen):
    format: Literal[1] = 1
    record: PlanRecord
    agreed: dict[str, Agreed]
    warm_start: WarmStart | None = None

    def start_for(self, span: Span) -> WarmStart | None:
        """None unless the span overlaps or adjoins the last plan."""
        later, rest = divmod(span.start - minute_of(self.record.start), span.step_minutes)
        fits = (
            span.step_minutes == self.record.step_minutes
            and not rest
            and -self.record.steps < later <= self.record.steps
        )
        return self.warm_start.shifted(later, span.steps) if self.warm_start and fits else None

    def agreed_in(self, system: System) -> dict[str, Agreed]:
        """Those that still fit their region's boundaries."""
        known = {name: self.agreed[name] for name in system.regions if name in self.agreed}
        return {name: agreed for name, agreed in known.items() if agreed.layout == layout_of(system, name)}


def layout_of(system: System, region: str) -> str:
    """A digest of what gives a region's rows and columns their meaning."""
    return hashlib.sha256(ascii((system.step_hours, system.boundaries_of(region))).encode()).hexdigest()[:16]


def agreed_in_round(system: System, start: int, out: Path, round: int) -> dict[str, Agreed]:
    """Both sides of a boundary get the very same values, so that two absent neighbours fit each other."""
    rows: dict[str, tuple[Channel, ...]] = {}
    sides: dict[Channel, list[Array]] = {}
    assumed: dict[Channel, Array] = {}
    site_imports: dict[str, Array] = {}
    for exchange in load_round(out, round).exchanges:
        site_imports[exchange.region] = exchange.answer.grid_import
        own = channels(system.boundaries_of(exchange.region), "staged")
        for channel, values in zip(own, exchange.answer.values, strict=True):
            sides.setdefault(channel, []).append(values)
            if exchange.assumed:
                assumed[channel] = values
        if not exchange.assumed:
            rows[exchange.region] = own
    middle = {channel: np.round(np.mean(both, axis=0) / QUANTUM) * QUANTUM for channel, both in sides.items()} | assumed
    first = {exchange.region: exchange.answer for exchange in load_round(out, 1).exchanges}
    grid = {
        region: np.vstack([imports, answer.grid_limits, answer.grid_prices])
        for region, answer in first.items()
        if (imports := site_imports[region]).size and answer.grid_limits is not None and answer.grid_prices is not None
    }
    return {
        region: Agreed(
            layout=layout_of(system, region),
            start=start,
            values=np.array([middle[row] for row in own]),
            slopes=first[region].slopes,
            grid=grid.get(region),
        )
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
