"""If every hub keeps inside its band, the site's limits hold. The exact power flow is the judge."""

import itertools

import numpy as np
import pytest

from cloud_broker.methods.bands import MOST_POWER_ERRORS, grants_of
from edge_agent.rolling.band import with_bands
from edge_agent.rolling.room import holding_back, room_in
from edge_agent.schedule import Key, Schedule
from edge_agent.verify import verify, verify_part
from messages.bands import Grant, Reserve, Room
from messages.limits import Dropped
from sim.partition import partition
from tests.builders import case_of, line

RUN, HUBS = "00000000000a", ("a", "b", "c")


def feeder(rng):
    """Three hubs that only draw, on a feeder where any kind of limit may be the nearest."""
    power = {"base_kv": 10, "source": "0", "voltage_limits_pu": (0.95, 1.01), "max_export_kw": rng.uniform(0, 300)}
    power["max_import_kw"] = rng.uniform(950, 2500)
    ends = (("0", "a"), ("a", "m"), ("m", "b"), (str(rng.choice(["a", "m", "b"])), "c"))
    lines = [line(*pair, r_ohm=rng.uniform(0.3, 1.5), x_ohm=0.3, max_a=rng.uniform(56, 150)) for pair in ends]
    regions = [{"name": name, "bus": name, "loads": {"electricity": name}} for name in HUBS]
    loads = {name: tuple(rng.uniform(20, 300, 3)) for name in HUBS}
    return case_of(profiles=loads, power=power, power_lines=lines, regions=regions)


def rooms_of(case, errors_kw):
    """Each region's, through the wire. Its boundary values come from the whole case's power flow."""
    cut = partition(case)
    halves = case.model_copy(
        update={"power_lines": tuple(half for part in cut.regions.values() for half in part.power_lines)}
    )
    rooms = {}
    whole = verify(halves, Schedule(case.times, {})).schedule.series
    by_name = {(key.name, key.quantity): values for key, values in whole.items()}
    for name, part in cut.regions.items():
        stated = {}
        for port in part.boundaries:
            onward = next(half for half in halves.power_lines if half.start == port.node)
            values = {quantity: by_name[onward.name, quantity] for quantity in ("p_kw", "q_kvar")}
            values["voltage_sq_permille"] = 1000 * by_name[port.node, "voltage_pu"] ** 2
            stated |= {Key(name, "boundary", port.name, quantity): series for quantity, series in values.items()}
        found = verify_part(part, Schedule(case.times, stated))
        assert not found.faults
        errors = {"electricity": errors_kw[name]}
        rooms[name] = Room.of(room_in(RUN, part, with_bands(part, found.schedule, {}, errors, 0), errors).to_bytes())
    return cut.system, rooms


def faults_with(case, more_kw):
    profiles = case.profiles | {name: tuple(case.series(name) + kw) for name, kw in more_kw.items()}
    return verify(case.model_copy(update={"profiles": profiles}), Schedule(case.times, {})).faults


def test_the_limits_hold_at_every_corner_of_the_bands_and_not_far_beyond():
    broken = set()
    for seed in range(12):
        rng = np.random.default_rng(seed)
        case = feeder(rng)
        system, rooms = rooms_of(case, {name: rng.uniform(20, 90) for name in HUBS})
        widths = {name: Grant.of(grant.to_bytes()).power_kw for name, grant in grants_of(system, rooms, {}).items()}
        for sides in itertools.product((0, 1), repeat=3):
            assert not faults_with(
                case, {name: widths[name][side] * (1 - 2 * side) for name, side in zip(HUBS, sides, strict=True)}
            )
        beyond = faults_with(case, {name: 3 * kw[0] for name, kw in widths.items()})
        assert beyond
        broken |= {fault.check for fault in beyond}
    assert broken >= {"voltages", "import", "line currents"}


def test_an_absent_region_keeps_one_error_and_the_others_get_no_more():
    system, rooms = rooms_of(feeder(np.random.default_rng(0)), dict.fromkeys(HUBS, 1.0))
    assert grants_of(system, rooms, {})["a"].power_kw[0] == pytest.approx(MOST_POWER_ERRORS)
    away = {"c": rooms.pop("c")}
    assert grants_of(system, rooms, away)["a"].power_kw[0] == pytest.approx(1)
    rooms["a"] = rooms["a"]._replace(connection_kw=np.full((2, 3), 2.0))
    assert grants_of(system, rooms, away)["b"].power_kw[0] == pytest.approx(0.5)


def test_a_plan_keeps_its_reserve_from_limits_only_while_no_load_gives_way():
    case, reserve = feeder(np.random.default_rng(0)), Reserve(connection_kw=50, voltage=30)
    case = case.model_copy(update={"prices": case.prices.model_copy(update={"peak_so_far_kw": 400})})
    held = holding_back(case, reserve, from_limits=True)
    assert held.series(held.power.max_import_kw) == pytest.approx(case.power.max_import_kw - 50)
    assert held.power.voltage_limits_pu == pytest.approx((0.9657, 1.0), abs=1e-4), "never past the source's voltage"
    short = holding_back(case, reserve, from_limits=False)
    assert (short.power, short.prices.peak_so_far_kw) == (case.power, 350)


@pytest.mark.parametrize("body", [b"", b"\0" * 9, b"\xff" * 40])
def test_a_damaged_memo_is_dropped(body):
    for memo in (Room, Grant):
        with pytest.raises(Dropped):
            memo.of(body)
