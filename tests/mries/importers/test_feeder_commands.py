import pytest
from typer.testing import CliRunner

from mries.commands.imports import app


@pytest.mark.parametrize(("kind", "told"), [("matpower", "MATPOWER"), ("pandapower", "pandapower.to_json")])
def test_each_command_has_its_own_reader(tmp_path, folder, kind, told):
    (tmp_path / "feeder").write_text("x = 1;")
    result = CliRunner().invoke(app, [kind, str(tmp_path / "feeder"), "--into", str(folder)])
    assert told in str(result.exception)
