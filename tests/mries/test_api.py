import asyncio
import re
from pathlib import Path

import numpy as np
import pytest

from sim import api
from tests.builders import HEAT_PUMP, case_of, line, two_hubs

PAGE = Path(__file__).parents[2] / "docs/reference/python-api.md"


def test_the_documented_examples_run_inside_an_event_loop_as_in_jupyter(tmp_path, monkeypatch):
    pytest.importorskip("pandas", reason="the examples use pandas")
    monkeypatch.chdir(tmp_path)
    names = {}

    async def notebook():
        for cell in re.findall(r"```python\n(.*?)```", PAGE.read_text(), re.DOTALL):
            exec(cell, names)

    asyncio.run(notebook())
    result = names["result"]
    assert api.load("evening") == names["case"]
    assert api.load_result("runs/evening").cost == result.cost
    assert result.rounds()["round"] == list(range(1, result.summary.rounds + 1))
    assert 0.9499 < names["lowest_pu"] < 1.03


def heated(load_kw):
    return case_of(regions=[{"name": "only", "bus": "1", "loads": {"heat": load_kw}, "converters": [HEAT_PUMP]}])


def test_a_result_outlives_its_folder_and_has_the_cost_worked_by_hand():
    result = api.run(heated(300), method="central")
    assert result.cost == pytest.approx(100 * (0.05 + 0.17 + 0.11))
    assert result.series("converter", "input_kw")["only.heat_pump"] == pytest.approx([100] * 3)
    assert len({len(column) for column in result.schedule().values()}) == 1
    with pytest.raises(api.InputError, match="converter input_kw"):
        result.series("converter", "input")


def test_an_infeasible_case_is_a_result_without_a_cost():
    result = api.run(heated(2000), method="central")
    assert not result.feasible
    with pytest.raises(api.NoScheduleError, match="infeasible"):
        _ = result.cost


def test_parts_are_addressed_by_name_ends_or_position_and_the_original_stays():
    case = two_hubs()
    changes = {
        "power_lines.2-3.max_a": np.int64(90),
        "power_loads.0.p_kw": 1,
        ("regions", "north", "bus"): 3,
        "profiles.price": np.arange(3) / 10,
    }
    new = api.change(case, changes)
    assert (new.power_lines[1].max_a, new.power_loads[0].p_kw, new.regions[0].bus) == (90, 1, "3")
    assert api.profiles(new)["price"] == [0, 0.1, 0.2]
    assert case == two_hubs()
    assert api.remove(case, "heat", "heat_pipes") == two_hubs(heat=None, heat_pipes=[])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"regions.nort.bus": "3"}, "Did you mean 'north'"),
        ({"prices.gass": 1}, "unknown key"),
        ({"prices.gas.x": 1}, "has no 'x'"),
        ({"regions.south.storages.tank.initial_kwh": 1e6}, "above capacity_kwh"),
        ({"profiles.price": [1]}, "1 values for 3 steps"),
        ({"profiles.price": 3}, "one number per step"),
        ({"profiles.price": {0: 0.1, 1: 0.2, 2: 0.3}}, "give a list, not a dict"),
        ({"power_lines": None}, "must be a list"),
        ({"profiles": [1]}, "must be a dict"),
    ],
)
def test_a_bad_change_names_its_cause(changes, message):
    with pytest.raises(api.InputError, match=message):
        api.change(two_hubs(), changes)


def test_a_likely_slip_is_a_python_warning():
    with pytest.warns(api.CaseWarning, match="per MWh"):
        api.change(two_hubs(), {"prices.gas": 40})


def test_save_overwrites_only_when_asked(tmp_path):
    api.save(two_hubs(), tmp_path)
    with pytest.raises(api.InputError, match="overwrite=True"):
        api.save(case_of(), tmp_path)
    api.save(case_of(), tmp_path, overwrite=True)
    assert api.load(tmp_path) == case_of()


def test_a_folder_in_place_of_a_case_gets_the_remedy():
    with pytest.raises(api.InputError, match=r"api\.load"):
        api.run("my-case")


def test_times_may_be_numpy_dates():
    times = np.array(two_hubs().times, dtype="datetime64[ns]")
    assert api.change(two_hubs(), {"times": times}) == two_hubs()


def test_the_keys_of_real_sites_can_be_added_changed_and_removed():
    case = api.add(two_hubs(), "regions.north.sinks", name="cooler", carrier="Heat", max_kw=50)
    changes = {
        "regions.north.sinks.cooler.cost_per_kwh": "price",
        "regions.south.converters.chp.min_input_kw": 300,
        "emissions.gas_kg_per_kwh": 0.2,
        "power.max_import_kw": np.float64(900),
        "power_lines.1-2.rating_kva": 1000,
        "heat_pipes.h1-h2.one_way": 1,
    }
    case = api.change(case, changes)
    (cooler,) = case.regions[0].sinks
    assert (cooler.carrier, cooler.cost_per_kwh, case.regions[1].converters[0].min_input_kw) == ("heat", "price", 300)
    assert (case.emissions.gas_kg_per_kwh, case.power.max_import_kw) == (0.2, 900)
    assert (case.power_lines[0].rating_kva, case.heat_pipes[0].one_way) == (1000, True)
    assert api.remove(case, *changes, "regions.north.sinks.cooler") == two_hubs()


def test_a_feeder_that_is_added_to_one_bus_must_state_its_voltage():
    case = api.remove(case_of(), "power", "regions.only.bus")
    feeder = {"power.source": "1", "regions.only.bus": "2", "power_lines": [line("1", "2")]}
    with pytest.raises(api.InputError, match="base_kv: is missing"):
        api.change(case, feeder)
    assert api.change(case, feeder | {"power.base_kv": 0.4}).has_feeder
