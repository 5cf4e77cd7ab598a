"""The process that loads an agent's libraries once, and forks the agents of a run. They share that memory.

It reads its job from a pipe, reports each agent's end as a line of JSON, and ends when all of them have. It never
opens a region's folder, so each agent holds its own region's data alone.
"""

import contextlib
import gc
import json
import mmap
import os
import signal
import sys
import traceback
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from edge_agent.footprint import defer_unused_numpy
from messages.programs.process import collect_garbage_rarely, use_one_thread

_LOADED_BY_EVERY_AGENT = ("edge_agent.cli", "edge_agent.service.lifecycle", "edge_agent.solving.region")


def main(job_pipe: int) -> None:
    use_one_thread()
    collect_garbage_rarely()
    defer_unused_numpy()
    for module in _LOADED_BY_EVERY_AGENT:
        import_module(module)
    _build_validators()
    # A collection writes to every object that it visits, which would give each agent its own copy.
    gc.freeze()
    pages = _resident_library_pages()
    with os.fdopen(job_pipe, "rb") as pipe:
        job = json.loads(pipe.read() or "[]")
    # From here on the agents are told to end with us, and we stay to collect them.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    numbers = {}
    for number, (log, arguments) in enumerate(job):
        if not (pid := os.fork()):
            _become_agent(log, arguments, pages)
        numbers[pid] = number
    while numbers:
        pid, status = os.wait()
        print(json.dumps({"number": numbers.pop(pid), "code": os.waitstatus_to_exitcode(status)}), flush=True)


def _build_validators() -> None:
    """Pydantic builds each on first use, which every agent would do again."""
    from edge_agent.case import Case
    from edge_agent.service.checkpoint import State
    from messages.envelopes import AnswerMessage, OrderMessage
    from messages.rounds import Answer, Order

    for model in (Case, State, Order, Answer, OrderMessage, AnswerMessage):
        model.model_rebuild()


def _become_agent(log: str, arguments: list[str], pages: list[int]) -> NoReturn:
    try:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        with Path(log).open("w") as file:
            for stream in (sys.stdout, sys.stderr):
                os.dup2(file.fileno(), stream.fileno())
        _touch(pages)
        sys.argv = ["mries-edge", *arguments]
        import_module("edge_agent.cli").main()
    except SystemExit as ending:
        os._exit(ending.code if isinstance(ending.code, int) else 1)
    except BaseException:
        traceback.print_exc()
    os._exit(1)


def _resident_library_pages() -> list[int]:
    """The addresses of the pages of mapped files that this process has in memory. Empty where Linux's /proc is not."""
    pages: list[int] = []
    with contextlib.suppress(OSError), Path("/proc/self/pagemap").open("rb", buffering=0) as pagemap:
        for line in Path("/proc/self/maps").read_text(errors="replace").splitlines():
            span, rights, _, _, inode, *_ = line.split()
            if rights.startswith("r") and inode != "0":
                start, end = span.split("-")
                addresses = range(int(start, 16), int(end, 16), mmap.PAGESIZE)
                entries = os.pread(pagemap.fileno(), 8 * len(addresses), 8 * addresses.start // mmap.PAGESIZE)
                pages += [
                    page for page, entry in zip(addresses, memoryview(entries).cast("Q"), strict=False) if entry >> 63
                ]
    return pages


def _touch(pages: list[int]) -> None:
    """A fork maps no library page until it reads it, so its peak would leave out what an agent on a board holds."""
    import ctypes

    for page in pages:
        ctypes.string_at(page, 1)


if __name__ == "__main__":
    main(int(sys.argv[1]))
    os._exit(0)
