"""The report of one run."""

from messages.files.pages.palette import colours
from sim.partition import partition
from sim.report import round_charts
from sim.report.dispatch import hub_charts
from sim.report.networks import draw_networks
from sim.report.page import render
from sim.report.states import StateCharts
from sim.runs import wording
from sim.runs.folder import Run


def run_page(run: Run) -> str:
    case, summary, record = run.case, run.summary, run.record
    cut = partition(case)
    states = StateCharts(case, run.schedule) if run.schedule else None
    regions = cut.system.regions
    return render(
        "run.html.j2",
        title=f"{case.name}: {summary.status.replace('_', ' ')}",
        case=case,
        summary=summary,
        headline=wording.headline(summary),
        effort=wording.effort(summary),
        margin=wording.certified_margin(summary),
        problems=wording.problems(summary),
        colour=colours(regions),
        number={name: index for index, name in enumerate(regions, 1)},
        networks=draw_networks(case, cut, {stall.boundary for stall in summary.stalls}),
        stalls=[(s, b) for s in summary.stalls for b in cut.system.boundaries if b.name == s.boundary],
        hubs=hub_charts(case, run.schedule) if run.schedule else [],
        supply=states.supply() if states else [],
        heat=states.heat() if states else [],
        limits=states.limits() if states else [],
        convergence=round_charts.convergence(record.rounds, case.currency, summary.lower_bound) if record else [],
        traffic=round_charts.traffic(record.traffic.entries, regions) if record else [],
    )
