"""[weather] and heat.balanced_by."""

import pytest

from edge_agent.casefiles import CaseError, load_case, validate, write_case
from sim.partition import partition
from tests.builders import BOILER, HEAT, case_of, heat_pipe

WEATHER = {"temperature_c": "outdoors", "irradiance_w_m2": "sun_w_m2"}
PROFILES = {"outdoors": (-4, 0, 3), "sun_w_m2": (0, 200, 500), "kelvin": (269, 273, 276), "heat": (5, 5, 5)}


def site(weather=WEATHER, balanced_by="plant"):
    def hub(name, node, converters=(BOILER,)):
        return {"name": name, "bus": "1", "heat_node": node, "loads": {"heat": "heat"}, "converters": converters}

    return case_of(
        profiles=PROFILES,
        weather=weather,
        heat=HEAT | {"balanced_by": balanced_by},
        regions=[hub("plant", "a"), hub("flats", "b", ()), hub("mill", "c"), hub("farm", "d"), hub("hut", None)],
        heat_pipes=[heat_pipe("a", "b"), heat_pipe("c", "d")],
    )


def test_they_survive_the_split_and_the_files_and_only_the_plants_own_network_is_balanced(tmp_path):
    validate(site())
    read = {}
    for name, case in partition(site()).regions.items():
        write_case(case, tmp_path / name)
        read[name] = load_case(tmp_path / name)
        assert read[name].weather == site().weather and read[name].profiles["sun_w_m2"] == (0, 200, 500)
    assert [case.heat and case.heat.balanced_by for case in read.values()] == ["plant", "plant", None, None, None]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"weather": {"temperature_c": "outdors"}}, "no column 'outdors'. Did you mean 'outdoors'"),
        ({"weather": {"temperature_c": "kelvin"}}, "degrees Celsius"),
        ({"weather": {"temperature_c": 12}}, "is a number"),
        ({"weather": {"temperature_c": "heat"}}, "a column of its own"),
        ({"balanced_by": "plan"}, "no region 'plan'. Did you mean 'plant'"),
        ({"balanced_by": "hut"}, "has no heat_node"),
        ({"balanced_by": "flats"}, "no device that makes heat"),
    ],
)
def test_a_mistake_is_named(changes, words):
    with pytest.raises(CaseError, match=words):
        validate(site(**changes))
