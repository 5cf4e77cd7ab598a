"""Children end with their parent."""

import socket
import subprocess
import sys

from sim import children as module
from sim.children import Children

STUBBORN = """
import signal, socket, sys, time
signal.signal(signal.SIGTERM, signal.SIG_IGN)
lifeline = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
time.sleep(120)
"""
PARENT = """
import sys, time
from pathlib import Path
from sim.children import Children
Children(Path(sys.argv[1])).start("stubborn", [sys.executable, "-c", *sys.argv[2:]])
time.sleep(120)
"""


def test_a_child_that_ignores_sigterm_is_killed(monkeypatch):
    monkeypatch.setattr(module, "GRACE_S", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as server, Children() as children:
        server.settimeout(60)
        child = children.start("stubborn", [sys.executable, "-c", STUBBORN, str(server.getsockname()[1])])
        server.accept()[0].close()
    assert child.wait(60) == -9


def test_children_and_scratch_do_not_outlive_a_killed_parent(tmp_path):
    scratch = tmp_path / "a $folder; with * in it"
    scratch.mkdir()
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(60)
        command = [sys.executable, "-c", PARENT, str(scratch), STUBBORN, str(server.getsockname()[1])]
        with subprocess.Popen(command) as parent, server.accept()[0] as lifeline:
            parent.kill()
            lifeline.settimeout(60)
            assert lifeline.recv(1) == b""
    assert list(tmp_path.iterdir()) == []


def test_an_obituary_gives_the_exit_code_and_the_last_output():
    with Children() as children:
        child = children.start("The agent", [sys.executable, "-c", "print('x\\n' * 100000); exit('out of luck')"])
        assert child.wait(60) == 1
    assert child.obituary().startswith("The agent exited with code 1.")
    assert child.obituary().endswith("out of luck")
