"""No name can add an element or an attribute to a page, and each shows as it was written."""

from html.parser import HTMLParser

import pytest

from mries_common.pages.environment import render
from tests.mries_common.pages.every_page import every_page

HOSTILE = """x" a='1' </title></script><i b>&lt;{{7*7}}%s"""
HARMLESS = "x" * len(HOSTILE)


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, [name for name, _ in attributes]))

    def handle_endtag(self, tag):
        self.elements.append(f"/{tag}")

    def handle_data(self, data):
        if not self.cdata_elem:
            self.text += data


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    return {text: every_page(text, tmp_path_factory.mktemp("pages")) for text in (HOSTILE, HARMLESS)}


@pytest.mark.parametrize(
    "kind",
    [
        "run",
        "failed run",
        "replay",
        "comparison",
        "aggregator",
        "failed aggregator",
        "board",
        "failed board",
        "status",
        "statement",
        "operator's statement",
    ],
)
def test_hostile_names_change_only_the_text(pages, kind):
    hostile, harmless = Parsed(pages[HOSTILE][kind]), Parsed(pages[HARMLESS][kind])
    assert hostile.elements == harmless.elements
    assert hostile.text.count(HOSTILE) == harmless.text.count(HARMLESS) > 1


def test_a_template_with_any_file_name_escapes_its_values(tmp_path):
    (tmp_path / "drawing.svg").write_text("<text>{{ name }}</text>")
    assert render(tmp_path / "drawing.svg", name="<i>") == "<text>&lt;i&gt;</text>"
