"""The agents of a run, as the launcher sees them. This module imports nothing heavy."""

import contextlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from sim.children import TAIL_LINES, Child, Children, Mortal, python_module


@dataclass(eq=False)
class Agent(Mortal):
    name: str
    log: Path
    code: int | None = None

    @property
    def exit_code(self) -> int | None:
        return self.code

    @property
    def last_words(self) -> str:
        with contextlib.suppress(FileNotFoundError):
            return "\n".join(self.log.read_text(errors="replace").splitlines()[-TAIL_LINES:])
        return ""


class Agents:
    """A context manager. It starts the process that the agents are forked from, and ends that with all of them."""

    def __init__(self) -> None:
        self._agents: list[Agent] = []
        self._on_exit: Callable[[Mortal], None] = lambda ended: None
        self._children, self._is_open = Children(), True
        theirs, ours = os.pipe()
        self._job = os.fdopen(ours, "wb")
        try:
            command = python_module("sim.launch.forking", theirs)
            self._parent = self._children.start(
                "The agents' parent process", command, on_line=self._hear, on_exit=self._lose, pass_fds=[theirs]
            )
        finally:
            os.close(theirs)

    def start(self, arguments: Mapping[Agent, Sequence[object]], on_exit: Callable[[Mortal], None]) -> None:
        """Run `mries-edge` with each of these arguments. `on_exit` also hears of a failure of their parent."""
        self._agents, self._on_exit = list(arguments), on_exit
        job = [(str(agent.log), [*map(str, own)]) for agent, own in arguments.items()]
        with contextlib.suppress(BrokenPipeError), self._job:
            self._job.write(json.dumps(job).encode())
        if self._parent.exit_code:
            on_exit(self._parent)

    def _hear(self, line: str) -> None:
        if line.startswith("{"):
            report = json.loads(line)
            agent = self._agents[report["number"]]
            agent.code = report["code"]
            self._on_exit(agent)

    def _lose(self, parent: Child) -> None:
        if parent.exit_code:
            self._on_exit(parent)

    def close(self) -> None:
        if self._is_open:
            self._is_open = False
            self._job.close()
            self._children.__exit__()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
