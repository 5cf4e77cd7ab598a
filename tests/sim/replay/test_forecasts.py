from datetime import datetime, timedelta

import numpy as np
import pytest

from edge_agent.schedule import Key, Schedule
from messages.mqtt.meter import publish_bytes
from messages.mqtt.topics import Topics
from sim.measure.baselines import HEADER_BYTES
from sim.measure.planner import central_planner_bytes
from sim.replay.forecasts import Forecasts, uncertain_columns
from tests.builders import HEAT_PUMP, case_of


def long_case(steps, step_hours=1.0):
    hub = {
        "name": "only",
        "bus": "1",
        "loads": {"heat": "heat", "electricity": "both"},
        "converters": [HEAT_PUMP | {"output_scale": "cop", "cost_per_kwh": "both"}],
        "sources": [{"name": "roof", "carrier": "electricity", "max_kw": "roof"}],
    }
    levels = {"heat": 500.0, "both": 2.0, "cop": 1.0, "roof": 0.0, "sun": 1.0, "feeder": 0.5}
    return case_of(
        prices=(0.1,) * steps,
        profiles={name: (level,) * steps for name, level in levels.items()},
        times=[(datetime(2026, 1, 1) + timedelta(hours=k * step_hours)).isoformat()[:16] for k in range(steps)],
        step_hours=step_hours,
        regions=[hub],
        generators=[{"name": "solar", "bus": "1", "max_kw": 100, "profile": "sun"}],
        power_loads=[{"bus": "1", "p_kw": 50, "profile": "feeder"}],
    )


def test_only_loads_and_renewables_are_uncertain():
    assert uncertain_columns(long_case(2)) == {"heat", "roof", "sun", "feeder"}


@pytest.mark.parametrize("step_hours", [1.0, 0.5])
def test_the_error_grows_from_nothing_to_the_stated_share_a_day_ahead(step_hours):
    day, steps = round(24 / step_hours), round(6000 / step_hours)
    forecasts = Forecasts(long_case(steps + 2 * day, step_hours), 0.05, seed=0)
    errors = np.array([forecasts.made_at(step, 2 * day)["heat"] / 500 - 1 for step in range(0, steps, day // 4)])
    assert not errors[:, 0].any()
    assert errors.std(axis=0)[[day // 4, day, -1]] == pytest.approx([0.025, 0.05, 0.05], rel=0.1)
    assert abs(errors.mean()) < 0.005


def test_forecasts_are_seeded_and_stay_possible():
    case = long_case(30)
    first, again, other = (Forecasts(case, 1.0, seed).made_at(2, 24) for seed in (1, 1, 2))
    assert np.array_equal(first["heat"], again["heat"]) and not np.array_equal(first["heat"], other["heat"])
    assert first["heat"].min() >= 0 and first["sun"].max() == 1 and not first["roof"].any()
    assert (Forecasts(case, 0.0, 1).made_at(2, 24)["heat"] == 500).all()


def test_a_central_planner_needs_bytes_only_for_what_is_new():
    def sent(steps, error):
        case = long_case(steps)
        done = Schedule(case.times, {Key("only", "converter", "heat_pump", "input_kw"): np.full(steps, 166.67)})
        forecasts = Forecasts(case, error, 0)
        windows = [forecasts.made_at(step, min(24, steps - step)) for step in range(steps)]
        return central_planner_bytes(case, windows, 24, done)

    # With no news, a step costs a message each way, with one byte after its header.
    quiet_bytes = 2 * publish_bytes(Topics.short(["only"]).up("only"), HEADER_BYTES + 1)
    assert sent(40, 0.0) - sent(30, 0.0) == 10 * quiet_bytes < sent(40, 0.05) - sent(30, 0.05)
