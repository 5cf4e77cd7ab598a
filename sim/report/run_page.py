"""The report of one run."""

from collections import defaultdict

import numpy as np

from edge_agent.outputs.tables import set_point_note, set_point_tables
from edge_agent.shortfall import Gap
from mries_common.pages.palette import colours
from sim.partition import partition
from sim.report import overview, replay, round_charts
from sim.report.charts import Chart, Clock
from sim.report.dispatch import hub_charts
from sim.report.networks import draw_networks
from sim.report.page import render
from sim.report.states import MOST_LINES, StateCharts
from sim.runs import wording
from sim.runs.folder import Run
from sim.runs.totals import totals_of


def run_page(run: Run) -> str:
    case, summary, record, schedule = run.case, run.summary, run.record, run.schedule
    cut = partition(case)
    states = StateCharts(case, schedule) if schedule else None
    totals = totals_of(case, schedule) if schedule else None
    regions = cut.system.regions
    rounds = record.rounds if record and not summary.replay else ()
    return render(
        "run.html.j2",
        title=f"{case.name}: {summary.status.replace('_', ' ')}",
        case=case,
        summary=summary,
        headline=wording.headline(summary),
        effort=wording.effort(summary),
        margin=wording.certified_margin(summary),
        problems=wording.problems(summary),
        remedies=wording.remedies(summary),
        shortfalls=_shortfall_charts(run),
        worse_off=wording.worse_off(summary),
        site_notes=wording.site_notes(summary),
        is_settled=any(own.periods for own in summary.statements.values()),
        tiles=list(overview.tiles(case, summary, totals)) if totals else [],
        bills=overview.bill_table(summary) if summary.statements else None,
        replay_words=wording.replay_lines(summary),
        replay_costs=replay.cost_table(case, summary),
        replay_charts=replay.plan_charts(case, summary.replans),
        energy=overview.energy_table(totals) if totals and totals.energy_kwh else None,
        set_points={name: tables for name in regions if schedule and (tables := set_point_tables(schedule, name))},
        set_point_note=set_point_note(schedule) if schedule else "",
        colour=colours(regions),
        number={name: index for index, name in enumerate(regions, 1)},
        networks=draw_networks(case, cut, {stall.boundary for stall in summary.stalls}),
        stalls=[(s, b) for s in summary.stalls for b in cut.system.boundaries if b.name == s.boundary],
        hubs=hub_charts(case, schedule) if schedule else [],
        supply=states.supply() if states else [],
        prices=states.prices(summary.statements) if states else [],
        heat=states.heat() if states else [],
        limits=states.limits() if states else [],
        convergence=round_charts.convergence(rounds, case.currency, summary.lower_bound),
        traffic=round_charts.traffic(record.traffic.entries, regions) if record else [],
    )


def _shortfall_charts(run: Run) -> list[Chart]:
    """One chart for each unit."""
    by_unit: dict[str, list[Gap]] = defaultdict(list)
    for shortfall in run.summary.shortfalls:
        for gap in shortfall.gaps:
            by_unit[gap.unit].append(gap)
    clock, charts = Clock(run.case), []
    for unit, gaps in by_unit.items():
        worst = sorted(gaps, key=lambda gap: -max(gap.values))[:MOST_LINES]
        palette = colours(gap.label for gap in worst)
        traces = [
            clock.stairs(gap.label, np.array(gap.values), palette[gap.label])
            | {"fill": "tozeroy", "fillcolor": f"{palette[gap.label]}33"}
            for gap in worst
        ]
        note = "The least by which balances and limits have to give way. Stores may move it between steps."
        charts.append(clock.chart("Shortfall over time", traces, unit, note))
    return charts
