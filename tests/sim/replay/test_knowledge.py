"""The period of a closed loop, and what its services may know when."""

from datetime import date, datetime

import numpy as np
import pytest

import mries
from edge_agent.case import PowerLoad
from mries_common.errors import InputError
from sim.replay.closed.knowledge import Knowledge
from sim.replay.closed.period import period_of, zone_of
from tests.sim.replay.closed_site import SOUTH, site

HOURLY = site(steps=24 * 7 - 1, step_minutes=60)


def knowledge(first=28, case=HOURLY, seed=0):
    return Knowledge(period_of(case, date(2026, 3, first), None), 24, seed)


def test_days_are_those_of_the_cases_own_clock():
    period = period_of(HOURLY, date(2026, 3, 29), date(2026, 3, 30))
    assert period.span.steps == 23 and period.zone.key == "Europe/Berlin"
    assert (
        period.case.times[::22]
        == period.timed(0, 23).times[::22]
        == ("2026-03-29T00:00+01:00", "2026-03-29T23:00+02:00")
    )


def test_a_zone_is_found_for_any_real_offsets():
    def zone(*times):
        return zone_of([datetime.fromisoformat(time) for time in times]).key

    assert zone("2026-01-01T00:00") == "UTC" and zone("2026-01-01T00:00+01:00", "2026-07-01T00:00+01:00") == "Etc/GMT-1"
    with pytest.raises(InputError, match="No time zone"):
        zone("2026-01-01T00:00+01:00", "2026-01-01T06:00+05:00")


@pytest.mark.parametrize(
    ("first", "end", "words"),
    [(23, None, "runs from 2026-03-24 to 2026-03-30"), (31, None, "one of those days"), (25, 25, "a day after --from")],
)
def test_days_outside_the_case_are_refused(first, end, words):
    with pytest.raises(InputError, match=words):
        period_of(HOURLY, date(2026, 3, first), end and date(2026, 3, end))


def test_boards_get_history_and_never_a_later_load():
    known = knowledge()
    assert known.history().times == HOURLY.times[:96] and knowledge(first=24).history().steps == 1
    sent = {region: profiles for region, _, profiles in known.forecasts_before(6)}
    assert {region: set(profiles) for region, profiles in sent.items()} == {
        "north": {"outdoor"},
        SOUTH: {"outdoor", "cop"},
    }
    assert sent[SOUTH]["cop"].tolist() == list(HOURLY.profiles["cop"][102:138])
    assert not list(known.forecasts_before(7))


def test_a_feeders_load_is_told_only_once_it_has_begun():
    shops = PowerLoad(bus="1", p_kw=10, profile="shops")
    case = site(shops=list(range(42))).model_copy(update={"power_loads": (shops,)})
    known = knowledge(case=case)
    assert [profiles["shops"].tolist() for _, _, profiles in known.news_at(2) if profiles] == [[26]]
    assert not any("shops" in profiles for _, _, profiles in known.forecasts_before(0))


def test_the_weathers_error_is_seeded_and_grows_to_its_size_a_day_ahead():
    def errors(seed):
        return next(knowledge(seed=seed).forecasts_before(0))[2]["outdoor"] - HOURLY.profiles["outdoor"][96:132]

    spread = np.std([errors(seed) for seed in range(150)], axis=0)
    assert spread[[5, 23]] == pytest.approx([0.75, 1.5], rel=0.15) and (errors(3) == errors(3)).all()


def test_tomorrows_prices_come_at_noon(tmp_path):
    known, last_rows = knowledge(), []
    for step in (0, 11, 12, 34, 35):
        known.publish_prices(step, tmp_path)
        last_rows.append((tmp_path / "prices.csv").read_text().splitlines()[-1][8:16])
    assert last_rows == ["28T23:00", "28T23:00", "29T23:00", "29T23:00", "30T23:00"]


def test_a_long_case_loads_but_is_too_long_for_one_plan():
    case = mries.change(site(steps=3001, step_minutes=60), {"name": "long"})
    with pytest.raises(InputError, match="3,001 steps are over the limit of 3,000 for one plan"):
        mries.run(case)
