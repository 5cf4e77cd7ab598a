"""The owner's page. The board's own loop only hands over its figures; the server's thread draws them."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from edge_agent.control.controller import Controller
from edge_agent.dashboard import DEFAULT_ADDRESS
from edge_agent.dashboard.ahead import Stretch, coming_up
from edge_agent.dashboard.bills import DOCUMENTS, Bills, bills_in
from edge_agent.dashboard.charts import Chart, charts, shown_span
from edge_agent.dashboard.commands import DURATIONS, carry_out
from edge_agent.dashboard.expected import Expected
from edge_agent.dashboard.present import Balance, DeviceView, balances, device_views
from edge_agent.dashboard.verdict import notices, what_it_follows
from edge_agent.drivers.fleet import Fleet
from edge_agent.rolling.overrides import Entry
from edge_agent.weather.open_meteo import LICENCE
from edge_agent.weather.stored import WEATHER_FILE, StoredWeather
from messages.timeline import Span, moment_at
from mries_common.errors import InputError
from mries_common.files.stored import load_json
from mries_common.http.documents import stored_document
from mries_common.http.gate import Content
from mries_common.http.server import on_loop
from mries_common.pages.live import Notice, Visitor, in_order, live_page, verdict_on
from mries_common.pages.local_time import LocalTime
from mries_common.pages.timeline import timeline

_TEMPLATE = Path(__file__).with_name("templates") / "owner.html.j2"
_NO_STEPS = Span(0, 0, 60)


@dataclass
class View:
    """It shares nothing that the board may change."""

    region: str
    when: LocalTime
    notices: list[Notice]
    follows: str
    log: tuple[Entry, ...]
    span: Span = _NO_STEPS
    balances: list[Balance] = field(default_factory=list)
    devices: list[DeviceView] = field(default_factory=list)
    coming_up: list[Stretch] = field(default_factory=list)
    charts: list[Chart] = field(default_factory=list)
    currency: str = ""
    bills: Bills = field(default_factory=Bills)
    weather: str = ""


def owner_content(station: Controller, fleet: Fleet) -> Content:
    """Call it on the board's event loop."""
    loop, expected = asyncio.get_running_loop(), Expected(station.board)

    async def page(visitor: Visitor) -> str:
        view = await on_loop(loop, lambda: view_of(station, fleet, expected))
        view.weather = _weather_note(station.board.out, view.when)
        view.bills = bills_in(station.board.out)
        return owner_page(view, visitor)

    async def act(form: Mapping[str, str]) -> None:
        await on_loop(loop, lambda: carry_out(form, station, fleet))

    return Content("--page", DEFAULT_ADDRESS, page, partial(stored_document, station.board.out, DOCUMENTS), act)


def view_of(station: Controller, fleet: Fleet, expected: Expected) -> View:
    board, now = station.board, station.clock.now()
    when = LocalTime(board.zone, now)
    view = View("This board", when, list(notices(board, when)), what_it_follows(station, when), board.overrides.log)
    try:
        view.region = board.region
    except InputError as error:
        meaning, remedy = "The board takes part in no plan.", "Run mries check on the folder, and mend what it lists."
        view.notices.insert(0, Notice("bad", "The region's folder cannot be used.", meaning, remedy, (str(error),)))
        return view
    view.span, view.currency = shown_span(station, now), station.case.currency
    view.balances, view.devices = list(balances(station, now)), list(device_views(station, fleet.views(), now))
    view.coming_up, view.charts = (
        coming_up(station.case, board.plan, now),
        list(charts(station, expected, view.span, now)),
    )
    return view


def _weather_note(out: Path, when: LocalTime) -> str:
    try:
        fetched_at = load_json(StoredWeather, out / WEATHER_FILE, "").fetched_at
    except InputError:
        return ""
    return f"The weather forecast was fetched {when.ago(fetched_at)}. {LICENCE}" if fetched_at else ""


def owner_page(view: View, visitor: Visitor) -> str:
    first, length = moment_at(view.span.start), view.span.step_minutes
    drawn = (timeline(chart.title, chart.unit, first, length, chart.series, view.when) for chart in view.charts)
    return live_page(
        _TEMPLATE,
        title=view.region,
        role="Owner",
        when=view.when,
        visitor=visitor,
        verdict=verdict_on(view.notices, view.follows),
        notices=in_order(view.notices),
        view=view,
        charts=list(filter(None, drawn)),
        durations=DURATIONS,
        moment_at=moment_at,
    )
