import html
import json
import re
import socket

import pytest

from cloud_broker.results import Stall
from sim.collect.writing import write_run
from sim.partition import partition
from sim.report.charts import Clock
from sim.report.layout import feeder_layout, spanning_forest
from sim.report.networks import draw_networks
from sim.synthetic import synthetic_case
from tests.sim.report.browser import needs_chromium, visit
from tests.sim.worked_case import worked_case, worked_result

MARKUP = '<b>x</b> & "y"'
SCRIPT_END = "</script><i>z"


def page_text(folder):
    return re.sub(r"<script>.*?</script>", "", (folder / "report.html").read_text(), flags=re.DOTALL)


def chart_specs(text):
    return [json.loads(spec) for spec in re.findall(r'<script type="application/json">(.*?)</script>', text)]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    case = worked_case(west=MARKUP, east=SCRIPT_END, name=f"{SCRIPT_END} {{{{ 7 * 7 }}}}", currency="<u>$</u>")
    write_run(case, worked_result(case), out)
    return out


@pytest.fixture(scope="module")
def loaded(run, tmp_path_factory):
    return visit(run / "report.html", tmp_path_factory.mktemp("browser"))


def test_the_page_opens_with_the_answer(run):
    opening = page_text(run).partition("<h2")[0]
    for expected in ("165.75", "0.46 %", "Peak import"):
        assert expected in opening


def test_each_hubs_stack_adds_up_to_its_load(run):
    panels = [spec["data"] for spec in chart_specs(page_text(run)) if spec["data"][-1].get("name") == "load"]
    assert len(panels) == 4
    for *stack, load in panels:
        assert [sum(kw) for kw in zip(*(trace["y"] for trace in stack), strict=True)] == pytest.approx(load["y"])


@needs_chromium
def test_the_page_draws_every_chart_with_no_error_and_no_request(run, loaded):
    assert (loaded.console, loaded.requests) == ([], [])
    assert loaded.dom.count('class="plot-container plotly"') == len(chart_specs(page_text(run))) > 15


@needs_chromium
def test_names_stay_text_in_the_page_and_in_its_charts(loaded):
    legends = [html.unescape(text) for text in re.findall(r'class="legendtext"(?:[^>"]|"[^"]*")*>([^<]*)<', loaded.dom)]
    assert {MARKUP, SCRIPT_END} <= set(legends)
    without_attributes = re.sub(r'="[^"]*"', "", loaded.dom)
    assert not re.search(r"<b>x|<i>z|<u>", without_attributes)
    assert "{{ 7 * 7 }}" in loaded.dom


@needs_chromium
def test_the_browser_check_notices_an_error_and_a_request(tmp_path):
    with socket.socket() as ours:
        # Bound and not listening, so that the request is refused at once and reaches nobody else.
        ours.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{ours.getsockname()[1]}/pixel.png"
        (tmp_path / "bad.html").write_text(f'<img src="{url}"><script>missing()</script>')
        seen = visit(tmp_path / "bad.html", tmp_path)
    assert url in seen.requests
    assert any("missing is not defined" in line for line in seen.console)


def test_a_failed_run_shows_where_agreement_stalled(tmp_path):
    case = worked_case()
    stall = Stall(boundary="heat:h1-h2", quantity="flow_kw", step=1, mismatch=-3.25)
    write_run(case, worked_result(case, status="not_converged", schedule=None, stalls=[stall]), tmp_path)
    text = page_text(tmp_path)
    section = text.partition("Where agreement stalled")[2].partition("<h2")[0]
    for expected in ("west and east", "2026-01-05 08:30", "3.25 kW of flow", "Residuals by stage"):
        assert expected in section
    assert re.findall(r'class="virtual stalled"[^>]*><title>([^,]*)', text) == ["heat:h1-h2"]
    assert "Passed" not in text


@pytest.mark.parametrize("shared_nodes", [False, True])
def test_every_virtual_node_is_drawn_and_no_nodes_overlap(shared_nodes):
    case = synthetic_case(40, seed=1)
    if shared_nodes:
        first, second, *others = case.regions
        guest = second.model_copy(update={node: getattr(first, node) for node in ("bus", "gas_node", "heat_node")})
        case = case.model_copy(update={"regions": (first, guest, *others)})
    cut = partition(case)
    drawings = draw_networks(case, cut, set())
    assert sum(len(drawing.virtual_nodes) for drawing in drawings) == len(cut.system.boundaries)
    for drawing in drawings:
        assert sum(node.is_hub for node in drawing.nodes) == 40
        spots = [complex(node.x, node.y) for node in drawing.nodes]
        assert min(abs(a - b) for index, a in enumerate(spots) for b in spots[:index]) >= 20
        assert drawing.height < 900


def test_a_main_with_a_spur_at_every_node_takes_two_rows():
    edges = [(n, n + 1) for n in range(9)] + [(n, n + 10) for n in range(10)]
    assert {row for _, row in feeder_layout(spanning_forest(20, edges))} == {0, 1}


def test_a_day_with_a_clock_change_says_which_time_it_shows():
    case = worked_case(times=["2026-10-25T02:30+02:00", "2026-10-25T02:00+01:00"])
    assert Clock(case).axis["title"]["text"] == "time in UTC+02:00"


@needs_chromium
def test_a_closed_hub_is_drawn_when_it_is_opened_and_no_sooner(run, tmp_path):
    closed = (run / "report.html").read_text().replace('<details class="hub" open>', '<details class="hub">')
    click = '<script>setTimeout(() => document.querySelector(".hub summary").click(), 5000)</script>'
    (tmp_path / "closed.html").write_text(closed + click)
    hubs = re.findall(r'<details class="hub".*?</details>', visit(tmp_path / "closed.html", tmp_path).dom, re.DOTALL)
    assert [hub.count('class="plot-container plotly"') for hub in hubs] == [3, 0]
