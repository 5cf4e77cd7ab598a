"""Join the outputs of the aggregator and the regions into the result of one run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from cloud_broker.record import RECORD_FILE, CloudRecord, load_record, load_transcript
from edge_agent.case import Case
from edge_agent.outputs import OUTPUT_FILE, RegionOutput, load_output
from edge_agent.schedule import Schedule
from edge_agent.verify import verify
from edge_agent.verify.findings import TOLERANCES, same_cost
from mries_common.errors import ExitCode, InputError, UnreachableError
from sim.participants import require_whole
from sim.runs import RunResult


def collect_outputs(case: Case, folders: Sequence[Path], *, allow_absent: bool = False) -> RunResult:
    """`folders` are the --out folders of mries-cloud and of every mries-edge, in any order.

    `allow_absent` lets a run that has no schedule do without some regions: a time limit may pass before they join.
    """
    require_whole(case)
    folders = list({folder.resolve(): folder for folder in folders}.values())
    for folder in folders:
        if not (folder / RECORD_FILE).is_file() and not (folder / OUTPUT_FILE).is_file():
            raise InputError(
                f"{folder} holds no finished run: it has neither {RECORD_FILE} nor {OUTPUT_FILE}. "
                "Name the --out folders of mries-cloud and mries-edge."
            )
    cloud = _cloud_among(folders)
    record = load_record(cloud)
    if record.case != case.name:
        raise InputError(f"{cloud} is a run of the case {record.case!r}, not of {case.name!r}.")
    if record.exit_code in (ExitCode.BAD_INPUT, ExitCode.UNREACHABLE):
        error = UnreachableError if record.exit_code == ExitCode.UNREACHABLE else InputError
        raise error(f"The run broke off. {record.verdict.reason}")
    verdict = record.verdict
    region_folders = [folder for folder in folders if (folder / OUTPUT_FILE).is_file()]
    regions = _region_outputs(case, record, region_folders, allow_absent and verdict.status != "feasible")
    return RunResult(
        method=record.method,
        broker="external",
        status=verdict.status,
        reason=verdict.reason,
        seconds=record.seconds,
        schedule=_joined(case, regions) if verdict.status == "feasible" else None,
        lower_bound=verdict.lower_bound,
        no_bound_reason=verdict.no_bound_reason,
        record=record,
        transcript=load_transcript(cloud),
        regions=regions,
        statements={name: own.statement for name, own in regions.items() if own.statement},
        shortfalls=[own.shortfall_detail for own in regions.values() if own.shortfall_detail],
    )


def without_foreign_figures(case: Case, result: RunResult) -> RunResult:
    """A bound and marginal prices hold for the case that the regions used. Another cost shows that this one differs."""
    agreed = result.record.verdict.cost if result.record else None
    if agreed is None or result.schedule is None:
        return result
    cost = verify(case, result.schedule).cost
    prices = abs(case.tariff.electricity_price) + abs(case.tariff.gas_price)
    # The two sides of a boundary may stay a little apart, and the sources make up for it.
    allowance = TOLERANCES["kW"] * (case.step_hours * float(prices.sum()) + case.tariff.peak_per_kw)
    if cost is None or same_cost(agreed, cost.total) or abs(agreed - cost.total) <= allowance:
        return result
    reason = (
        f"the regions agreed on a cost of {agreed:.2f}, so this case has other prices or loads than they used. "
        "Give it theirs, and collect again"
    )
    return replace(result, lower_bound=None, no_bound_reason=reason, statements={})


def _cloud_among(folders: Sequence[Path]) -> Path:
    clouds = [folder for folder in folders if (folder / RECORD_FILE).is_file()]
    if not clouds:
        raise InputError("The aggregator's output is missing. Add the --out folder of mries-cloud.")
    if len(clouds) > 1:
        raise InputError(f"{clouds[0]} and {clouds[1]} are both outputs of mries-cloud. Name one.")
    return clouds[0]


def _region_outputs(
    case: Case, record: CloudRecord, folders: Sequence[Path], allow_absent: bool
) -> dict[str, RegionOutput]:
    names = [region.name for region in case.regions]
    outputs: dict[str, RegionOutput] = {}
    problems = []
    for folder in folders:
        output = load_output(folder)
        if output.region not in names:
            problems.append(f"{folder} is the output of {output.region!r}, which is no region of this case.")
        elif output.region in outputs:
            problems.append(f"{folder} is a second output of region {output.region!r}. Name one.")
        elif output.run != record.run:
            problems.append(
                f"{folder}: region {output.region!r} last finished run {output.run}, and the aggregator run "
                f"{record.run}. Fetch both again once they have finished the same run."
            )
        outputs[output.region] = output
    if not allow_absent and (missing := [name for name in names if name not in outputs]):
        problems.append(f"No output for {', '.join(map(repr, missing))}. Add the --out folder of each region's agent.")
    if problems:
        raise InputError("\n".join(problems))
    return {name: outputs[name] for name in names if name in outputs}


def _joined(case: Case, regions: Mapping[str, RegionOutput]) -> Schedule:
    series = {}
    for name, output in regions.items():
        if output.schedule is None:
            raise InputError(f"Region {name!r} did not commit a schedule in this run. {output.reason}")
        if output.schedule.times != case.times:
            raise InputError(
                f"Region {name!r} scheduled {_horizon(output.schedule.times)}, and the case has "
                f"{_horizon(case.times)}. Give the case the profiles that the regions used."
            )
        series.update(output.schedule.series)
    return Schedule(case.times, series)


def _horizon(times: Sequence[str]) -> str:
    return f"{len(times)} steps from {times[0]}" if times else "no steps"
