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
