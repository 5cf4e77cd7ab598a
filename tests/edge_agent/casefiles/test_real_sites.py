"""Reading, writing, sharing out and refusing the keys of real sites."""

import shutil
from pathlib import Path

import pytest

import mries
from edge_agent.case import ONE_BUS
from edge_agent.casefiles import load_case, load_open, load_whole_case, profile_problems, validate, write_case
from sim.examples import EXAMPLE, EXAMPLES
from sim.partition import partition
from tests.builders import heat_pipe, line, two_hubs
from tests.edge_agent.casefiles.test_case_files import edit, problems

CAMPUS = EXAMPLES["campus"]
TOML, PROFILES, PIPES = "case.toml", "profiles.csv", "heat_pipes.csv"
LINES = "from,to,r_ohm,x_ohm,length_km\ngrid,b,0.1,0.1,1\n"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(CAMPUS, tmp_path / "case"))


def warnings(folder):
    return [str(warning) for warning in load_whole_case(folder).warnings]


def append(folder, text):
    (folder / TOML).write_text((folder / TOML).read_text() + text)


def terminals(carrier, *kinds):
    return "".join(f'[[regions.{kind}]]\nname = "x"\ncarrier = "{carrier}"\nmax_kw = 5\n' for kind in kinds)


def transformed(start, end):
    transformer = line(start, end, tap=0.975, rating_kva=630, kv=0.4)
    return two_hubs(power_lines=[line("1", "2"), line("2", "3"), transformer])


def own_carrier():
    flats = {"regions.flats.converters.boiler.input": "Grünes H2.x", "regions.flats.loads": {"Grünes H2.x": -1}}
    return mries.change(mries.load(CAMPUS), flats)


SHAPES = {
    "campus": lambda: load_case(CAMPUS),
    "no [power]": lambda: mries.remove(mries.load(CAMPUS), "power"),
    "a carrier that TOML must quote": own_carrier,
    "a transformer": lambda: transformed("4", "3"),
    "pipes": lambda: two_hubs(
        heat_pipes=[heat_pipe("h1", "h2", min_kw=None, in_service=0), heat_pipe("h2", "h3", one_way=True)]
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_case_and_each_regions_share_are_valid_and_round_trip(shape, tmp_path):
    case = SHAPES[shape]()
    for part in (case, *partition(case).regions.values()):
        validate(part)
        write_case(part, tmp_path)
        assert load_case(tmp_path) == part


def test_a_case_that_uses_no_new_key_is_written_with_none(tmp_path):
    write_case(load_case(EXAMPLE), tmp_path)
    for path in EXAMPLE.glob("*.csv"):
        assert (tmp_path / path.name).read_text().splitlines()[0] == path.read_text().splitlines()[0]
    keys = [
        {row.partition("=")[0].strip() for row in (at / TOML).read_text().splitlines()} for at in (tmp_path, EXAMPLE)
    ]
    assert keys[0] <= keys[1]


def test_a_case_with_no_feeder_is_written_with_no_made_up_bus(tmp_path):
    write_case(load_case(CAMPUS), tmp_path)
    assert ONE_BUS not in (tmp_path / TOML).read_text()


def test_every_region_gets_the_tariff_and_only_one_the_connections_limits():
    case = load_case(CAMPUS)
    regions = partition(case).regions
    assert all((own.prices, own.emissions) == (case.prices, case.emissions) for own in regions.values())
    assert [(own.power.max_import_kw, own.power.max_export_kw) for own in regions.values()] == [
        (400, 100),
        (None, 0),
        (None, 0),
    ]
    system = partition(case).system
    assert (system.electricity_export_price, system.gas_kg_per_kwh) == ((0.04,) * 24, (0.2,) * 24)
    assert (system.electricity_kg_per_kwh[0], system.peak_per_kw, system.carbon_per_kg) == (0.35, 0.3, 0.06)
    assert set(regions["school"].profiles) == {"tariff", "cop", "pv", "school_electricity", "school_heat"}


@pytest.mark.parametrize(("start", "end", "holder"), [("3", "4", "north"), ("4", "3", "south")])
def test_a_cut_transformer_keeps_its_tap_at_its_own_bus_and_its_rating_in_both_halves(start, end, holder):
    regions = partition(transformed(start, end)).regions
    halves = {name: own.power_lines[-1] for name, own in regions.items()}
    assert {name: half.tap for name, half in halves.items()} == {"north": 1, "south": 1} | {holder: 0.975}
    assert halves[holder].start == start
    assert {(half.r_ohm, half.rating_kva, half.kv) for half in halves.values()} == {(0.4, 630, 0.4)}


def test_half_a_pipe_with_no_minimum_gets_the_whole_pipes_loss():
    case = two_hubs(heat_pipes=[heat_pipe("h1", "h2", min_kw=None)])
    assert [own.heat_pipes[0].min_kw for own in partition(case).regions.values()] == pytest.approx(
        [20.35] * 2, abs=0.01
    )


FAULTS = [
    (TOML, "min_input_kw = 200", "min_input_kw = 500", "[chp].min_input_kw: 500 is above max_input_kw = 400. Lower it"),
    (TOML, "max_input_kw = 450", "max_input_kw = 450\nstart_cost = 3", "[boiler].start_cost: needs a min_input_kw"),
    (TOML, "max_input_kw = 450", "max_input_kw = 450\nmin_down_hours = 1", "min_down_hours: needs a min_input_kw"),
    (TOML, "start_cost = 6", "initial_input_kw = 90", "initial_input_kw: 90 is neither off nor on"),
    (TOML, "start_cost = 6", "initial_input_kw = 900", "initial_input_kw: 900 is above max_input_kw"),
    (TOML, "start_cost = 6", "start_cost = -6", "start_cost: is -6, and must be at least 0"),
    (TOML, "start_cost = 6", "availability = 80", "availability: is 80, and must be a share from 0 to 1. Write 80 %"),
    (TOML, "start_cost = 6", 'availability = "cop"', "row 2, cop: is out of range"),
    (TOML, 'output_scale = "cop"', 'output_scale = "kop"', "output_scale: profiles.csv has no column 'kop'"),
    (TOML, "loss_per_hour = 0.005", "loss_per_hour = 1", "Write 1 % as 0.01"),
    (TOML, "min_kwh = 10", "min_kwh = 101", "[battery].min_kwh: 101 is above capacity_kwh = 100"),
    (TOML, "final_kwh = 220", "final_kwh = 500", "[cars].final_kwh: 500 is above capacity_kwh"),
    (TOML, "final_kwh = 220", "final_kwh = 220\nexact_final_kwh = 220", "cannot go with final_kwh"),
    (TOML, "max_discharge_kw = 0", "max_discharge_kw = 99", "max_discharge_kw: 99 is above max_power_kw"),
    # 220 + 7 h x 0.9 x 10 kW is 283 kWh.
    (
        TOML,
        "max_power_kw = 88",
        "max_power_kw = 10",
        "min_kwh: 330 kWh cannot be reached at step 6 (2026-04-14T06:00): charging all it can, it is 47 kWh short",
    ),
    (TOML, "loss_per_hour = 0.005", "drain_kw = 200", "[tank].drain_kw: empties the store at step 3"),
    (TOML, "loss_per_hour = 0.005", "loss_per_hour = 0.9", "so the store must end at initial_kwh = 200, which cannot"),
    (TOML, "min_kwh = 10", "min_kwh = 60\nexact_final_kwh = 50", "leave it at 60 kWh or more. Give final_kwh"),
    (TOML, 'max_kw = "pv"', 'max_kw = "pv"\nmin_kw = 1', "sources[pv].min_kw: 1 is above max_kw = 0 at step 0"),
    (TOML, 'max_kw = "pv"', "max_kw = -1", "sources[pv].max_kw: is -1, and must be 0 or more"),
    (TOML, 'input = "gas"', 'input = "wood"', "[chp].input: nothing supplies 'wood' in this hub. Add a source"),
    (
        TOML,
        "output.heat = [0.85]",
        "output.heet = [0.85]",
        "nothing takes 'heet' in this hub, so none can be made. Did you mean 'heat'?",
    ),
    (TOML, 'carrier = "electricity"', 'carrier = "power"', "Did you mean 'electricity'?"),
    (TOML, "max_import_kw", "max_imprt_kw", "Did you mean 'max_import_kw'?"),
    (TOML, "peak_per_kw", "max_import_kw", "prices.max_import_kw: does not belong here. Move it below [power]"),
    (TOML, "max_export_kw", "max_import_kva", "power.max_import_kva: unknown key. Remove it"),
    (TOML, "max_export_kw = 100", 'source = "grid"\n[[regions]]\nname = "x"\nbus = "grid"', "[pool].bus: is missing"),
    (PROFILES, ",0,330", ",-1,330", "row 8, cars_driving: is negative in 1 row(s)"),
    (PIPES, "0.008,1", "0.008,2", "row 3, one_way: '2' is neither 1 nor 0"),
    (
        PIPES,
        "one_way\npool,school,0.2,25,4,250,0.008,0",
        "in_service\npool,school,0.2,25,4,250,0.008,0.5",
        "must be 0 or 1",
    ),
    (PIPES, "25,4,250", "25,,2", "max_kw: 2 is below the pipe's heat loss of 3.12 kW"),
    (PIPES, "25,4,250", "25,0,250", "Leave it empty"),
]


@pytest.mark.parametrize(("file", "old", "new", "expected"), FAULTS)
def test_bad_input_is_refused_with_its_key_and_remedy(folder, file, old, new, expected):
    edit(folder, file, old, new)
    found = problems(folder)
    assert expected in found[0]
    assert len(found) == 1 or "bus: is missing" in expected


def test_lines_need_a_power_section_and_its_voltage(folder):
    (folder / "power_lines.csv").write_text(LINES)
    assert {"case.toml, power.base_kv", "case.toml, power.source"} < {
        p.partition(": is missing")[0] for p in problems(folder)
    }
    edit(folder, TOML, "[power]\nmax_import_kw = 400\nmax_export_kw = 100", "")
    assert problems(folder) == ["power_lines.csv: needs a [power] section in case.toml. Add it, or remove this file"]


def test_a_misspelling_is_refused_even_if_it_is_used_throughout_but_a_like_name_is_not(folder):
    append(folder, terminals("peat", "sources", "sinks"))
    assert warnings(folder) == []
    (folder / TOML).write_text((folder / TOML).read_text().replace("peat", "electricty"))
    assert "Did you mean 'electricity'?" in problems(folder)[0]


def test_a_tank_that_may_be_run_down_supplies_its_carrier():
    tank = {"name": "oil", "carrier": "oil", "capacity_kwh": 900, "initial_kwh": 900, "max_power_kw": 150}
    tank |= {"charge_efficiency": 1, "discharge_efficiency": 1}
    changes = {"regions.flats.converters.boiler.input": "oil", "regions.flats.storages.cars": tank}
    with pytest.raises(mries.InputError, match="nothing supplies 'oil'"):
        mries.change(mries.load(CAMPUS), changes)
    changes["regions.flats.storages.cars"] = tank | {"final_kwh": 0}
    assert "oil" in mries.change(mries.load(CAMPUS), changes).regions[2].carriers


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("carbon_per_kg = 0.06", "carbon_per_kg = 60", "per tonne"),
        ("gas_kg_per_kwh = 0.2", "gas_kg_per_kwh = 200", "grams"),
        ("gas = 0.08", "", "gas is free"),
        ("min_input_kw = 200", "min_input_kw = 0.5", "If it is a share"),
        ('loads.heat = "flats_heat"', "loads.cooling = 9", "nothing supplies 'cooling'"),
    ],
)
def test_a_likely_slip_is_a_warning(folder, old, new, expected):
    assert warnings(folder) == []
    edit(folder, TOML, old, new)
    (warning,) = warnings(folder)
    assert expected in warning


def test_without_power_a_bus_that_is_still_named_is_the_one_bus(folder):
    edit(folder, TOML, "[power]\nmax_import_kw = 400\nmax_export_kw = 100", "")
    edit(folder, TOML, 'name = "pool"', 'name = "pool"\nbus = "7"')
    assert "the buses 7 are taken as one" in warnings(folder)[0]
    assert load_case(folder) == mries.remove(mries.load(CAMPUS), "power")


def test_what_goes_to_the_first_of_the_hubs_on_one_bus_is_named(folder):
    (folder / "generators.csv").write_text("name,max_kw\nflats_pv,30\n")
    (warning,) = warnings(folder)
    assert "region 'pool' gets flats_pv" in warning
    assert "[[regions.sources]]" in warning


def test_a_column_that_was_ignored_before_still_opens_though_it_resembles_a_new_one(tmp_path):
    write_case(two_hubs(), tmp_path)
    header, *rows = (tmp_path / "power_lines.csv").read_text().splitlines()
    (tmp_path / "power_lines.csv").write_text("\n".join([f"{header},rating", *(f"{row},5" for row in rows)]))
    assert load_case(tmp_path) == two_hubs()
    assert "'rating_kva'" in warnings(tmp_path)[0]


def test_a_case_with_only_the_hubs_names_and_places_is_valid_and_has_the_same_boundaries():
    case = mries.load()
    places = [region.model_dump(include={"name", "bus", "gas_node", "heat_node"}) for region in case.regions]
    assert partition(mries.change(case, {"regions": places})).system == partition(case).system


def test_a_boards_forecast_may_be_long_have_gaps_and_lack_the_prices(tmp_path):
    write_case(partition(load_case(CAMPUS)).regions["flats"], tmp_path)
    hours = [
        f"2026-{month:02}-{day:02}T{hour:02}:00Z" for month in range(1, 6) for day in range(1, 28) for hour in range(24)
    ]
    header = "time,cars_driving,cars_home,cars_needed,flats_electricity,flats_heat\n"
    (tmp_path / PROFILES).write_text(header + "".join(f"{hour},30,0,60,20,50\n" for hour in hours))
    case = load_open(tmp_path)
    assert (case.steps, case.prices.electricity) == (3240, 0)
    assert any("gap" in problem for problem in problems(tmp_path))
    edit(tmp_path, PROFILES, "T05:00Z", "T04:00Z")
    with pytest.raises(mries.InputError, match="comes twice"):
        load_open(tmp_path)


def test_a_replaced_profile_is_held_to_the_range_of_its_use():
    case = load_case(CAMPUS)
    assert profile_problems(case) == []
    (problem,) = profile_problems(case.model_copy(update={"profiles": case.profiles | {"cars_home": (2.0,) * 24}}))
    assert "regions[flats].storages[cars].availability needs a share from 0 to 1" in str(problem)
