import pytest

from tests.edge_agent.drivers.rig import Rig


@pytest.fixture
def rig(tmp_path):
    return Rig(tmp_path)
