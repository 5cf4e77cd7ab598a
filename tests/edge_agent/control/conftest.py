from functools import partial

import pytest

from mries_common.files.atomic import unsynced
from tests.edge_agent.control.rig import Rig


@pytest.fixture
def hub(tmp_path):
    with unsynced(tmp_path):
        yield partial(Rig, tmp_path)
