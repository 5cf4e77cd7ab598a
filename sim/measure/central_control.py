"""What two centralized designs would send to operate a site, counted as a deployment of mries is. Both are computed.

They have its topics, its seal and its keep-alives. Otherwise they are as lean as we can make them: no header, only
the readings of devices and hubs, each as its change, and no message when nothing has changed.
"""

import math
from collections.abc import Iterable

import numpy as np

from edge_agent.case import DEVICE_KINDS, Case
from edge_agent.schedule import DECISIONS, Schedule
from messages.encoding.packing import pack_matrix
from messages.encoding.sealing import SHORT_BYTES
from messages.mqtt.meter import publish_bytes
from messages.mqtt.topics import Topics
from messages.rounds import Array
from messages.system import Frozen
from mries_common.programs.flags import QUIET_KEEPALIVE_S
from sim.measure.baselines import connection_bytes, meter_readings, on_grid
from sim.measure.link_use import PACKETS_TO_CONNECT, LinkCounter, LinkUse
from sim.partition import partition

_SET_POINT_KW = 0.1
_MOST_FRAMES = 2000
"""Of a region's telemetry. Evenly spread steps stand for the others."""


class Carried(Frozen):
    mqtt_bytes: int
    tls_bytes: int
    """With TCP and TLS."""

    @staticmethod
    def of(use: LinkUse) -> "Carried":
        return Carried(mqtt_bytes=use.mqtt_bytes, tls_bytes=use.tls_bytes)


class Deployed(Frozen):
    """On the regions' links."""

    mries: Carried
    telemetry: Carried | None = None
    """Readings at each telemetry interval, and nothing back. None without a schedule, from which they come."""
    central_controller: Carried | None = None
    """Readings once a step, and that step's set points back."""


def deployed(case: Case, schedule: Schedule | None, ours: LinkUse, telemetry_interval_s: float) -> Deployed:
    if schedule is None:
        return Deployed(mries=Carried.of(ours))
    topics, step_s = Topics.named([region.name for region in case.regions]), 3600 * case.step_hours
    telemetry, controller = [], []
    for name, region in partition(case).regions.items():
        rows = {key: row for key, row in schedule.series.items() if key.region == name}
        readings = meter_readings(region, {key: rows[key] for key in rows if key.kind in ("hub", *DEVICE_KINDS)})
        set_points = [rows[key] for key in rows if (key.kind, key.quantity) in DECISIONS and key.kind != "heat_pipe"]
        login = LinkUse(mqtt_bytes=connection_bytes(name, topics, subscribes=True))
        sizes = _sizes(topics.up(name), readings.T), _sizes(topics.down(name), np.transpose(set_points) / _SET_POINT_KW)
        controller += [login, _use(step_s, case.steps * step_s, *sizes)]
        telemetry += [login, _telemetry(topics.up(name), readings, step_s, telemetry_interval_s)]
    return Deployed(
        mries=Carried.of(ours),
        telemetry=Carried.of(LinkUse.total(telemetry)),
        central_controller=Carried.of(LinkUse.total(controller)),
    )


def _telemetry(topic: str, readings: Array, step_s: float, interval_s: float) -> LinkUse:
    """Readings move in straight lines from step to step, with no noise."""
    steps = readings.shape[1]
    frames = max(math.ceil(steps * step_s / interval_s), 1)
    sampled = np.unique(np.linspace(0, frames - 1, min(frames, _MOST_FRAMES)).round())

    def at(numbers: Array) -> Array:
        return np.array([np.interp(numbers * interval_s / step_s, np.arange(steps), row) for row in readings]).T

    pairs = zip(at(sampled), at(np.maximum(sampled - 1, 0)), strict=True)
    sizes = np.array([_size(topic, now, before) for now, before in pairs])
    # A client that only sends needs no keep-alive while it does. Lulls are left out, in the design's favour.
    packets, size = (round(frames * float(np.mean(each))) if sizes.size else 0 for each in (sizes > 0, sizes))
    return LinkUse(1, PACKETS_TO_CONNECT + packets, size)


def _sizes(topic: str, frames: Array) -> list[int]:
    return [_size(topic, now, before) for now, before in zip(frames, [0 * frames[:1], *frames], strict=False)]


def _size(topic: str, now: Array, before: Array) -> int:
    now, before = (on_grid(frame).reshape(1, -1) for frame in (now, before))
    return 0 if np.array_equal(now, before) else publish_bytes(topic, SHORT_BYTES + len(pack_matrix(now, before)))


def _use(step_s: float, seconds: float, up: Iterable[int], down: Iterable[int]) -> LinkUse:
    counter, later = LinkCounter(QUIET_KEEPALIVE_S), iter(down)
    counter.connected(0.0)
    for step, up_bytes in enumerate(up):
        for size, is_written in ((up_bytes, True), (next(later, 0), False)):
            if size:
                counter.published()
                counter.carried(step * step_s, size, is_written=is_written)
    return counter.use(seconds)
