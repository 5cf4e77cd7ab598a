import shutil
import subprocess

import pytest

from tests.promises.versions import RELEASED_COMMIT, TODAY, Version


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    if shutil.which("git") is None:
        pytest.skip("the released source comes from git, which is not installed")
    git = ["git", "-C", TODAY.root]
    if subprocess.run([*git, "cat-file", "-e", RELEASED_COMMIT], capture_output=True).returncode:
        pytest.skip(f"this copy lacks the released commit {RELEASED_COMMIT[:7]}")
    version = Version(tmp_path_factory.mktemp("released"), "sim.cli")
    archive = subprocess.run([*git, "archive", RELEASED_COMMIT], capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x", "-C", version.root], input=archive, check=True)
    # An installed mries must not stand in for the released one.
    assert version.python("-c", "import edge_agent; print(edge_agent.__file__)").startswith(str(version.root))
    return version
