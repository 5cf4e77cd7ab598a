"""From samples to steps, and what is left out on the way."""

import math
import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from numpy.testing import assert_allclose

from edge_agent.alarms import Alarms
from edge_agent.equipment import Point, Sample
from edge_agent.metering import PEAK, Meters, history, ranges_of
from messages.alarms import Alarm
from messages.timeline import Span, minute_of
from mries_common.errors import InputError
from mries_common.files.stored import NewerFormatError
from tests.builders import HEAT_PUMP, TANK, case_of

HEAT, TOTAL = Point("load", "heat", "kw"), Point("load", "heat", "drawn_kwh")
GRID, PV = Point("connection", "electricity", "kw"), Point("source", "pv", "output_kw")
LEVEL = Point("storage", "tank", "level_kwh")
NAN = math.nan
ROOF = {"name": "pv", "carrier": "electricity", "max_kw": "pv"}
HUB = {"name": "only", "loads": {"heat": "heat"}, "converters": [HEAT_PUMP], "storages": [TANK], "sources": [ROOF]}
CASE = case_of(
    profiles={"heat": (100, 200, 150), "pv": (0, 50, 20)}, regions=[HUB], power={"source": "1", "max_import_kw": 1600}
)


def hour(hours):
    return datetime(2026, 3, 10, tzinfo=UTC) + timedelta(hours=hours)


def hours(count, start=0):
    return Span(minute_of(hour(start)), count, 60)


class Rig:
    def __init__(self, out):
        self.alarms, self.file = Alarms(), out / "meters.sqlite"
        self.meters = Meters(out, self.alarms)
        self.meters.ranges = ranges_of(CASE, {name: np.array(values) for name, values in CASE.profiles.items()})

    def read(self, at, values):
        return self.meters.take(Sample(hour(at), values), hour(at))

    def hourly(self, point, values, start=0):
        for at, value in enumerate(values, start):
            self.read(at, {point: value})

    def restarted(self):
        self.meters.close()
        return Rig(self.file.parent)


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path / "out")


def test_a_power_holds_until_the_next_reading_and_for_no_more_than_a_step(rig):
    for at, kw in ((0, 100), (0.25, 200), (1, 999), (1, 50), (4, 80), (5, 70)):
        rig.read(at, {HEAT: kw})
    assert_allclose(rig.meters.mean_kw(HEAT, hours(6)), [175, 50, NAN, NAN, 80, NAN])
    assert (rig.meters.fresh(HEAT, hour(6)), rig.meters.fresh(HEAT, hour(7))) == (70, None)
    assert rig.meters.age_s(HEAT, hour(7)) == 7200


def test_totals_win_over_power_and_a_two_way_meter_nets_out(rig):
    drawn, fed = GRID._replace(quantity="drawn_kwh"), GRID._replace(quantity="fed_kwh")
    for at, (up, down) in enumerate(((1000, 0), (1300, 20), (1300, 120))):
        rig.read(at, {GRID: 5, drawn: up, fed: down})
    assert_allclose(rig.meters.mean_kw(GRID, hours(2)), [280, -100])
    assert_allclose(rig.meters.kwh(fed, Span(minute_of(hour(0)), 1, 120)), [120])
    assert rig.meters.peak_kw(hours(2).start, hours(2).end) == pytest.approx(300)


def test_a_total_alone_gives_the_present_power(rig):
    rig.read(0, {TOTAL: 10})
    rig.read(0.5, {TOTAL: 70})
    assert rig.meters.fresh(HEAT, hour(0.5)) == rig.meters.in_this_step(HEAT, hour(0.5)) == 120
    assert rig.meters.in_this_step(HEAT, hour(1)) is None


def test_a_total_that_resets_or_leaps_is_noticed_and_gives_no_false_step(rig):
    rig.hourly(TOTAL, [9000, 9100, 90, 200])
    assert Alarm.FALSE_READINGS in rig.alarms.active
    rig.hourly(TOTAL, [5e6, 400, 500, 600, 700, 800], 4)
    assert_allclose(rig.meters.learnable(HEAT, hours(9)), [100, 90, 110, NAN, NAN, 100, 100, 100, 100])
    assert not rig.alarms.active


def test_what_a_total_rose_by_while_the_board_was_off_is_billed_but_not_learnt(rig):
    rig.hourly(TOTAL, [0, 100])
    rig = rig.restarted()
    rig.hourly(TOTAL, [700, 750], 4)
    assert_allclose(rig.meters.kwh(TOTAL, hours(5), spread=True), [100, 200, 200, 200, 50])
    assert_allclose(rig.meters.learnable(HEAT, hours(5)), [100, NAN, NAN, NAN, 50])


@pytest.mark.parametrize("false", [150_000, -500, NAN, math.inf])
def test_an_impossible_value_leaves_a_gap_and_spares_the_others(rig, false):
    rig.read(0, {HEAT: 100})
    taken, refusal = rig.read(0.1, {HEAT: false, LEVEL: 400})
    assert taken.values == {LEVEL: 400} and "kw of the load 'heat' is impossible" in refusal
    assert rig.meters.fresh(HEAT, hour(0.1)) is None and Alarm.FALSE_READINGS in rig.alarms.active
    rig.hourly(HEAT, [120, 130], 1)
    assert_allclose(rig.meters.mean_kw(HEAT, hours(2)), [NAN, 120])
    assert not rig.alarms.active


@pytest.mark.parametrize(
    ("point", "value", "words"),
    [
        (PEAK, 650_000, "peak_so_far_kw .* is impossible"),
        (Point("load", "steam", "kw"), 1, "meters.load: there is no 'steam'. Name one of: electricity, heat"),
        (Point("load", "heat", "watts"), 1, "no 'watts'. Name one of: kw, drawn_kwh"),
    ],
)
def test_a_refusal_names_its_cause(rig, point, value, words):
    with pytest.raises(InputError, match=words):
        rig.read(0, {point: value})


def test_a_stuck_power_is_taken_out_of_the_history_and_zero_is_never_stuck(rig):
    rig.hourly(HEAT, [90, *[123.4] * 8])
    assert rig.meters.fresh(HEAT, hour(8)) is None and "stuck at 123.4" in str(rig.alarms.texts)
    rig.hourly(HEAT, [0] * 10, 9)
    assert_allclose(rig.restarted().meters.learnable(HEAT, hours(18)), [90, *[NAN] * 8, *[0] * 9])
    assert not rig.alarms.active


def test_a_total_that_stands_still_while_power_flows_gives_way_to_the_power(rig):
    for at in range(8):
        rig.read(at, {HEAT: 100 + at, TOTAL: 500 if at < 6 else 500 + 100 * at})
    assert_allclose(rig.meters.learnable(HEAT, hours(7)), [100, 101, 102, 103, 104, 105, 100])


def test_a_meter_that_falls_silent_is_noticed(rig):
    rig.read(0, {HEAT: 100})
    rig.hourly(LEVEL, [1, 2, 3], 1)
    assert "'heat' has a gap" in str(rig.alarms.texts)
    rig.read(3.5, {HEAT: 100})
    assert not rig.alarms.active


def test_output_at_a_cap_is_metered_but_not_learnt(rig):
    for at, (cap, kw) in enumerate(((None, 50), (30, 30), (30, 12), (None, 40))):
        rig.meters.capped("source", "pv", cap, hour(at))
        rig.read(at, {PV: kw})
    assert_allclose(rig.meters.mean_kw(PV, hours(3)), [50, 30, 12])
    assert_allclose(rig.meters.learnable(PV, hours(3)), [50, NAN, 12])


def test_readings_count_again_once_a_fast_clock_is_set_back(rig):
    rig.read(2, {HEAT: 10})
    rig.hourly(HEAT, [20, 30])
    assert rig.meters.fresh(HEAT, hour(1)) == 30
    assert_allclose(rig.meters.mean_kw(HEAT, hours(1)), [20])


def test_the_file_is_written_once_a_step(rig):
    rig.read(0, {HEAT: 100})
    with closing(sqlite3.connect(rig.file)) as other:
        versions = set()
        for minute in range(1, 150):
            rig.read(minute / 60, {HEAT: minute, LEVEL: minute})
            versions.add(other.execute("PRAGMA data_version").fetchone())
    assert len(versions) == 3
    assert rig.restarted().meters.latest(LEVEL).value == 149


def test_old_rows_go_but_a_clock_that_is_years_ahead_takes_only_a_few(rig):
    rig.hourly(HEAT, range(1, 50))
    rig.hourly(HEAT, [1, 2], 24 * 3650)
    assert np.isfinite(rig.meters.mean_kw(HEAT, hours(48))).sum() == 46
    rig.hourly(HEAT, range(3, 30), 24 * 3650 + 2)
    assert np.isnan(rig.meters.mean_kw(HEAT, hours(48))).all()
    assert history.KEPT_DAYS > 14 * 31


def test_while_the_disk_takes_nothing_the_history_is_in_memory_and_is_saved_later(tmp_path):
    (tmp_path / "out").write_text("a file, where the folder should be")
    rig = Rig(tmp_path / "out")
    rig.hourly(HEAT, [10, 20, 30])
    assert rig.alarms.active == {Alarm.DISK}
    assert_allclose(rig.meters.mean_kw(HEAT, hours(2)), [10, 20])
    (tmp_path / "out").unlink()
    rig.read(3, {HEAT: 40})
    assert not rig.alarms.active
    assert_allclose(rig.restarted().meters.mean_kw(HEAT, hours(3)), [10, 20, 30])


@pytest.mark.parametrize("fault", ["max_page_count = 1", "query_only = ON"])
def test_a_full_or_read_only_database_loses_nothing(rig, fault):
    rig.read(0, {HEAT: 0})
    rig.meters._history._file.execute(f"PRAGMA {fault}")
    alarms = set()
    for at in range(1, 300):
        rig.read(at, {HEAT: at})
        alarms |= rig.alarms.active
    assert alarms == {Alarm.DISK}
    assert_allclose(rig.meters.mean_kw(HEAT, hours(299)), range(299))


@pytest.mark.parametrize(("kept_bytes", "least_rows"), [(10, 0), (-4096, 300)])
def test_a_damaged_file_is_kept_aside_and_what_can_be_read_stays_in_use(rig, kept_bytes, least_rows):
    rig.meters.record(HEAT, hours(900, -900), np.arange(900.0))
    rig.read(0, {HEAT: 5})
    rig.meters.close()
    rig.file.write_bytes(damaged := rig.file.read_bytes()[:kept_bytes])
    rig = Rig(rig.file.parent)
    rig.hourly(HEAT, [10, 20, 30], 1)
    assert rig.alarms.active == {Alarm.DISK}
    assert rig.file.with_name("meters.sqlite.damaged").read_bytes() == damaged
    meters = rig.restarted().meters
    assert_allclose(meters.mean_kw(HEAT, hours(2, 1)), [10, 20])
    assert_allclose(meters.mean_kw(HEAT, hours(least_rows, -900)), range(least_rows))


def test_a_newer_format_is_refused(rig):
    rig.read(0, {HEAT: 1})
    with closing(sqlite3.connect(rig.file)) as other:
        other.execute("PRAGMA user_version = 2")
    with pytest.raises(NewerFormatError, match="Upgrade mries"):
        rig.restarted()
