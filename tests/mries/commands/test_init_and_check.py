import pytest
from typer.testing import CliRunner

from edge_agent.casefiles import load_case
from messages.errors import InputError
from mries.cli import app
from sim.examples import EXAMPLE
from sim.synthetic import synthetic_case


def mries(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).output


def test_init_copies_the_example_or_makes_a_synthetic_case(tmp_path):
    mries("init", tmp_path)
    assert load_case(tmp_path) == load_case(EXAMPLE)
    mries("init", tmp_path / "new/three", "--regions", 3, "--seed", 7)
    assert load_case(tmp_path / "new/three") == synthetic_case(3, 7)


@pytest.mark.parametrize("target", [".", "notes.txt", "notes.txt/below"])
def test_init_never_overwrites(tmp_path, target):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError):
        mries("init", tmp_path / target)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("notes.txt", "mine")]


def test_check_shows_the_partition():
    output = mries("check", EXAMPLE)
    assert "office (hub at bus 21)" in output
    assert "buses:      20, 21, 22\n" in output
    assert "Boundaries: 3 power, 3 gas, 4 heat" in output


def test_check_shows_warnings_and_names_as_they_are(tmp_path):
    mries("init", tmp_path)
    settings = tmp_path / "case.toml"
    settings.write_text(settings.read_text().replace("gas = 0.04", "gas = 40").replace('"office"', '"[/bold]"'))
    output = mries("check", tmp_path)
    assert "warning: case.toml, prices.gas: about 40 USD per kWh" in output
    assert "[/bold] (hub at bus 21)" in output


@pytest.mark.parametrize(("target", "remedy"), [("missing", "mries init"), (".", r"no case\.toml")])
def test_check_of_what_is_no_case_gives_the_remedy(tmp_path, target, remedy):
    with pytest.raises(InputError, match=remedy):
        mries("check", tmp_path / target)
