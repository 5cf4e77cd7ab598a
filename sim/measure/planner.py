"""What a central planner would need over the regions' links to plan as often as a replay does. It is computed.

Each region sends its model once, and then each new forecast as changes from the one before. It gets back only the
present step's set points, again as changes. So this errs on the small side, like the other baselines.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from edge_agent.case import Case
from edge_agent.schedule import DECISIONS, Schedule
from messages.encoding.packing import pack_matrix
from messages.mqtt.meter import publish_bytes
from messages.mqtt.topics import Topics
from messages.rounds import Array
from sim.measure.baselines import HEADER_BYTES, SETPOINT_KW, connection_bytes, model_payload, on_grid, whole_numbers
from sim.partition import partition


def central_planner_bytes(case: Case, forecasts: Sequence[Mapping[str, Array]], steps: int, done: Schedule) -> int:
    """`forecasts` has the uncertain columns as each step saw them, `steps` is the horizon, `done` was carried out."""
    topics, total = Topics.short([region.name for region in case.regions]), 0
    for name, region in partition(case).regions.items():
        first_row = {"times": region.times[:1], "profiles": {key: row[:1] for key, row in region.profiles.items()}}
        model = model_payload(region.model_copy(update=first_row))
        up = [len(model), *_changes(_windows(region, forecasts, steps), shift=1)]
        rows = [row for key, row in done.series.items() if key.region == name and (key.kind, key.quantity) in DECISIONS]
        down = _changes((column[None, :] / SETPOINT_KW for column in np.array(rows).T), shift=0) if rows else ()
        total += connection_bytes(name, topics, subscribes=True)
        for topic, sizes in ((topics.up(name), up), (topics.down(name), down)):
            total += sum(publish_bytes(topic, HEADER_BYTES + size) for size in sizes)
    return total


def forecast_decimals(profile: Array) -> int:
    """Forecasts have four significant digits of the profile's largest value."""
    return 3 - math.floor(math.log10(float(np.abs(profile).max()) or 1.0))


def _windows(region: Case, forecasts: Sequence[Mapping[str, Array]], steps: int) -> Iterator[Array]:
    """Each step's private profiles, in units of their last digit."""
    names = sorted(region.profiles.keys() - region.prices.columns() - region.emissions.columns())
    truths = {name: region.series(name) for name in names}
    units = {name: 10.0 ** -min(whole_numbers(truth)[0], forecast_decimals(truth)) for name, truth in truths.items()}
    for step, forecast in enumerate(forecasts if names else ()):
        yield np.array([forecast.get(name, truths[name][step : step + steps]) / units[name] for name in names])


def _changes(frames: Iterable[Array], shift: int) -> Iterator[int]:
    """The packed size of each frame. The one before is moved on by `shift` columns, and its last column repeated."""
    before = None
    for frame in map(on_grid, frames):
        sizes = [len(pack_matrix(frame))]
        if before is not None:
            columns = np.minimum(np.arange(frame.shape[1]) + shift, before.shape[1] - 1)
            sizes.append(len(pack_matrix(frame, before[:, columns])))
        yield min(sizes)
        before = frame
