import subprocess
import sys

SCRIPT = """
import sys
from edge_agent.footprint import defer_unused_numpy
defer_unused_numpy()
import edge_agent.solving.region
assert not {"cvxpy", "networkx", "pyscipopt", "unittest", "numpy.f2py.crackfortran"} & set(sys.modules)
import numpy
numpy.testing.assert_equal(1, 1)
"""


def test_the_solver_loads_no_modelling_library_and_what_is_deferred_still_works():
    subprocess.run([sys.executable, "-c", SCRIPT], check=True)


def test_the_page_is_served_without_the_http_client_which_still_loads_on_demand():
    program = """
import sys
from edge_agent.footprint import defer_http_client
defer_http_client()
import mries_common.http.connection
assert "aiohttp.client" not in sys.modules
from aiohttp import ClientSession
"""
    subprocess.run([sys.executable, "-c", program], check=True)
