from datetime import datetime, timedelta

import numpy as np
import pytest

from cloud_broker.record import Exchange
from edge_agent.verify import verify
from messages.rounds import Answer, Order
from messages.system import channels
from sim.measure import privacy
from sim.measure.answers import draws_in
from sim.measure.inference import estimates
from sim.measure.privacy import Privacy, assess_plans, assess_privacy
from sim.measure.projection import Draws, Equipment, equipment_of, nearest_loads
from sim.measure.regression import Known, guess, improved
from sim.measure.transcripts import Plan, Transcripts
from sim.partition import partition
from tests.builders import case_of, three_hubs, two_hubs
from tests.drive import drive
from tests.sim.measure.scaling import enlarged

CARRIERS = ["electricity", "gas", "heat"]
SITE = three_hubs(
    prices=(0.04, 0.05, 0.16, 0.19, 0.12, 0.06),
    profiles={
        "north_heat": (500, 600, 1000, 650, 300, 550),
        "south_heat": (200, 220, 760, 100, 480, 250),
        "sun": (0, 0.2, 0.8, 0.9, 0.3, 0),
    },
)


def planned(case, method="staged", rounds=None):
    driven = drive(case, method, rounds)
    return case, driven.transcript, method, driven.schedule and verify(case, driven.schedule).schedule


@pytest.fixture(scope="module")
def run():
    return planned(SITE)


@pytest.fixture(scope="module")
def found(run):
    return assess_privacy(*run)


def wandering(rng, *shape):
    """Smooth series, which are the easiest to mistake for each other."""
    return rng.normal(size=shape).cumsum(axis=-1)


def long_site(steps):
    times = [(datetime(2026, 3, 9) + timedelta(hours=step)).isoformat(timespec="minutes") for step in range(steps)]
    loads_kw = 600 + 30 * wandering(np.random.default_rng(steps), 2, steps)
    profiles = {"north_heat": tuple(loads_kw[0]), "south_heat": tuple(loads_kw[1]), "sun": (0.0,) * steps}
    return three_hubs(prices=(0.1,) * steps, times=times, profiles=profiles)


def chatter(case, steps, leak=None, row=None):
    """Five rounds of answers that are noise. In the second, a row of each may hold what `leak` makes of its load."""
    system, rng, transcript = partition(case).system, np.random.default_rng(steps.start), []
    for number in range(1, 6):
        for hub in case.regions:
            values = 50 * wandering(rng, len(channels(system.boundaries_of(hub.name), "staged")), case.steps)[:, steps]
            if leak and number == 2:
                values[row % len(values)] = leak(case.series(hub.loads["heat"])[steps])
            # Such an answer need not meet the loads, so only learning can find the leak.
            order, answer = Order(task="diagnose"), Answer(outcome="solved", values=np.round(8 * values) / 8)
            transcript.append(Exchange(round=number, region=hub.name, order=order, answer=answer))
    return transcript


def test_each_observer_learns_at_least_what_the_one_before_it_does(found):
    leakage = found.leakage
    for shares in (leakage.observers, *(hub.observers for hub in leakage.regions)):
        assert [0, *shares.values()] == sorted([0, *shares.values()])
    assert 0.1 < leakage.meter_share <= leakage.share < leakage.observers["telemetry"] == pytest.approx(1, abs=1e-3)
    assert Privacy.model_validate_json(found.model_dump_json()) == found


def test_meters_give_away_the_load_of_a_hub_with_one_device_and_one_load_that_varies(found):
    heat = found.leakage.regions[0].loads[1]
    assert heat.guess_error_kw == pytest.approx(np.std(SITE.profiles["north_heat"][2:]))
    assert heat.meter_error_kw < 0.02 * heat.guess_error_kw


def test_the_rounds_of_a_real_run_give_away_loads_with_no_meters(run):
    assert assess_privacy(*run[:3]).leakage.share > 0.1


def test_a_site_twenty_times_larger_leaks_alike(found):
    large = assess_privacy(*planned(enlarged(SITE, 20))).leakage
    assert large.loads[1].guess_error_kw == pytest.approx(20 * found.leakage.loads[1].guess_error_kw)
    assert large.observers == pytest.approx(found.leakage.observers, abs=0.1)


@pytest.mark.parametrize("method", ["staged", "consensus", "nested"])
def test_the_true_loads_fit_all_that_is_read_from_the_answers(method, run, caplog):
    case, transcript, *_ = run if method == "staged" else planned(two_hubs(), method, 3)
    cut = partition(case)
    for hub in case.regions:
        rows, own = (
            channels(cut.system.boundaries_of(hub.name), method),
            [e for e in transcript if e.region == hub.name],
        )
        draws = draws_in(cut.regions[hub.name], rows, range(len(rows) + 1), own, CARRIERS)
        true_kw = np.array([case.series(hub.loads.get(carrier, 0.0)) for carrier in CARRIERS])
        assert np.isfinite(draws.most_kw[:, 2]).any()
        assert nearest_loads(
            true_kw, {row: Known.of(true_kw[row], 1) for row in (0, 2)}, equipment_of(case, hub, CARRIERS), draws
        ) == pytest.approx(true_kw)
    assert not caplog.records


@pytest.mark.parametrize("seed", range(6))
def test_each_further_draw_brings_an_estimate_nearer_for_any_devices(seed):
    rng = np.random.default_rng(seed)
    true_kw, equipment = 100 * rng.random((2, 9)), Equipment(np.zeros((2, 9)), 30 * rng.normal(size=(3, 2, 9)))
    drawn_kw = true_kw + (rng.random((3, 3, 1, 9)).round() * equipment.stretches_kw).sum(axis=1)
    known = {row: Known.of(kw, 0) for row, kw in enumerate(true_kw)}
    found_kw = [np.repeat(true_kw.mean(axis=1, keepdims=True), 9, axis=1)]
    for ways in (1, 2, 3):
        found_kw.append(nearest_loads(found_kw[-1], known, equipment, Draws(drawn_kw[:ways], drawn_kw[:ways])))
    errors_kw = [np.linalg.norm(kw - true_kw) for kw in found_kw]
    assert errors_kw == sorted(errors_kw, reverse=True)
    assert errors_kw[-1] < errors_kw[1] < errors_kw[0]


def test_the_estimates_do_not_depend_on_the_loads_that_are_scored(run, found, monkeypatch):
    made = []

    def noting(hub, views):
        made.append(list(estimates(hub, views)))
        return made[-1]

    monkeypatch.setattr(privacy, "estimates", noting)
    shuffled = {name: (*kw[:2], *kw[:1:-1]) for name, kw in SITE.profiles.items() if name.endswith("heat")}
    assess_privacy(*run)
    other = assess_privacy(SITE.model_copy(update={"profiles": SITE.profiles | shuffled}), *run[1:])
    but_telemetry = np.array(made)[:, :-1]
    assert but_telemetry[:3] == pytest.approx(but_telemetry[3:])
    assert other.leakage.share < 0 < found.leakage.share


@pytest.mark.parametrize("leak", [lambda kw: kw, lambda kw: 900 - 0.37 * kw], ids=["plain", "disguised"])
def test_loads_hidden_in_one_row_of_one_round_are_found(leak):
    case = long_site(24)
    assert assess_privacy(case, chatter(case, slice(0, 24), leak, 0), "staged").leakage.share > 0.97


def test_a_neighbour_finds_a_leak_only_at_a_boundary_that_it_shares():
    case = long_site(24)
    rows = channels(partition(case).system.boundaries_of("north"), "staged")
    seen = {}
    for row, channel in enumerate(rows):
        if channel.boundary.network == "heat":
            transcript = chatter(case, slice(0, 24), lambda kw: kw, row)
            shares = assess_privacy(case, transcript, "staged").leakage.regions[0].observers
            seen[channel.boundary.name] = (
                round(shares["sealed_broker"]),
                round(shares["neighbour"]),
                round(shares["aggregator"]),
            )
    assert sorted(seen.values()) == [(0, 0, 1), (0, 1, 1)]


def test_noisy_forecasts_in_the_plans_of_a_week_are_found_and_noise_is_not(tmp_path):
    case, rng, shares = long_site(168), np.random.default_rng(0), []
    for name, leak in {"noise": None, "leak": lambda kw: kw + rng.normal(0, 5, len(kw))}.items():
        (tmp_path / name).mkdir()
        plans = Transcripts(tmp_path / name)
        for first in range(0, 168, 12):
            plans.add(Plan(first, min(24, 168 - first), chatter(case, slice(first, first + 24), leak, 0)))
        shares.append(assess_plans(case, plans, None).leakage.share)
    assert shares[0] == 0
    assert shares[1] > 0.9


@pytest.mark.parametrize("steps", [12, 24, 96])
def test_no_series_is_picked_from_hundreds_that_have_nothing_to_do_with_the_load(steps):
    rng = np.random.default_rng(steps)
    for load_kw in 100 + wandering(rng, 20, steps):
        known = Known.of(load_kw, steps // 3)
        flat_kw = known.centred(np.zeros(steps))
        assert improved(flat_kw, wandering(rng, 300, steps), known) is flat_kw


def test_a_meter_is_not_taken_for_the_load_because_a_lossless_store_rested_at_first():
    load_kw = 100 + wandering(np.random.default_rng(0), 24)
    known, meter_kw = Known.of(load_kw, 8), load_kw + np.repeat([0, 50, -50], 8)
    flat_kw = known.centred(np.zeros(24))
    assert improved(flat_kw, meter_kw[None], known) is flat_kw


def test_the_guess_knows_working_days_from_weekends():
    times = [datetime(2026, 3, 9) + timedelta(hours=step) for step in range(28 * 24)]
    load_kw = np.array([50.0 + time.hour * (time.weekday() < 5) for time in times])
    assert guess([time.isoformat() for time in times], 1.0, Known.of(load_kw, 14 * 24)) == pytest.approx(load_kw)


def test_with_nothing_seen_or_nothing_to_learn_the_figures_are_zero():
    failed = Exchange(round=1, region="north", order=Order(task="relax"), answer=Answer(outcome="infeasible", step=1))
    lone = Exchange(round=1, region="only", order=Order(task="relax"), answer=Answer(outcome="solved"))
    for case, transcript in ((two_hubs(), []), (two_hubs(), [failed]), (case_of(prices=(0.1,)), [lone])):
        leakage = assess_privacy(case, transcript, "staged").leakage
        assert (leakage.share, leakage.meter_share) == (0, 0)
    assert "cannot show what leaks" in leakage.in_a_sentence()


def test_the_sentence_shows_a_figure_that_is_out_of_order_as_it_is(found):
    sentence = found.leakage.model_copy(update={"meter_share": 0.2, "share": -0.1}).in_a_sentence()
    assert "meters remove 20 %" in sentence
    assert "aggregator removes -10 %" in sentence
    assert "means little" in found.leakage.model_copy(update={"meter_share": None}).in_a_sentence()
