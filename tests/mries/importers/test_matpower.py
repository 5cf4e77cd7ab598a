import math

import pytest

from edge_agent.casefiles import load_case, write_case
from mries.importers.feeder import import_feeder
from mries.importers.matpower import read_matpower
from mries.importers.radial import base_flow, radial_feeder
from tests.builders import case_of

# At 10 kV and 10 MVA, one per unit is 10 ohms.
PER_UNIT = """function mpc = three
mpc.version = '2';  % it's a comment; with [ brackets
mpc.baseMVA = 10;
mpc.bus = [
  1 3 0   0   0 0 1 1 0 10 1 1   1;
  2 1 0   0   0 0 1 1 0 10 1 1.1 0.9;
  3 1 0.8 0.6 0 0 1 1 0 10 1 1.1 0.9;
];
mpc.gen = [1, 0, 0, Inf, -Inf, 1.02, 10, 1, 10, 0];
mpc.branch = [
  1 2 0.1 0.2 0 5 0 0 0 0 1
  3 2 0.3 0.4 0 0 0 0 ...
     0 0 1
  1 3 0.5 0.5 0 0 0 0 0 0 0
];
%{
mpc.baseMVA = 99;
%}
"""
IN_OHMS_AND_KVA = (
    PER_UNIT.replace("0.8 0.6", "1000 0").replace("0.1 0.2", "1 2").replace("0.3 0.4", "3 4")
    + """[F_BUS, T_BUS, ...
   BR_R, BR_X] = idx_brch;
ohm = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, 3:4) ./ ohm;
kva = mpc.bus(:, PD); share = 0.8;
mpc.bus(:, PD) = kva * share / 1e3;
mpc.bus(2:end, QD) = kva(2:end, 1) * sin(acos(share)) / 1e3;
"""
)


@pytest.fixture
def network(tmp_path):
    def read(text=PER_UNIT):
        (tmp_path / "three.m").write_text(text)
        return read_matpower(tmp_path / "three.m")

    return read


@pytest.mark.parametrize("text", [PER_UNIT, IN_OHMS_AND_KVA])
def test_both_kinds_of_file_give_ohms_and_kilowatts(network, tmp_path, text):
    write_case(case_of(), tmp_path / "case")
    account = import_feeder(network(text), tmp_path / "case")
    case = load_case(tmp_path / "case")
    assert [(line.name, line.r_ohm, line.x_ohm) for line in case.power_lines] == [("1-2", 1, 2), ("3-2", 3, 4)]
    assert [line.max_a for line in case.power_lines] == [pytest.approx(500 / math.sqrt(3)), None]
    assert [(load.bus, load.p_kw, load.q_kvar) for load in case.power_loads] == [("3", 800, 600)]
    assert (case.power.base_kv, case.power.source_voltage_pu, case.power.voltage_limits_pu) == (10, 1.02, (0.9, 1.1))
    assert "Open branches: 1-3." in account.dropped


def test_the_reported_flow_solves_the_two_bus_equation(network):
    half_b = 1.02**2 / 2 - (0.4 * 0.08 + 0.6 * 0.06)
    squared = half_b + math.sqrt(half_b**2 - (0.4**2 + 0.6**2) * 0.1**2)
    flow = base_flow(radial_feeder(network()))
    assert flow == (pytest.approx(1e4 * 0.4 * 0.1**2 / squared), pytest.approx(math.sqrt(squared)), "3")


def test_comments_and_old_files_are_kept_and_stranded_hubs_are_named(network, folder):
    settings = folder / "case.toml"
    settings.write_text(old := "# my town\n" + settings.read_text().replace("12.66", "12.66  # from the utility"))
    account = import_feeder(network(), folder, load_scale=0.5)
    assert "# my town\n" in settings.read_text()
    assert "base_kv = 10.0  # from the utility" in settings.read_text()
    assert (folder / "before-import/1/case.toml").read_text() == old
    assert (folder / "power_loads.csv").read_text().splitlines()[1:] == ["3,400.0,300.0,feeder"]
    assert any("regions[office].bus: '21' is not in" in item for item in account.to_do)


def test_generators_shunts_and_parallel_lines_are_carried_over(network):
    text = PER_UNIT.replace("10, 0];", "10, 0; 2 0 0 0 0 1 10 1 2 0];").replace("2 1 0   0   0 0", "2 1 0 0 0 0.3")
    text = text.replace("1 3 0.5 0.5 0 0 0 0 0 0 0", "2 1 0.2 0.4 0 5 0 0 0 0 1")
    feeder = radial_feeder(network(text + "mpc.gencost = [2 0 0 3 0 20 0; 2 0 0 3 5 40 7];"))
    assert [(unit.bus, unit.max_kw, unit.cost_per_kwh) for unit in feeder.generators] == [("2", 2000, 0.05)]
    assert [(shunt.bus, shunt.q_kvar) for shunt in feeder.shunts] == [("2", pytest.approx(-300 * 1.01**2, rel=0.005))]
    assert (feeder.lines[0].r_ohm, feeder.lines[0].max_a) == pytest.approx((2 / 3, 1.5 * 500 / math.sqrt(3)))


def test_an_unsupplied_bus_is_named_with_its_load(network):
    read = network(PER_UNIT.replace("     0 0 1", "     0 0 0"))
    assert radial_feeder(read).loads == ()
    assert "Buses 3 are not fed from bus 1, and went with their lines, 800.0 kW" in str(read.account)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.5 0 0 0 0 0 0 0", "0.5 0 0 0 0 0 0 1", "branch 3 (1-3) closes a loop through buses 1, 2, 3"),
        ("2 1 0   0", "2 3 0   0", "the sources at buses 1, 2 do not all feed separate trees"),
        ("2 1 0   0", "3 1 0   0", "bus 3 is listed twice"),
        ("3 2 0.3", "3 7 0.3", "bus 7 is not in mpc.bus"),
        ("0.8 0.6", "NaN 0.6", "row 3: PD is nan"),
        ("0.8 0.6", "0.8", "its row 3 has 12 numbers"),
        ("0.1 0.2", "-0.1 0.2", "branch 1 (1-2), r_ohm: is -1"),
        ("mpc.baseMVA = 10;", "", "no positive mpc.baseMVA"),
        ("%{", "mpc.dcline = [2 3 1];\n%{", "the DC line 2-3 cannot be modelled"),
        ("%{", "mpc = scale_load(2, mpc);\n%{", "line 16: cannot work out 'mpc = scale_load(2, mpc)'"),
        ("%{", "if 0\nmpc.baseMVA = 1;\nend\n%{", "line 16: cannot work out 'if 0'"),
        ("%{", "mpc.bus(9, 1) = 1;\n%{", "outside the matrix"),
    ],
)
def test_what_cannot_be_imported_is_named(network, folder, refusal, old, new, message):
    assert old in PER_UNIT
    assert message in refusal(lambda: import_feeder(network(PER_UNIT.replace(old, new)), folder))


@pytest.mark.parametrize(
    "statement", ["system('touch {}');", "x = open('{}', 'w');", "mpc.bus(1, 1) = open('{}', 'w')"]
)
def test_nothing_is_executed(network, refusal, tmp_path, statement):
    assert "never runs" in refusal(lambda: network(PER_UNIT + statement.format(tmp_path / "trace")))
    assert not (tmp_path / "trace").exists()


def test_a_generator_that_the_file_replaces_is_named(network, tmp_path):
    write_case(case_of(generators=[{"name": "gen_2", "bus": "1", "max_kw": 5}]), tmp_path / "case")
    text = PER_UNIT.replace("1, 10, 0];", "1, 10, 0; 3 0 0 0 0 1 10 1 0.2 0];")
    assert "The case's own gen_2" in str(import_feeder(network(text), tmp_path / "case"))


TWO_TREES = """mpc.baseMVA = 10;
mpc.bus = [
  1 3 0   0   0 0 1 1 0 10 1 1.1 0.9;
  2 1 0.8 0.6 0 0 1 1 0 10 1 1.1 0.9;
  7 3 0   0   0 0 1 1 0 10 1 1.1 0.9;
  8 1 1.6 1.2 0 0 1 1 0 10 1 1.1 0.9;
];
mpc.gen = [1 0 0 9 -9 1 10 1 9 0; 7 0 0 9 -9 {voltage} 10 1 9 0];
mpc.branch = [1 2 0.1 0.2 0 0 0 0 0 0 1; 7 8 0.1 0.2 0 0 0 0 0 0 1; 2 8 0.1 0.2 0 0 0 0 0 0 0];
"""


@pytest.mark.parametrize("voltage", [1, 1.03])
def test_sources_of_separate_trees_are_joined_or_chosen(network, voltage):
    text = TWO_TREES.format(voltage=voltage)
    joined, first, second = (base_flow(radial_feeder(network(text), source=bus)) for bus in (None, "1", "7"))
    assert joined.loss_kw == pytest.approx(first.loss_kw + second.loss_kw)
    assert joined.lowest_voltage_pu == pytest.approx(min(first.lowest_voltage_pu, second.lowest_voltage_pu))
    radial_feeder(read := network(text), source="7")
    assert "Buses 1, 2 are not fed from bus 7, and went with their lines, 800.0 kW" in str(read.account)


def test_an_unknown_source_is_refused_with_the_known_ones(network, refusal):
    assert "Choose from: 1, 7" in refusal(lambda: radial_feeder(network(TWO_TREES.format(voltage=1)), source="2"))


def test_a_ratio_acts_at_the_from_end_whichever_way_power_flows(network):
    unloaded = PER_UNIT.replace("0.8 0.6", "0 0")
    down = base_flow(radial_feeder(network(unloaded.replace("5 0 0 0 0 1", "5 0 0 1.05 0 1"))))
    up = base_flow(radial_feeder(network(unloaded.replace("     0 0 1", "     0.95 0 1"))))
    assert (down.lowest_voltage_pu, up.lowest_voltage_pu) == pytest.approx((1.02 / 1.05, 1.02 * 0.95))


@pytest.mark.parametrize(("mvar", "holds"), [(9, True), (0.1, False)])
def test_a_generator_holds_its_voltage_as_far_as_its_limits_let_it(network, mvar, holds):
    text = PER_UNIT.replace("3 1 0.8", "3 2 0.8").replace("10, 0];", f"10, 0; 3 0 0 {mvar} -9 1.01 10 1 0 0];")
    feeder = radial_feeder(read := network(text))
    assert (base_flow(feeder).lowest_voltage_pu == pytest.approx(1.01, abs=1e-5)) == holds
    assert holds or feeder.shunts[0].q_kvar == pytest.approx(-100, abs=0.1)
    assert "with which gen_2 holds" in str(read.account)


@pytest.mark.parametrize(("kind", "reactive"), [(1, "0.25 9 -9"), (2, "0 0.25 0.25")])
def test_a_generators_fixed_reactive_power_is_a_load_that_is_not_scaled(network, tmp_path, kind, reactive):
    write_case(case_of(), tmp_path / "case")
    text = PER_UNIT.replace("3 1 0.8", f"3 {kind} 0.8").replace("10, 0];", f"10, 0; 3 0.1 {reactive} 1 10 1 0.2 0];")
    account = import_feeder(network(text), tmp_path / "case", load_scale=0.5)
    loads = load_case(tmp_path / "case").power_loads
    assert [(load.bus, load.p_kw, load.q_kvar) for load in loads] == [("3", 400, 300), ("3", 0, -250)]
    assert any("gen_2 (250.0 kvar)" in item for item in account.assumed)
    assert not any("reactive" in item for item in account.dropped)
