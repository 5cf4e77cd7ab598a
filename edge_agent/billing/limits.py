"""Whether the networks could carry all hubs acting alone. If not, being alone is cheap only on paper."""

from collections.abc import Mapping

from edge_agent.billing.alone import Alone
from edge_agent.case import Case, Region
from edge_agent.schedule import Key, Schedule
from edge_agent.verify import Fault, verify
from messages.rounds import Array


def limit_broken_alone(case: Case, alone: Mapping[str, Alone], generated: Mapping[Key, Array]) -> str | None:
    """One that is broken whether the operator's generators run as in `generated`, in full, or not at all."""
    profiles, regions = dict(case.profiles), []
    for region in case.regions:
        series = alone[region.name].verification.schedule.series
        # The columns of profiles.csv are trimmed, so none has such a name.
        loads = {carrier: f" {carrier} of {region.name}" for carrier in ("electricity", "gas")}
        for carrier, column in loads.items():
            profiles[column] = tuple(series[Key(region.name, "hub", region.name, f"{carrier}_import_kw")].tolist())
        regions.append(Region(name=region.name, bus=region.bus, gas_node=region.gas_node, loads={**loads}))
    site = case.model_copy(update={"regions": tuple(regions), "profiles": profiles, "heat": None, "heat_pipes": ()})
    full = {Key("", "generator", g.name, "output_kw"): g.max_kw * case.series(g.profile) for g in case.generators}
    faults: list[Fault] = []
    for outputs in (dict(generated), full, {key: 0 * kw for key, kw in full.items()})[: 3 if full else 1]:
        if not (found := verify(site, Schedule(case.times, outputs)).faults):
            return None
        faults += found
    return f"{faults[0].subject}: {faults[0].problem}"
