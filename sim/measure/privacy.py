"""What a run disclosed: the values that left the regions, and what the aggregator can infer from them."""

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np

from cloud_broker.record import Exchange
from edge_agent.case import Case, Region
from messages.rounds import Array
from messages.system import DistributedMethod, Frozen
from sim.measure.disclosure import Disclosure, disclosure_table
from sim.measure.inference import infer
from sim.measure.prior import LOAD_CARRIERS, Estimate, LoadCarrier, guess
from sim.partition import partition

Device = Literal["chp", "store"]


class LoadScore(Frozen):
    """How far two estimates are from a hub's true load. Errors are mean absolute errors over the steps."""

    carrier: LoadCarrier
    true_mean_kw: float
    error_kw: float
    guess_error_kw: float
    """Of the guess made without the messages."""

    @property
    def error_share(self) -> float | None:
        return self.error_kw / self.true_mean_kw if self.true_mean_kw else None

    @property
    def guess_error_share(self) -> float | None:
        return self.guess_error_kw / self.true_mean_kw if self.true_mean_kw else None


class DeviceScore(Frozen):
    device: Device
    present: bool
    inferred: bool
    guessed: bool


class RegionLeakage(Frozen):
    region: str
    loads: tuple[LoadScore, ...]
    devices: tuple[DeviceScore, ...]


class Leakage(Frozen):
    share: float
    """The headline: how much of the guess's error in the loads the messages remove. 1 is all; below 0, they mislead."""
    loads: tuple[LoadScore, ...]
    """Means over the regions."""
    devices_asked: int
    devices_inferred_right: int
    devices_guessed_right: int
    regions: tuple[RegionLeakage, ...]


class Privacy(Frozen):
    disclosure: tuple[Disclosure, ...]
    leakage: Leakage | None
    """None for a central run, in which the cloud is told everything."""


def assess_privacy(case: Case, transcript: Sequence[Exchange] | None, method: str) -> Privacy:
    """The case is read only to count and to score. The estimator never sees it."""
    system = partition(case).system
    distributed: DistributedMethod | None = next((m for m in get_args(DistributedMethod) if m == method), None)
    table = disclosure_table(case, system, transcript or (), distributed)
    if distributed is None:
        return Privacy(disclosure=table, leakage=None)
    estimates, blind = infer(system, transcript or (), distributed), guess(system)
    regions = [_score(case, region, estimates[region.name], blind) for region in case.regions]
    return Privacy(disclosure=table, leakage=pool(regions))


def pool(regions: Sequence[RegionLeakage]) -> Leakage:
    """Join the scores of regions, of one run or of many."""
    loads = tuple(
        LoadScore(
            carrier=scores[0].carrier,
            true_mean_kw=sum(score.true_mean_kw for score in scores) / len(scores),
            error_kw=sum(score.error_kw for score in scores) / len(scores),
            guess_error_kw=sum(score.guess_error_kw for score in scores) / len(scores),
        )
        for scores in zip(*(region.loads for region in regions), strict=True)
    )
    devices = [score for region in regions for score in region.devices]
    blind_kw = sum(score.guess_error_kw for score in loads)
    return Leakage(
        share=1 - sum(score.error_kw for score in loads) / blind_kw if blind_kw else 0.0,
        loads=loads,
        devices_asked=len(devices),
        devices_inferred_right=sum(score.inferred == score.present for score in devices),
        devices_guessed_right=sum(score.guessed == score.present for score in devices),
        regions=tuple(regions),
    )


def _score(case: Case, region: Region, estimate: Estimate, blind: Estimate) -> RegionLeakage:
    def load(carrier: LoadCarrier) -> LoadScore:
        true_kw = case.series(region.loads.get(carrier, 0.0))
        return LoadScore(
            carrier=carrier,
            true_mean_kw=_mean_size(true_kw),
            error_kw=_mean_size(estimate.loads_kw[carrier] - true_kw),
            guess_error_kw=_mean_size(blind.loads_kw[carrier] - true_kw),
        )

    has_chp = any(c.input == "gas" and "electricity" in c.output and c.max_input_kw for c in region.converters)
    has_store = any(store.capacity_kwh and store.max_power_kw for store in region.storages)
    devices = (
        DeviceScore(device="chp", present=has_chp, inferred=estimate.has_chp, guessed=blind.has_chp),
        DeviceScore(device="store", present=has_store, inferred=estimate.has_store, guessed=blind.has_store),
    )
    return RegionLeakage(region=region.name, loads=tuple(map(load, LOAD_CARRIERS)), devices=devices)


def _mean_size(values: Array) -> float:
    return float(np.abs(values).mean())
