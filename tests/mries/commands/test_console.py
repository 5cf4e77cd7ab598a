"""What the commands show in a terminal of 80 columns."""

import io
import re

import pytest

from cloud_broker.events import RoundDone
from mries.commands.console import say
from sim.launch.display import progress_display
from tests.sim.worked_case import worked_case, worked_result

LINE = "four-districts: a verified, feasible schedule, as near as can be, for 9,370.59 USD, within 0.010 % of optimal."


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def eighty_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("TERM", "xterm")


def test_long_lines_break_between_words_on_a_terminal_and_not_at_all_in_a_pipe():
    for stream in (terminal := Terminal(), pipe := io.StringIO()):
        say(LINE, stream)
    assert pipe.getvalue() == LINE + "\n"
    first, second = terminal.getvalue().splitlines()
    assert (first[-4:], second) == (" for", "  9,370.59 USD, within 0.010 % of optimal.")


def test_the_live_line_keeps_its_clock_and_its_figures(monkeypatch):
    monkeypatch.setattr("sys.stdout", terminal := Terminal())
    record = worked_result(worked_case()).record.rounds[0]
    for show, expected in (
        (lambda p: p.hear(RoundDone(record=record, wire_bytes=0, edge_bytes=77_300).model_dump_json()), "77.3 kB"),
        (lambda p: p.say("waiting for " * 20), "waiting"),
    ):
        with progress_display(True) as progress:
            show(progress)
        shown = re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", terminal.getvalue())
        assert re.search(rf"\d:\d\d:\d\d [^\r\n]*{expected}", shown)
