"""The agent's checkpoint. It is one file, so that the solver's state and the last answer always match."""

import io
import logging
import secrets
import zipfile
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Literal

import numpy as np
from pydantic import Field, model_validator

from edge_agent.rolling.disk import Disk
from edge_agent.rolling.plan import Basis
from edge_agent.shortfall import Shortfall
from edge_agent.statement import Statement
from messages.earlier_releases.stored import migrated_checkpoint
from messages.envelopes import AnswerMessage, Closed
from messages.rounds import Array
from messages.system import Frozen
from mries_common.errors import ExitCode, InputError
from mries_common.files.atomic import write_atomically
from mries_common.files.stored import NewerFormatError, parse_json

log = logging.getLogger("mries")

CHECKPOINT_FILE = "checkpoint.npz"
REMEMBERED_RUNS = 100
_SNAPSHOT = "solver."


class Progress(Frozen):
    """A run in which the agent has answered and that has not ended."""

    session: str
    last_answer: AnswerMessage
    solve_seconds: float
    explanation: Shortfall | None = None
    verified: bool | None = None
    prepared: str | None = None
    """The text of the verified schedule, kept here until the commit."""
    basis: Basis | None = None
    statement: Statement | None = None
    is_short: bool = False
    """Whether something gives way in that schedule for want of a carrier."""
    room: str = ""
    """The memo of what room that schedule leaves for bands, in hexadecimal."""


class Farewell(Frozen):
    """How the latest run ended, to tell an aggregator that asks again."""

    closed: Closed
    exit_code: ExitCode
    delivered: bool = False


class State(Frozen):
    format: Literal[1] = 1
    region: str
    salt: str = Field(default_factory=lambda: secrets.token_hex(16), repr=False)
    """Keys the sessions, so that they reveal nothing of the folder, and change when this file is lost."""
    past_runs: tuple[str, ...] = ()
    """Never joined again: that would use their masks a second time."""
    progress: Progress | None = None
    farewell: Farewell | None = None
    schedule_run: str | None = None
    sent_bytes: int = 0
    received_bytes: int = 0

    _migrate = model_validator(mode="before")(staticmethod(migrated_checkpoint))

    @property
    def run(self) -> str | None:
        return self.progress.last_answer.run if self.progress else None

    def past_runs_with(self, run: str | None) -> tuple[str, ...]:
        return (*self.past_runs, run)[-REMEMBERED_RUNS:] if run else self.past_runs


class Checkpoint:
    def __init__(self, out: Path, state: State, snapshot: dict[str, Array]) -> None:
        self.out, self.state, self.snapshot = out, state, snapshot
        self.disk: Disk | None = None
        """Set while the board plans in a loop, which goes on if nothing can be written. A single run does not."""

    def writing(self, name: str) -> AbstractContextManager[None]:
        return self.disk.trying(name) if self.disk else nullcontext()

    def save(self, **changes: object) -> None:
        state = self.state.model_copy(update=changes)
        content = io.BytesIO()
        arrays = {_SNAPSHOT + name: array for name, array in self.snapshot.items()}
        text = np.frombuffer(state.model_dump_json().encode(), dtype=np.uint8)
        np.savez(content, allow_pickle=False, state=text, **arrays)
        with self.writing(CHECKPOINT_FILE):
            write_atomically(self.out / CHECKPOINT_FILE, content.getvalue(), mode=0o600)
        self.state = state


def load_checkpoint(out: Path) -> Checkpoint | None:
    """None if there is none that can be used. That costs the unfinished run, but no schedule."""
    path = out / CHECKPOINT_FILE
    if not path.exists():
        return None
    try:
        with np.lib.npyio.NpzFile(io.BytesIO(path.read_bytes())) as arrays:
            state = parse_json(State, arrays["state"].tobytes(), path, "")
            snapshot = {name.removeprefix(_SNAPSHOT): arrays[name] for name in arrays if name.startswith(_SNAPSHOT)}
    except NewerFormatError:
        raise
    except (InputError, ValueError, KeyError, EOFError, NotImplementedError, RuntimeError, zipfile.BadZipFile):
        log.warning("%s is damaged; starting without it", path)
        return None
    return Checkpoint(out, state, snapshot)
