import csv
import math
import shutil
import subprocess
import sys
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_agent.casefiles import CaseError, load_case, load_whole_case, validate, write_case
from mries_common.errors import InputError
from sim.examples import EXAMPLE
from sim.partition import partition
from tests.builders import BOILER, GAS, HEAT_PUMP, case_of, hub, three_hubs, two_hubs


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(EXAMPLE, tmp_path / "case"))


def edit(folder, file, old, new):
    text = (folder / file).read_text()
    assert old in text
    (folder / file).write_text(text.replace(old, new, 1))


def problems(folder):
    with pytest.raises(CaseError) as caught:
        load_case(folder)
    return [str(problem) for problem in caught.value.problems]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


SHAPES = {
    "one bus": case_of,
    "three hubs": three_hubs,
    "negative prices": lambda: case_of(prices=(-0.1, 0.0)),
    "hubs on one node, at the source": lambda: two_hubs(
        regions=[hub(name, "1", 1, 100.0, [BOILER]) for name in "ab"], power_lines=[], power_loads=[], heat_pipes=[]
    ),
    "a hub off the heat network": lambda: two_hubs(
        regions=[hub("a", "2", 1, 100.0, [HEAT_PUMP]), {"name": "b", "bus": "4"}]
    ),
    "gas that serves no hub": lambda: case_of(gas=GAS, gas_loads=[{"node": "station", "kw": 5}]),
    "awkward names": lambda: case_of(
        name='a "b" \\ 東京',
        profiles={"=1+1": (1, 1, 1), "7": (2, 2, 2), "a;b,c": (1e-7, 1.234, 0.1 + 0.2)},
        regions=[{"name": "[x]", "bus": "1", "loads": {"electricity": "7"}}],
        generators=[{"name": "'-x", "bus": "1", "max_kw": 1, "profile": "=1+1"}],
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_case_and_each_regions_share_are_valid_and_round_trip(shape, tmp_path):
    case = SHAPES[shape]()
    for part in (case, *partition(case).regions.values()):
        validate(part)
        write_case(part, tmp_path / "case")
        assert load_case(tmp_path / "case") == part


def test_the_example_has_no_warnings():
    assert load_whole_case(EXAMPLE).warnings == ()


def test_a_regions_share_is_no_whole_case(tmp_path):
    write_case(partition(two_hubs()).regions["south"], tmp_path)
    with pytest.raises(InputError, match="one region's share"):
        load_whole_case(tmp_path)


def test_loading_stays_light_enough_for_a_board():
    script = f"from edge_agent.casefiles import *; import sys, pathlib; load_case(pathlib.Path({str(EXAMPLE)!r}))"
    output = subprocess.check_output([sys.executable, "-c", f"{script}; print(*sys.modules)"], text=True).split()
    assert "edge_agent.case" in output
    assert not {"pandas", "networkx", "openpyxl", "scipy", "tomlkit"} & set(output)


def test_a_case_from_a_german_spreadsheet_equals_the_clean_one(folder):
    for path in folder.glob("*.csv"):
        header, *rows = path.read_text().replace(",", ";").replace(".", ",").splitlines()
        path.write_text("\r\n".join(["Übersicht", "", header.upper().replace("_", " "), *rows]), "cp1252")
    edit(folder, "case.toml", 'bus = "14"', "bus = 14")
    edit(folder, "case.toml", "gas = 0.04", 'gas = "0.04"')
    edit(folder, "case.toml", "output.heat = [3.0]", "output.Heat = 3")
    (folder / "generators.csv").rename(folder / "Generators.CSV")
    assert load_case(folder) == load_case(EXAMPLE)


def as_workbook(path):
    def typed(cell):
        for convert in (float, datetime.fromisoformat):
            with suppress(ValueError):
                return convert(cell)
        return cell or None

    book = openpyxl.Workbook()
    for row in csv.reader(path.read_text().splitlines()):
        book.active.append(list(map(typed, row)))
    book.save(path.with_suffix(".xlsx"))


def test_workbooks_stand_in_for_csv_files_but_not_beside_them(folder):
    for path in list(folder.glob("*.csv")):
        as_workbook(path)
        assert any("only one can count" in problem for problem in problems(folder))
        path.unlink()
    assert load_case(folder) == load_case(EXAMPLE)


FAULTS = [
    ("case.toml", "capacity_kwh = 3200", "capacity_kwh = -1", "storages[tank].capacity_kwh: is -1, and must be at"),
    ("case.toml", "max_export_kw", "max_exprot_kw", "power.max_exprot_kw: unknown key. Did you mean 'max_export_kw'"),
    ("case.toml", '"office_heat"', '"ofice_heat"', "no column 'ofice_heat'. Did you mean 'office_heat'"),
    ("case.toml", 'name = "boiler"', 'name = "chp"', "regions[office].converters[chp].name: 'chp' is a duplicate"),
    ("case.toml", 'bus = "30"', "bus = 99", "regions[industrial].bus: '99' is not in power_lines.csv"),
    ("case.toml", 'gas_node = "g2"\n', "", "regions[office].gas_node: is missing"),
    ("case.toml", "return_c = 50", "return_c = 90", "heat.return_c: 90 must be below supply_c"),
    ("case.toml", "[0.93, -0.00005]", "[0.93, -0.002]", "charge_efficiency: is -0.67 at 800 kW"),
    ("case.toml", 'input = "gas"', 'input = "gass"', "nothing supplies 'gass' in this hub. Did you mean 'gas'"),
    ("case.toml", "loads.cooling", "loads.colling", "'colling' in this hub. Did you mean 'cooling'"),
    ("case.toml", "[0.8]", "[0.8, -0.01]", "output.heat: gives -7380 kW at an input of 900 kW"),
    ("case.toml", "segments = 8", "segments = 1000000000", "over the limit of 100"),
    ("case.toml", "min_pressure_bar = 2.5", "min_pressure_bar = 5", "gas.min_pressure_bar: 5 is above"),
    ("case.toml", "source_voltage_pu = 1.03", "source_voltage_pu = 1.1", "outside voltage_limits_pu"),
    ("power_lines.csv", "2,3,", "3,5,1,1,1,\n2,3,", "power_lines.csv, row 6: 4-5 closes a loop (4, 3, 5)"),
    ("power_lines.csv", "7,8,", "70,71,1,1,1,\n7,8,", "70, 71 form an island"),
    ("power_lines.csv", "8,9,", "2,1,1,1,1,\n8,9,", "2-1 is a duplicate of row 2"),
    ("power_lines.csv", "max_a", "max_amps", "header: unknown column 'max_amps'. Did you mean 'max_a'"),
    ("power_loads.csv", "2,40.0", "2,NaN", "power_loads.csv, row 2, p_kw: 'NaN' is not a number"),
    ("gas_pipes.csv", "t4,g4,", "t4,t4,1,1,1\nt4,g4,", "joins 't4' to itself"),
    ("heat_pipes.csv", "0.8,24.7,60", "0.8,24.7,10", "row 2, min_kw: 10 is below the pipe's heat loss of 16.28 kW"),
    ("heat_pipes.csv", "1.1,24.7,60", "1.1,24.7,2000", "row 3, min_kw: 2000 is above max_kw"),
    ("heat_pipes.csv", "h4,h1", "x,y,1,24.7,60,99,0\nh4,h1", "x, y form an island with no hub"),
    ("generators.csv", "diesel", "solar", "generators.csv, row 4, name: 'solar' is a duplicate"),
    ("profiles.csv", "T23:00", "T23:30", "row 25, time: there is a gap between 2026-03-10T22:00 and"),
    ("profiles.csv", "0.50018,0,", "0.50018,-0.1,", "profiles.csv, row 2, sun: is negative"),
    ("profiles.csv", "0.50068", "", "profiles.csv, row 3, feeder: the cell is empty"),
]
LONE_FAULTS = [
    ("case.toml", 'source = "1"\n', "", "power.source: is missing"),
    ("case.toml", 'source = "station"\n', "", "gas.source: is missing"),
    ("case.toml", "step_hours = 1.0", "step_hours = 60", "are 60 minutes apart. Set it to 1"),
    ("case.toml", "step_hours = 1.0", "step_hours = true", "step_hours: must be a number"),
    ("case.toml", "initial_kwh = 1600", "initial_kwh = 5000", "5000 is above capacity_kwh"),
    ("case.toml", "base_kv = 12.66", "base_kv = nan", "power.base_kv: nan is not a usable number"),
    ("case.toml", "[heat]", "[heat", "case.toml, line 22"),
    ("case.toml", 'name = "office"', 'name = "residential"', "'residential' is a duplicate"),
    ("case.toml", 'name = "office"', 'name = "a\\u001b[2Jb"', "control character"),
    ("profiles.csv", "T00:00", "T00:00+01:00", "has no UTC offset, and others do"),
]


@pytest.mark.parametrize(("file", "old", "new", "message"), FAULTS + LONE_FAULTS)
def test_one_fault_gives_one_problem_with_its_place(folder, file, old, new, message):
    edit(folder, file, old, new)
    (problem,) = problems(folder)
    assert message in problem
    assert problem.isprintable()


def test_all_faults_are_reported_at_once(folder):
    for file, old, new, _ in FAULTS:
        edit(folder, file, old, new)
    found = problems(folder)
    assert [message for *_, message in FAULTS if not any(message in problem for problem in found)] == []


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("case.toml", 'electricity = "electricity_price"', "electricity = 85", "looks like a price per MWh"),
        ("case.toml", "base_kv = 12.66", "base_kv = 12660", "looks like volts"),
        ("case.toml", '"office_heat"', "900000", "If it is in W"),
        ("case.toml", "[0.8]", "[80]", "in percent"),
        ("case.toml", "gas = 0.04\n", "", "gas is free"),
        ("power_loads.csv", "9,24.0", "9,240000", "If loads are in W"),
        ("generators.csv", "cost_per_kwh", "cost_per_kwh,owner", "'owner' is not part of the format"),
    ],
)
def test_a_likely_slip_is_a_warning(folder, file, old, new, message):
    edit(folder, file, old, new)
    (warning,) = load_whole_case(folder).warnings
    assert message in warning.text


def test_a_table_under_a_misspelt_name_does_not_vanish_unnoticed(folder):
    (folder / "heat_pipes.csv").rename(folder / "heat_pipe.csv")
    misnamed, missing = map(str, load_whole_case(folder).warnings)
    assert "save it as heat_pipes.csv" in misnamed
    assert "no heat passes" in missing


@pytest.mark.parametrize(("electricity", "warnings"), [(30, 0), (30_000, 1)])
def test_prices_in_a_small_currency_are_judged_against_each_other(tmp_path, electricity, warnings):
    write_case(two_hubs(currency="JPY", prices=(electricity,) * 3), tmp_path)
    edit(tmp_path, "case.toml", "gas = 0.04", "gas = 12")
    assert len(load_whole_case(tmp_path).warnings) == warnings


@pytest.mark.parametrize(
    ("times", "warnings"),
    [
        (["2024-03-31T00:00+01:00", "2024-03-31T01:00+01:00", "2024-03-31T03:00+02:00"], 0),
        (["2024-10-27T02:00+02:00", "2024-10-27T02:00+01:00", "2024-10-27T03:00+01:00"], 0),
        (["2024-03-31T00:00", "2024-03-31T01:00", "2024-03-31T03:00"], 1),
        (["2024-11-03T01:00", "2024-11-03T01:00", "2024-11-03T02:00"], 1),
    ],
)
def test_a_change_of_the_clocks_is_no_gap(tmp_path, times, warnings):
    write_case(case_of(times=times), tmp_path)
    checked = load_whole_case(tmp_path)
    assert (list(checked.case.times), len(checked.warnings)) == (times, warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": ("2024-03-30T00:00", "2024-03-30T01:00", "2024-03-30T03:00")}, "gap"),
        ({"profiles": {"price": (1.0, 1.0)}}, "2 values for 3 steps"),
        ({"profiles": {"price": (1.0, math.nan, 1.0)}}, "row 3, price: nan"),
        ({"step_hours": -1.0}, "must be more than 0"),
        ({"name": " padded "}, "trimmed text"),
    ],
)
def test_a_case_in_memory_gets_the_same_checks(changes, message):
    with pytest.raises(CaseError, match=message):
        validate(case_of().model_copy(update=changes))


def test_a_newer_format_is_refused_before_anything_else(folder):
    edit(folder, "case.toml", "format = 1", "format = 2\nnovelty = true")
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        load_case(folder)


def test_a_long_run_of_faults_does_not_bury_other_files(folder):
    (folder / "gas_loads.csv").write_text("node,kw\n" + "nowhere,1\n" * 80)
    edit(folder, "generators.csv", "600", "-600")
    with pytest.raises(CaseError, match=r"(?s)81 problems.*generators\.csv, row 2.*gas_loads\.csv: and 30 more"):
        load_case(folder)


JUNK = ["", "0", "-1", "1e300", "1e-300", "nan", "[]", "[1]", "[[1]]", "{}", "{a=1}", '""', '"x"', "true", "2024-01-01"]


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 999), st.integers(0, 9), st.sampled_from(JUNK)), min_size=1, max_size=2))
def test_a_damaged_case_is_refused_or_can_be_partitioned(tmp_path_factory, damages):
    folder = tmp_path_factory.getbasetemp() / "damaged"
    if not (sound := folder.with_name("sound")).exists():
        write_case(two_hubs(), sound)
    shutil.copytree(sound, folder, dirs_exist_ok=True)
    for position, column, junk in damages:
        lines = [(path, n) for path in sorted(folder.iterdir()) for n in range(len(path.read_text().splitlines()))]
        path, number = lines[position % len(lines)]
        text = path.read_text().splitlines()
        cells = text[number].split("," if path.suffix == ".csv" else " = ")
        cells[column % len(cells) if path.suffix == ".csv" else -1] = junk
        text[number] = ("," if path.suffix == ".csv" else " = ").join(cells)
        path.write_text("\n".join(text))
    try:
        case = load_case(folder)
    except InputError as error:
        assert folder.name in str(error)
    else:
        for share in partition(case).regions.values():
            validate(share)


def test_writing_keeps_other_files_and_sets_a_workbook_aside(folder):
    as_workbook(folder / "profiles.csv")
    (folder / "notes.txt").write_text("mine")
    write_case(case_of(), folder)
    assert load_case(folder) == case_of()
    assert {"notes.txt", "profiles.xlsx.bak"} < {path.name for path in folder.iterdir()}


def test_a_write_that_fails_halfway_changes_nothing(folder, monkeypatch):
    before, replace = contents(folder), Path.replace

    def failing(source, target):
        if target == folder / "power_loads.csv" and source.parent.name != "old":
            raise OSError(28, "No space left on device")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", failing)
    with pytest.raises(InputError, match="No space left"):
        write_case(two_hubs(), folder)
    assert contents(folder) == before


@pytest.mark.parametrize(("old", "new"), [("0.0922", "0,0922"), ("0.172,", "0,172,")])
def test_a_decimal_comma_cannot_push_a_number_into_an_empty_last_column(folder, old, new):
    edit(folder, "power_lines.csv", old, new)
    assert problems(folder)[0].startswith("power_lines.csv, row 2: more cells")


def test_a_spare_comma_after_an_empty_last_column_is_harmless(folder):
    edit(folder, "power_lines.csv", "0.172,", "0.172,,")
    assert load_case(folder) == load_case(EXAMPLE)


def test_a_workbook_may_have_dates_and_times_in_two_columns(folder):
    header, *rows = csv.reader((folder / "profiles.csv").read_text().splitlines())
    book = openpyxl.Workbook()
    book.active.append(["Date", *header])
    for stamp, *values in rows:
        start = datetime.fromisoformat(stamp)
        book.active.append([start.date(), start.time(), *map(float, values)])
    book.save(folder / "profiles.xlsx")
    (folder / "profiles.csv").unlink()
    assert load_case(folder) == load_case(EXAMPLE)


def test_times_that_are_all_unreadable_are_one_problem(folder):
    (folder / "profiles.csv").write_text((folder / "profiles.csv").read_text().replace("2026-03-10T", ""))
    (problem,) = problems(folder)
    assert "likewise in every row" in problem


@pytest.mark.parametrize(
    ("old", "new", "remedy"),
    [
        ("[[regions.storages]]", "[[storages]]", "Start it with [[regions.storages]]"),
        ("output.heat = [3.0]", "output.heat = [3.0]\nloads.gas = 5", "directly below its [[regions]]"),
        ("[[regions.storages]]", "", "[[heading]] that is missing"),
        ("[0.95, 1.05]", "[0,95, 1,05]", "decimal point"),
    ],
)
def test_a_slip_in_the_settings_gets_the_remedy_that_keeps_the_data(folder, old, new, remedy):
    edit(folder, "case.toml", old, new)
    assert remedy in problems(folder)[0]


def test_a_decimal_comma_in_a_curve_is_pointed_out(folder):
    edit(folder, "case.toml", "[0.8]", "[0,8]")
    assert "0.8, not 0,8" in str(load_whole_case(folder).warnings[0])
