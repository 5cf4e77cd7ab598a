"""The services read the time, sleep and start threads only through the injected clock, as a replay needs."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SERVICES = ("edge_agent", "cloud_broker", "messages", "mries_common")
CLOCKS = {"mries_common/clock.py", "mries_common/virtual_clock.py"}
EXCEPTIONS = {
    # It compares two stamps to see whether a file has changed, and never takes a file's age.
    "edge_agent/rolling/folder.py": {"st_mtime_ns"},
    # Its threads and time limits serve browsers, which live in real time. No plan waits for them.
    "mries_common/http/server.py": {
        "threading.Thread",
        "time",
        "asyncio.sleep",
        "asyncio.wait",
        "call_later",
        "asyncio.get_running_loop().time",
    },
    "mries_common/http/connection.py": {"asyncio.get_running_loop().time"},
    "mries_common/http/gate.py": {"asyncio.to_thread"},
}

MODULES = ("time", "timeit", "sched")
FUNCTIONS = {
    *(f"asyncio.{name}" for name in ("sleep", "timeout", "timeout_at", "Timeout", "wait_for", "to_thread")),
    *(f"os.path.get{kind}time" for kind in "amc"),
    *("threading.Timer", "threading.Thread", "signal.alarm", "signal.setitimer", "select.select", "os.times"),
}
ATTRIBUTES = {
    *("utcnow", "today", "call_later", "call_at", "run_in_executor"),
    *(f"st_{kind}time{unit}" for kind in ("a", "m", "c", "birth") for unit in ("", "_ns")),
}
WAITS = {"wait", "as_completed", "join", "get", "result", "acquire"}


def bypasses(source):
    """Each use of real time, as its line and its name."""
    tree, imported = ast.parse(source), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported |= {alias.asname: alias.name for alias in node.names if alias.asname}
        elif isinstance(node, ast.ImportFrom):
            imported |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}

    def full_name(node):
        if isinstance(node, ast.Attribute):
            return f"{full_name(node.value)}.{node.attr}"
        if isinstance(node, ast.Call):
            return f"{full_name(node.func)}()"
        return imported.get(node.id, node.id) if isinstance(node, ast.Name) else ""

    def found_in(node):
        if isinstance(node, ast.Import):
            return next((alias.name for alias in node.names if alias.name in MODULES), None)
        if isinstance(node, ast.ImportFrom):
            return node.module if node.module in MODULES else None
        if isinstance(node, ast.Call):
            name, keywords = full_name(node.func), {keyword.arg for keyword in node.keywords}
            method = name.rpartition(".")[2]
            is_timed = "timeout" in keywords or (method == "wait" and node.args and name != "asyncio.wait")
            return name if method in WAITS and is_timed else None
        name = full_name(node)
        if name in FUNCTIONS or name.endswith(("datetime.now", "Clock().now", "loop.time", "loop().time")):
            return name
        return node.attr if isinstance(node, ast.Attribute) and node.attr in ATTRIBUTES else None

    return [(node.lineno, name) for node in ast.walk(tree) if (name := found_in(node))]


def test_the_services_reach_time_only_through_the_clock():
    paths = [path.relative_to(ROOT).as_posix() for package in SERVICES for path in (ROOT / package).rglob("*.py")]
    found = {path: bypasses((ROOT / path).read_text(encoding="utf-8")) for path in paths}
    assert all(found.pop(path) for path in CLOCKS)
    problems = [
        f"{path}:{line}: {name}"
        for path, uses in found.items()
        for line, name in uses
        if name not in EXCEPTIONS.get(path, ())
    ]
    assert not problems, "Use the injected clock. See docs/contributing/clock.md."


@pytest.mark.parametrize(
    "source",
    [
        "import time",
        "import os, time as t",
        "from time import monotonic",
        "import timeit",
        "from datetime import datetime\ndatetime.now(UTC)",
        "from datetime import datetime as moment\nfield(default_factory=moment.now)",
        "import datetime as dt\ndt.datetime.now()",
        "datetime.utcnow()",
        "date.today()",
        "Clock().now()",
        "asyncio.sleep(1)",
        "import asyncio as aio\naio.sleep(1)",
        "from asyncio import sleep as nap\nnap(1)",
        "asyncio.timeout(1)",
        "asyncio.timeout_at(1)",
        "asyncio.wait_for(job, 1)",
        "asyncio.wait(jobs, timeout=1)",
        "asyncio.get_running_loop().time()",
        "self._loop.time()",
        "loop.call_later(1, job)",
        "loop.call_at(1, job)",
        "asyncio.to_thread(job)",
        "loop.run_in_executor(None, job)",
        "threading.Thread(target=job)",
        "threading.Timer(1, job)",
        "stopped.wait(1)",
        "jobs.get(timeout=1)",
        "signal.alarm(1)",
        "path.stat().st_mtime",
        "os.stat(path).st_ctime_ns",
        "os.path.getmtime(path)",
    ],
)
def test_the_scan_finds_each_way_around_the_clock(source):
    assert [line for line, _ in bypasses(source)] == [len(source.splitlines())]


@pytest.mark.parametrize(
    "source",
    [
        "self.clock.now()",
        "clock.timeout(1)",
        "asyncio.wait(jobs)",
        "from datetime import time\ntime(12)",
        "noon.time()",
    ],
)
def test_the_scan_passes_what_only_looks_alike(source):
    assert bypasses(source) == []
