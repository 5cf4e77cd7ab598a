"""What keeps the whole suite short."""

import gc

import pytest

from mries_common.programs.process import collect_garbage_rarely, use_one_thread

# As the programs do when they start.
use_one_thread()
collect_garbage_rarely()
SLOWEST_FIRST = ("promises", "sim", "services", "mries/deploy", "cloud_broker", "edge_agent", "mries")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Workers take whole files in this order. With the short ones last, they finish together."""

    def rank(item):
        places = (at for at, folder in enumerate(SLOWEST_FIRST) if item.nodeid.startswith(f"tests/{folder}/"))
        return next(places, len(SLOWEST_FIRST))

    items.sort(key=rank)


def pytest_collection_finish():
    # Every library is loaded by now. Without this, each full garbage collection goes through them all again.
    gc.collect()
    gc.freeze()
