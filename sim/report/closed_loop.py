"""The report of a closed-loop replay."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from edge_agent.case import Case
from edge_agent.schedule import Schedule
from messages.rounds import Array
from mries_common.pages.blocks import tile
from mries_common.pages.palette import ALARM, INK, MUTED, PALE, colours
from mries_common.pages.words import count, figure, money
from sim.report import overview
from sim.report.charts import Chart, Clock, Spec, axis, label, named_rows
from sim.report.dispatch import hub_charts
from sim.report.page import render
from sim.runs import wording
from sim.runs.closed_loop import BASELINES, REASONS, ClosedLoop, against, joint_plans_in_words
from sim.runs.folder import Run
from sim.runs.summary import Summary

_OURS = "mries"
_COLOURS = {_OURS: "#0072b2", BASELINES["foresight"]: PALE, BASELINES["alone"]: MUTED, BASELINES["rules"]: "#e69f00"}
_MOST_DISPATCH_STEPS = 1500


def closed_loop_page(run: Run) -> str:
    case, summary, schedule, loop = run.case, run.summary, run.schedule, run.summary.closed_loop
    assert loop and schedule and summary.totals
    regions = [region.name for region in case.regions]
    return render(
        "closed_loop.html.j2",
        title=f"{case.name}: closed loop",
        case=case,
        summary=summary,
        closed=loop,
        headline=wording.headline(summary),
        tiles=list(_tiles(summary, loop)),
        costs=_cost_charts(summary, loop),
        caveats={BASELINES[name]: each.problems for name, each in loop.yardsticks.items() if each.problems},
        peak=_peak_charts(case, summary, loop, schedule),
        unserved=_unserved_charts(case, schedule),
        forecasts=_forecast_charts(loop),
        starts=_start_charts(loop),
        plans=joint_plans_in_words(summary.replans),
        traffic=_traffic_charts(case, summary, loop),
        bills=overview.bill_table(summary) if summary.statements else None,
        energy=overview.energy_table(summary.totals) if summary.totals.energy_kwh else None,
        hubs=hub_charts(case, schedule) if case.steps <= _MOST_DISPATCH_STEPS else [],
        colour=colours(regions),
        number={name: index for index, name in enumerate(regions, 1)},
    )


def _tiles(summary: Summary, loop: ClosedLoop) -> Iterator[str]:
    assert summary.cost
    parts = {part: money(amount) for part, amount in summary.cost if part != "total" and round(amount, 2)}
    yield tile("Cost", money(summary.cost.total, summary.currency), parts=parts)
    notes = {
        "foresight": "The best schedule found with everything known and pooled.",
        "alone": "Each owner's best, with hindsight and with no heat network.",
        "rules": "The cheapest heat first, tanks as buffers, and batteries on a timer.",
    }
    for name, theirs in loop.baselines:
        ours = summary.cost.total - (summary.network_bill or 0.0) * (name == "alone")
        if theirs is None:
            yield tile(f"With {BASELINES[name]}", "not known")
        else:
            payer = "The owners pay" if name == "alone" else "mries costs"
            compared = f"{payer} {against(ours, theirs, summary.currency)}."
            yield tile(f"With {BASELINES[name]}", money(theirs, summary.currency), compared, notes[name])


def _bars(title: str, groups: Mapping[str, Mapping[str, float]], unit: str, note: str = "") -> Chart:
    """A row for each name of the inner mappings, and in it a bar for each group."""
    rows = list(dict.fromkeys(row for values in groups.values() for row in values))
    traces: list[Spec] = [
        {
            "type": "bar",
            "orientation": "h",
            "name": label(name),
            "y": [rows.index(row) for row in values],
            "x": [round(value, 2) for value in values.values()],
            "text": [figure(value) for value in values.values()],
            "textposition": "outside",
            "cliponaxis": False,
            "hoverinfo": "skip",
            "marker": {"color": _COLOURS.get(name, MUTED) if name else [_COLOURS.get(row, MUTED) for row in values]},
        }
        for name, values in groups.items()
    ]
    ends = [0.0, *(1.15 * value for values in groups.values() for value in values.values())]
    layout = {"xaxis": axis(unit, range=[min(ends), max(ends) or 1]), "yaxis": named_rows(rows)}
    height_px = max(220, 100 + len(rows) * (12 + 14 * len(groups)))
    return Chart(title, traces, layout | {"showlegend": len(groups) > 1}, note, height_px)


def _cost_charts(summary: Summary, loop: ClosedLoop) -> list[Chart]:
    assert summary.cost
    costs = {_OURS: summary.cost.total}
    for name, theirs in loop.baselines:
        if theirs is not None:
            costs[BASELINES[name]] = theirs + (summary.network_bill or 0.0) * (name == "alone")
    note = "The cost alone is shown with the operator's own part." if summary.network_bill else ""
    costs = dict(sorted(costs.items(), key=lambda item: item[1]))
    charts = [_bars("Total cost", {"": costs}, summary.currency, note)]
    if (least := loop.baselines.foresight) is not None:
        extra = {name: cost - least for name, cost in costs.items() if name != BASELINES["foresight"]}
        charts.append(_bars("Cost above perfect foresight", {"": extra}, summary.currency))
    return charts


def _peak_charts(case: Case, summary: Summary, loop: ClosedLoop, schedule: Schedule) -> list[Chart]:
    assert summary.totals
    clock, periods = Clock(case), case.tariff.peak_periods
    grid_kw = next(kw for key, kw in schedule.series.items() if (key.kind, key.quantity) == ("power_source", "p_kw"))
    traces = [clock.stairs("import", grid_kw, _COLOURS[_OURS], width=1)]
    if case.tariff.peak_per_kw:
        peaks_kw = np.array([grid_kw[periods == period].max(initial=0.0) for period in np.unique(periods)])
        traces.append(clock.stairs("the period's peak", peaks_kw[periods], INK, dash="dot"))
    peaks = {BASELINES[name]: kw for name, each in loop.yardsticks.items() if (kw := each.peak_import_kw) is not None}
    return [
        clock.chart("At the grid connection", traces, "kW"),
        _bars("Highest import", {"": {_OURS: summary.totals.peak_import_kw, **peaks}}, "kW"),
    ]


def _unserved_charts(case: Case, schedule: Schedule) -> list[Chart]:
    clock, charts = Clock(case), []
    for title, ending in (("Unserved load", "_unserved_kw"), ("Surplus that nothing took", "_surplus_kw")):
        rows = {
            f"{key.region}: {key.quantity.removesuffix(ending)}": kw
            for key, kw in schedule.series.items()
            if key.kind == "hub" and key.quantity.endswith(ending)
        }
        if rows:
            palette = colours(rows)
            traces = [trace for name, kw in rows.items() for trace in clock.stacked(name, kw, palette[name])]
            charts.append(clock.chart(title, traces, "kW", showlegend=True))
    return charts


def _forecast_charts(loop: ClosedLoop) -> list[Chart]:
    groups = {
        _OURS: {name: 100 * error.ours for name, error in loop.forecast_error.items()},
        "the last like day": {name: 100 * error.last_like_day for name, error in loop.forecast_error.items()},
    }
    note = "Mean absolute error over the next 24 hours. The last like day is the last weekday, or day of a weekend."
    return [_bars("Forecast errors", groups, "% of the mean", note)] if loop.forecast_error else []


def _start_charts(loop: ClosedLoop) -> list[Chart]:
    starts = {_OURS: loop.starts} | {BASELINES[name]: each.starts for name, each in loop.yardsticks.items()}
    groups = {
        name: {f"{region}: {unit}": float(number) for region, units in own.items() for unit, number in units.items()}
        for name, own in starts.items()
    }
    return [_bars("Starts", groups, f"in {count(round(loop.days), 'day')}")] if any(groups.values()) else []


def _traffic_charts(case: Case, summary: Summary, loop: ClosedLoop) -> list[Chart]:
    days = list(dict.fromkeys(time[:10] for time in case.times))
    kilobytes: dict[str, Array] = defaultdict(lambda: np.zeros(len(days)))
    for plan in summary.replans:
        name = REASONS.get(plan.reason, plan.reason) if plan.committed else "failed"
        kilobytes[name][days.index(plan.time[:10])] += plan.edge_bytes / 1000
    palette = colours(kilobytes) | {"failed": ALARM}
    traces = [
        {"type": "bar", "name": label(name), "x": days, "y": kb.round(1).tolist(), "marker": {"color": palette[name]}}
        for name, kb in kilobytes.items()
    ]
    by_day = axis("", type="category") if len(days) <= 7 else axis("", type="date")
    layout = {"barmode": "stack", "xaxis": by_day, "yaxis": axis("kB"), "showlegend": True}
    charts = [Chart("Each day's joint plans, by why they were made", traces, layout)]
    if alike := summary.traffic.deployed:
        designs = {
            _OURS: alike.mries,
            "central telemetry": alike.telemetry,
            "a central controller": alike.central_controller,
        }
        daily = {name: each.mqtt_bytes / 1000 / loop.days for name, each in designs.items() if each}
        note = "MQTT bytes on all the boards' links, with keep-alives. The central designs are computed, not run."
        charts.append(_bars("All traffic", {"": daily}, "kB a day", note))
    return charts
