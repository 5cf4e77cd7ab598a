"""The summary of a closed loop."""

from collections.abc import Callable

from edge_agent.billing.site import settle_schedule
from edge_agent.solving.cone import SolveError
from messages.rounds import Status
from mries_common.errors import ExitCode, InputError
from sim.collect.writing import traffic_summary
from sim.measure.privacy import assess_plans
from sim.plant.record import Judged
from sim.replay.closed.operation import Operated
from sim.replay.closed.period import Period
from sim.replay.options import ReplayOptions
from sim.runs import RunResult, Summary
from sim.runs.closed_loop import ClosedLoop, CostBaselines, Yardstick
from sim.runs.summary import RegionSummary, VerificationSummary
from sim.runs.totals import totals_of
from sim.runs.wording import NOT_SETTLED


def summarize(period: Period, options: ReplayOptions, operated: Operated, judged: Judged) -> Summary:
    """With no baselines and no bills yet."""
    case, found = period.case, judged.verification
    if found.cost is None:
        raise InputError(f"What the plant did cannot be priced. {found.faults[0]}.")
    status: Status = "not_converged" if found.faults else "feasible"
    reason = "The plant broke a limit." if found.faults else "The plant kept every limit."
    result = RunResult(
        method="staged", broker=operated.broker, status=status, reason=reason, seconds=0.0, link_use=operated.link_use
    )
    return Summary(
        case=case.name,
        method=result.method,
        broker=result.broker,
        status=status,
        reason=reason,
        exit_code=ExitCode.NO_AGREEMENT if found.faults else ExitCode.OK,
        currency=case.currency,
        cost=found.cost,
        totals=totals_of(judged.served, found.schedule),
        lower_bound=None,
        no_bound_reason="a closed loop is compared with its baselines",
        gap=None,
        rounds=sum(plan.rounds for plan in operated.replans),
        max_mismatch_kw=operated.max_mismatch_kw,
        seconds=sum(plan.seconds for plan in operated.replans),
        traffic=traffic_summary(case, result, found.schedule),
        regions={region.name: RegionSummary() for region in case.regions},
        verification=VerificationSummary(passed=not found.faults, faults=found.faults, checks=found.checks),
        privacy=assess_plans(judged.served, operated.transcripts, found.schedule),
        replans=tuple(operated.replans),
        closed_loop=ClosedLoop(
            seed=options.seed,
            timezone=period.zone.key,
            days=case.steps * case.step_hours / 24,
            baselines=CostBaselines(),
            unserved_kwh=judged.unserved_kwh,
            steps_without_set_points=operated.record.steps_without_set_points,
            forecast_error=operated.forecast_errors,
            unmet=judged.unmet,
            starts=judged.starts,
            refused_inputs=operated.refusals,
        ),
    )


def with_baselines(summary: Summary, judged: Judged, wait: Callable[[], dict[str, Yardstick]]) -> Summary:
    """`wait` gives those that ran on the plant. The bills are worked out first, while they may still be running."""
    try:
        bills = settle_schedule(judged.served, judged.verification.schedule)
    except SolveError:
        bills, summary = None, summary.model_copy(update={"reason": f"{summary.reason} {NOT_SETTLED}"})
    yardsticks = wait()
    costs = {name: each.cost.total for name, each in yardsticks.items() if each.cost}
    baselines = CostBaselines(alone=bills.alone_cost if bills else None, **costs)
    regions = summary.regions | {
        name: RegionSummary(bill=own.bill, alone_cost=own.alone_cost, statement=own)
        for name, own in (bills.accounts if bills else {}).items()
    }
    assert summary.closed_loop
    loop = summary.closed_loop.model_copy(update={"baselines": baselines, "yardsticks": yardsticks})
    changes = {"closed_loop": loop, "regions": regions, "network_bill": bills.network_bill if bills else None}
    return summary.model_copy(update=changes)
