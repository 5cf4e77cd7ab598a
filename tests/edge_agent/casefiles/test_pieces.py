"""A long profiles.csv is read in pieces, with the same result."""

import numpy as np
import pytest

from edge_agent.casefiles import CaseError, load_open, pieces, write_case
from tests.builders import case_of


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_ROWS", 5)
    hub = {"name": "only", "bus": "1", "loads": {"electricity": "load (MW)"}}
    write_case(case_of((0.1,) * 17, {"load (MW)": tuple(range(1000, 18000, 1000))}, regions=[hub]), tmp_path)
    return tmp_path / "profiles.csv"


@pytest.mark.parametrize(("old", "new", "count"), [(",9.0", ",", 4), (",9.0", ',"9"', 0)])
def test_pieces_give_what_the_whole_file_gives(table, old, new, count):
    text = table.read_text()
    assert old in text
    table.write_text(text.replace(old, new))
    assert len(list(pieces._pieces(table))) == count
    long, whole = pieces.load_long(table.parent), load_open(table.parent)
    assert tuple(time.decode() for time in long.times) == whole.times
    np.testing.assert_array_equal(long.profiles["load (MW)"], whole.profiles["load (MW)"])


def test_a_mistake_between_two_pieces_is_found_and_has_its_own_row(table):
    table.write_text(table.read_text().replace("T11:00", "T10:00"))
    with pytest.raises(CaseError, match=r"row 13.*comes twice"):
        pieces.load_long(table.parent)
