"""The board's own report, from its output.json and schedule.csv alone."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from edge_agent.outputs.note import RunNote
from edge_agent.outputs.tables import bill_table, set_point_note, set_point_tables, set_points
from edge_agent.schedule import Schedule
from edge_agent.shortfall import Shortfall
from edge_agent.statement import Statement
from messages.rounds import Array
from messages.settlement.wording import paid_or_received
from mries_common.pages.environment import render
from mries_common.pages.plot import Plot, plot
from mries_common.pages.words import clock_labels

_TEMPLATE = Path(__file__).with_name("templates") / "report.html.j2"
_MOST_LINES = 8


def board_page(note: RunNote, schedule: Schedule | None, *, in_loop: bool = False) -> str:
    shown = schedule if schedule and schedule.times else None
    billed = note.statement if note.statement and note.statement.periods else None
    return render(
        _TEMPLATE,
        title=note.region,
        note=note,
        in_loop=in_loop,
        schedule=shown,
        shortfall_plots=_shortfall_plots(note.shortfall_detail) if note.shortfall_detail else [],
        statement=billed,
        paid=paid_or_received(billed.bill, billed.currency) if billed else "",
        bills=[(period.start, bill_table(period, billed.currency)) for period in billed.periods] if billed else [],
        plots=list(_plots(note.region, shown, note.statement)) if shown else [],
        set_points=set_point_tables(shown, note.region) if shown else [],
        set_point_note=set_point_note(shown) if shown else "",
    )


def _shortfall_plots(shortfall: Shortfall) -> list[Plot]:
    return [
        plot(f"{gap.label}, {gap.unit}", [f"step {n}" for n in range(len(gap.values))], {gap.unit: gap.values})
        for gap in shortfall.gaps
    ]


def _plots(region: str, schedule: Schedule, statement: Statement | None) -> Iterator[Plot]:
    own = {key: values for key, values in schedule.series.items() if key.region == region}
    groups: dict[str, Mapping[str, Array]] = {
        "Set points, kW": set_points(schedule, region),
        "Drawn from the networks, kW": {
            key.quantity.removesuffix("_import_kw"): kw
            for key, kw in own.items()
            if key.kind == "hub" and key.quantity.endswith("_import_kw") and kw.any()
        },
        "Store levels at each step's end, kWh": {k.name: kwh for k, kwh in own.items() if k.quantity == "level_kwh"},
    }
    labels = clock_labels(schedule.times)
    for title, series in groups.items():
        names = list(series)
        for first in range(0, len(names), _MOST_LINES):
            yield plot(title, labels, {name: series[name].tolist() for name in names[first : first + _MOST_LINES]})
    if statement and statement.carriers:
        prices = {carrier: part.prices for carrier, part in statement.carriers.items()}
        yield plot(f"Marginal prices, {statement.currency} per kWh", labels, prices)
