"""Child processes that end with their parent, however it ends."""

import os
import signal
import site
import subprocess
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

GRACE_S = 3.0
TAIL_LINES = 20

# The guard leads the children's process group and waits on a pipe from us. Even `kill -9` closes that pipe.
# A group of their own also keeps the terminal's Ctrl-C from the children, so that we alone decide how they end.
_GUARD = 'trap "" HUP TERM; read _; kill -s TERM 0; sleep 2; [ -z "$1" ] || rm -rf -- "$1"; kill -s KILL 0'


def python_module(module: str, *arguments: object) -> list[str]:
    """The command line for one of our modules. -P keeps files in the user's folder from shadowing ours."""
    return [sys.executable, "-P", "-m", module, *map(str, arguments)]


def _environment() -> dict[str, str]:
    environment = dict(os.environ)
    root = str(Path(__file__).parents[1])
    if root not in (*site.getsitepackages(), site.getusersitepackages()):
        # A checkout: the children must run the same code as their parent.
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, (root, os.environ.get("PYTHONPATH"))))
    return environment


class Mortal(ABC):
    """A process whose end may have to be told."""

    name: str

    @property
    @abstractmethod
    def exit_code(self) -> int | None: ...

    @property
    @abstractmethod
    def last_words(self) -> str: ...

    def obituary(self) -> str:
        """How the program ended, and what it said last."""
        code = self.exit_code or 0
        how = f"was killed by signal {-code} ({signal.strsignal(-code)})" if code < 0 else f"exited with code {code}"
        if code == -signal.SIGKILL:
            how += ", perhaps for lack of memory"
        return f"{self.name} {how}." + (f" Its last output:\n{self.last_words}" if self.last_words else "")


class Child(Mortal):
    """A running program. A thread reads its output, so that it never blocks on a full pipe."""

    def __init__(
        self,
        name: str,
        process: "subprocess.Popen[str]",
        on_line: Callable[[str], None] | None,
        on_exit: Callable[["Child"], None] | None,
    ) -> None:
        self.name = name
        self.process = process
        self._tail: deque[str] = deque(maxlen=TAIL_LINES)
        self._ended = threading.Event()
        threading.Thread(target=self._follow, args=(on_line, on_exit), name=name, daemon=True).start()

    def _follow(self, on_line: Callable[[str], None] | None, on_exit: Callable[["Child"], None] | None) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as output:
            for line in output:
                if not line.startswith("{"):  # progress events are data, not something that the program said
                    self._tail.append(line.rstrip())
                if on_line:
                    on_line(line)
        self.process.wait()
        self._ended.set()
        if on_exit:
            on_exit(self)

    def wait(self, timeout_s: float) -> int | None:
        """The exit code, or None if the program still runs after `timeout_s`."""
        return self.process.returncode if self._ended.wait(max(timeout_s, 0.0)) else None

    @property
    def last_words(self) -> str:
        return "\n".join(self._tail.copy())

    @property
    def exit_code(self) -> int | None:
        return self.process.returncode


class Children:
    """A context manager that ends every process started through it.

    `scratch` is a folder that the guard removes if the parent is killed before it can do so itself.
    """

    def __init__(self, scratch: Path | None = None) -> None:
        self._children: list[Child] = []
        self._environment = _environment()
        self._guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD, "mries-guard", str(scratch or "")],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,
        )

    def start(
        self,
        name: str,
        command: Sequence[str],
        *,
        on_line: Callable[[str], None] | None = None,
        on_exit: Callable[[Child], None] | None = None,
        cwd: Path | None = None,
        pass_fds: Sequence[int] = (),
    ) -> Child:
        """Start a program. The callbacks run in the thread that reads its output."""
        process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            env=self._environment,
            cwd=cwd,
            pass_fds=pass_fds,
            process_group=self._guard.pid,
        )
        self._children.append(Child(name, process, on_line, on_exit))
        return self._children[-1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            # To the whole group, since a child may have forked.
            os.killpg(self._guard.pid, signal.SIGTERM)
            deadline = time.monotonic() + GRACE_S
            for child in self._children:
                child.wait(deadline - time.monotonic())
        finally:
            # The guard has not been waited for, so its number still names our group and no other.
            os.killpg(self._guard.pid, signal.SIGKILL)
            self._guard.communicate()
            for child in self._children:
                child.wait(GRACE_S)
