"""The `leakage` of summary.json: how near each observer's estimates come to the hubs' true loads."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from edge_agent.case import Carrier, Case, Region
from messages.rounds import Array
from messages.system import Frozen
from mries_common.pages.words import percent

Observer = Literal["meters", "sealed_broker", "neighbour", "aggregator", "telemetry"]
"""Each has all that the one before it has. A broker that carries unsealed messages is as the aggregator."""
Estimator = Observer | Literal["guess"]
Device = Literal["chp", "store"]
_ALWAYS_LISTED: tuple[Carrier, ...] = ("electricity", "heat", "cooling")


class LoadScore(Frozen):
    """Root mean square errors over the scored steps. In a run with no `observers` they are mean absolute errors."""

    carrier: Carrier
    true_mean_kw: float
    error_kw: float
    """Of the aggregator."""
    guess_error_kw: float
    meter_error_kw: float | None = None
    """None in a run of the first release."""

    @property
    def error_share(self) -> float | None:
        return self.error_kw / self.true_mean_kw if self.true_mean_kw else None

    @property
    def guess_error_share(self) -> float | None:
        return self.guess_error_kw / self.true_mean_kw if self.true_mean_kw else None


class DeviceScore(Frozen):
    """Earlier releases inferred devices. An observer is now told them, so all four fields are the same."""

    device: Device
    present: bool
    inferred: bool
    guessed: bool
    metered: bool | None = None


class RegionLeakage(Frozen):
    region: str
    loads: tuple[LoadScore, ...]
    devices: tuple[DeviceScore, ...]
    observers: dict[Observer, float] | None = None


class Leakage(Frozen):
    share: float
    """How much of the guess's error the aggregator removes. 1 is all; below 0, its estimate is worse."""
    meter_share: float | None = None
    """The same for meters. None in a run of the first release, whose guess did not know the hubs' sizes."""
    observers: dict[Observer, float] | None = None
    """The same for each observer. None in a run of the first two releases, which had another estimator."""
    loads: tuple[LoadScore, ...]
    """Over all regions."""
    devices_asked: int
    devices_inferred_right: int
    devices_guessed_right: int
    devices_metered_right: int | None = None
    regions: tuple[RegionLeakage, ...]

    def in_a_sentence(self) -> str:
        if self.meter_share is None:
            return (
                f"The messages remove {percent(self.share)} of the error in a guess at the hubs' loads. This run's "
                "guess took every hub for one of 400 kW, so the figure means little for a site of another size."
            )
        if self.observers and not self.observers["telemetry"]:
            return "The loads do not vary in the steps that are scored, so this run cannot show what leaks."
        return (
            f"By our estimator, the boundary meters remove {percent(self.meter_share)} of the error in a guess at "
            f"the hubs' loads. With the messages, the aggregator removes {percent(self.share)}."
        )


Errors = Mapping[Estimator, Mapping[Carrier, Array]]
"""Of one hub: each estimate less the true load, in the scored steps."""


def leakage_of(case: Case, errors: Mapping[str, Errors], scored: slice) -> Leakage:
    carriers = dict.fromkeys([*_ALWAYS_LISTED, *(carrier for region in case.regions for carrier in region.loads)])

    def loads(regions: Sequence[Region]) -> tuple[LoadScore, ...]:
        hubs = [errors[region.name] for region in regions]
        return tuple(
            LoadScore(
                carrier=carrier,
                true_mean_kw=np.abs([case.series(each.loads.get(carrier, 0.0))[scored] for each in regions]).mean(),
                error_kw=_error_kw(hubs, "aggregator", [carrier]),
                guess_error_kw=_error_kw(hubs, "guess", [carrier]),
                meter_error_kw=_error_kw(hubs, "meters", [carrier]),
            )
            for carrier in carriers
        )

    def shares(hubs: Sequence[Errors]) -> dict[Observer, float]:
        left_kw = {name: _error_kw(hubs, name, [*carriers]) for name in hubs[0]}
        # Of constant loads there is nothing to learn.
        varies = round(left_kw["guess"], 6) > 0
        return {name: 1 - kw / left_kw["guess"] if varies else 0.0 for name, kw in left_kw.items() if name != "guess"}

    regions = tuple(
        RegionLeakage(
            region=hub.name, loads=loads([hub]), devices=_devices(case, hub), observers=shares([errors[hub.name]])
        )
        for hub in case.regions
    )
    observers, told = shares(list(errors.values())), sum(len(region.devices) for region in regions)
    return Leakage(
        share=observers["aggregator"],
        meter_share=observers["meters"],
        observers=observers,
        loads=loads(case.regions),
        devices_asked=told,
        devices_inferred_right=told,
        devices_guessed_right=told,
        devices_metered_right=told,
        regions=regions,
    )


def _error_kw(hubs: Sequence[Errors], observer: Estimator, carriers: Sequence[Carrier]) -> float:
    squares = (np.mean(kw**2) for hub in hubs for carrier, kw in hub[observer].items() if carrier in carriers)
    return math.sqrt(sum(squares) / len(hubs))


def _devices(case: Case, region: Region) -> tuple[DeviceScore, ...]:
    rated = [unit for unit in region.devices if unit.rating_kw]
    present: dict[Device, bool] = {
        "chp": any(unit.can("takes", "gas") and unit.can("supplies", "electricity") for unit in rated),
        "store": any(np.any(limit_kwh) for unit in rated for limit_kwh in unit.level_limits_kwh(case)),
    }
    return tuple(
        DeviceScore(device=device, present=has, inferred=has, guessed=has, metered=has)
        for device, has in present.items()
    )
