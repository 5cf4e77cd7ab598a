import copy
import json
import pickle

import pytest

from mries.importers.feeder import base_flow, import_feeder, radial_feeder
from mries.importers.pandapower import read_pandapower

pp = pytest.importorskip("pandapower", reason="pandapower writes these files, and is the reference")


@pytest.fixture(scope="module")
def town():
    """110 kV (0), a substation, two coupled busbars (1, 2), and an open ring over 3, 4 and 5."""
    net = pp.create_empty_network()
    for kv in (110, 20, 20, 20, 20, 20):
        pp.create_bus(net, kv)
    pp.create_ext_grid(net, 0, vm_pu=1.01)
    # So stiff a transformer has no drop, which lets pandapower's flow be compared closely.
    taps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": -2, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
    pp.create_transformer_from_parameters(net, 0, 1, 1e4, 110, 20, 0.001, 0.01, 0, 0, **taps)
    pp.create_switch(net, 1, 2, "b")
    for start, end, parallel in ((2, 3, 2), (3, 4, 1), (4, 3, 1), (1, 5, 1), (5, 4, 1)):
        pp.create_line_from_parameters(net, start, end, 3, 0.4, 0.3, 200, 0.2, parallel=parallel, df=0.5)
    pp.create_switch(net, 5, 4, "l", closed=False)
    net.line.loc[4, "c_nf_per_km"] = 0.0
    pp.create_load(net, 4, 4.0, 1.0, scaling=0.5)
    pp.create_load(net, 5, 1.0, 0.2)
    pp.create_load(net, 5, 9.0, in_service=False, name="old mill")
    pp.create_shunt(net, 3, q_mvar=-0.1)
    return net


@pytest.fixture
def net(town):
    return copy.deepcopy(town)


@pytest.fixture
def read(tmp_path):
    def through_file(net):
        pp.to_json(net, str(tmp_path / "net.json"))
        return read_pandapower(tmp_path / "net.json")

    return through_file


def test_the_feeder_below_the_substation_has_pandapowers_flow(net, read):
    feeder = radial_feeder(network := read(net))
    pp.runpp(net, numba=False, tolerance_mva=1e-6)
    flow = base_flow(feeder)
    assert (feeder.source, feeder.base_kv) == ("1", 20)
    assert feeder.source_voltage_pu == pytest.approx(net.res_bus.vm_pu[1], abs=1e-5)
    # Charging and shunts are held at nominal voltage, and pandapower lets them follow it.
    assert flow.loss_kw == pytest.approx(1000 * net.res_line.pl_mw.sum(), rel=0.01)
    assert flow.lowest_voltage_pu == pytest.approx(net.res_bus.vm_pu[4], abs=1e-4)
    assert {line.name: line.max_a for line in feeder.lines} == {"1-3": 200, "3-4": 200, "1-5": 100}
    for told in ("2 into 1", "line 1 and line 2 run in parallel", "off: line 4", "load 2 (old mill)", "trafo 0"):
        assert told in str(network.account)


def test_static_generators_join_the_cases_own(net, read, folder):
    pp.create_sgen(net, 2, 0.6, q_mvar=0.1, scaling=0.5)
    account = import_feeder(read(net), folder)
    assert (folder / "generators.csv").read_text().splitlines()[-2:] == ["diesel,8,300.0,,0.16", "sgen_0,1,300.0,,0.0"]
    assert any("unit power factor: sgen 0" in item for item in account.dropped)


def test_an_element_that_cannot_be_modelled_is_named(net, read):
    pp.create_storage(net, 4, 0.1, 1.0)
    pp.create_ward(net, 5, 0.1, 0, 0, 0)
    account = str(read(net).account)
    assert "storage 0 at bus 4 cannot be modelled" in account
    assert "ward 0 at bus 5 cannot be modelled" in account


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda net: net.switch.drop(1, inplace=True), "line 4 closes a loop through buses 5, 1, 3, 4"),
        (lambda net: pp.create_ext_grid(net, 5), "ext_grid 0, ext_grid 1 are all in service"),
        (lambda net: pp.create_impedance(net, 3, 5, 0.1, 0.1, 1), "impedance 0 joins buses"),
        (lambda net: pp.create_transformer(net, 5, pp.create_bus(net, 0.4), "0.4 MVA 20/0.4 kV"), "trafo 0, trafo 1"),
        (lambda net: net.load.replace({"p_mw": {4.0: float("nan")}}, inplace=True), "load 0: p_mw is None"),
    ],
)
def test_what_would_change_the_result_is_refused(net, read, folder, refusal, spoil, message):
    spoil(net)
    assert message in refusal(lambda: import_feeder(read(net), folder))


def test_a_module_that_the_file_names_is_not_imported(net, tmp_path, monkeypatch):
    (tmp_path / "named_in_file.py").write_text("open(__file__ + '.ran', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(net))
    document["_object"]["extra"] = {"_module": "named_in_file", "_class": "Thing", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert read_pandapower(tmp_path / "net.json").source == "1"
    assert not (tmp_path / "named_in_file.py.ran").exists()


@pytest.mark.parametrize("content", [pickle.dumps({"bus": []}), b"[1]", b"3", b'{"_object": 3}', b"{", b"[" * 99_999])
def test_any_other_file_is_refused_with_the_way_to_save_it(tmp_path, refusal, content):
    (tmp_path / "net.json").write_bytes(content)
    assert "to_json" in refusal(lambda: read_pandapower(tmp_path / "net.json"))
