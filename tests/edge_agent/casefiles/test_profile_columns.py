import pytest

from edge_agent.casefiles import CaseError, load_case, write_case
from edge_agent.casefiles.loading import load_checked

SETTINGS = """name = "shed"
step_hours = 0.25
prices.electricity = {price}
power = {{ base_kv = 0.4, source = "a" }}
regions = [{{ name = "shed", bus = "a", loads.electricity = "{load}" }}]
"""


@pytest.fixture
def read(tmp_path):
    def run(text, load="load", price="0.2"):
        (tmp_path / "case.toml").write_text(SETTINGS.format(load=load, price=price), "utf-8")
        (tmp_path / "profiles.csv").write_text(text, "utf-8")
        checked = load_checked(tmp_path)
        return checked.case, "\n".join(map(str, checked.warnings))

    return run


@pytest.mark.parametrize(
    ("title", "kw"),
    [
        ("Bezug (kWh)", 12),
        ("energyWh", 0.012),
        ("heat_mwh", 12_000),
        ("Power [W]", 0.003),
        ("site_MW", 3000),
        ("power_mw", 3000),
        ("pv_2MW [kW]", 3),
        ("pv_2MW_kw", 3),
        ("WH load (kW)", 3),
        ("Anlage 30 kWp Leistung (W)", 0.003),
        ("Speicher (10 kWh) Leistung kW", 3),
        ("meter1_kwh", 12),
        ("Meter 2 (kWh)", 12),
        ("Wärme kWh/h", 3),
        ("load_kw", 3),
        ("wing_w", 3),
        ("Consumption K Wh", 12),
        ("kWhImport", 12),
        ("sumWh", 0.012),
        ("Tank Wh", 0.012),
        ("kW heat", 3),
    ],
)
def test_a_load_is_read_in_the_unit_of_its_name_and_written_back_in_it(read, tmp_path, title, kw):
    case, warnings = read(f"time,{title}\n2025-02-03T08:00,3\n2025-02-03T08:15,6\n", title)
    assert case.profiles[title] == pytest.approx((kw, 2 * kw))
    assert ("multiplied by" in warnings) == (kw != 3)
    write_case(case, tmp_path / "copy")
    assert load_case(tmp_path / "copy") == case


@pytest.mark.parametrize(
    "title",
    ["wind_2MW", "pv_1.5_MW", "H0 3500 kWh", "h0_4000kwh", "H0 kWh/a", "load_wh", "WH_load", "site_mw", "gw_pump"],
)
def test_a_size_or_initials_in_a_name_leave_the_load_in_kw_as_release_0_1_read_it(read, tmp_path, title):
    case, warnings = read(f"time,{title}\n2025-02-03T08:00,3\n2025-02-03T08:15,6\n", title)
    assert case.profiles[title] == (3, 6)
    assert "is read as kW. If it holds" in warnings
    write_case(case, tmp_path / "copy")
    assert load_case(tmp_path / "copy") == case


def test_a_column_cannot_be_both_energy_and_something_else(read):
    with pytest.raises(CaseError, match="a column of its own"):
        read("time,x_kwh\n2025-02-03T08:00,3\n", "x_kwh", '"x_kwh"')


def test_a_price_that_is_named_per_mwh_is_pointed_out(read):
    case, warnings = read("time,load,EUR/MWh\n2025-02-03T08:00,3,0.1\n", price='"EUR/MWh"')
    assert case.profiles["EUR/MWh"] == (0.1,)
    assert "but is read per kWh" in warnings


@pytest.mark.parametrize(
    ("header", "first", "second", "start"),
    [
        ("Start,End", "2025-02-03 08:00,2025-02-03 08:15", "2025-02-03 08:15,2025-02-03 08:30", "08:00"),
        ("Interval end", "2025-02-03 08:15", "2025-02-03 08:30", "08:00"),
        ("Datum,bis,von", "03.02.2025,08:15,08:00", "03.02.2025,08:30,08:15", "08:00"),
        ("Horodate", "3 février 2025 08:00", "3 février 2025 08:15", "08:00"),
        ("Aika", "3.2.2025 klo 8.00", "3.2.2025 08.15.00", "08:00"),
        ("time_utc", "2025-02-03 08:00", "2025-02-03 08:15", "08:00+00:00"),
        ("time", "20250203:0811", "20250203:0826", "08:11"),
        ("timestamp", "1738569600000", "1738570500000", "08:00+00:00"),
    ],
)
def test_the_times_are_found_under_other_names_and_spellings(read, header, first, second, start):
    case, warnings = read(f"load,{header}\n1,{first}\n2,{second}\n")
    assert (case.times[0], case.profiles) == (f"2025-02-03T{start}", {"load": (1, 2)})
    assert "ignored" not in warnings


def quarter_hours(title, day, hours):
    return "\n".join([f"{title},load", *(f"{day} {hour:02}:{m:02},1" for hour in hours for m in range(0, 60, 15))])


@pytest.mark.parametrize(
    ("day", "hours", "last"),
    [
        ("2025-02-03", range(6), "05:45+01:00"),
        ("2025-03-30", range(6), "05:45+01:00"),
        ("2025-03-30", [0, 1, 3, 4, 5], "05:45+02:00"),
        ("2025-10-26", range(6), "05:45+01:00"),
    ],
)
def test_a_change_of_the_clocks_shows_whether_mez_has_summer_time(read, day, hours, last):
    assert read(quarter_hours("MEZ", day, hours))[0].times[-1] == f"{day}T{last}"


@pytest.mark.parametrize(("name", "offset"), [("Europe/Berlin", "+02:00"), ("UTC+1", "+01:00")])
def test_mez_in_summer_is_refused_with_names_that_work(read, name, offset):
    with pytest.raises(CaseError, match="summer time") as caught:
        read(quarter_hours("MEZ", "2025-07-03", [8]))
    assert name in str(caught.value)
    assert read(quarter_hours(name, "2025-07-03", [8]))[0].times[0] == f"2025-07-03T08:00{offset}"


def test_a_factor_in_a_loads_name_is_pointed_out(read):
    case, warnings = read("time,Power (kW x10)\n2025-02-03T08:00,3\n", "Power (kW x10)")
    assert case.profiles["Power (kW x10)"] == (3,)
    assert "without the factor" in warnings
