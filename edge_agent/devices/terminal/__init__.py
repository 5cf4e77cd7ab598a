"""Sources and sinks, where a carrier enters a hub or leaves it at a price: roof PV, bought wood, a cooler, a sale."""

from collections.abc import Callable, Iterator
from typing import Annotated, ClassVar, Self

import numpy as np

from edge_agent.devices.device import Device, Flow, Use
from edge_agent.devices.lever import Lever, Limit, Situation
from edge_agent.schema import SPARSE, Carrier, Profile, Steps
from messages.rounds import Array

_NOISE_KW, _NOISE_SHARE = 0.05, 0.005
"""A plan that is this near to all that was forecast does not mean to curtail."""
_BELOW_CAP_SHARE = 0.9


class Terminal(Device):
    """What a source and a sink share. They differ only in direction."""

    supplies: ClassVar[bool]

    carrier: Carrier
    max_kw: Profile
    min_kw: Annotated[Profile, SPARSE] = 0.0
    cost_per_kwh: Annotated[Profile, SPARSE] = 0.0

    def uses(self) -> Iterator[Use]:
        yield Use(self.carrier, "supplies" if self.supplies else "takes", "carrier")

    def flows(self, series: Callable[[str], Array]) -> Iterator[Flow]:
        yield Flow(self.carrier, "generated" if self.supplies else "exported", series(self.decisions[0]))

    def most_supply_kw(self, carrier: Carrier, series: Callable[[Profile], Array]) -> Array | float:
        return series(self.max_kw) if self.can("supplies", carrier) else 0.0

    def ordered_profiles(self) -> Iterator[tuple[str, str]]:
        if self.min_kw != 0:
            yield "min_kw", "max_kw"

    def lever(self, now: Situation) -> Lever:
        return self._lever(now, now.planned.get(self.decisions[0], 0.0), now.value(self.max_kw))

    def _lever(self, now: Situation, planned_kw: float, most_kw: float) -> Lever:
        most = Limit(most_kw, "gives all that it can" if self.supplies else "is at full power")
        least = min(Limit(now.value(self.min_kw), "is at its minimum"), most)
        takes_kw = {self.carrier: (0.0, -most_kw if self.supplies else most_kw)}
        return Lever(planned_kw, least, most, (0.0, most_kw), takes_kw, (0.0, now.value(self.cost_per_kwh) * most_kw))

    def manual_mistake(self, kw: float) -> str | None:
        if isinstance(self.max_kw, str):
            return None if kw >= 0 else "give 0 kW or more"
        return None if 0 <= kw <= self.max_kw else f"give 0 to {self.max_kw:g} kW"

    def capped(self, kw: Array, case: Steps, column: Callable[[Array], Profile]) -> Self:
        limits = {key: column(np.fmin(case.series(getattr(self, key)), kw)) for key in ("min_kw", "max_kw")}
        return self.model_copy(update=limits)


class Source(Terminal):
    kind = "source"
    decisions = ("output_kw",)
    uncertain = ("max_kw",)
    supplies = True
    is_like_a_generator = True

    def lever(self, now: Situation) -> Lever:
        """What the weather gives runs free, unless the plan curtails it. A supply with a fixed limit is always set."""
        if not (isinstance(self.max_kw, str) or "available_kw" in now.measured):
            return super().lever(now)
        planned_kw, forecast_kw = now.planned.get("output_kw", 0.0), now.planned_value(self.max_kw)
        most_kw, output_kw = now.value(self.max_kw), now.measured.get("output_kw")
        if "available_kw" in now.measured:
            most_kw = max(now.measured["available_kw"], 0.0)
        elif output_kw is not None:
            is_all = now.asked_kw is None or output_kw < _BELOW_CAP_SHARE * now.asked_kw
            most_kw = max(output_kw, 0.0 if is_all else most_kw)
        if planned_kw >= forecast_kw - max(_NOISE_KW, _NOISE_SHARE * forecast_kw):
            if not now.is_metered and forecast_kw == most_kw:
                most_kw = planned_kw
            planned_kw = most_kw
        return self._lever(now, planned_kw, most_kw)._replace(is_free_at_most=True)


class Sink(Terminal):
    kind = "sink"
    decisions = ("input_kw",)
    supplies = False
