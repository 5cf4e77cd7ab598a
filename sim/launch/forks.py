"""The aggregator and the agents of a run, as the launcher sees them. This module imports nothing heavy."""

import contextlib
import json
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self, TextIO

from sim.children import GRACE_S, TAIL_LINES, Child, Children, Mortal, python_module


@dataclass(eq=False)
class Fork(Mortal):
    name: str
    log: Path
    arguments: Sequence[object]
    code: int | None = None

    @property
    def exit_code(self) -> int | None:
        return self.code

    @property
    def last_words(self) -> str:
        with contextlib.suppress(FileNotFoundError):
            return "\n".join(self.log.read_text(errors="replace").splitlines()[-TAIL_LINES:])
        return ""


class Forks:
    """A context manager. It starts the process that the programs are forked from, and ends that with all of them."""

    def __init__(self) -> None:
        self._forks: list[Fork] = []
        self._on_event: Callable[[str | Mortal], None] = lambda event: None
        self._children, self._is_open = Children(), True
        cloud_job, agents_job, progress = os.pipe(), os.pipe(), os.pipe()
        theirs = cloud_job[0], agents_job[0], progress[1]
        self._jobs = os.fdopen(cloud_job[1], "wb"), os.fdopen(agents_job[1], "wb")
        self._relay = threading.Thread(target=self._pass_on, args=[os.fdopen(progress[0], errors="replace")])
        self._relay.daemon = True
        self._relay.start()
        try:
            command = python_module("sim.launch.forking", *theirs)
            self._parent = self._children.start(
                "The agents' parent process", command, on_line=self._hear, on_exit=self._lose, pass_fds=theirs
            )
        finally:
            for end in theirs:
                os.close(end)

    def start(
        self, cloud: Fork, agents: Sequence[Fork], scratch: Path, on_event: Callable[[str | Mortal], None]
    ) -> None:
        """Run `mries-cloud` and `mries-edge`, which write into `scratch`.

        `on_event` hears the aggregator's lines, the end of each program, and a failure of their parent.
        """
        self._forks, self._on_event = [cloud, *agents], on_event
        for pipe, forks in zip(self._jobs, ([cloud], agents), strict=True):
            job = [(str(scratch), str(fork.log), [*map(str, fork.arguments)]) for fork in forks]
            with contextlib.suppress(BrokenPipeError), pipe:
                pipe.write(json.dumps(job).encode())
        if self._parent.exit_code:
            on_event(self._parent)

    def _pass_on(self, progress: TextIO) -> None:
        with progress:
            for line in progress:
                self._on_event(line)

    def _hear(self, line: str) -> None:
        # A run that never started has only the end of its waiting aggregator to report.
        if line.startswith("{") and self._forks:
            report = json.loads(line)
            if not report["number"]:
                self._relay.join(GRACE_S)  # The aggregator's last lines come before its end.
            fork = self._forks[report["number"]]
            fork.code = report["code"]
            self._on_event(fork)

    def _lose(self, parent: Child) -> None:
        if parent.exit_code:
            self._on_event(parent)

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            for pipe in self._jobs:
                pipe.close()
            self._children.__exit__()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
