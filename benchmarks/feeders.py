"""Import feeders, and compare the imported feeder's losses and lowest voltage with pandapower's power flow.

    python benchmarks/feeders.py FILE...        MATPOWER (.m) or pandapower (.json) files

The first two figures are those that `mries import` prints, and can be held against the published ones. The last two
are from pandapower, on the case files that the import wrote.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import pandapower

from edge_agent.case import Case, PowerSettings, Prices, Region
from edge_agent.casefiles import load_case, write_case
from mries.importers.feeder import base_flow, import_feeder, radial_feeder
from mries.importers.matpower import read_matpower
from mries.importers.pandapower import read_pandapower


def pandapower_flow(case: Case) -> tuple[float, float]:
    """The loss in kW, and the lowest voltage."""
    net = pandapower.create_empty_network()
    names = {case.power.source, *(end for line in case.power_lines for end in (line.start, line.end))}
    bus = {name: pandapower.create_bus(net, case.power.base_kv) for name in names}
    pandapower.create_ext_grid(net, bus[case.power.source], case.power.source_voltage_pu)
    for line in case.power_lines:
        pandapower.create_line_from_parameters(net, bus[line.start], bus[line.end], 1, line.r_ohm, line.x_ohm, 0, 1)
    for load in case.power_loads:
        pandapower.create_load(net, bus[load.bus], load.p_kw / 1000, load.q_kvar / 1000)
    pandapower.runpp(net, numba=False, tolerance_mva=1e-7)
    return 1000 * float(net.res_line.pl_mw.sum()), float(net.res_bus.vm_pu.min())


def measure(path: Path) -> str:
    read = read_pandapower if path.suffix.lower() == ".json" else read_matpower
    feeder = radial_feeder(read(path))
    if (flow := base_flow(feeder)) is None:
        return f"| {path.stem} | {len(feeder.lines) + 1} | cannot carry its load | | | |"
    empty = Case(
        name=path.stem,
        step_hours=1,
        prices=Prices(electricity=0.1),
        power=PowerSettings(base_kv=1, source=feeder.source),
        regions=(Region(name="hub", bus=feeder.source),),
        times=("2026-01-01T00:00",),
    )
    with TemporaryDirectory() as scratch:
        write_case(empty, Path(scratch))
        import_feeder(read(path), Path(scratch))
        loss_kw, lowest_pu = pandapower_flow(load_case(Path(scratch)))
    ours = f"{flow.loss_kw:.2f} | {flow.lowest_voltage_pu:.4f}"
    return f"| {path.stem} | {len(feeder.lines) + 1} | {ours} | {loss_kw:.2f} | {lowest_pu:.4f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", type=Path, nargs="+")
    paths = parser.parse_args().files
    print("| feeder | buses | loss, kW | lowest voltage, pu | pandapower's loss, kW | pandapower's lowest, pu |")
    print("|---|---|---|---|---|---|")
    for path in paths:
        print(measure(path))


if __name__ == "__main__":
    main()
