"""What the aggregator and a region must agree on before a run, and how to name a difference."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from messages.system import Boundary, Frozen

_NAMED_BOUNDARIES = 5


class Terms(Frozen):
    """One region's view. All of it is known to the aggregator already."""

    deal: str
    regions: int
    times: tuple[str, ...]
    step_hours: float
    electricity_price: tuple[float, ...]
    gas_price: tuple[float, ...]
    boundaries: tuple[Boundary, ...]

    @property
    def digest(self) -> str:
        """Equal exactly when `differences` finds none."""
        parts = (
            (self.deal, self.regions, _rounded([self.step_hours]), _moments(self.times)),
            (_rounded(self.electricity_price), _rounded(self.gas_price), sorted(map(_label, self.boundaries))),
        )
        return hashlib.sha256(ascii(parts).encode()).hexdigest()[:16]


def differences(region: Terms, cloud: Terms) -> Iterator[str]:
    """These go to the aggregator, so they hold none of the region's own prices."""
    if region.deal != cloud.deal:
        yield f"its secrets are from another split ({region.deal}, the aggregator's from {cloud.deal})"
    elif region.regions != cloud.regions:
        yield f"it was split as one of {region.regions} regions, and the aggregator lists {cloud.regions}"
    if len(region.times) != len(cloud.times):
        yield f"its horizon has {len(region.times)} steps, and the aggregator's {len(cloud.times)}"
    elif _rounded([region.step_hours]) != _rounded([cloud.step_hours]):
        yield f"its horizon has steps of {region.step_hours:g} h, and the aggregator's of {cloud.step_hours:g} h"
    elif (step := _first_difference(_moments(region.times), _moments(cloud.times))) is not None:
        yield f"its horizon has {region.times[step]} at step {step}, and the aggregator's {cloud.times[step]}"
    else:
        for carrier, own, public in (
            ("electricity", region.electricity_price, cloud.electricity_price),
            ("gas", region.gas_price, cloud.gas_price),
        ):
            if (step := _first_difference(_rounded(own), _rounded(public))) is not None:
                yield f"its {carrier} price at step {step} is not the aggregator's {public[step]:.9g}"
    own_boundaries, listed = set(map(_label, region.boundaries)), set(map(_label, cloud.boundaries))
    for verb, labels in (("it lacks", listed - own_boundaries), ("only it has", own_boundaries - listed)):
        for label in sorted(labels)[:_NAMED_BOUNDARIES]:
            yield f"{verb} the boundary {label}"


def layout_digest(boundaries: Iterable[Boundary]) -> str:
    """Of a region's boundaries, in any order."""
    return hashlib.sha256(ascii(sorted(map(_label, boundaries))).encode()).hexdigest()[:16]


def _label(boundary: Boundary) -> str:
    kind = f"lossless {boundary.network}" if boundary.lossless else boundary.network
    return f"{boundary.name} ({kind}, from {boundary.upstream} to {boundary.downstream})"


def _rounded(numbers: Sequence[float]) -> list[str]:
    """A spreadsheet may drop the last digits of a price."""
    return [f"{number + 0.0:.9g}" for number in numbers]


def _moments(times: Sequence[str]) -> list[str]:
    """The same moment may be spelt in several ways, and with several UTC offsets."""
    moments = []
    for time in times:
        try:
            moment = datetime.fromisoformat(time)
            moments.append(str(moment.timestamp()) if moment.tzinfo else moment.isoformat())
        except ValueError:
            moments.append(time)
    return moments


def _first_difference(left: list[str], right: list[str]) -> int | None:
    return next((step for step, (a, b) in enumerate(zip(left, right, strict=False)) if a != b), None)
