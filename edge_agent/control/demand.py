"""What the meters show that the hub's devices must meet: its loads, and what the neighbours take."""

import math
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime

from edge_agent.control.balancing import Need, Rank
from edge_agent.control.step import Step
from edge_agent.equipment import BOUNDARY, CONNECTION, LOAD, Point
from edge_agent.metering import Meters
from edge_agent.metering.meters import oldest_usable
from edge_agent.metering.points import DRAWN, KW, LIMIT
from edge_agent.rolling.band import SITE, Limits, balances_heat
from edge_agent.rolling.giving_way import UNSERVED

RECENT_S = 300.0
"""A reading from before the step still counts for this long."""
REMOVED_S = 14 * 86400.0
"""A meter that has been silent for this long is taken to have been removed."""

Running = Callable[[], Mapping[str, float]]
"""What the devices take as they run now, by carrier."""


class Demand:
    def __init__(self, meters: Meters) -> None:
        self._meters = meters
        self._inferred: dict[Point, tuple[object, float]] = {}
        self._heard_at: dict[str, float] = {}
        """By carrier, when its load could last be told."""
        self._lapsed_at = -math.inf

    @property
    def limit_kw(self) -> float:
        """The grid operator's. It holds until the next."""
        return reading.value if (reading := self._meters.latest(LIMIT)) else math.inf

    def reading(self, point: Point, step: Step, now: datetime) -> float | None:
        return self._meters.fresh(point, now, max((now - step.start).total_seconds(), RECENT_S))

    def metered(self, step: Step, now: datetime) -> dict[str, bool]:
        """The carriers whose loads are read, each with whether its meters still speak."""
        oldest = oldest_usable(round(60 * step.hours), now).timestamp()
        heard, self._lapsed_at = {}, min(self._lapsed_at, now.timestamp() - RECENT_S)  # The clock may be set back.
        for carrier in step.carriers:
            points = [Point(kind, carrier, quantity) for kind in (LOAD, BOUNDARY) for quantity in (KW, DRAWN)]
            if not (ages := [(p, age_s) for p in points if (age_s := self._meters.age_s(p, now)) < REMOVED_S]):
                continue
            believed = [age_s for point, age_s in ages if self._meters.fresh(point, now, math.inf) is not None]
            self._heard_at[carrier] = max(
                min(self._heard_at.get(carrier, -math.inf), now.timestamp()),
                now.timestamp() - min(believed, default=math.inf),
            )
            heard[carrier] = self._heard_at[carrier] >= max(oldest, self._lapsed_at)
        return heard

    def lapse(self, now: datetime) -> None:
        """The devices have been on their own, so only a recent reading tells how things stand."""
        self._lapsed_at = now.timestamp() - RECENT_S

    def loads_kw(self, step: Step, now: datetime, running: Running) -> dict[str, float]:
        """The measured ones. Without a meter of its own, a load is what the boundary shows less the devices."""
        loads = {}
        for carrier in step.carriers:
            kw = self.reading(Point(LOAD, carrier, KW), step, now)
            if kw is None and not (carrier == "heat" and balances_heat(step.case)):
                kw = self._less_devices(Point(BOUNDARY, carrier, KW), step, now, running)
            if kw is not None:
                loads[carrier] = kw
        return loads

    def needs(self, step: Step, now: datetime, measured_kw: Mapping[str, float], running: Running) -> Iterator[Need]:
        case, region, bands = step.case, step.case.regions[0], self.bands(step, now)
        for carrier in step.carriers:
            load_kw = _load_kw(carrier, step, measured_kw)
            planned_kw = step.hub.get(f"{carrier}_import_kw", 0.0)
            band = bands.get(carrier)
            if carrier == "electricity":
                for rank, least_kw, most_kw, purpose in self._connection_limits(step, now, load_kw, running):
                    yield Need(rank, carrier, least_kw - load_kw, most_kw - load_kw, purpose)
            is_shared_heat = carrier == "heat" and case.heat is not None and region.heat_node is not None
            may_float = is_shared_heat and band and case.heat and case.heat.balanced_by not in (None, region.name)
            if carrier == "electricity" or may_float:
                if band:
                    rank = Rank.HEAT_BAND if may_float else Rank.BAND
                    # A plan that leaves the band has looked further ahead, and found no way to keep it.
                    least_kw, most_kw = min(band.least_kw, planned_kw), max(band.most_kw, planned_kw)
                    yield Need(rank, carrier, least_kw - load_kw, most_kw - load_kw, f"to keep its band of {carrier}")
                continue
            purpose = f"to cover the {carrier} load"
            if (
                is_shared_heat
                and balances_heat(step.case)
                and self._is_settled(point := Point(BOUNDARY, carrier, KW), step)
            ):
                drawn_kw = self.reading(point, step, now)
                planned_kw, purpose = (
                    planned_kw if drawn_kw is None else drawn_kw,
                    "to feed what the heat network draws",
                )
            elif is_shared_heat and band:
                planned_kw = band.agreed_kw
            yield Need(Rank.LOAD, carrier, planned_kw - load_kw, planned_kw - load_kw, purpose)

    def _connection_limits(
        self, step: Step, now: datetime, load_kw: float, running: Running
    ) -> Iterator[tuple[Rank, float, float, str]]:
        """As limits of the hub's own import. Away from the connection, the grid operator's limit is on that."""
        power, others_kw = step.case.power, 0.0
        if power.source is not None:
            site_kw = step.rows.get(("power_source", power.source), {}).get("p_kw", 0.0)
            others_kw = site_kw - step.hub.get("electricity_import_kw", 0.0)
            if (measured_kw := self._others_kw(step, now, load_kw, running)) is not None:
                others_kw = measured_kw
                most_kw = math.inf if power.max_import_kw is None else step.value(power.max_import_kw)
                purpose = "to keep the connection's limits"
                yield Rank.CONNECTION, -power.max_export_kw - others_kw, most_kw - others_kw, purpose
                if band := step.bands.get(SITE):
                    yield Rank.PEAK, -math.inf, band.most_kw - others_kw, "to keep the planned peak"
        if self.limit_kw < math.inf:
            purpose = f"to keep the grid operator's limit of {self.limit_kw:g} kW"
            yield Rank.CONNECTION, -math.inf, self.limit_kw - others_kw, purpose

    def bands(self, step: Step, now: datetime) -> Mapping[str, Limits]:
        """Those that bind the hub. Its own does not where it reads what the band is there to protect."""
        free = {SITE, "gas", *["heat"] * balances_heat(step.case)}
        if SITE in step.bands and self.reading(Point(CONNECTION, "electricity", KW), step, now) is not None:
            free.add("electricity")
        return {carrier: band for carrier, band in step.bands.items() if carrier not in free}

    def _others_kw(self, step: Step, now: datetime, load_kw: float, running: Running) -> float | None:
        site, own = (Point(kind, "electricity", KW) for kind in (CONNECTION, BOUNDARY))
        if not self._is_settled(site, step) or (site_kw := self.reading(site, step, now)) is None:
            return None
        if (own_kw := self.reading(own, step, now)) is not None:
            return site_kw - own_kw
        rest_kw = self._less_devices(site, step, now, running)
        return None if rest_kw is None else rest_kw - load_kw

    def _is_settled(self, point: Point, step: Step) -> bool:
        """A reading from before the neighbours have their set points for this step says little about it."""
        return any(self._meters.age_s(point._replace(quantity=each), step.start) < 0 for each in (KW, DRAWN))

    def _less_devices(self, point: Point, step: Step, now: datetime, running: Running) -> float | None:
        """It is worked out once for each reading, while the devices still run as they did then."""
        if (kw := self.reading(point, step, now)) is None:
            return None
        reading = kw, self._meters.latest(point)
        if self._inferred.get(point, (None,))[0] != reading:
            self._inferred[point] = reading, kw - running().get(point.name, 0.0)
        return self._inferred[point][1]


def _load_kw(carrier: str, step: Step, measured_kw: Mapping[str, float]) -> float:
    """As measured, or else as much as the plan serves."""
    planned_kw = step.hub.get(f"{carrier}_load_kw", 0.0) - step.hub.get(carrier + UNSERVED, 0.0)
    return measured_kw.get(carrier, planned_kw)
