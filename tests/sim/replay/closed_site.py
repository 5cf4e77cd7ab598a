"""A small site for closed loops: steps of four hours, in Berlin, through the spring's change of the clocks."""

from datetime import UTC, datetime

import numpy as np

from messages.timeline import Span, minute_of
from mries_common.timezones import zone_named
from tests.builders import BOILER, HEAT, HEAT_PUMP, TANK, case_of, heat_pipe

SOUTH = "<b>south"
FIRST_DAY, END_DAY, FIRST_ROW = "2026-03-28", "2026-03-30", 24


def site(steps=42, step_minutes=240, **changed_profiles):
    hours, random = np.arange(steps) * step_minutes / 60, np.random.default_rng(1)
    outdoor = 5 - 4 * np.cos(hours / 24 * 2 * np.pi) + random.normal(0, 1, steps)
    profiles = {
        "outdoor": outdoor,
        "cop": 0.9 + 0.02 * outdoor,
        "north": 500 - 20 * outdoor + random.normal(0, 20, steps),
        "south": 300 - 10 * outdoor + random.normal(0, 20, steps),
        "lights": 100 + random.normal(0, 10, steps),
    }
    pump = HEAT_PUMP | {"max_input_kw": 150, "output_scale": "cop"}
    regions = [
        {"name": "north", "bus": "1", "heat_node": "h1", "loads": {"heat": "north"}, "converters": [BOILER]},
        {"name": SOUTH, "bus": "1", "heat_node": "h2", "loads": {"heat": "south", "electricity": "lights"}},
    ]
    span = Span(minute_of(datetime(2026, 3, 23, 23, tzinfo=UTC)), steps, step_minutes)
    return case_of(
        (0.15 - 0.08 * np.cos(hours / 24 * 2 * np.pi) + hours / 1e4).round(4).tolist(),
        {name: values.round(2).tolist() for name, values in profiles.items()} | changed_profiles,
        times=span.labels(zone_named("Europe/Berlin")),
        step_hours=step_minutes / 60,
        weather={"temperature_c": "outdoor"},
        regions=[regions[0], regions[1] | {"converters": [pump], "storages": [TANK]}],
        heat=HEAT | {"balanced_by": "north"},
        heat_pipes=[heat_pipe("h1", "h2", min_kw=None)],
    )
